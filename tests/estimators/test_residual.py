"""The paper's estimators: their formulas, their reliability, and the paper's claims for them."""

from dataclasses import replace
from functools import partial

from mpi4py import MPI

import dolfinx
import ffcx.codegeneration.jit
import numpy as np
import pytest

import sdg_dolfinx as sdg
from tests.estimators.plain_indicators import Paper, cells_of, projected
from tests.fixed_mesh import square
from tests.verification import cases
from tests.verification.cases import Case, bottom, profile, top, uniform
from tests.verification.elements import Data
from tests.verification.measure import true_error
from tests.verification.truth import graded

PAPER = Paper(
    0.05, np.array([1, 0.4]), np.array([0.1, 0.2]), np.array([[0.3, 0], [-0.1, -0.2]]), 12
)
INDICES = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1)]
# The largest eigenvalues of exp(-|Δx| - |Δy|) on [-1, 1]², from the roots of ω tan ω = 1 and so on.
EIGENVALUES = [1.3209144707, 0.4493128427, 0.4493128427, 0.1804982964, 0.1804982964]


def skewed_mesh(comm):
    """[-1, 1]², with no two cells alike."""
    mesh = dolfinx.mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [3, 3])
    x = mesh.geometry.x
    x[:, :2] += np.outer((1 - x[:, 0] ** 2) * (1 - x[:, 1] ** 2) * (2 + x[:, 0]), [0.08, -0.05])
    return mesh


def solved(mesh, z, lift=0.0):
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion=PAPER.nu * z,
        velocity=(PAPER.wind[0] * z, PAPER.wind[1] * z),
        source=lambda x: x[1],
        bcs=[sdg.Dirichlet(lambda x: x[0] + lift)],
    )
    u = sdg.discretise(problem, sdg.IndexSet(INDICES), degree=1, penalty=PAPER.sigma)
    return sdg.solve_galerkin(u, rtol=1e-13)


def with_field(comm, lift=0.0, terms=5):
    mesh, covariance = skewed_mesh(comm), sdg.SeparableExponential(1.0)
    return solved(mesh, sdg.karhunen_loeve(mesh, covariance, mean=1, std=0.1, terms=terms), lift)


@pytest.fixture(scope="module")
def small():
    """The printed estimate for data that the projections keep, and the cells for `PAPER`."""
    modes = [
        lambda x, offset=offset, slope=slope: offset + slope @ x[:2]
        for offset, slope in zip(PAPER.offsets, PAPER.slopes, strict=True)
    ]
    u = solved(skewed_mesh(MPI.COMM_SELF), sdg.expansion(1.0, modes))
    return sdg.estimate(u, estimator="printed"), cells_of(sdg.Solution.of(u))


def test_the_spatial_indicators_are_the_printed_ones(small):
    estimate, cells = small
    np.testing.assert_allclose(estimate.by_cell[0], [PAPER.eta_h(K) for K in cells], rtol=1e-9)
    assert estimate.eta_theta < 1e-12
    assert estimate.eta_z == 0


def test_the_parametric_indicators_are_the_printed_ones(small):
    estimate, cells = small
    spaces = [[(0, 0), (1, 0), (2, 0)], [(0, 0), (0, 1)]]
    expected = [
        np.mean([PAPER.eta_q(K, lambda v, Y=Y: v - projected(v, Y)) for Y in spaces]) for K in cells
    ]
    np.testing.assert_allclose(estimate.by_cell[2], expected, rtol=1e-9)


def test_each_candidate_has_the_part_of_the_residuals_that_falls_on_it(small):
    estimate, cells = small
    found = {
        (index.count(0), index.count(1)): value
        for index, value in zip(
            estimate.indicators.candidates, estimate.indicators.indices, strict=True
        )
    }
    expected = {
        index: sum(PAPER.eta_q(K, partial(projected, indices=[index])) for K in cells)
        for index in [(0, 2), (3, 0), (2, 1), (1, 2)]
    }
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


def test_the_truncation_indicators_are_the_printed_ones():
    u = with_field(MPI.COMM_SELF)
    tail = 0.1 * np.sqrt(sum(EIGENVALUES[2:]))
    expected = [PAPER.eta_z(K, tail) for K in cells_of(sdg.Solution.of(u))]
    np.testing.assert_allclose(sdg.estimate(u, estimator="printed").by_cell[3], expected, rtol=1e-8)


