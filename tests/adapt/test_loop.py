"""Marking, refinement and the control of the adaptive loop."""

import gc
import warnings
import weakref

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.galerkin.approximation import Approximation
from sdg_dolfinx.galerkin.system import SpatialSystem
from sdg_dolfinx.parallel import bulk

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def example(**keywords):
    return sdg.examples.convectivity(**{"viscosity": 0.1, "terms": 3} | keywords)


def poisson(**data):
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    return sdg.ConvectionDiffusion(mesh, **{"diffusion": 1, "bcs": [sdg.Dirichlet(0)]} | data)


@pytest.mark.parametrize("seed", range(8))
def test_bulk_marking_is_minimal_over_all_ranks(seed):
    rng = np.random.default_rng(seed)
    values, share = rng.lognormal(sigma=5, size=rng.integers(1, 60)), rng.uniform(0.05, 1)
    owner = rng.integers(COMM.size, size=len(values))
    descending = np.sort(values)[::-1]
    last = descending[np.searchsorted(descending.cumsum(), share * values.sum())]
    mine = values[owner == COMM.rank]
    assert np.array_equal(bulk(COMM, mine, share), mine >= last)


def test_bulk_marking_takes_ties_together_and_never_zeros():
    values = np.array([1, 1 + 1e-12, 1 - 1e-12, 0.1, 0])
    assert bulk(MPI.COMM_SELF, values, 0.1).tolist() == [True, True, True, False, False]
    assert bulk(MPI.COMM_SELF, values, 1).tolist() == [True, True, True, True, False]
    assert not bulk(COMM, np.zeros(3), 0.5).any()


def test_the_four_steps_by_hand_lower_the_error_and_carry_the_solution():
    u, errors = sdg.discretise(example()), []
    for _ in range(4):
        u = sdg.solve_galerkin(u)
        estimate = sdg.estimate(u)
        errors.append(estimate.error.std)
        parts = COMM.allreduce(estimate.by_cell.sum(axis=1)) ** 0.5
        assert parts == pytest.approx(
            [estimate.eta_h, estimate.eta_theta, estimate.eta_q, estimate.eta_z]
        )
        before = sdg.Solution.of(u).at([0.31, 0.93])
        u = sdg.refine(u, sdg.mark(estimate))
        after = sdg.Solution.of(u).at([0.31, 0.93])
        assert (after.mean, after.std) == pytest.approx((before.mean, before.std), rel=1e-11)
    assert errors[-1] < errors[0] / 4


def test_the_history_describes_the_run():
    solution = sdg.solve(example(), rtol=0.01)
    history, last = solution.history, solution.history[-1]
    assert solution.converged
    assert max(solution.error.mean, solution.error.std) <= 0.01
    assert (np.maximum(history.error_mean, history.error_std)[:-1] > 0.01).all()
    assert (np.diff(history.dofs) > 0).all()
    assert (history.dofs == 6 * history.cells * history.num_indices).all()
    assert (last.dofs, last.num_indices) == (solution.num_dofs, len(solution.indices))
    assert last.eta / last.energy_norm == pytest.approx(solution.error.energy)


def test_the_papers_estimators_refine_or_enrich_and_imply_the_energy_target():
    p = sdg.parameter(chaospy.Uniform(0.1, 1.9))
    solution = sdg.solve(poisson(diffusion=p, source=1), estimator="residual", rtol=0.1)
    history = solution.history
    refined, enriched = np.diff(history.cells) > 0, np.diff(history.num_indices) > 0
    stochastic = np.hypot(history.eta_q, history.eta_z) > np.hypot(history.eta_h, history.eta_theta)
    assert refined.any() and enriched.any()
    assert np.array_equal(enriched, stochastic[:-1])
    assert np.array_equal(refined, ~enriched)
    assert solution.converged and solution.error.energy <= 0.1
    assert np.isnan([solution.error.mean, solution.error.std]).all()


def test_the_uniform_strategy_splits_every_cell_and_takes_total_degrees():
    history = sdg.solve(example(kappa=0.5), rtol=0, strategy="uniform", max_dofs=70_000).history
    assert set(history.cells) <= {128, 512, 2048} and history.cells[-1] > 128
    assert set(history.num_indices) <= {2, 6, 20, 35} and history.num_indices[-1] > 2


def test_the_reference_error_confirms_the_estimate():
    history = sdg.solve(example(), rtol=0.02, target="energy", reference=True).history
    assert history.effectivity == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("estimator", ["hierarchical", "residual"])
def test_the_budget_is_never_exceeded_and_a_miss_says_so(estimator):
    with pytest.warns(sdg.ConvergenceWarning, match="max_dofs=6,000"):
        solution = sdg.solve(example(), rtol=1e-6, max_dofs=6000, estimator=estimator)
    assert not solution.converged
    assert "max_dofs" in solution.reason
    assert 1536 < solution.num_dofs <= 6000


def test_a_first_step_beyond_the_budget_is_refused():
    with pytest.raises(ValueError, match="max_dofs is 100, but the first step has 1,536"):
        sdg.solve(example(), max_dofs=100)


