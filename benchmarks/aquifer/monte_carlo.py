"""What Monte Carlo over MODFLOW costs: its coarsest grid, and its number of runs.

The scatter may take the whole tolerance at two standard errors, and so may the bias. Both favour
MODFLOW. The scatter is measured with the script, whose coarse samples are cheap.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from . import modflow, script
from .site import SIZE

STANDARD_ERRORS = 2
SAMPLES = 2000  # For the scatter of random points.
SCRAMBLINGS, SOBOL_POINTS = 24, 256
FINE = 5  # The size of the script's cells, against which the bias is measured.


@dataclass(frozen=True)
class Grid:
    """A size of cells and a number of time steps, with the bias and the seconds of a run."""

    h: int
    steps: int
    bias: float
    seconds: float

    def __str__(self):
        name = f"{self.h} m" + (f" and {self.steps} steps" if self.steps else "")
        return f"{name}: " + ("fails" if np.isnan(self.bias) else f"bias {self.bias:.1%}")


def norms(values):
    """Return what the errors of the mean and of the deviation are relative to."""
    return np.sqrt(np.mean(values**2, axis=0)).max(), values.std(axis=0).max()


def grids(candidates, runs, rtol):
    """Try pairs of cell size and steps, and return them up to the first whose bias is in rtol."""
    fields = list(script.fields(FINE, runs, np.random.default_rng(2)))
    model = script.breakthrough if candidates[0][1] else script.steady
    right = np.reshape([model(field) for field in fields], (runs, -1))
    tried = []
    for h, steps in candidates:
        values, seconds = modflow.run([script.coarsened(g, h // FINE) for g in fields], steps)
        errors = [abs(f(values, axis=0) - f(right, axis=0)).max() for f in (np.mean, np.std)]
        tried.append(Grid(h, steps, np.max(np.divide(errors, norms(right))), seconds))
        if tried[-1].bias <= rtol:
            break
    return tried


def random_runs(model, rtol):
    """Return how many independent samples bring the scatter of both moments down to rtol."""
    fields = script.fields(script.COARSEST, SAMPLES, np.random.default_rng(3))
    values = np.array([model(field) for field in fields])
    std = values.std(axis=0)
    of_std = ((values - values.mean(axis=0)) ** 2).std(axis=0) / (2 * std)
    scatter = np.max(np.divide([std.max(), of_std.max()], norms(values)))
    return (STANDARD_ERRORS * scatter / rtol) ** 2


def sobol_runs(model, rtol):
    """Return the same for Sobol' points on the field's eigenfunctions, at the rate of 1/2."""
    shape = [length // script.COARSEST for length in SIZE]
    i, j = (abs(k.ravel() - k.reshape(-1, 1)) for k in np.indices(shape))
    variances, vectors = linalg.eigh(script.covariance(script.COARSEST)[i, j])
    modes = (vectors * np.sqrt(variances)).T[::-1]
    values = []
    for seed in range(SCRAMBLINGS):
        xi = stats.qmc.MultivariateNormalQMC(np.zeros(len(modes)), rng=seed).random(SOBOL_POINTS)
        values.append([model(field) for field in (xi @ modes).reshape(-1, *shape)])
    errors = [f(values, axis=1).std(axis=0, ddof=1).max() for f in (np.mean, np.std)]
    scatter = np.max(np.divide(errors, norms(np.concatenate(values))))
    return SOBOL_POINTS * (STANDARD_ERRORS * scatter / rtol) ** 2
