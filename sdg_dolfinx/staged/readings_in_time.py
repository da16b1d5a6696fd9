"""What a target reads off Galerkin solutions in time, and by how much two of them differ.

Arrays are those of a `SeriesBudget`. Everything is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..chaos.polynomials import Chaos
from ..estimators.energy import EnergyNorm
from ..estimators.goals.definitions import Goal, Probability, numbers_of
from ..estimators.goals.functionals import Functionals
from ..estimators.goals.regressed import Rule
from ..estimators.series_budget import margins_of
from ..fields.numbering import compact
from ..linalg.kernels.copies import padded
from ..mesh import simplex
from ..parallel import total
from ..sampling.scatter import SCRAMBLINGS, Scatter
from ..transient.watching import Watch
from .dynamics import ChaosInTime, GalerkinDynamics

POINTS = 2**11  # Sobol' points in each scrambling, for a probability.


def chaos_of(dynamics: GalerkinDynamics) -> Chaos:
    """Return the polynomials of some dynamics."""
    return Chaos(*compact(dynamics.space.problem.variables, dynamics.indices))


@dataclass(frozen=True, eq=False)
class GoalReading:
    """The goals of a solution.

    Attributes:
        modes: Of their numbers, (indices, watched times, goals).
        values: Their moments, or their probabilities.
        noise: The error of those probabilities due to the points that they are taken at.
        compared: The values; but the second row of a probability holds the mean of its number.
        margins: The errors that those means may have.
    """

    modes: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    compared: np.ndarray
    margins: np.ndarray

    @classmethod
    def of(
        cls, u: ChaosInTime, goals: Sequence[Goal], watch: Watch, *, earlier: bool = False
    ) -> "GoalReading":
        """Return those of a solution, or of the same in a smaller Krylov space."""
        chaos = chaos_of(u.dynamics)
        functionals = Functionals(numbers_of(goals), u.dynamics.space)
        rule = cache(lambda: Rule.of_chaos(chaos))
        y = u.at(watch.times, earlier=earlier)
        outflow = np.empty((len(y), len(chaos.indices), 0))
        if functionals.is_flux.any() or functionals.nonlinear:
            outflow = u.outflow(watch.times, y)
        pairs = zip(u.modes(y), outflow, strict=True)
        modes = np.stack([functionals.modes(*pair, rule) for pair in pairs], axis=1)

        answers = modes[:, watch.answered].swapaxes(1, 2)
        values = np.array([answers[0], np.linalg.norm(answers[1:], axis=0)])
        noise = np.zeros(values.shape)
        limits = {k: goal.above for k, goal in enumerate(goals) if isinstance(goal, Probability)}
        moments, compared = values.copy(), values.copy()
        if limits:
            rows = list(limits)
            shares, moments = _sampled(chaos, modes, watch, limits)
            values[:, rows] = shares.mean(axis=0), 0 * shares[0]
            compared[:, rows] = values[0, rows], moments[0, rows]
            noise[0, rows] = Scatter.of(shares).bound
        return cls(modes, values, noise, compared, margins_of(goals, *moments))

    def distance(self, other: "GoalReading") -> np.ndarray:
        """Return that of another solution's goals."""
        return np.abs(other.compared - self.compared)


def _sampled(
    chaos: Chaos, modes: np.ndarray, watch: Watch, limits: dict[int, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities (scramblings, limits, times), and the moments of all numbers."""
    shares, moments = [], []
    for seed in range(SCRAMBLINGS):
        psi = np.ones((1, 1))
        if len(modes) > 1:
            psi = chaos.values(np.hstack(list(chaos.samples(POINTS, seed, even=True))))
        numbers = watch.answers(np.tensordot(psi.T, modes, 1))
        shares.append([(numbers[:, k] > limit).mean(axis=0) for k, limit in limits.items()])
        moments.append([numbers.mean(axis=0), numbers.std(axis=0)])
    return np.array(shares), np.mean(moments, axis=0)


class FieldReading:
    """Compares solutions with one, time after time.

    Attributes:
        values: The norms of its moments, or its energy norm.
    """

    def __init__(self, u: ChaosInTime, times: np.ndarray, is_energy: bool) -> None:
        self._u = u
        self._times = times
        self._is_energy = is_energy
        self._y = u.at(times)
        space = u.dynamics.space
        if is_energy:
            norm = EnergyNorm(space)
            squares = [[norm.contents(modes).sum(), 0] for modes in u.modes(self._y)]
        else:
            by_mode = (space.squared_norms(modes).sum(axis=1) for modes in u.modes(self._y))
            squares = [[each[0], each[1:].sum()] for each in by_mode]
        self.values = self._norms(squares)

    def distance(self, other: ChaosInTime, *, earlier: bool = False) -> np.ndarray:
        """Return that of another solution, with as many modes and as high a degree at least."""
        dynamics = other.dynamics
        space = dynamics.space
        nodes, weights = simplex.quadrature(space.mesh.dim, 2 * space.degree)
        basis = simplex.basis(space.degree, nodes).T
        volumes = space.mesh.volumes[: space.mesh.num_owned]
        squares = []
        theirs = other.modes(other.at(self._times, earlier=earlier))
        for u, v in zip(self._u.modes(self._y), theirs, strict=True):
            u = padded(u, v.shape)
            if self._is_energy:
                squares.append([np.vdot(v - u, dynamics.stiffness(v - u)), 0])
                continue
            before, after = (np.linalg.norm(w[1:] @ basis, axis=0) for w in (u, v))
            of_mean = space.squared_norms(v[0] - u[0]).sum()
            squares.append([of_mean, volumes @ (after - before) ** 2 @ weights])
        return self._norms(squares)

    def _norms(self, squares: Sequence[Sequence[float]]) -> np.ndarray:
        return np.sqrt(np.abs(total(self._u.dynamics.comm, squares))).T[:, None]