def test_an_absolute_tolerance_spares_a_deviation_that_is_below_it():
    solution = sdg.solve(example(kappa=1e-4), rtol=0, atol=2e-3)
    assert solution.converged
    assert solution.error.mean * solution.norm.mean <= 2e-3
    assert len(solution.history) > 1 and len(solution.indices) == 2


@pytest.mark.parametrize(
    "data",
    [
        {},
        {"bcs": [sdg.Dirichlet(3)]},
        {"bcs": [sdg.Dirichlet(3)], "diffusion": sdg.parameter(chaospy.Uniform(1, 2))},
        {"bcs": [sdg.Dirichlet(lambda x: x[0])], "diffusion": sdg.parameter(chaospy.Uniform(1, 2))},
    ],
    ids=["zero", "constant", "constant despite randomness", "linear despite randomness"],
)
def test_a_solution_that_the_first_step_holds_exactly_converges_there(data):
    solution = sdg.solve(poisson(**data))
    assert solution.converged and len(solution.history) == 1
    assert solution.at([0.3, 0.4]).std == pytest.approx(0, abs=1e-9)


def test_no_randomness_has_no_error_in_the_deviation():
    solution = sdg.solve(poisson(source=1), rtol=1e-3)
    assert solution.converged and solution.error.std == 0 and len(solution.indices) == 1
    # The torsion function of the unit square, from its Fourier series.
    assert solution.at([0.5, 0.5]).mean == pytest.approx(0.0736713533, rel=2e-3)


def test_randomness_that_acts_only_through_other_randomness_is_found():
    """u = w ξ / a has mean zero, so no first-order index of the diffusion shows anything."""
    a, f = sdg.parameter(chaospy.Uniform(0.5, 1.5)), sdg.parameter(chaospy.Normal())
    solution = sdg.solve(poisson(diffusion=a, source=f), rtol=2e-3)
    assert solution.at([0.5, 0.5]).std == pytest.approx(0.0736713533 * (4 / 3) ** 0.5, rel=4e-3)


