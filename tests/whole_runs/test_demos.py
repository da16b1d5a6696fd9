"""The demos, run as notebooks and as scripts, against answers found without the solver."""

import json
import re
import shutil
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import jupytext
import nbformat
import numpy as np
import pytest
import ufl
from dolfinx import fem
from nbclient import NotebookClient
from scipy import special, stats

from tests.whole_runs import pumped_aquifer

pytestmark = pytest.mark.slow

DEMOS = Path(__file__).parents[2] / "demos"
REPORT = "import json\nprint(json.dumps(dict({}), default=lambda x: x.tolist()))"
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def printed(notebook, stream="stdout"):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == stream)


def pictures(notebook):
    return [output for output in outputs(notebook) if "image/png" in output.get("data", {})]


def numbers(text, line):
    """The decimal numbers on the one line that starts with `line`."""
    (found,) = (row for row in text.splitlines() if row.strip().startswith(line))
    return [float(number) for number in re.findall(r"-?\d+\.\d+", found)]


@pytest.fixture
def as_notebook(tmp_path, monkeypatch):
    """Run a demo in a kernel; return the notebook, and the values of expressions at its end."""
    monkeypatch.delenv("MPLBACKEND")  # The kernel then shows figures in the notebook.
    shutil.copytree(DEMOS / "meshes", tmp_path / "meshes")

    def run(name, **expressions):
        notebook = jupytext.read(DEMOS / f"{name}.py")
        expressions["converged"] = "solution.converged"
        asked = ", ".join(f"{key}={expression}" for key, expression in expressions.items())
        notebook.cells.append(nbformat.v4.new_code_cell(REPORT.format(asked)))
        NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
        answers = json.loads("".join(output.text for output in notebook.cells.pop().outputs))
        assert answers.pop("converged")
        assert printed(notebook, "stderr") == ""
        assert len(pictures(notebook)) == len(list(tmp_path.glob(f"out/{name}*.png"))) > 0
        return notebook, {key: np.array(value) for key, value in answers.items()}

    return run


