"""A goal for each generated problem, with its mean and variance."""

import numpy as np

import sdg_dolfinx as sdg

from .problems import right

STEP = 1e-30  # Of a complex-step derivative.


def goal_of(seed, case, along):
    """Return a goal and its true moments; `along` is a quadrature on the unit interval."""
    rng = np.random.default_rng([seed, 1])
    kind = rng.integers(3) if case.description.startswith("rod") else 0
    if kind == 0:
        point = rng.uniform(0.05, 0.98, 2)
        return sdg.PointValue(point), case.moments(point[:1])
    if kind == 1:
        x, dx = along
        slope = rng.uniform(-1, 3)
        weights = (dx * (1 + slope * x))[:, None]
        goal = sdg.Integral(lambda x: 1 + slope * x[0])
        return goal, case.moments(x, lambda u, a: u @ weights)
    return sdg.Flux(right), case.moments(np.array([1 + STEP * 1j]), lambda u, a: -a * u.imag / STEP)


def goal_errors(found, moments):
    """Return the true relative errors of the mean and the deviation of a goal."""
    (mean,), (variance,) = moments
    of_mean = abs(found.mean - mean) / np.sqrt(mean**2 + variance)
    if variance < (1e-8 * mean) ** 2:  # Upstream of all that is random.
        return of_mean, 0.0
    return of_mean, abs(found.std / np.sqrt(variance) - 1)
