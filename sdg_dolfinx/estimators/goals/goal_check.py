"""The check of a Galerkin solution's goals against solves at given ξ; see `sampled.check`."""

from dataclasses import replace

import numpy as np

from ...galerkin.approximation import Approximation
from ...sampling.design import SCRAMBLINGS
from ..estimate import Error, Estimate
from ..sampled.check import Batch, bounds_of
from ..sampled.noise import per_deviation
from .of_chaos import goal_modes
from .pursuit import Pursuit


class GoalRemainders:
    """What the goals of the solves differ by from those of the chaos. Methods are collective."""

    def __init__(self, pursuit: Pursuit, u: Approximation, estimate: Estimate) -> None:
        assert estimate.goals
        self._pursuit = pursuit
        self._space = u.space
        self._found = estimate.goals
        self._modes = goal_modes(pursuit, u)
        self._rows: list[np.ndarray] = []
        self._weights = np.empty(0)

    def add(self, batch: Batch) -> None:
        """Take in some solves."""
        expected = batch.polynomials.T @ self._modes
        remainders = self._pursuit.observe(self._space, batch.solved) - expected
        first = self._pursuit.functionals(self._space).linearised(batch.solved.first_change)
        self._rows.append(np.array([expected - self._modes[0], remainders, remainders - first]))
        self._weights = np.r_[self._weights, batch.weights * batch.solved.valid]

    def bounds(self) -> tuple[Error, Error]:
        """Return what the stochastic errors are at least, and at most, as the loop takes them."""
        allowed = self._pursuit.allowed(self._found)
        low, high = self._absolute_bounds()
        return self._pursuit.for_loop(low / allowed), self._pursuit.for_loop(high / allowed)

    def corrected(self, estimate: Estimate) -> Estimate:
        """Return an estimate in which no goal's error is less than the solves show."""
        seen, _ = self._absolute_bounds()
        found = self._found
        error = found.error + (seen - found.stochastic).clip(0)
        return replace(estimate, goals=replace(found, error=error))

    def _absolute_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        fluctuations, remainders, controlled = np.concatenate(self._rows, axis=1)
        return bounds_of(
            self._errors(fluctuations, remainders, remainders),
            self._errors(fluctuations, remainders, controlled),
        )

    def _errors(
        self, fluctuations: np.ndarray, remainders: np.ndarray, linear: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors (2, goals), with `linear` for r where it enters so, and their noise."""
        _, std = self._found.moments
        parts = (
            np.array([linear, remainders**2 + 2 * fluctuations * linear]) * self._weights[:, None]
        )
        means, variances = parts.reshape(2, -1, SCRAMBLINGS, len(std)).mean(axis=1)
        shift = means.mean(axis=0)
        added = variances.mean(axis=0) - shift**2
        errors = np.abs([shift, np.sqrt((std**2 + added).clip(0)) - std])
        deviations = per_deviation(variances, std**2 + np.abs(added) / 4)
        return errors, np.std([means, deviations], axis=1, ddof=1) / SCRAMBLINGS**0.5