@pytest.mark.parametrize(("length", "terms"), [(0.5, 814), (1, 221), (5, 16), (10, 6)])
def test_the_printed_tail_ends_at_97_percent_of_the_trace(length, terms):
    """The counts are from the closed-form eigenvalues and the exact trace, which is the area."""
    whole, cut = (
        sdg.estimate(
            sdg.solve_galerkin(sdg.discretise(sdg.examples.both(length=length, terms=n), degree=1)),
            estimator="printed",
        )
        for n in (None, terms)
    )
    assert whole.eta_z == pytest.approx(cut.eta_z, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("estimator", ["residual", "printed"])
def test_neither_the_ranks_nor_a_constant_added_to_u_change_the_estimate(estimator):
    """The projection of the velocity has jumps, which must not be taken for those of u."""
    alone, lifted = (
        sdg.estimate(with_field(comm, lift, terms=None), estimator=estimator)
        for comm, lift in ((MPI.COMM_SELF, 0), (MPI.COMM_WORLD, 30))
    )
    for name in ("eta_h", "eta_theta", "eta_q", "eta_z"):
        assert getattr(lifted, name) == pytest.approx(getattr(alone, name), rel=1e-7)


@pytest.mark.parametrize("estimator", ["residual", "printed"])
def test_no_form_is_compiled_after_the_first_step(estimator, monkeypatch):
    indices = sdg.IndexSet.total_degree(40, 1)  # So many that their K_i stay unassembled.
    u = sdg.solve_galerkin(sdg.discretise(sdg.examples.both(comm=MPI.COMM_SELF), indices, degree=1))
    estimate = sdg.estimate(u, estimator=estimator)
    monkeypatch.setattr(
        ffcx.codegeneration.jit, "compile_forms", lambda *_, **__: pytest.fail("compiled")
    )
    for _ in range(2):
        marking = replace(sdg.mark(estimate), indices=estimate.indicators.candidates[::4])
        finer = sdg.solve_galerkin(sdg.refine(estimate.approximation, marking))
        estimate = sdg.estimate(finer, estimator=estimator)
    assert finer.space.num_dofs > u.space.num_dofs
    assert len(finer.indices.variables) > len(u.indices.variables)


def random_boundary_values():
    """-a u'' + b u' = 0 with u = g at the bottom and a u' = h at the top; b, g and h are random."""
    a = 0.1

    def problem():
        b, g, h = uniform(1, 0.3), uniform(1, 0.5), uniform(1, 0.5)
        bcs = [sdg.Dirichlet(g, bottom), sdg.Neumann(h, top)]
        return sdg.ConvectionDiffusion(cases.square(), diffusion=a, velocity=(0, b), bcs=bcs)

    def formula(y, xi):
        b, g, h = 1 + np.array([0.3, 0.5, 0.5]) * xi
        return g + h / b * (np.exp(b * (y - 1) / a) - np.exp(-2 * b / a))

    return Case(1, problem, Data(a, (0, 1)), profile(formula, graded(0.1), [6, 2, 2]))


def absorbing(a, alpha):
    """-a u'' + c u = 1 with u = 0 at the bottom and a u' + αu = h at the top; all are random."""

    def problem():
        z, c, robin, h = (uniform(1, 0.3) for _ in range(4))
        bcs = [sdg.Dirichlet(0.0, bottom), sdg.Robin(alpha * robin, alpha * h, top)]
        return sdg.ConvectionDiffusion(
            cases.square(), diffusion=a * z, reaction=c, source=1.0, bcs=bcs
        )

    def formula(y, xi):
        d, c, robin, h = (1 + 0.3 * np.array(xi)) * [a, 1, alpha, alpha]
        k = np.sqrt(c / d)
        far = np.exp(-2 * k)
        system = [[1, far], [(robin - d * k) * far, robin + d * k]]
        low, high = np.linalg.solve(system, [-1 / c, h - robin / c])
        return 1 / c + low * np.exp(-k * (y + 1)) + high * np.exp(k * (y - 1))

    lines = graded(0.5, dict.fromkeys((-1, 1), a**0.5 / 2), ratio=2)
    mean = Data(a, reaction=1, robin=lambda x: alpha * (x[1] > 1 - 1e-12))
    return Case(1, problem, mean, profile(formula, lines, [4, 4, 6, 2]))


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(random_boundary_values(), id="neumann"),
        pytest.param(absorbing(1, 2), id="robin"),
        pytest.param(absorbing(1, 1e5), id="stiff robin"),
        pytest.param(absorbing(1e-7, 1e-7), id="unresolved reaction layer"),
    ],
)
def test_the_estimate_bounds_the_true_error_without_losing_sight_of_it(case):
    """A layer that is missed in full is estimated at its energy, so there is no factor to spare."""
    problem, truth, effectivities = case.problem(), case.truth(0), []

    def measure(solution):
        true = true_error(problem, solution, truth, case.mean)
        effectivities.append(solution.error.energy / true.energy)
        return len(effectivities) == 4

    sdg.solve(problem, degree=1, rtol=0, estimator="residual", callback=measure)
    assert 0.8 < min(effectivities) <= max(effectivities) < 15


