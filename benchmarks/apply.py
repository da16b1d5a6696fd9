"""The product with Σ G_i ⊗ K_i, against SciPy, an assembled matrix, and the machine's limits."""

from mpi4py import MPI

import numpy as np
import psutil
from petsc4py import PETSc

from .cases import LARGE_INDICES, Case
from .measure import Row, at_least, at_most, figure, isolated, seconds

MEMORY_SHARE = 0.5  # Of the free memory, for the assembled matrix.
ENTRY_BYTES = 8 + np.dtype(PETSc.IntType).itemsize


def rows():
    ours = isolated(against_scipy, Case.divisions)
    fitting = MEMORY_SHARE * psutil.virtual_memory().available / (ours["entries"] * ENTRY_BYTES)
    small = isolated(against_assembled, int(Case.divisions * min(1, fitting) ** 0.5))
    bandwidth, rate = isolated(machine_limits)
    moved = ours["bytes"] / ours["ours"]
    done = 2 * ours["entries"] / ours["ours"]
    return [
        at_least(
            f"Apply at {ours['dofs']:,} unknowns: speed over SciPy column-gather",
            ours["scipy"] / ours["ours"],
            10,
            f"{figure(ours['ours'])} s against {figure(ours['scipy'])} s",
        ),
        at_least(
            f"Apply at {small['dofs']:,} unknowns: speed over the assembled PETSc matrix",
            small["assembled"] / small["ours"],
            3,
            f"{figure(small['ours'])} s against {figure(small['assembled'])} s",
        ),
        at_most(
            "The same: memory",
            small["our bytes"] / small["its bytes"],
            0.1,
            f"{figure(small['our bytes'] / 1e9)} GB against {figure(small['its bytes'] / 1e9)} GB",
        ),
        Row(
            "Apply: share of the machine's limits",
            f"{done / rate:.0%} of the flop rate, {moved / bandwidth:.0%} of the bandwidth",
            f"{figure(done / 1e9)} of {figure(rate / 1e9)} Gflop/s (DGEMM); "
            f"{figure(moved / 1e9)} of {figure(bandwidth / 1e9)} GB/s (copy)",
        ),
    ]


def against_scipy(divisions):
    operator, u, ours, product = _ours(divisions)
    terms = []
    for G, K in operator.terms:
        touched = np.flatnonzero(np.diff(G.indptr))
        terms.append((touched, G[touched], K.to_scipy()))

    def gather(modes, out):
        out[:] = 0
        for touched, G, K in terms:
            out[touched] += (K @ (G @ modes).T).T

    out = np.empty((len(u), u[0].size))
    scipy = seconds(gather, u.reshape(out.shape), out)
    np.testing.assert_allclose(out.ravel(), product.ravel(), atol=1e-10)
    return {
        "dofs": u.size,
        "ours": ours,
        "scipy": scipy,
        "entries": sum(G.nnz * K.nnz for _, G, K in terms),
        "bytes": _stored(operator) + 4 * u.nbytes,  # Read u; clear, read and write the product.
    }


def against_assembled(divisions):
    operator, u, ours, product = _ours(divisions)
    csr = _kronecker_sum(operator.terms, len(u))
    matrix = PETSc.Mat().createAIJWithArrays(u.size, csr, comm=MPI.COMM_SELF)
    x = PETSc.Vec().createWithArray(u.ravel())
    y = matrix.createVecLeft()
    assembled = seconds(matrix.mult, x, y)
    np.testing.assert_allclose(y.array, product.ravel(), atol=1e-10)
    sizes = {"our bytes": _stored(operator), "its bytes": sum(array.nbytes for array in csr)}
    return {"dofs": u.size, "ours": ours, "assembled": assembled, **sizes}


def machine_limits():
    """Return one core's bytes a second in a large copy, and its flops a second in DGEMM."""
    source = np.ones(2**25)
    target = np.ones(2**25)
    square = np.ones((1500, 1500))
    bandwidth = 2 * source.nbytes / seconds(np.copyto, target, source, repeats=7)
    return bandwidth, 2 * len(square) ** 3 / seconds(np.dot, square, square, repeats=7)


def _ours(divisions):
    """Return the operator, a vector, the seconds for their product, and the product."""
    guess = Case(divisions).discretise(LARGE_INDICES)
    operator = guess.space.operator(guess.indices.sparse)
    u = np.random.default_rng(0).random(guess.coefficients.shape)
    product = np.empty(u.shape)

    def multiply():
        product[:] = 0
        operator.add_to(product, u)

    return operator, u, seconds(multiply, repeats=7), product


def _stored(operator):
    return sum(K.values.nbytes + G.nnz * ENTRY_BYTES for G, K in operator.terms)


def _kronecker_sum(terms, modes):
    """Return the CSR arrays of Σ G ⊗ K, with no copy. No two of the G may share an entry."""
    matrices = [K.to_scipy() for _, K in terms]
    pattern = matrices[0]
    by_row = [[] for _ in range(modes)]
    for (G, _), K in zip(terms, matrices, strict=True):
        for row, column, value in zip(*G.tocoo().coords, G.data, strict=True):
            by_row[row].append((column, value, K.data))
    lengths = np.diff(pattern.indptr)
    starts = np.concatenate([[0], *(len(row) * lengths for row in by_row)]).cumsum()
    columns = np.empty(starts[-1], PETSc.IntType)
    values = np.empty(starts[-1])
    within = np.arange(pattern.nnz) - pattern.indptr[:-1].repeat(lengths)
    for row, blocks in enumerate(by_row):
        places = starts[row * len(lengths) :][: len(lengths)].repeat(lengths) + within
        for column, value, entries in sorted(blocks, key=lambda block: block[0]):
            columns[places] = column * len(lengths) + pattern.indices
            values[places] = value * entries
            places += lengths.repeat(lengths)
    return starts.astype(PETSc.IntType), columns, values