@pytest.fixture
def on_two_ranks(tmp_path, mpirun):
    """Run a demo as a script from another folder, and return what it prints."""

    def run(name):
        result = mpirun(2, "-m", "mpi4py", DEMOS / f"{name}.py", cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        assert "Warning" not in result.stderr
        assert (tmp_path / f"out/{name}.png").exists()
        return result.stdout

    return run


def gauss(count, lower, upper):
    """Nodes and weights for the average over an interval."""
    nodes, weights = special.roots_sh_legendre(count)
    return lower + (upper - lower) * nodes, weights


def moments(values, weights):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def smoke_at_the_house(crosswind):
    """The plume of unit emission in the whole plane: a sum of Gaussian puffs of all ages."""
    ages, weights = gauss(200, 0, 4)
    variance = 0.08**2 + 2 * 0.01 * ages
    distance = (1.5 - ages) ** 2 + (0.25 - crosswind[:, None] * ages) ** 2
    return np.exp(-distance / (2 * variance)) / (2 * np.pi * variance) @ (4 * weights)


def test_first_problem_matches_the_plume_in_the_whole_plane(as_notebook):
    notebook, found = as_notebook(
        "first_problem",
        moments="[house.mean, house.std]",
        sobol="house.sobol()",
        risk="house.probability_above(1.5)",
        quantiles="[low, high]",
    )
    crosswind, weights = gauss(200, -0.2, 0.2)
    weights *= 6 * (0.25 - (crosswind / 0.4) ** 2)  # The density of Beta(2, 2).
    unit = smoke_at_the_house(crosswind)
    mean, by_wind = moments(unit, weights)
    variance = by_wind**2 + 0.1**2 * (mean**2 + by_wind**2)

    def above(level):
        return weights @ stats.norm(1, 0.1).sf(level / unit)

    assert found["moments"] == pytest.approx([mean, np.sqrt(variance)], rel=2e-3)
    assert found["sobol"] == pytest.approx(np.square([by_wind, 0.1 * mean]) / variance, abs=1e-3)
    assert found["risk"] == pytest.approx(above(1.5), abs=3e-3)
    for level, probability in zip(found["quantiles"], [0.95, 0.05], strict=True):
        assert above(level + 0.01) < probability < above(level - 0.01)

    committed = nbformat.read(DEMOS / "first_problem.ipynb", as_version=4)
    assert len(pictures(committed)) == len(pictures(notebook))
    for line in ("mean", "between", "above"):
        shown, fresh = (numbers(printed(book), line) for book in (committed, notebook))
        assert shown == pytest.approx(fresh, abs=0.011)


def test_the_committed_notebook_is_in_step_with_its_script():
    """docs/demos.md has the command that renews it."""
    path = DEMOS / "first_problem.ipynb"
    committed, script = nbformat.read(path, as_version=4), jupytext.read(path.with_suffix(".py"))
    nbformat.validate(committed)
    assert [(c.cell_type, c.source) for c in committed.cells] == [
        (c.cell_type, c.source) for c in script.cells
    ]
    counts = [cell.execution_count for cell in committed.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert printed(committed, "stderr") == ""
    assert path.stat().st_size < 400_000
    for picture in pictures(committed):
        del picture.data["image/png"]
    assert not re.findall(r"""[\s"'(=]/\w+/|site-packages""", json.dumps(committed))


def test_four_steps_match_collocation(as_notebook):
    _, found = as_notebook("four_steps", mean="probes.mean", std="probes.std")
    # From continuous quadrilaterals of degree 5 on a graded mesh, at 5 × 5 × 5 Gauss points.
    assert found["mean"] == pytest.approx([0.349569, 0.770450, 0.506633], rel=2e-3)
    assert found["std"] == pytest.approx([0.0074055, 0.0135387, 0.0072946], rel=5e-3)


def test_galerkin_lies_within_the_monte_carlo_intervals(as_notebook):
    _, found = as_notebook(
        "monte_carlo",
        values="values",
        galerkin="[galerkin.mean, galerkin.std]",
        sampled="[mean, std]",
        errors="[mean_error, std_error]",
        surrogate="galerkin(samples.T)",
    )
    values = found["values"]
    assert (abs(found["galerkin"] - found["sampled"]) < 3 * found["errors"]).all()
    assert np.linalg.norm(found["surrogate"] - values) < 0.01 * np.linalg.norm(values)
    resampled = values[np.random.default_rng(0).integers(len(values), size=(400, len(values)))]
    bootstrap = np.std([resampled.mean(axis=1), resampled.std(axis=1)], axis=1)
    assert found["errors"] == pytest.approx(bootstrap, rel=0.15)
    # Turning the sign of ξ mirrors the plume.
    assert found["galerkin"] == pytest.approx(found["galerkin"][:, ::-1], rel=5e-3)


def hemker(wind, points, diffusion=0.01):
    """Hemker's solution in the whole plane, as a sum of point sources inside the cylinder.

    It solves the equation exactly, so the maximum principle bounds its error by that on the circle.
    """

    def circle(count):
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        return np.column_stack([np.cos(angles), np.sin(angles)])

    def plumes(x):
        lag = (x[:, None] - 0.9 * circle(240)) / (2 * diffusion)
        distance = np.linalg.norm(wind) * np.linalg.norm(lag, axis=2)
        return np.exp(lag @ wind - distance) * special.k0e(distance)

    strengths = np.linalg.lstsq(plumes(circle(400)), np.ones(400))[0]
    assert abs(plumes(circle(601)) @ strengths - 1).max() < 1e-4
    # Far away, a source of unit strength is seen to give off 2π × diffusion.
    return np.append(plumes(np.array(points)) @ strengths, 2 * np.pi * diffusion * strengths.sum())


WAKE = [[4, 1], [4, -1], [4, 1.5], [2, 0.75], [7, 0.5]]


@pytest.fixture(scope="module")
def exact_wake():
    """Mean and standard deviation of the temperatures at `WAKE`, and last of the loss of heat."""
    (speeds, first), (crosswinds, second) = gauss(3, 0.8, 1.2), gauss(8, -0.1, 0.1)
    values = [hemker(np.array([b1, b2]), WAKE) for b1 in speeds for b2 in crosswinds]
    return np.array(moments(np.array(values), np.outer(first, second).ravel()))


def test_cylinder_matches_the_solution_in_the_whole_plane(as_notebook, exact_wake):
    _, found = as_notebook(
        "cylinder",
        wake=f"[(wake := solution.at({WAKE})).mean, wake.std]",
        heat="[heat.mean, heat.std]",
    )
    assert found["wake"] == pytest.approx(exact_wake[:, :-1], abs=2e-3)
    assert found["heat"] == pytest.approx(exact_wake[:, -1], rel=2e-3)


def test_cylinder_on_two_ranks(on_two_ranks, exact_wake):
    text = on_two_ranks("cylinder")
    assert numbers(text, "temperature") == pytest.approx(exact_wake[:, 0], abs=3e-3)
    assert numbers(text, "loss of heat") == pytest.approx(exact_wake[:, -1], abs=5e-3)


def within(claimed, values):
    """A claimed error, together with three standard errors of the mean of some samples."""
    return np.hypot(claimed, 3 * values.std(axis=0).max() / np.sqrt(len(values)))


def assert_moments(mean, std, samples, rtol):
    right_mean, right_std = samples.mean(axis=0), samples.std(axis=0)
    size, spread = np.hypot(right_mean, right_std).max(), right_std.max()
    assert mean == pytest.approx(right_mean, abs=within(rtol * size, samples))
    influences = (samples - right_mean) ** 2 / (2 * spread)
    assert std == pytest.approx(right_std, abs=within(rtol * spread, influences))


def assert_probability(value, events, atol):
    assert value == pytest.approx(events.mean(axis=0), abs=within(atol, events))


@pytest.fixture(scope="module")
def taps():
    return pumped_aquifer.steady_taps(1000)


def test_aquifer_conserves_mass_and_matches_monte_carlo(as_notebook, taps):
    _, found = as_notebook(
        "aquifer",
        tap="[tap.mean, tap.std]",
        risk="risk.value",
        to_river="-(of_water['river'] + of_water['upstream']).mean",
        leaked="of_solute['sources in spill'].mean",
        missing="[each.missing.mean for each in (of_water, of_solute)]",
    )
    assert_moments(*found["tap"], taps, rtol=0.05)
    assert_probability(found["risk"], taps > 100, atol=0.03)
    rain = 1000 * 480 * pumped_aquifer.RECHARGE
    assert found["to_river"] == pytest.approx(rain - pumped_aquifer.PUMPED)
    assert found["leaked"] == pytest.approx(40 * 40)
    assert found["missing"] == pytest.approx([0, 0], abs=1e-6)


def test_aquifer_on_two_ranks(on_two_ranks, taps, tmp_path):
    text = on_two_ranks("aquifer")
    assert_moments(*numbers(text, "drinking water"), taps, rtol=0.05)
    assert_probability(numbers(text, "risk")[0], taps > 100, atol=0.03)
    assert (tmp_path / "out/aquifer.pvd").exists()


def test_spill_matches_monte_carlo_with_time_steps(as_notebook):
    _, found = as_notebook("spill", tap="[tap.mean, tap.std]", arrival="arrival.value")
    steps = 8
    curves = pumped_aquifer.breakthroughs(400, years=15, steps=steps)
    assert_moments(*found["tap"], curves[:, ::steps], rtol=0.15)
    has_arrived = np.maximum.accumulate(curves, axis=1) > 20
    assert_probability(found["arrival"], has_arrived[:, ::steps], atol=0.08)


def hottest_rises(pumps):
    """Of the heat sink at unit power, by continuous elements on a finer mesh.

    The flow fills the whole domain, and a drag stops it in the metal.
    """
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (12, 3)], (96, 24))
    x, y = ufl.SpatialCoordinate(mesh)
    metal = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    metal.interpolate(lambda x: (x[1] < 1) | ((x[1] < 2) & np.isin(x[0] // 1, [2, 5, 8])))
    ds = ufl.ds(degree=6)

    def solve(form, bcs=()):
        return dolfinx.fem.petsc.LinearProblem(
            *ufl.system(form),
            bcs=list(bcs),
            petsc_options=DIRECT | {"pc_factor_mat_solver_type": "mumps"},
            petsc_options_prefix="sink_",
        ).solve()

    elements = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    inflow = fem.Function(W.sub(0).collapse()[0])
    inflow.interpolate(lambda x: [(0.75 * (x[1] - 1) * (3 - x[1])).clip(0), 0 * x[0]])
    closed = dolfinx.mesh.locate_entities_boundary(
        mesh, 1, lambda x: np.isclose(x[0] * x[1] * (3 - x[1]), 0)
    )
    fixed = fem.locate_dofs_topological((W.sub(0), inflow.function_space), 1, closed)
    (u, p), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    stokes = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - r * ufl.div(u)
    stokes += 1e9 * metal * ufl.dot(u, v) - fem.Constant(mesh, 0.0) * r
    b = solve(stokes * ufl.dx, [fem.dirichletbc(inflow, fixed, W.sub(0))]).sub(0).collapse()

    V = fem.functionspace(mesh, ("P", 2))
    T, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    carried = fem.Constant(mesh, 0.0)
    heat = (0.6 + 399.4 * metal) * ufl.dot(ufl.grad(T), ufl.grad(w)) * ufl.dx
    heat += carried * ufl.dot(b, ufl.grad(T)) * w * ufl.dx
    heat += ufl.conditional(x < 1e-9, carried * b[0], 0) * T * w * ds
    heat -= ufl.conditional(ufl.And(y < 1e-9, abs(x - 6) < 2), 1 / 4, 0) * w * ds
    rises = []
    for pump in pumps:
        carried.value = 4.18 * pump
        rises.append(solve(heat).x.array.max())
    return np.array(rises)


@pytest.fixture(scope="module")
def sink_temperatures():
    """Mean and deviation of the hottest metal, and of the water, which takes all the heat."""
    pumps, weights = gauss(4, 4, 6)
    found = []
    for rises in (hottest_rises(pumps), 1 / (4.18 * pumps)):
        mean, std = moments(rises, weights)
        found.append([300 + 200 * mean, np.hypot(200 * std, 10 * np.hypot(mean, std))])
    return np.array(found)


def test_heat_sink_matches_continuous_elements(as_notebook, sink_temperatures):
    _, found = as_notebook(
        "heat_sink",
        temperatures="[[goal.mean, goal.std] for goal in solution.goals]",
        missing="balance.missing.mean",
    )
    assert found["temperatures"] == pytest.approx(sink_temperatures, abs=0.05)
    assert abs(found["missing"]) < 1e-8 * 200


def test_heat_sink_on_two_ranks(on_two_ranks, sink_temperatures):
    text = on_two_ranks("heat_sink")
    found = np.array([numbers(text, line) for line in ("hottest metal", "water at the outlet")])
    assert found == pytest.approx(sink_temperatures, abs=0.05)
