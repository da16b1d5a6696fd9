"""The multilevel estimates of means and variances, and their errors (Giles, 2008).

E[Q_L] = E[Q_0] + Σ E[Q_l − Q_(l−1)], and the same for the variance. A quantity is a field with
values at weighted points; a number has one point. Arrays are (quantities, times, points).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ...estimators.goals.definitions import Probability
from ...estimators.series_budget import margins_of
from ...mesh import simplex
from ...mesh.refined import RefinedMesh
from ...mesh.transfer import at_points
from ...policy.estimation import LEVELS
from ...ratios import ratios
from ...sampling.scatter import CONFIDENCE, SCRAMBLINGS, Scatter, by_scrambling
from .tier import Side, Tier


@dataclass(frozen=True, eq=False)
class Moments:
    """Those of the samples on one level.

    Attributes:
        mean: Their mean.
        variance: Their variance.
        influences: What each sample, or else each scrambling, adds to the two: (2, rows, ...).
    """

    mean: np.ndarray
    variance: np.ndarray
    influences: np.ndarray

    @classmethod
    def of_sums(
        cls, weights: np.ndarray, values: np.ndarray, squares: np.ndarray, count: int
    ) -> "Moments":
        """Take the weights of some rows, their weighted values and squares, and the samples."""
        w = weights.reshape(-1, *[1] * (values.ndim - 1))
        mean = values.sum(axis=0) / weights.sum()
        about_mean = (squares - 2 * mean * values + w * mean**2) * count / (count - 1)
        variance = about_mean.sum(axis=0) / weights.sum()
        influences = np.array([values - w * mean, about_mean - w * variance]) / weights.mean()
        return cls(mean, variance.clip(0), influences)

    @classmethod
    def of_numbers(cls, weights: np.ndarray, numbers: np.ndarray) -> "Moments":
        """Take numbers (samples, quantities, times)."""
        centre = numbers[weights.argmax(), ..., None]
        offsets = numbers[..., None] - centre
        w = weights[:, None, None, None]
        found = cls.of_sums(weights, w * offsets, w * offsets**2, len(weights))
        return cls(found.mean + centre, found.variance, found.influences)


@dataclass(frozen=True, eq=False)
class Term:
    """The `Moments` on the fine level of a tier, and on its coarse one.

    Attributes:
        shift: Between the two, of the means of the probabilities' numbers: (probabilities, times).
        shift_noise: What its sampling error stays below.
    """

    fine: Moments
    coarse: Moments | None = None
    shift: np.ndarray | float = 0.0
    shift_noise: np.ndarray | float = 0.0

    def difference(self, name: str) -> np.ndarray:
        """Return that of an attribute between the levels."""
        return getattr(self.fine, name) - (getattr(self.coarse, name) if self.coarse else 0)


class Telescope:
    """The sum of some tiers, the coarsest first. Making one and `term` are collective.

    Args:
        tiers: The tiers.
        mesh: For the field of a stage, the mesh of its points; None for the goals.
        stage: Which stage that is.

    Attributes:
        terms: One for each tier.
        mean: The estimate. Of a probability, it is the probability.
        std: The same; zero for a probability.
    """

    def __init__(self, tiers: Sequence[Tier], mesh: RefinedMesh | None, stage: int = -1) -> None:
        self._tiers = tiers
        self._mesh = mesh
        self._stage = stage
        job = tiers[0].fine.level.job
        self.rule = 2 * job.options.degree + 2
        self._limits = (
            {}
            if mesh
            else {k: g.above for k, g in enumerate(job.goals) if isinstance(g, Probability)}
        )
        self._weights = np.ones(1)
        if mesh:
            self._weights = np.outer(
                mesh.volumes, simplex.quadrature(mesh.dim, self.rule)[1]
            ).ravel()
        self.terms = [self.term(tier) for tier in tiers]
        self.mean = np.sum([term.difference("mean") for term in self.terms], axis=0)
        self.std = np.sqrt(
            np.sum([term.difference("variance") for term in self.terms], axis=0).clip(0)
        )
        for k in self._limits:
            self.mean[k] = self.mean[k].clip(0, 1)
            self.std[k] = 0

    @property
    def values(self) -> np.ndarray:
        """The moments of the goals, or the norms of the field's: (2, quantities, times)."""
        moments = np.array([self.mean, self.std])
        return self.norms(moments) if self._mesh else moments[..., 0]

    @property
    def margins(self) -> np.ndarray | float:
        """The errors that the numbers of probabilities may have."""
        if not self._limits:
            return 0.0
        return margins_of(self._tiers[0].fine.level.job.goals, *self._of_numbers)

    def norms(self, fields: np.ndarray) -> np.ndarray:
        """Return those over the points."""
        return np.sqrt(fields**2 @ self._weights)

    def term(self, tier: Tier) -> Term:
        """Return that of any tier of the run."""
        fine = self._moments(tier, tier.fine)
        if not tier.coarse:
            return Term(fine)
        coarse = self._moments(tier, tier.coarse)
        if not self._limits:
            return Term(fine, coarse)
        shifts = (tier.fine.numbers - tier.coarse.numbers)[:, list(self._limits)]
        shifts *= tier.weights[:, None, None] / tier.weights.mean()
        noise = Scatter.of(by_scrambling(shifts)).bound
        return Term(fine, coarse, np.abs(shifts.mean(axis=0)), noise)

    def change(self, term: Term) -> np.ndarray:
        """Return the size of what a term's finer level does to mean and deviation.

        Its few samples may have another deviation than all, and their change is scaled with it.
        """
        assert term.coarse
        fine, coarse = np.sqrt(term.fine.variance), np.sqrt(term.coarse.variance)
        scale = ratios(self.norms(self.std), self.norms(np.maximum(fine, coarse))).clip(0.5, 2)
        found = self.norms(np.array([term.difference("mean"), scale[..., None] * (fine - coarse)]))
        found[1, list(self._limits)] = term.shift
        return found

    def sure_change(self, tier: Tier) -> np.ndarray:
        """Return the `change` by a tier of few samples, less its noise (collective).

        A probability changes as a shift of its number would change it on the coarsest level.
        """
        term = self.term(tier)
        found = (self.change(term) - self.noise(term, tier.count, is_scaled=True)).clip(0)
        base = self._tiers[0]
        for k, limit in self._limits.items():
            excess = base.fine.numbers[:, k] - limit
            steps = [ndtr((excess + s * found[1, k]) / self._bandwidths[k]) for s in (-1, 0, 1)]
            shares = np.average(steps, axis=1, weights=base.weights)
            found[0, k] = np.diff(shares, axis=0).max(axis=0)
        return found

    def noise(
        self, term: Term, count: int, *, is_base: bool = False, is_scaled: bool = False
    ) -> np.ndarray:
        """Return what the sampling error of a term of `count` samples stays below, (2, ...).

        For numbers it is that of independent samples, unless the scramblings show by a clear
        margin that Sobol' points do better. Eight of them alone would often be lucky.
        If `is_scaled`, it is that of the `change`, from which the samples' own spread cancels.
        """
        influences = term.difference("influences").swapaxes(0, 1).copy()
        own = max(term.fine, term.coarse or term.fine, key=lambda m: m.variance.sum())
        if is_scaled:
            shares = ratios(own.influences[1] @ self._weights, own.variance @ self._weights)
            influences[:, 1] -= shares[..., None] * term.difference("variance")
            # The jackknife: a row that holds most of the variance would hide its own scatter.
            rows = len(shares)
            influences[:, 1] *= (rows / (rows - 1 - shares).clip(1))[..., None]
        # Where a variance is round-off, as under an offset, it may be far below its own error.
        variance = np.maximum(own.variance, np.abs(influences[:, 1]).mean(axis=0) / count)
        std = np.maximum(self.std, np.sqrt(variance) / 2)
        influences[:, 1] = ratios(influences[:, 1], 2 * std)
        even = Scatter.of(by_scrambling(influences), self._gram).bound
        if self._mesh:
            return even
        sizes = np.abs(influences[..., 0])
        independent = ndtri((1 + CONFIDENCE) / 2) * np.sqrt((sizes**2).sum(axis=0)) / count
        found = np.minimum(independent, 1.5 * even)
        if is_base:
            # Under a heavy tail, another sample like the largest may be missing altogether.
            found = np.maximum(found, np.ptp(np.sort(sizes, axis=0)[-SCRAMBLINGS:], axis=0) / count)
            for k in self._limits:  # So may all the samples of an event.
                found[0, k] = found[0, k].clip(-np.log(1 - CONFIDENCE) / count)
        found[1, list(self._limits)] = term.shift_noise * is_scaled
        return found

    def _gram(self, estimates: np.ndarray) -> np.ndarray:
        rows = np.moveaxis(estimates, 0, -2)
        return (rows * self._weights) @ rows.mT

    def _moments(self, tier: Tier, side: Side) -> Moments:
        if self._mesh:
            return self._of_field(tier, side, self._mesh)
        numbers = side.numbers.copy()
        for k, limit in self._limits.items():
            excess = numbers[:, k] - limit
            numbers[:, k] = ndtr(excess / self._bandwidths[k]) if tier.coarse else excess > 0
        return Moments.of_numbers(tier.weights, numbers)

    @cached_property
    def _of_numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """The means of the goals' numbers, and their deviations on the coarsest level."""
        base, *others = self._tiers
        moments = Moments.of_numbers(base.weights, base.fine.numbers)
        shifts = [
            np.average(tier.fine.numbers - tier.coarse.numbers, axis=0, weights=tier.weights)
            for tier in others
            if tier.coarse
        ]
        return sum(shifts, moments.mean[..., 0]), np.sqrt(moments.variance[..., 0])

    @cached_property
    def _bandwidths(self) -> np.ndarray:
        """Over which the step of a probability is smoothed, (goals, times)."""
        _, std = self._of_numbers
        return LEVELS.bandwidth * std + np.finfo(float).tiny ** 0.5

    def _of_field(self, tier: Tier, side: Side, mesh: RefinedMesh) -> Moments:
        sums = side.summed(tier.comm, self._stage)
        own = side.level.schemes[self._stage].stage.mesh
        squares = sums.squares @ simplex.projector(mesh.dim, 2 * sums.degree, 4 * sums.degree)
        values, squares = (
            at_points(coefficients, degree, own, mesh, self.rule).reshape(*squares.shape[:2], -1)
            for coefficients, degree in ((sums.values, sums.degree), (squares, 2 * sums.degree))
        )
        weights = tier.weights.reshape(-1, tier.groups).sum(axis=0)
        return Moments.of_sums(weights, values[:, None], squares[:, None], tier.count)
