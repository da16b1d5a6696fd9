"""The `Basis` of a sampled solution: a table with a row for each sample."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..adapt.step import ConvergenceWarning
from ..chaos.polynomials import BATCH, Chaos
from ..chaos.random_input import RandomInput
from ..chaos.regression import Fit, fit
from ..galerkin.solver import one_thread
from ..parallel import total
from ..sampling.ensemble import Ensemble, SampleModes
from .basis import Weighted


@dataclass(frozen=True, eq=False)
class Samples:
    """Statistics come from the samples themselves, and what needs polynomials from a fit to them.

    Attributes:
        inputs: The random inputs. An untruncated field shows only its leading terms.
        xi: Their variables, (variables, samples).
        weights: Of the samples; they sum to one.
        table: How much of each mode a sample holds, (samples, modes).
        sizes: The L² norms of the modes.
        tolerance: The run's relative tolerance for the standard deviation.
    """

    inputs: tuple[RandomInput, ...]
    xi: np.ndarray
    weights: np.ndarray
    table: np.ndarray
    sizes: np.ndarray
    tolerance: float

    @property
    def chaos(self) -> Chaos:
        """The polynomials that fit the samples best."""
        return self._fit.chaos

    def to_chaos(self, modes: np.ndarray) -> np.ndarray:
        """Return the coefficients of the fit, with a warning if it is poorer than the tolerance."""
        self._warn_if_poor(modes[1:])
        coefficients = self._fit.coefficients @ modes[1:]
        coefficients[0] = modes[0]
        return coefficients

    def at(self, modes: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """Return the samples where they were taken at ξ, and the fit's values elsewhere."""
        rows = np.array([self._row_of.get(point.tobytes(), -1) for point in xi.T], dtype=int)
        values = self.table[rows] @ modes
        others = rows < 0
        if others.any():
            active = xi[self.chaos.degrees > 0]
            values[others] = self.chaos.evaluate(self.to_chaos(modes), active[:, others])
        return values

    def mixtures(self) -> np.ndarray:
        """Return how much of each mode of a field its chaos modes hold, (indices, modes)."""
        return self.to_chaos(np.diag(self._scales)) / self._scales

    def factors(self, xi: np.ndarray) -> np.ndarray:
        """Return a sample's row of the table, or else the fit's."""
        return self.at(np.diag(self._scales), xi[:, None])[0] / self._scales

    def draw(self, n: int, seed: int) -> np.ndarray:
        """Return the ξ of samples that are drawn, with replacement, by their weights."""
        return self.xi[:, np.concatenate(list(self._drawn(n, seed)))]

    def independent(self, modes: np.ndarray, n: int, seed: int) -> Iterator[np.ndarray]:
        """Yield those samples."""
        values = self.table @ modes
        return (values[rows] for rows in self._drawn(n, seed))

    def even(self, modes: np.ndarray, n: int, seed: int) -> Iterator[Weighted]:
        """Yield all the samples with their weights, whatever n and the seed are."""
        for start in range(0, len(self.table), BATCH):
            rows = slice(start, start + BATCH)
            yield self.table[rows] @ modes, self.weights[rows]

    def points(self, n: int, seed: int) -> Iterator[Weighted]:
        """Yield the ξ of all the samples."""
        for start in range(0, len(self.table), BATCH):
            rows = slice(start, start + BATCH)
            yield self.xi[:, rows], self.weights[rows]

    @property
    def _scales(self) -> np.ndarray:
        """Weights under which a fit to the modes is judged as one to the field."""
        return np.where(self.sizes > 0, self.sizes, 1.0)

    def _drawn(self, n: int, seed: int) -> Iterator[np.ndarray]:
        generator = np.random.default_rng(seed)
        levels = np.cumsum(self.weights)
        for start in range(0, n, BATCH):
            yield np.searchsorted(levels, levels[-1] * generator.random(min(BATCH, n - start)))

    def _warn_if_poor(self, fluctuation: np.ndarray) -> None:
        misfits = self._fit.misfits
        variance = np.sum(fluctuation**2)
        missed = np.sum((misfits.T @ misfits) @ fluctuation * fluctuation)
        if missed > 2 * self.tolerance * variance:  # A deviation lacks half the share.
            warnings.warn(
                f"this result was sampled, and the best polynomials that fit it miss "
                f"{min(missed / variance, 1):.1%} of its variance, which is more than the "
                "tolerance; moments, quantiles and probabilities do not use them",
                ConvergenceWarning,
                stacklevel=4,
            )

    @cached_property
    @one_thread
    def _fit(self) -> Fit:
        return fit(self.inputs, self.xi, self.weights, self.table[:, 1:], self.sizes[1:])

    @cached_property
    def _row_of(self) -> dict[bytes, int]:
        return {point.tobytes(): row for row, point in enumerate(self.xi.T)}


def samples_of(ensemble: Ensemble, modes: SampleModes, tolerance: float) -> Samples:
    """Return the basis of an ensemble's modes (collective)."""
    space = ensemble.space
    return Samples(
        *ensemble.inputs_and_xi(),
        ensemble.weights / ensemble.weights.sum(),
        modes.table,
        np.sqrt(total(space.mesh.comm, space.squared_norms(modes.coefficients).sum(axis=1))),
        tolerance,
    )