def test_a_wind_of_any_direction_converges():
    """The estimator's sweeps diverge here, so it has to fall back on GMRES."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 6, 2)
    ends = [sdg.Dirichlet(lambda x: x[0], lambda x: np.isclose(x[0] % 1, 0))]
    wind = sdg.parameter(chaospy.Uniform(-12, 12))
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, velocity=(wind, 0), bcs=ends)
    solution = sdg.solve(problem, rtol=5e-3)
    xi, weights = np.polynomial.legendre.leggauss(40)
    exact = np.expm1(12 * xi * 0.4) / np.expm1(12 * xi)
    mean, square = weights @ exact / 2, weights @ exact**2 / 2
    found = solution.at([0.4, 0.3])
    assert solution.converged
    assert (found.mean, found.std) == pytest.approx((mean, (square - mean**2) ** 0.5), rel=1e-2)


@pytest.mark.parametrize("times", [None, [1.0]])
def test_a_long_step_counts_its_samples(times, capsys, monkeypatch):
    monkeypatch.setattr("sdg_dolfinx.progress.PATIENCE", 0)
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 2)
    source = sdg.parameter(chaospy.Uniform(1, 2))
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, source=source, bcs=[sdg.Dirichlet(0)])
    for progress in (True, False):
        sdg.solve(problem, times=times, method="sampling", rtol=0.3, progress=progress)
        printed = capsys.readouterr().out
        assert ("of 256 samples on" in printed) == (progress and COMM.rank == 0)


def test_progress_is_one_line_a_step_on_the_first_rank(capsys):
    solution = sdg.solve(example(), rtol=0.05, progress=True)
    printed = capsys.readouterr().out.splitlines()
    lines = [line for line in printed if not line.startswith("compiling")]
    assert len(lines) == (len(solution.history) if COMM.rank == 0 else 0)
    sdg.solve(example(), rtol=0.5, progress=False)
    assert not capsys.readouterr().out


def test_a_callback_sees_each_step_and_one_rank_can_end_the_run():
    seen, meshes = [], []

    def callback(solution):
        seen.append(solution.num_dofs)
        meshes.append(weakref.ref(solution.mesh))
        return len(seen) == 4 and COMM.rank == COMM.size - 1

    with warnings.catch_warnings(action="ignore", category=sdg.ConvergenceWarning):
        solution = sdg.solve(example(), rtol=1e-9, target="energy", callback=callback)
    assert seen == solution.history.dofs.tolist() and len(seen) == 4
    assert not solution.converged and "callback" in solution.reason
    gc.collect()
    assert [mesh() is not None for mesh in meshes] == [False, False, False, True]


def test_an_error_in_the_callback_on_one_rank_is_raised_on_all():
    with pytest.raises(ZeroDivisionError):
        sdg.solve(example(), callback=lambda _: 1 / (COMM.size - 1 - COMM.rank))


def test_a_marking_of_another_mesh_is_refused():
    u = sdg.discretise(example())
    with pytest.raises(ValueError, match=r"marking\.cells must be a mask"):
        sdg.refine(u, sdg.Marking(np.ones(1000, dtype=bool), []))
    with pytest.raises(ValueError, match="a variable that does not exist"):
        sdg.refine(u, sdg.Marking(np.zeros(u.coefficients.shape[1], dtype=bool), [(3,)]))


@pytest.mark.parametrize("contrast", [100, 1e4])
def test_an_interface_inside_the_cells_is_not_overlooked(contrast):
    """The cut cells conduct as their mean does, so one more degree sees nothing amiss."""
    ends = [sdg.Dirichlet(lambda x: x[0], lambda x: np.isclose(x[0] % 1, 0))]
    problem = poisson(diffusion=lambda x: np.where(x[0] < 0.56, contrast, 1.0), bcs=ends)
    solution = sdg.solve(problem, rtol=0.05)
    x = np.linspace(0.005, 0.995, 100)
    exact = np.interp(x, [0, 0.56, 1], [0, 0.56 / (0.56 + 0.44 * contrast), 1])
    found = solution.at(np.column_stack([x, np.full(100, 0.37)])).mean
    assert solution.converged
    assert np.linalg.norm(found - exact) <= 1.25 * 0.05 * np.linalg.norm(exact)


@pytest.mark.parametrize("cross_truncation", [1, 0.5])
@pytest.mark.parametrize("wrap", [np.asarray, sdg.IndexSet])
def test_a_run_starts_from_the_index_set_that_is_given(wrap, cross_truncation):
    degrees = chaospy.glexindex(5, dimensions=3, cross_truncation=cross_truncation)
    problem = sdg.examples.convectivity(terms=4)
    solution = sdg.solve(problem, indices=wrap(degrees), rtol=0.5)
    assert solution.history[0].num_indices == len(degrees)
    np.testing.assert_array_equal(np.asarray(solution.indices)[: len(degrees), :3], degrees)


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        ([[0, 0], [1, 0], [1, 1]], r"indices is not downward closed: it lacks \[0, 1\]"),
        ([[1, 0]], r"it lacks \[0, 0\]"),
        ([[0, 0], [0.5, 0]], "indices must be an IndexSet, or an array of whole"),
        ([0, 1, 2], "a row for each index"),
        (np.tri(4, 3, -1) * np.eye(4, 3, -1), "indices use 3 variables; the problem has 2"),
    ],
)
def test_a_bad_index_set_is_refused(indices, message):
    with pytest.raises(ValueError, match=message):
        sdg.solve(sdg.examples.convectivity(terms=2), indices=indices)


def walled_in():
    """Reaction layers at all four walls of eight cells, which multiply when they are cut."""
    rates = 1 + sdg.expansion(0.0, [0.3, 0.2, 0.1])
    bcs = [sdg.Dirichlet(0)]
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 2)
    return sdg.ConvectionDiffusion(mesh, diffusion=1e-5, reaction=rates, source=1, bcs=bcs)


def test_indices_are_found_before_the_mesh_leaps():
    history = sdg.solve(walled_in(), rtol=0.003).history
    on_first_mesh = history[history.cells == 8]
    assert on_first_mesh.num_indices[-1] >= history.num_indices[-1] / 2


def test_they_leave_room_for_the_leap():
    with pytest.warns(sdg.ConvergenceWarning):
        history = sdg.solve(walled_in(), rtol=0.003, max_dofs=15_000, method="galerkin").history
    assert history.error_mean[-1] < 0.003


def test_indices_that_the_tolerance_needs_come_in_one_step():
    """Nine like sources: each that is left out costs the deviation more than the tolerance."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    source = sdg.expansion(1.0, [0.1 + k / 1000 for k in range(9)])
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, reaction=1, source=source)
    solution = sdg.solve(problem, theta_q=0.1)
    assert solution.history.num_indices.tolist() == [2, 10]
    assert solution.at([0.3, 0.6]).std == pytest.approx(0.104 * (9 / 3) ** 0.5, rel=1e-3)


def test_energy_in_an_outflow_layer_does_not_draw_the_marks():
    """Nearly all the energy error lies in the thin cells there, and nearly none of that in L²."""
    cut = sdg.solve(example(viscosity=1e-4), rtol=5e-3).refined_mesh
    first = sdg.discretise(example(viscosity=1e-4), sdg.IndexSet.total_degree(3, 1))
    space = SpatialSystem(first.space.problem, cut, first.space.options)
    u = sdg.solve_galerkin(Approximation(space, first.indices, np.zeros((4, *space.shape))))
    estimate = sdg.estimate(u)
    is_thin = space.mesh.heights.min(axis=1)[: space.mesh.num_owned] < 0.01

    def share(by_cell):
        return COMM.allreduce(by_cell[is_thin].sum()) / COMM.allreduce(by_cell.sum())

    assert share(estimate.by_cell[0]) > 0.9
    assert share(estimate.indicators.cells) < 0.1
