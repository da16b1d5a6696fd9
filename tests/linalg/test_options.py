"""Options and units change the way to the solution, and never the solution."""

import gc
import warnings
import weakref

from mpi4py import MPI

import chaospy
import numpy as np
import pytest
from petsc4py import PETSc

import sdg_dolfinx as sdg
from sdg_dolfinx.linalg.kernels.cell_lu import CellLU
from sdg_dolfinx.linalg.mean import inner_ksp
from sdg_dolfinx.linalg.mean.mean_solver import MeanSolver
from tests.fixed_mesh import COMM, side, square

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:petsc_options")]

INDICES = sdg.IndexSet.total_degree(1, 3)
METHODS = [
    {},
    *({"ksp_type": name} for name in ("fgmres", "bcgs", "gcr", "cg", "minres", "richardson")),
    {"ksp_type": "preonly"},
    {"ksp_pc_side": "right"},
    {"ksp_norm_type": "unpreconditioned"},
    {"mean_ksp_type": "gmres"},
    {"mean_ksp_type": "fgmres", "mean_pc_type": "bjacobi", "mean_sub_pc_factor_levels": 1},
    {"mean_ksp_type": "bcgs", "mean_ksp_pc_side": "right", "mean_pc_type": "asm"},
    {"mean_pc_type": "bjacobi"},
    {"mean_pc_type": "redundant"},
    {"mean_mat_mumps_icntl_14": 50, "pc_sweep": "jacobi", "-ksp_gmres_restart": 20},
]


def guess(options=None, diffusion=1.0, source=1.0, mesh=None, shape=1.0):
    """The random factor is the same everywhere, so that all modes have the shape of the mean."""
    a = diffusion * sdg.parameter(chaospy.Uniform(0.5, 1.5)) * shape
    walls = [sdg.Dirichlet(0.0, side(0, 0.0))]
    problem = sdg.ConvectionDiffusion(mesh or square(3), diffusion=a, source=source, bcs=walls)
    return sdg.discretise(problem, INDICES, petsc_options=options)


def assert_exact(u, unit):
    """Against u = unit (x - x² / 2) / z, with the Galerkin solution for 1 / z by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(len(INDICES))
    mean = unit / 3 * (weights / 2) @ (1 / (1 + nodes / 2))
    mesh = u.space.mesh
    integrals = u.coefficients[0, :, 0] * mesh.volumes[: mesh.num_owned] * np.sqrt(2)
    assert mesh.comm.allreduce(integrals.sum()) == pytest.approx(mean, rel=1e-8, abs=0)


@pytest.mark.parametrize("options", METHODS, ids=str)
@pytest.mark.parametrize(("diffusion", "source"), [(1e-20, 1e-60), (1e-14, 1e-14), (1e25, 1e30)])
def test_any_method_gives_the_solution_in_any_units(options, diffusion, source):
    # Inner iterations take minutes where ranks share a core; test_solver.py has them in parallel.
    comm = MPI.COMM_SELF if any(key.startswith("mean_") for key in options) else COMM
    rough = sdg.solve_galerkin(guess(options, diffusion, source, square(3, comm)), rtol=0.1)
    assert_exact(sdg.solve_galerkin(rough), source / diffusion)


def test_a_true_residual_does_not_hide_where_the_diffusion_is_small():
    def shape(x):
        return np.where(x[0] < 1 / 3, 1.0, 1e-12)

    def source(x):
        return shape(x) * (1 + x[1])

    usual, right = (
        sdg.solve_galerkin(guess(options, source=source, shape=shape))
        for options in (None, {"ksp_pc_side": "right"})
    )
    np.testing.assert_allclose(right.coefficients, usual.coefficients, atol=1e-8)


def test_a_method_that_runs_out_of_iterations_says_so():
    with pytest.raises(sdg.LinearSolveError, match="DIVERGED_MAX_IT"):
        sdg.solve_galerkin(guess({"ksp_type": "preonly", "ksp_max_it": 2}))


@pytest.mark.parametrize("key", ["ksp_rtoll", "mean_pc_tpye", "mat_mumps_icntl_14", "sweep"])
def test_an_unused_option_is_named_once(key):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sdg.solve_galerkin(sdg.solve_galerkin(guess({key: 1, "ksp_max_it": 50})))
    (warning,) = caught
    assert f"nothing reads '{key}'." in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.parametrize("packages", [("absent", "superlu_dist"), ("absent",)])
@pytest.mark.parametrize("options", [None, {"mean_pc_type": "lu"}])
def test_a_petsc_without_mumps_falls_back(packages, options, monkeypatch):
    monkeypatch.setattr(inner_ksp, "PACKAGES", packages)
    for limits in (inner_ksp.SERIAL_SIZE, inner_ksp.REPLICATED_SIZE):
        monkeypatch.setitem(limits, 2, 0)
    u = sdg.solve_galerkin(guess(options, 1e-18))
    assert_exact(u, 1e18)
    pc = u.space.mean_solver._inner._ksp.getPC()
    assert pc.getType() != "lu" or pc.getFactorSolverType() != "mumps"


@pytest.mark.parametrize(("height", "contrast"), [(1e-4, 1), (1, 1e12), (1, 1e-12)])
def test_a_matrix_that_is_only_ill_conditioned_keeps_our_factors(height, contrast):
    def shape(x):
        return np.where(abs(x[0] - 0.5) < 0.25, contrast, 1.0)

    mesh = square(8)
    mesh.geometry.x[:, 1] *= height
    solver = guess(mesh=mesh, shape=shape).space.mean_solver
    assert solver._inner._ksp.getPC().getType() == PETSc.PC.Type.PYTHON


def test_a_rank_with_a_single_tile_of_cells_has_its_blocks_in_their_columns():
    rows = guess(mesh=square(2 if COMM.size < 3 else 3)).space.matrix(()).to_scipy()
    matrix = np.vstack(COMM.allgather(rows.toarray()))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-11)


def test_matrices_that_are_dropped_leave_their_memory_to_the_next():
    space = guess().space
    data = space.modes([()])[()]
    kept = space.assembled(data)
    entries = kept.values.copy()
    doubled = data | {"diffusion": 2 * data["diffusion"]}
    assert len({space.assembled(doubled).values.ctypes.data for _ in range(20)}) == 1
    np.testing.assert_array_equal(kept.values, entries)


@pytest.mark.parametrize("error", [None, KeyboardInterrupt, MemoryError])
def test_an_error_in_a_callback_arrives_as_it_is_and_the_factors_are_freed(error, monkeypatch):
    def fail(*_):
        raise error

    u = guess()
    other = guess().space
    factors = weakref.ref(u.space.mean_solver._inner._factors)
    if error:
        with monkeypatch.context() as patch, pytest.raises(error):
            patch.setattr(CellLU, "solve", fail)
            sdg.solve_galerkin(u)
    else:
        sdg.solve_galerkin(u)
    del u
    gc.collect()
    MeanSolver(other.matrix(()), other.options.petsc)
    assert factors() is None
    assert not PETSc.Options(other.options.petsc.prefix).getAll()
