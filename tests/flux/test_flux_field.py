"""The flux field against closed forms, and its balance as DOLFINx computes it."""

import warnings

import chaospy
import numpy as np
import pytest
import ufl
from dolfinx import fem

import sdg_dolfinx as sdg
from sdg_dolfinx.linalg.mean.mean_solver import MeanSolver
from tests.fixed_mesh import COMM, side, solved, square
from tests.irregular_meshes import rotation, unstructured, wall

pytestmark = pytest.mark.parallel

HEADS = [sdg.Dirichlet(1.0, side(0, 0)), sdg.Dirichlet(0.0, side(0, 1))]
INFLOW = [sdg.Dirichlet(0.0, side(0, 0))]


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def at_nodes(function):
    """The coordinates (dim, n) and the values (components, n) of a discontinuous Function."""
    x = function.function_space.tabulate_dof_coordinates()
    dim = function.ufl_shape[0]
    return x[:, :dim].T, function.x.array.reshape(-1, dim).T


def defects(q, source):
    """The L² norms of the normal jumps of a Function, and of its divergence less the source."""
    n = ufl.FacetNormal(q.function_space.mesh)
    forms = ufl.jump(q, n) ** 2 * ufl.dS, (ufl.div(q) - source) ** 2 * ufl.dx
    return np.sqrt(np.abs([integral(form) for form in forms]))


def darcy(conductivity, mesh=None, **options):
    problem = sdg.ConvectionDiffusion(mesh or square(3), diffusion=conductivity, bcs=HEADS)
    return sdg.solve(problem, **options)


def carried(flow, velocity, source=1.0):
    return sdg.ConvectionDiffusion(
        flow.mesh, diffusion=0.2, velocity=velocity, source=source, bcs=INFLOW
    )


def layers():
    return sdg.expansion(1.0, [0.3, lambda x: 0.4 * x[0] * x[1]], name="conductivity")


@pytest.mark.parametrize(
    ("dim", "degree"),
    [(2, 2), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, 3), (3, 2)])],
)
def test_it_is_exact_for_a_quadratic_head(dim, degree):
    mesh = unstructured(COMM, dim, 2)
    head = sdg.Dirichlet(lambda x: x[0] ** 2 + x[0] * x[dim - 1])
    problem = sdg.ConvectionDiffusion(mesh, diffusion=2.0, source=-4.0, bcs=[head])
    flow = sdg.Solution.of(solved(problem, degree=degree))
    x, found = at_nodes(sdg.preview(flow.mesh, flow.flux_field).mean)
    exact = np.zeros(x.shape)
    exact[0] = -2 * (2 * x[0] + x[-1])
    exact[-1] = -2 * x[0]
    assert found == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(("stretch", "axis"), [(1e3, 0), (1e6, 1)])