@pytest.mark.parallel
@pytest.mark.parametrize(
    "wind",
    [
        pytest.param(lambda x: [1 + 0 * x[0], 0 * x[0]], id="through"),
        pytest.param(
            lambda x: [
                4 * x[0] * (1 - x[0]) * (1 - 2 * x[1]),
                4 * x[1] * (x[1] - 1) * (1 - 2 * x[0]),
            ],
            id="in closed loops",
        ),
    ],
)
def test_a_missing_index_is_estimated_at_its_energy_or_above(wind):
    problem = sdg.ConvectionDiffusion(
        square(24),
        diffusion=2e-3,
        velocity=lambda x: np.array(wind(x)),
        source=uniform(0, 1),
        bcs=[sdg.Dirichlet(0.0)],
    )
    without, complete = (
        sdg.estimate(
            sdg.solve_galerkin(sdg.discretise(problem, indices, degree=1)), estimator="residual"
        )
        for indices in (sdg.IndexSet(), None)
    )
    assert 1 < without.eta / complete.norm.energy < 5


def to_outflow(x, y):
    return np.minimum(1 - x, 1 - y)


def to_rectangles(x, y):
    """The distance to the top or to the rectangles."""
    return np.minimum(1 - y, np.maximum(abs(abs(x) - 13 / 24), abs(y + 13 / 24)) - 5 / 24)


# Each example, and the distance to its layers and interfaces.
EXAMPLES = {
    "diffusivity": (sdg.examples.diffusivity, lambda x, y: 1 - y),
    "convectivity": (sdg.examples.convectivity, to_outflow),
    "both": (sdg.examples.both, to_outflow),
    "jump-half": (partial(sdg.examples.jump, "half"), lambda x, y: np.minimum(1 - y, abs(x))),
    "jump-rectangles": (partial(sdg.examples.jump, "rectangles"), to_rectangles),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_claims_of_the_paper(name):
    example, distance = EXAMPLES[name]
    solve = partial(
        sdg.solve,
        example(comm=MPI.COMM_SELF),
        degree=1,
        rtol=0,
        estimator="residual",
        max_dofs=70_000,
    )
    solution, uniform = solve(reference=True), solve(strategy="uniform").history[-1]
    history, grid = solution.history, solution.refined_mesh
    late = history[8 * history.dofs >= history.dofs[-1]]

    near = distance(*grid.vertices.mean(axis=1).T) < 0.1
    rate = np.polyfit(np.log(late.dofs), np.log(late.eta), 1)[0]
    assert near.mean() > 2 * grid.volumes[near].sum() / grid.volumes.sum()
    assert rate < -1 / 3
    assert history.eta[history.dofs <= uniform.dofs][-1] < uniform.eta
    assert (history.effectivity > 1).all()
    # The reference has only halved the last cells, so it misses part of the last step's error.
    assert late.effectivity[:-1].max() < 1.25 * late.effectivity[:-1].min()
    assert "max_dofs" in solution.reason
    assert grid.diameters.min() > 1e-4
