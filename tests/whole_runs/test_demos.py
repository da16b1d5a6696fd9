"""The demos, run as notebooks and as scripts, against answers found without the solver."""

import json
import re
import shutil
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import gmsh
import jupytext
import nbformat
import numpy as np
import pytest
import ufl
from dolfinx import fem
from nbclient import NotebookClient
from scipy import special, stats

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


@pytest.fixture(scope="module")
def typical_tap():
    """The drinking water at the kriged conductivity and the mean leak, by continuous elements.

    The mesh is made anew, and finer, from the `.geo` file.
    """
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.open(str(DEMOS / "meshes/aquifer.geo"))
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.15)
        gmsh.model.mesh.generate(2)
        data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2)
    finally:
        gmsh.finalize()
    tag = {name: group.tag for name, group in data.physical_groups.items()}
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def by_part(**values):
        function = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
        for name, value in values.items():
            function.x.array[data.cell_tags.find(tag[name])] = value
        return function

    def solve(integrand, source, **fixed):
        dofs = {n: fem.locate_dofs_topological(V, 1, data.facet_tags.find(tag[n])) for n in fixed}
        return dolfinx.fem.petsc.LinearProblem(
            integrand * ufl.dx(degree=4),
            source * v * ufl.dx,
            bcs=[fem.dirichletbc(value, dofs[name], V) for name, value in fixed.items()],
            petsc_options=DIRECT,
            petsc_options_prefix="tap_",
        ).solve()

    def correlation(x, y):
        return np.exp(-((((x[:, None] - y) / [150, 100]) ** 2).sum(axis=2)))

    weights = np.linalg.solve(correlation(BOREHOLES, BOREHOLES), np.log(MEASURED / 10))
    K = fem.Function(V)
    K.interpolate(lambda x: 10 * np.exp(correlation(x[:2].T, BOREHOLES) @ weights))
    darcy = K * ufl.dot(ufl.grad(u), ufl.grad(v))
    q = -K * ufl.grad(solve(darcy, by_part(wells=-2.5 / 400), upstream=2.0, river=0.0))
    speed = ufl.sqrt(ufl.dot(q, q))
    D = (1e-4 + 2 * speed) * ufl.Identity(2) + (15 - 2) * ufl.outer(q, q) / speed
    transport = ufl.dot(D * ufl.grad(u), ufl.grad(v)) + ufl.dot(q, ufl.grad(u)) * v
    plume = solve(transport, by_part(spill=0.05), upstream=0.0)
    return fem.assemble_scalar(fem.form(plume * by_part(wells=1 / 400) * ufl.dx))


BOREHOLES = np.array([(60, 100), (90, 170), (150, 40), (280, 100), (330, 30), (350, 160)])
MEASURED = np.array([9.0, 6.5, 16.0, 13.0, 11.0, 7.0])
LEAKED = [400 * 0.05, 400 * 0.01]  # The area of the spill times the mean and deviation of the leak.
CARRIED_OFF = "(solution.flux() + 2.5 * tap)"  # What leaves the aquifer, and what is pumped.


def test_aquifer_conserves_mass_and_matches_a_deterministic_solve(as_notebook, typical_tap):
    _, found = as_notebook(
        "aquifer",
        total=f"[{CARRIED_OFF}.mean, {CARRIED_OFF}.std]",
        total_sobol=f"{CARRIED_OFF}.sobol(by='input')",
        typical="tap([0] * (solution.num_variables - 1) + [0.05])",
        tap="[tap.mean, tap.std]",
        shares="tap.sobol(by='input')",
        risk="[goals[1].above, risk.value]",
        errors="[tap.error.mean, tap.error.std, risk.uncertainty]",
    )
    assert found["total"] == pytest.approx(LEAKED, rel=1e-6)
    assert found["total_sobol"] == pytest.approx([0, 1], abs=1e-9)
    assert found["typical"] == pytest.approx(typical_tap, rel=0.02)
    assert (found["errors"] > 0).all()
    assert (found["errors"] <= [0.01, 0.01, 0.003]).all()
    # u is proportional to the leak, so the leak alone makes every quantity vary by a fifth.
    (mean, std), (limit, risk) = found["tap"], found["risk"]
    assert found["shares"][1] == pytest.approx((0.2 * mean / std) ** 2, rel=0.02)
    assert found["shares"][0] > 0.5
    # A product of positive factors is not far from gamma distributed.
    gamma = stats.gamma((mean / std) ** 2, scale=std**2 / mean)
    assert 0.01 < risk == pytest.approx(gamma.sf(limit), abs=5e-3)


def test_aquifer_on_two_ranks(on_two_ranks, typical_tap, tmp_path):
    text = on_two_ranks("aquifer")
    mean, _, std, _ = numbers(text, "drinking water")
    assert mean == pytest.approx(typical_tap, rel=0.05)
    gamma = stats.gamma((mean / std) ** 2, scale=std**2 / mean)
    assert numbers(text, "risk")[0] == pytest.approx(gamma.sf(3), abs=5e-3)
    assert (tmp_path / "out/aquifer.pvd").exists()
