"""Checks that the random diffusion is positive, as the method needs."""

import warnings

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh

from ..chaos.coupling import MEAN
from ..chaos.indices import IndexSet, first_order
from ..mesh import simplex
from ..parallel import together
from .system import SpatialSystem

SUSPECTS = 4  # Points on each rank, the worst by a bound, at which the eigenvalue is computed.
ROUND_OFF = 1e-12  # Of the mean: a smaller worst case is zero, as that of a gamma law is.
DENSE_SIZE = 200  # Up to here a dense eigensolver is the quicker one.
EIGENVALUE_RTOL = 1e-4  # The sign and the three digits of the message are all that count.


class PositivityWarning(UserWarning):
    """The diffusion is not positive for some values of the variables."""


def check_positivity(space: SpatialSystem, indices: IndexSet) -> None:
    """Warn if some realisation is not positive; refuse if the discrete problem is not (collective).

    The discrete problem is positive where the matrix ā(x) I + Σ a_i(x) G_i is.
    """
    mesh = space.mesh
    variables = space.problem.variables
    points, _ = simplex.quadrature(mesh.dim, 2 * space.degree)
    basis = simplex.basis(space.degree, points).T
    modes = space.modes([MEAN, *first_order(indices.variables)])
    a = {v: mode["diffusion"] for v, mode in modes.items() if "diffusion" in mode}
    mean = a.pop(MEAN) @ basis
    if not a:
        return

    worst = np.ones(mean.shape)
    variance = np.zeros(mean.shape)
    for (variable,), coefficients in a.items():
        low, high = variables.law(variable).reach
        relative = coefficients @ basis / mean
        worst += relative * np.where(relative > 0, low, np.where(relative < 0, high, 0))
        variance += relative**2
    if mesh.comm.allreduce(worst.min(initial=1), op=MPI.MIN) > ROUND_OFF:
        return

    G = space.couplings(indices.sparse)
    with together(mesh.comm):
        least = np.argsort(worst, axis=None)[:SUSPECTS]
        most_varying = np.argsort(-variance, axis=None)[:SUSPECTS]
        suspects = np.unravel_index(np.union1d(least, most_varying), mean.shape)
        for cell, point in zip(*suspects, strict=True):
            matrix = G[MEAN] * mean[cell, point]
            for index, coefficients in a.items():
                matrix = matrix + G[index] * (coefficients[cell] @ basis[:, point])
            lowest = _least_eigenvalue(matrix)
            if lowest <= 0:
                raise ValueError(
                    f"diffusion is not positive: the discrete problem sees the value {lowest:.3g} "
                    f"at x = {points[point] @ mesh.vertices[cell]}; lower its standard deviation "
                    "or give it a distribution with a narrower range"
                )
    warnings.warn(
        "diffusion can be zero or negative in the worst case over the active variables; the "
        "discrete problem is still positive, and the result ignores those extreme realisations",
        PositivityWarning,
        stacklevel=1,
    )


def _least_eigenvalue(matrix: csr_array) -> float:
    if matrix.shape[0] <= DENSE_SIZE:
        return np.linalg.eigvalsh(matrix.toarray())[0]
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    return eigsh(matrix, 1, which="SA", v0=start, tol=EIGENVALUE_RTOL, return_eigenvectors=False)[0]
