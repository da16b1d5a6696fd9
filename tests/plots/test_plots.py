"""The pictures hold the right numbers, whole, on every rank."""

from dataclasses import replace

import chaospy
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose
from scipy import stats

import sdg_dolfinx as sdg
from sdg_dolfinx import plots
from sdg_dolfinx.adapt.history import ROW
from tests.known_solutions import INVERSE, LOAD, LOAD_VARIANCES, modes, prescribed, rod, rod_problem


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def area(polygons):
    x, y = np.moveaxis(polygons, 2, 0)
    return np.abs((x * np.roll(y, 1, axis=1) - y * np.roll(x, 1, axis=1)).sum(axis=1)).sum() / 2


def with_history(solution, **columns):
    history = np.zeros(3, ROW).view(np.recarray)
    history.dofs, history.energy_norm = [10, 100, 1000], 2
    for name, values in columns.items():
        history[name] = values
    return replace(solution, history=history)


@pytest.mark.parametrize(
    ("dim", "n", "plane"),
    [
        pytest.param(2, 1, None, marks=pytest.mark.parallel),
        pytest.param(3, 2, ("x", 0.3), marks=pytest.mark.parallel),
        (3, 2, None),
        (3, 1, ("y", 0)),
        (3, 1, ("y", 1)),
    ],
)
def test_fields_cover_the_section_once_with_the_right_values(dim, n, plane):
    solution, ax = prescribed(dim=dim, n=n, graded=1), pyplot.subplots()[1]
    assert plots.mean(solution, ax, plane=plane) is ax
    (colours,) = ax.collections
    points = np.column_stack([colours._triangulation.x, colours._triangulation.y])
    assert area(points.reshape(-1, 3, 2)) == pytest.approx(1)
    if dim == 3:
        axis, position = plane or ("z", 0.5)
        points = np.insert(points, "xyz".index(axis), position, axis=1)
    assert np.abs(colours.get_array() - modes(points)[0]).max() < 1e-12
    (edges,) = plots.mesh(solution, plane=plane, lw=1).collections
    assert area(np.array([path.vertices for path in edges.get_paths()])) == pytest.approx(1)


@pytest.mark.parallel
def test_line_has_the_mean_a_band_and_gaps():
    solution = rod()[1]
    ax = plots.line(solution, [-1, 0.5], [1, 0.5], band=0.8)
    distance, mean = ax.lines[0].get_data()
    x = distance - 1
    assert_allclose(mean, np.where(x < 0, np.nan, INVERSE * LOAD * x * (1 - x) / 2), atol=1e-9)
    (band,) = ax.collections[0].get_paths()
    assert band.vertices[:, 1].max() == pytest.approx(
        solution.at([0.5, 0.5]).quantile(0.9), rel=5e-3
    )


def test_density_of_a_uniform_quantity_is_flat():
    quantity = prescribed().at([[1.0, 0.0]])
    heights, edges, _ = plots.density(quantity).patches[0].get_data()
    half_width = 0.7 * np.sqrt(3)
    assert_allclose(edges[[0, -1]], [1 - half_width, 1 + half_width], atol=0.01)
    assert_allclose(heights, 0.5 / half_width, rtol=0.1)


def test_density_of_few_samples_is_no_comb():
    problem = rod_problem(chaospy.Uniform(1, 2), 2)
    solution = sdg.solve(problem, method="sampling", rtol=0.05)
    assert solution.history.samples[-1] == 256
    heights, edges, _ = plots.density(solution.flux("left")).patches[0].get_data()
    law = stats.norm(LOAD / 2, np.sqrt(LOAD_VARIANCES.sum()) / 2)
    exact = np.diff(law.cdf(edges)) / np.diff(edges)
    assert_allclose(heights, exact, atol=0.25 * exact.max())
    assert np.abs(np.diff(heights)).sum() < 2.2 * heights.max()  # One rise and one fall.


def test_a_lognormal_field_is_previewed_on_a_logarithmic_scale():
    mesh = prescribed().mesh
    covariance = sdg.SeparableExponential(0.5)
    lognormal = sdg.lognormal_field(mesh, covariance, median=1e-4, log_std=1.5, terms=6)
    plain = sdg.karhunen_loeve(mesh, covariance, mean=1, std=0.1, terms=6)
    for field, style, is_log in [
        (lognormal, {}, True),
        (lognormal, {"norm": "linear"}, False),
        (lognormal - 1, {}, False),
        (plain, {}, False),
    ]:
        realisation = sdg.preview(mesh, field).plot(**style).axes[2]
        assert isinstance(realisation.collections[0].norm, LogNorm) == is_log


def test_maps_are_titled_and_stay_in_their_range():
    solution = prescribed()
    ax = plots.probability_above(solution, 1.2)
    values = ax.collections[0].get_array()
    assert (ax.get_title(), values.min(), values.max()) == ("P(u > 1.2)", 0, 1)
    assert plots.quantile(solution, 0.95).get_title() == "95 % quantile"


def test_sobol_bars_are_named_and_sorted():
    total = rod()[1].integral()
    ax = plots.sobol(total, by="variable")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "f[0]", "f[1]"]
    assert_allclose([bar.get_width() for bar in ax.patches], [*total.sobol(), *total.sobol(True)])
    assert [label.get_text() for label in plots.sobol(total).get_yticklabels()] == ["a", "f"]


def test_index_set_has_a_mark_for_each_degree():
    solution = rod()[1]
    degrees = np.zeros((len(solution.indices), 3))
    for degree, marks in enumerate(plots.indices(solution).collections, 1):
        degrees[tuple(marks.get_offsets().astype(int).T)] = degree
    assert_allclose(degrees, np.asarray(solution.indices))


def test_convergence_leaves_out_what_is_zero_or_unknown():
    solution = with_history(
        prescribed(),
        eta=[4, 2, 1],
        eta_q=[0, 1, 0.5],
        eta_theta=1e-15,
        error_mean=0.1,
        error_std=np.nan,
    )
    total, chaos, mean = (line.get_ydata() for line in plots.convergence(solution).lines)
    assert_allclose([total, chaos, mean], [[2, 1, 0.5], [np.nan, 0.5, 0.25], [0.1] * 3])
    assert_allclose(plots.convergence(solution, relative=False).lines[0].get_ydata(), [4, 2, 1])


@pytest.mark.filterwarnings("error")
def test_nothing_to_show_is_said():
    solution = prescribed()
    zero = with_history(replace(solution, coefficients=0 * solution.coefficients))
    figure = zero.plot()
    figure.canvas.draw()
    for ax, text in [
        (figure.axes[3], "the estimate is zero"),
        (plots.convergence(solution), "no history"),
        (plots.density(zero.integral() + 2), "always 2"),
        (plots.sobol(zero.integral()), "no variance"),
    ]:
        assert ax.texts[0].get_text() == text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.plot(plane=("z", 0)), "plane is for 3D"),
        (lambda s: prescribed(dim=3).plot(plane=("z", 2)), "z runs from 0.0 to 1.0"),
        (lambda s: prescribed(dim=3).plot(plane="z"), "plane must be an axis and a position"),
        (lambda s: plots.field(s, prescribed().mean), "on solution.mesh"),
        (lambda s: plots.line(s, [2, 2], [3, 3]), "outside the mesh"),
        (lambda s: plots.line(s, [0, 0], [1, 1], band=90), "band must be"),
        (lambda s: plots.density(s.at(np.zeros((2, 2)))), "choose one number"),
        (lambda s: plots.mean(s.mean), "solution must come from"),
        (lambda s: plots.sobol(s), "quantity must come from"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(prescribed())
