"""Example 3 to first order in its whole field, by adjoint solves and the covariance itself.

No KL expansion enters. The relative error of a deviation is of the order of the field's variance.
"""

import numpy as np

from .elements import Data, Elements
from .truth import Axis, graded


def example_3(points, viscosity=0.01, deviation=0.05 / 3**0.5, spacing=0.04):
    """Return the solution for the mean data, and its standard deviation, at points (n, 2)."""
    walls = graded(spacing, {1: viscosity / 100}, ratio=1.25)
    across = np.add.outer(
        np.unique(points), viscosity * np.array([-1 / 8, -1 / 32, 0, 1 / 32, 1 / 8])
    )
    axis = Axis(np.unique(np.r_[walls, across.ravel()].round(12)), 3)
    space = Elements((axis, axis))
    mean = Data(viscosity, (1, 1))
    matrix = space.matrix(mean)
    lift = space.lift(lambda x: np.where(x[1] < 1, x[0], 0.0))
    u = lift - space.inverse(matrix)(space.action(mean, lift))
    adjoint = space.inverse(matrix.T)

    t, _ = axis.quadrature
    correlation = np.exp(-np.abs(t[:, None] - t))
    values, deviations = [], []
    for point in points:
        probe = np.outer(*(np.abs(axis.nodes - coordinate) < 1e-11 for coordinate in point))
        v = adjoint(probe.astype(float))
        density = sum(
            w * space.derivative(v, test) * space.derivative(u, trial)
            for w, test, trial in space.terms(mean)
        )
        values.append(u[probe].item())
        deviations.append(deviation * np.vdot(density, correlation @ density @ correlation) ** 0.5)
    return np.array(values), np.array(deviations)
