"""Checks that the random diffusion is positive, as the method needs."""

import warnings

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack
from scipy.sparse.linalg import eigsh

from ..chaos.coupling import MEAN
from ..chaos.indices import Index, IndexSet, first_order
from ..linalg.failures import LinearSolveError
from ..mesh import simplex
from ..parallel import together, total
from ..policy.machine import ROUND_OFF
from ..problem.tensors import as_matrices, least_eigenvalues
from .system import SpatialSystem

SUSPECTS = 4  # Points on each rank, the worst by a bound, at which the eigenvalue is computed.
EXAMINED = 1024  # Points on each rank, the most varying, at which a matrix's worst case is found.


class PositivityWarning(UserWarning):
    """The diffusion is not positive for some values of the variables."""


def check_positivity(space: SpatialSystem, indices: IndexSet) -> None:
    """Warn if some realisation is not positive; refuse if the discrete problem is not (collective).

    The discrete problem is positive where the matrix I ⊗ ā(x) + Σ G_i ⊗ a_i(x) is.
    """
    if "diffusion" in space.problem.nonaffine:
        _check_expansion(space, indices)
        return
    mesh = space.mesh
    points, _ = simplex.quadrature(mesh.dim, 2 * space.degree)
    basis = simplex.basis(space.degree, points)
    modes = space.modes([MEAN, *first_order(indices.variables)])
    a = {v: mode["diffusion"] for v, mode in modes.items() if "diffusion" in mode}
    if len(a) == 1:
        return

    worst_case = _worst_of_matrix if space.problem.has_tensor else _worst_of_scalar
    with together(mesh.comm):
        worst, variance = worst_case(space, a, basis)
    if mesh.comm.allreduce(worst.min(initial=1), op=MPI.MIN) > ROUND_OFF:
        return

    couplings = space.couplings(indices.sparse)
    G = vstack([couplings[index] for index in a], "csr").tocoo()
    with together(mesh.comm):
        least = np.argsort(worst, axis=None)[:SUSPECTS]
        most_varying = np.argsort(-variance, axis=None)[:SUSPECTS]
        suspects = np.unravel_index(np.union1d(least, most_varying), worst.shape)
        for cell, point in zip(*suspects, strict=True):
            values = np.array([basis[point] @ mode[cell] for mode in a.values()])
            lowest = _least_eigenvalue(_kronecker_sum(G, values))
            if lowest <= 0:
                raise ValueError(
                    f"diffusion is not positive: the discrete problem sees the value {lowest:.3g} "
                    f"at x = {points[point] @ mesh.vertices[cell]}; lower its standard deviation "
                    "or give it a distribution with a narrower range"
                )
    _warn()


def _check_expansion(space: SpatialSystem, indices: IndexSet) -> None:
    """The same for a diffusion that is not affine. Sampling alone sees the range of a matrix."""
    problem = space.problem
    can_fail = False
    if not problem.has_tensor:
        with together(space.mesh.comm):
            low, _ = problem.nonaffine["diffusion"].bounds(space.data.quadrature_points("cells", 1))
        can_fail = bool(total(space.mesh.comm, np.count_nonzero(low < 0)))
    least = problem.expansions.on(indices.sparse).least["diffusion"]
    if least <= 0 and can_fail:
        raise ValueError(
            f"diffusion is not positive: the discrete problem sees {least:.3g} times its mean; "
            "lower its standard deviation or give it a distribution with a narrower range"
        )
    if least <= 0:
        raise LinearSolveError("the chaos expansion of the diffusion is not positive")
    if can_fail:
        _warn()


def _warn() -> None:
    warnings.warn(
        "diffusion can be zero or negative in the worst case over the active variables; the "
        "discrete problem is still positive, and the result ignores those extreme realisations",
        PositivityWarning,
        stacklevel=1,
    )


def _worst_of_scalar(
    space: SpatialSystem, a: dict[Index, np.ndarray], basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least value and the variance, both relative to the mean, (cells, points)."""
    mean = a[MEAN] @ basis.T
    worst = np.ones(mean.shape)
    variance = np.zeros(mean.shape)
    for index in filter(None, a):
        low, high = space.problem.variables.law(*index).reach
        relative = a[index] @ basis.T / mean
        worst += relative * np.where(relative > 0, low, np.where(relative < 0, high, 0))
        variance += relative**2
    return worst, variance


def _worst_of_matrix(
    space: SpatialSystem, a: dict[Index, np.ndarray], basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same of matrices, in the axes in which the mean is I; the worst is a bound."""
    whitening = np.linalg.inv(np.linalg.cholesky(as_matrices(basis @ a[MEAN])))

    def relative(index: Index, chosen: tuple[np.ndarray, ...] = ()) -> np.ndarray:
        W = whitening[chosen]
        return W @ as_matrices(basis @ a[index])[chosen] @ W.swapaxes(-1, -2)

    variance = np.zeros(whitening.shape[:2])
    for index in filter(None, a):
        variance += (relative(index) ** 2).sum(axis=(2, 3))
    examined = np.unravel_index(np.argsort(-variance, axis=None)[:EXAMINED], variance.shape)
    bound = np.tile(np.eye(space.mesh.dim), (len(examined[0]), 1, 1))
    # Deviations that stand for the end of an unbounded law, where ∞ times 0 would be NaN.
    far = 1e6
    for index in filter(None, a):
        low, high = np.clip(space.problem.variables.law(*index).reach, -far, far)
        sizes, axes = np.linalg.eigh(relative(index, examined))
        lowest = sizes * np.where(sizes > 0, low, high)
        bound += (axes * lowest[:, None]) @ axes.swapaxes(1, 2)
    worst = np.ones(variance.shape)
    worst[examined] = least_eigenvalues(bound)
    return worst, variance


def _kronecker_sum(G: coo_array, values: np.ndarray) -> csr_array:
    """Return Σ G_i ⊗ a_i for stacked G_i, and for numbers or the entries of matrices."""
    a = as_matrices(values) if values.ndim > 1 else values[:, None, None]
    count, size = G.shape[1], a.shape[1]
    term, row = np.divmod(G.row, count)
    entries = G.data[:, None, None] * a[term]
    corners = size * np.array([row, G.col])[..., None, None]
    rows, columns = (corners + np.indices((size, size))[:, None]).reshape(2, -1)
    return csr_array((entries.ravel(), (rows, columns)), shape=(count * size, count * size))


def _least_eigenvalue(matrix: csr_array) -> float:
    dense_size = 200  # Up to here a dense eigensolver is the quicker one.
    if matrix.shape[0] <= dense_size:
        return np.linalg.eigvalsh(matrix.toarray())[0]
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    eigenvalue_rtol = 1e-4  # The sign and the three digits of the message are all that count.
    return eigsh(matrix, 1, which="SA", v0=start, tol=eigenvalue_rtol, return_eigenvectors=False)[0]
