"""The paper's examples and the cosine benchmark against published and independent values."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import sdg_dolfinx as sdg
from tests.verification.first_order import example_3

# With the first 3 KL terms as the model: points, means and standard deviations from continuous
# degree-5 quadrilaterals on a graded mesh with 5 × 5 × 5 Gauss collocation.
REFERENCE = {
    "diffusivity": ([[0.6, 0.985], [-0.3, 0.97]], [0.466139, -0.285055], [0.0037400, 0.0008876]),
    "convectivity": (
        [[0.1, -0.3], [0.6, 0.7], [0.985, 0.3]],
        [0.349569, 0.770450, 0.506633],
        [0.0074055, 0.0135387, 0.0072946],
    ),
    "both": ([[0.1, -0.3], [0.985, 0.3]], [-0.598810, -0.028022], [0.00017308, 0.00024246]),
}


def cosine_benchmark(terms):
    """The problem of Eigel, Gittelson, Schwab and Zander."""

    def mode(m):
        k = int(-1 / 2 + np.sqrt(1 / 4 + 2 * m))
        b1 = m - k * (k + 1) // 2
        wave = 2 * np.pi * np.array([[b1], [k - b1]])
        return lambda x: 0.547 / m**2 * np.cos(wave * x[:2]).prod(axis=0)

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    a = sdg.expansion(1.0, [mode(m) for m in range(1, terms + 1)])
    return sdg.ConvectionDiffusion(mesh, diffusion=a, source=1, bcs=[sdg.Dirichlet(0)])


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_reference_values(name):
    points, mean, std = REFERENCE[name]
    solution = sdg.solve(getattr(sdg.examples, name)(terms=3), degree=3, rtol=1e-3)
    found = solution.at(points)
    assert solution.converged
    assert found.mean == pytest.approx(mean, abs=1e-3)
    assert found.std == pytest.approx(std, rel=0.02)


@pytest.mark.parallel
def test_the_whole_field_of_example_2_converges_with_all_three_parts():
    solution = sdg.solve(sdg.examples.convectivity(), rtol=0.03)
    last = solution.history[-1]
    assert solution.converged and len(solution.history) <= 30
    assert last.eta_h > last.eta_z > last.eta_q > 0
    # Three terms hold most of the variance this far downstream, and further ones add to it.
    points, mean, std = REFERENCE["convectivity"]
    found = solution.at(points[1])
    assert found.mean == pytest.approx(mean[1], abs=2e-3)
    assert std[1] < found.std < 1.2 * std[1]


@pytest.mark.slow
@pytest.mark.parametrize("partition", [None, "half", "rectangles"])
def test_whole_fields_in_the_diffusion_converge(partition):
    problem = sdg.examples.jump(partition) if partition else sdg.examples.diffusivity()
    solution = sdg.solve(problem, rtol=0.03)
    assert solution.converged and len(solution.history) <= 30
    assert np.unique(solution.jumps.segments, axis=1).tolist() == [[[-1, 1]], [[1, 1]]]


@pytest.mark.slow
def test_example_3_feels_the_fine_terms_of_its_field_and_says_so():
    with pytest.warns(sdg.ConvergenceWarning, match="max_dofs"):
        rough = sdg.solve(sdg.examples.both(), rtol=0.03, max_dofs=400_000, method="galerkin")
    finer = sdg.solve(sdg.examples.both(), rtol=0.1, method="galerkin")
    assert finer.converged and len(finer.indices) > 4 * len(rough.indices)
    # The change in the norm of the deviation is a lower bound for the error, up to that of `finer`.
    sizes = [
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(run.variance * ufl.dx)) ** 0.5
        for run in (rough, finer)
    ]
    assert 0.03 < 1 - sizes[0] / sizes[1] < rough.error.std


@pytest.mark.slow
def test_example_3_converges_with_every_default_to_its_first_order_deviation():
    solution = sdg.solve(sdg.examples.both())
    assert solution.converged and solution.method == "sampling"
    assert solution.history[-1].samples <= 1024
    along = [-0.5, 0, 0.5]
    points = np.array([[[t, 0.99], [0.99, t], [t, t - 0.4]] for t in along]).reshape(-1, 2)
    values, deviations = example_3(points)
    found = solution.at(points)
    assert found.mean == pytest.approx(values, abs=3e-3)
    assert np.linalg.norm(found.std - deviations) < 0.03 * np.linalg.norm(deviations)


def test_the_papers_accuracy_takes_a_thousandth_of_its_unknowns():
    solution = sdg.solve(sdg.examples.convectivity(), degree=1, target="energy", rtol=0.19)
    assert solution.converged and solution.num_dofs <= 10_240


@pytest.mark.slow
def test_one_per_cent_in_energy_takes_few_unknowns_at_degree_3():
    solution = sdg.solve(sdg.examples.convectivity(), degree=3, target="energy", rtol=0.01)
    assert solution.converged and solution.num_dofs <= 400_000


def test_the_cosine_benchmark_meets_its_tolerance_with_few_unknowns():
    solution = sdg.solve(cosine_benchmark(20), target="energy", rtol=0, atol=3e-3)
    assert solution.converged and solution.num_dofs < 25_006
    # The squared energy error is the deficit of E[∫u], up to the variation of the diffusion.
    assert 0 < 0.190117**2 - solution.integral().mean < 1.5 * 3e-3**2


@pytest.mark.slow
def test_the_value_of_the_cosine_benchmark():
    """From Stochastic T-IFISS (Bespalov, Rocchi, Silvester) and ML-SGFEM (Crowder, Powell)."""
    solution = sdg.solve(cosine_benchmark(40), target="energy", rtol=0, atol=5e-4)
    assert solution.converged
    assert solution.integral().mean ** 0.5 == pytest.approx(0.190117, abs=2e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"partition": "thirds"}, "partition must be one of"),
        ({"viscosity": 0}, "viscosity must be above 0"),
        ({"kappa": -1}, "kappa must be at least 0"),
        ({"length": 0}, "length"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        sdg.examples.jump(**keywords)


@pytest.mark.parallel
@pytest.mark.parametrize(("partition", "area"), [("half", 2), ("rectangles", 2 * (5 / 12) ** 2)])
def test_the_first_mesh_holds_the_partition(partition, area):
    problem = sdg.examples.jump(partition)
    dx = ufl.Measure("dx", problem.mesh, subdomain_data=problem.cell_tags)
    found = dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * dx(1)))
    assert problem.mesh.comm.allreduce(found) == pytest.approx(area)


@pytest.mark.slow
def test_a_rough_field_of_small_deviation_stays_with_polynomials():
    solution = sdg.solve(sdg.examples.diffusivity(), rtol=0.02)
    assert solution.converged
    assert solution.method == "galerkin"
