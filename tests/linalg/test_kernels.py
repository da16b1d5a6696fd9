"""The tuned kernels against their plain formulas, on random data."""

import numpy as np
import pytest
from scipy import sparse

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.coupling import MEAN
from sdg_dolfinx.linalg.kernels import many_terms, mode_sums, projector
from sdg_dolfinx.linalg.kernels.cell_lu import PANEL, CellLU
from sdg_dolfinx.linalg.kernels.copies import interleave, padded, place_rows
from sdg_dolfinx.linalg.kernels.kronecker_kernel import kronecker_kernel
from sdg_dolfinx.linalg.kernels.projector import WIDEST, Projector
from sdg_dolfinx.linalg.kernels.simd import LANES, aligned

# Basis functions and blocks in a row: triangles of degree 1 to 4, and tetrahedra of degree 1 to 4.
SHAPES = [(3, 4), (6, 4), (10, 4)]
SHAPES += [pytest.param(*s, marks=pytest.mark.slow) for s in [(15, 4), (4, 5), (20, 5), (35, 5)]]


@pytest.mark.parametrize(("size", "slots"), SHAPES)
@pytest.mark.parametrize(("cells", "num_ghosts"), [(1, 0), (LANES, 3), (2 * LANES + 5, 9)])
def test_the_kronecker_kernel_sums_products_of_blocks(size, slots, cells, num_ghosts):
    rng, tiles = np.random.default_rng(cells), -(-cells // LANES)
    K = rng.normal(size=(3, tiles, slots * size, size, LANES))
    stencil = rng.integers(cells + num_ghosts, size=(tiles, slots, LANES), dtype=np.int32)
    u, out = rng.normal(size=(9, cells + num_ghosts, size)), rng.normal(size=(7, cells, size))
    targets, sources, values = np.array([0, 2, 6]), np.array([1, 2, 3, 5, 7, 8]), rng.random(20)
    term, target, source = (rng.integers(len(a), size=20) for a in (K, targets, sources))

    expected = out.copy()
    for i, row, column, g in zip(term, targets[target], sources[source], values, strict=True):
        blocks = K[i].reshape(tiles, slots, size, size, LANES)
        products = np.einsum("tsjil,tslj->tli", blocks, u[column][stencil])
        expected[row] += 2 * g * products.reshape(-1, size)[:cells]

    entries = np.column_stack([[K[i].ctypes.data for i in term], target, source])
    work = aligned(len(sources), slots, size, LANES), np.zeros((len(targets), size, LANES))
    owned, ghosts = u[:, :cells].copy(), u[:, cells:].copy()
    for _ in range(2):  # The work space must be ready for another product.
        kernel = kronecker_kernel(size, slots)
        kernel(out, owned, ghosts, stencil, targets, sources, entries, values, *work)
    np.testing.assert_allclose(out, expected, atol=1e-12)


def block_matrix(rng, cells, size):
    """Unsymmetric values on a symmetric pattern, perhaps disconnected, that need row pivoting."""
    graph = sparse.random_array((cells, cells), density=min(1, 1.2 / cells), random_state=rng)
    pattern = np.kron((graph + graph.T).toarray() > 0, np.ones((size, size)))
    matrix = pattern * rng.normal(size=pattern.shape)
    shift = np.kron(np.eye(cells), np.roll(np.eye(size), 1, axis=0))
    return matrix + 10 * size * shift


@pytest.mark.parametrize(("size", "slots"), SHAPES)
@pytest.mark.parametrize(("cells", "columns"), [(1, 1), (2, PANEL), (45, 2 * PANEL + 3)])
def test_the_block_factors_solve_as_lapack_does(size, slots, cells, columns):
    rng = np.random.default_rng(cells)
    matrix, right = block_matrix(rng, cells, size), rng.normal(size=(columns, cells * size))
    factors = CellLU(sparse.bsr_array(matrix, blocksize=(size, size)))
    expected, out = np.linalg.solve(matrix, right.T).T, np.empty(right.shape)
    ends = [0, size * (cells // 2)]  # Three parts, some of them empty.
    factors.solve(np.hsplit(right, ends), np.hsplit(out, ends))
    np.testing.assert_allclose(out, expected, atol=1e-13)
    factors.solve([right], [right])
    np.testing.assert_array_equal(right, out)


def test_the_factors_of_a_lattice_fill_in_far_less_than_its_band():
    n = 48
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    factors = CellLU(sparse.kron(sparse.kronsum(line, line), np.eye(3)).tobsr((3, 3)))
    assert len(factors.blocks) < 2 * n**3 / 2.5


def test_the_factors_stay_sparse_on_a_mesh_that_is_graded_into_layers():
    """A strip along the boundary is nearly one-dimensional; PETSc's dissection gives 30 a cell."""
    u = sdg.discretise(sdg.examples.convectivity(terms=1), degree=1)
    for _ in range(6):
        refined = u.space.mesh
        near = 1 - refined.vertices.mean(axis=1).max(axis=1) < max(
            0.03, 2 * refined.diameters.min()
        )
        u = sdg.refine(u, sdg.Marking(near, []))
    assert len(CellLU(u.space.matrix(MEAN).by_cell()).blocks) < 21 * u.num_cells


@pytest.mark.parametrize("count", [0, 1, LANES, LANES + 3])
def test_the_moves_of_rows_are_those_of_numpy(count):
    rng = np.random.default_rng(count)
    rows, tiles = rng.normal(size=(count, 5)), np.full((-(-count // LANES), 5, LANES), np.nan)
    order = rng.permutation(5)
    interleave(tiles, rows, order)
    filled = np.pad(rows[:, order], [(0, -count % LANES), (0, 0)])
    np.testing.assert_array_equal(tiles.transpose(0, 2, 1).reshape(-1, 5), filled)

    table, chosen = np.zeros((count, 9)), rng.permutation(count)
    place_rows(table, 3, rows, chosen)
    np.testing.assert_array_equal(table, np.pad(rows[chosen], [(0, 0), (3, 1)]))

    with pytest.raises(IndexError, match="too few rows"):
        place_rows(np.zeros((1, 9)), 3, rows, np.array([count]))


@pytest.mark.parametrize(("size", "slots"), SHAPES)
@pytest.mark.parametrize("count", [0, 1, 7])
def test_blocks_act_on_many_terms_and_sum_their_outer_products(size, slots, count):
    rng = np.random.default_rng(count)
    width = slots + 1
    length = 3 + many_terms.CACHED_VALUES // (width * size)  # More than one run.
    values = rng.normal(size=(length, width, size))
    rows, cells = rng.integers(5, size=length), rng.integers(9, size=length)
    blocks = many_terms.DataBlocks(values.copy(), rows, cells)
    data, functions = rng.normal(size=(count, 5, width)), rng.normal(size=(count, 9, size))
    weights = rng.normal(size=count)
    terms = many_terms.Terms(*map(many_terms.addresses, (data, functions)), weights)

    outer = np.einsum("t,tbw,tbk->bwk", weights, data[:, rows], functions[:, cells])
    many_terms.add_to_blocks(blocks, terms)
    np.testing.assert_allclose(blocks.values, values + outer, atol=1e-12)

    expected = functions.copy()
    images = np.einsum("t,tbw,bwk->tbk", weights, data[:, rows], blocks.values)
    np.add.at(expected, (slice(None), cells), images)
    many_terms.add_to_functions(blocks, terms)
    np.testing.assert_allclose(functions, expected, atol=1e-9)


@pytest.mark.parametrize(("modes", "cells"), [(0, 4), (3, 0), (2 * mode_sums.BATCH + 5, 7)])
def test_the_sums_over_modes_are_those_of_numpy(modes, cells):
    rng = np.random.default_rng(modes)
    v = rng.normal(size=(modes, cells, 6))
    u = v[::-1, :, :3]  # With gaps.
    weights, matrices = rng.normal(size=modes), rng.normal(size=(cells, 6, 6))
    pairs = [
        (mode_sums.outer_products(u, v, weights), np.einsum("m,mci,mcj->cij", weights, u, v)),
        (mode_sums.quadratic_forms(matrices, v), np.einsum("mci,cij,mcj->mc", v, matrices, v)),
        (mode_sums.dots(u, v[..., 3:]), (u * v[..., 3:]).sum(axis=2)),
    ]
    smaller, volumes, chosen = u[:2].copy(), rng.random(cells), np.arange(modes)[1::2].copy()
    squares = ((v - padded(smaller, v.shape)) ** 2).sum(axis=2) @ volumes
    pairs.append((mode_sums.squared_distances(v, smaller, chosen, volumes), squares[chosen]))
    for found, true in pairs:
        np.testing.assert_allclose(found, true, atol=1e-12)


@pytest.mark.parametrize("components", [1, 2, WIDEST])
@pytest.mark.parametrize(("kinds", "count"), [(1, 2), (3, 2), (3, 9)])
def test_a_projector_applies_the_map_of_each_simplex(components, kinds, count, monkeypatch):
    monkeypatch.setattr(projector, "HELD_VALUES", 100)
    rng = np.random.default_rng(count)
    maps, own = rng.normal(size=(kinds, 5, 3)), rng.integers(kinds, size=11)
    factor, scalars = rng.normal(size=(components, 11, 5)), rng.normal(size=(count, 11, 5))
    true = np.einsum("asp,msp,spk->mska", factor, scalars, maps[own])
    found = Projector(maps, own).of_products(factor, scalars)
    np.testing.assert_allclose(found, true[..., 0] if components == 1 else true, atol=1e-12)