def test_it_is_exact_along_and_across_stretched_cells(stretch, axis):
    mesh = square(3)
    turn = rotation(2, 0.4)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] * [1, 1 / stretch] @ turn
    head = sdg.Dirichlet(lambda x: turn[axis] @ x[:2])
    flow = sdg.Solution.of(solved(sdg.ConvectionDiffusion(mesh, diffusion=1.0, bcs=[head])))
    _, found = at_nodes(sdg.preview(flow.mesh, flow.flux_field).mean)
    assert turn[axis] @ found == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize("convects", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_realisation_is_conservative(convects):
    mesh = unstructured(COMM, 2, 4)
    bcs = [
        sdg.Dirichlet(sdg.expansion(lambda x: x[1], [0.1]), wall(2, 0, 0, -1)),
        sdg.Neumann(0.3, wall(2, 0, 1, 1)),
    ]
    turning = (sdg.expansion(0.2, [0.5]), lambda x: x[0] * x[1]) if convects else None
    problem = sdg.ConvectionDiffusion(
        mesh, diffusion=layers(), velocity=turning, source=1.0, bcs=bcs, conservative=convects
    )
    flow = sdg.solve(problem, rtol=0.05)
    for q in sdg.preview(flow.mesh, flow.flux_field).sample(2):
        assert defects(q, 1.0) == pytest.approx(0, abs=1e-7)


def test_the_flux_gets_the_indices_that_the_head_does_not_need():
    flow = darcy(sdg.exp(sdg.parameter(chaospy.Normal(0, 0.5))), rtol=1e-3)
    seen = sdg.preview(flow.mesh, flow.flux_field / 0.25 + (0.0, 1.0))
    mean = np.exp(0.125) / 0.25
    assert at_nodes(seen.mean)[1].T - [mean, 1] == pytest.approx(0, abs=1e-3 * mean)
    std = mean * np.expm1(0.25) ** 0.5
    assert at_nodes(seen.std)[1].T - [std, 0] == pytest.approx(0, abs=1e-3 * std)


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_the_chain_is_the_problem_with_the_velocity_written_out(method):
    conductivity = sdg.expansion(1.0, [0.4], name="conductivity")
    flow = darcy(conductivity, method=method)
    leak = sdg.expansion(1.0, [0.1], name="leak")
    chained = sdg.solve(carried(flow, flow.flux_field / 2, leak), method="galerkin")
    direct = sdg.solve(carried(flow, (conductivity / 2, 0.0), leak), rtol=1e-3)
    ours, theirs = chained.integral(), direct.integral()
    assert [ours.mean, ours.std] == pytest.approx([theirs.mean, theirs.std], rel=1e-2)
    assert ours.sobol(by="input") == pytest.approx(theirs.sobol(by="input"), abs=1e-2)
    assert [source.name for source in chained.inputs] == ["conductivity", "leak"]
    assert "not counted" in repr(chained)
    assert "not counted" not in repr(direct)


def test_a_sample_gets_the_flow_at_its_own_point_if_polynomials_do_not_fit(shared_path):
    z = sdg.parameter(chaospy.Normal(0, 1))
    kinked = 0.5 + (z**2) ** 0.5
    flow = darcy(kinked, square(2), method="sampling", rtol=0.02)
    # The velocity is then the diffusion, so that u does not vary; the mesh hardly matters to that.
    problem = sdg.ConvectionDiffusion(
        flow.mesh, diffusion=kinked, velocity=flow.flux_field, bcs=HEADS
    )
    plume = sdg.solve(problem, method="sampling", rtol=0, atol=1e-2)
    assert plume.integral().std < 1e-8
    flow.save(shared_path / "flow.h5")
    loaded = sdg.load(shared_path / "flow.h5")
    with pytest.warns(sdg.ConvergenceWarning, match="saved polynomials miss"):
        carried(loaded, loaded.flux_field)


def test_a_loaded_flow_drives_a_run_that_resumes(shared_path):
    flow = darcy(layers())
    flow.save(shared_path / "flow.h5")
    whole = sdg.solve(carried(flow, flow.flux_field))

    def run(**options):
        loaded = sdg.load(shared_path / "flow.h5")
        problem = carried(loaded, loaded.flux_field)
        return sdg.solve(problem, checkpoint=shared_path / "plume.h5", **options)

    with pytest.warns(sdg.ConvergenceWarning):
        first = run(callback=lambda _: True)
    resumed = run()
    assert resumed.converged
    assert resumed.history.seconds[: len(first.history) - 1] == pytest.approx(
        first.history.seconds[:-1]
    )
    assert resumed.integral().coefficients == pytest.approx(whole.integral().coefficients, abs=1e-8)
    stored = sdg.load(shared_path / "plume.h5")
    assert stored.uncounted == whole.uncounted != ()
    with pytest.raises(ValueError, match="flux_field: this solution does not hold it"):
        _ = stored.flux_field
    with pytest.raises(ValueError, match=r"different problem .* velocity"):
        sdg.solve(carried(flow, flow.flux_field * 1.01), checkpoint=shared_path / "plume.h5")


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_saving_solves_nothing_and_keeps_the_flux_that_is_at_hand(method, shared_path, monkeypatch):
    flow = darcy(layers(), method=method)
    with monkeypatch.context() as patch:
        patch.setattr(MeanSolver, "solve", None)
        flow.save(shared_path / "flow.h5")
    loaded = sdg.load(shared_path / "flow.h5")
    with warnings.catch_warnings(action="ignore", category=sdg.ConvergenceWarning):
        saved, used = (sdg.preview(s.mesh, s.flux_field) for s in (loaded, flow))
    for name in ("mean", "std"):
        found, expected = (integral(getattr(q, name)[0] * ufl.dx) for q in (saved, used))
        assert found == pytest.approx(expected, rel=0.01)


def test_the_flux_keeps_to_max_dofs():
    def unknowns(**options):
        flow = darcy(sdg.exp(sdg.parameter(chaospy.Normal(0, 0.5))), rtol=1e-3, **options)
        return len(flow.flux_source.modes.coefficients) * flow.history.spatial_dofs[-1]

    budget = unknowns() - 1
    assert unknowns(max_dofs=budget) <= budget


def test_the_seed_of_the_run_fixes_the_points_of_its_flux():
    def mean_flux(seed):
        flow = darcy(layers(), method="sampling", rtol=0.1, seed=seed)
        return integral(sdg.preview(flow.mesh, flow.flux_field).mean[0] * ufl.dx)

    assert mean_flux(0) == mean_flux(0) != mean_flux(1)


def test_misuse_is_named(shared_path):
    level = [1.0]
    flow = darcy(lambda x: level[0] + x[1])
    level[0] = 2.0
    with pytest.raises(ValueError, match="flux_field: a callable among the data no longer"):
        carried(flow, flow.flux_field)
    with pytest.warns(UserWarning, match="saved without its flux_field"):
        flow.save(shared_path / "flow.h5")
    level[0] = 1.0
    with pytest.raises(ValueError, match=r"velocity holds the flux_field .* another mesh"):
        sdg.ConvectionDiffusion(square(2), diffusion=1.0, velocity=flow.flux_field, bcs=INFLOW)
    with pytest.raises(ValueError, match="source must be a scalar"):
        carried(flow, None, source=flow.flux_field)
