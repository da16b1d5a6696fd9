"""`divergence_free`, and the balance of a solid that a fluid cools."""

import dolfinx
import numpy as np
import pytest

import sdg_dolfinx as sdg

from .layouts import CASES, at, box, tagged, uniform

pytestmark = pytest.mark.parallel

CHIP = 500.0


def rough_flow(x):
    """A channel flow above y = 1/2, with an error that has a divergence."""
    across = (16 * (x[1] - 0.5) * (1 - x[1])).clip(0)
    error = 0.1 * np.sin(np.pi * x[0] / 2) * across
    return np.array([across + error, error, 0 * error])


def heat_sink(dim, inlet, *, on_submesh=False, mend=sdg.divergence_free):
    mesh = box(dim, 2, 4, 4)
    zones = tagged(mesh, dim, metal=lambda x: x[1] < 0.51, water=lambda x: x[1] > 0.49)
    host = dolfinx.mesh.create_submesh(mesh, dim, zones.find(2))[0] if on_submesh else mesh
    velocity = dolfinx.fem.Function(dolfinx.fem.functionspace(host, ("P", 2, (dim,))))
    velocity.interpolate(lambda x: rough_flow(x)[:dim])
    return sdg.ConvectionDiffusion(
        mesh,
        diffusion={"metal": 100, "water": 10},
        velocity=uniform(80, 120) * mend(velocity),
        bcs=[sdg.Inflow(inlet, at(0)), sdg.Neumann(CHIP / 2, "chip")],
        cell_tags=zones,
        facet_tags=tagged(mesh, dim - 1, chip=at(0, 1), outlet=at(2)),
    )


@CASES
def test_the_balance_closes_in_kelvin_as_in_degrees_above_the_inlet(dim, method):
    peaks = []
    for inlet in (0, 300):
        problem = heat_sink(dim, inlet, on_submesh=bool(inlet))
        solution = sdg.solve(problem, target=sdg.Maximum("metal"), method=method, rtol=0, atol=0.05)
        balance = solution.balance()
        assert list(balance.net) == ["chip", "outlet", "bcs[0] (Inflow)"]
        assert balance["chip"].mean == pytest.approx(CHIP)
        assert abs(balance.missing.mean) < 1e-8 * CHIP
        assert abs(solution.flux().mean) < 1e-8 * CHIP
        assert solution.flux(at(0.5, 1), out_of="metal").mean == pytest.approx(CHIP, rel=1e-8)
        # The water, of which 80 / 3 to 120 / 3 pass, takes all the heat.
        cup = solution.average(facets="outlet", weight="flow")
        assert cup.mean - inlet == pytest.approx(3 * CHIP * np.log(1.5) / 40, rel=2e-3)
        peaks.append(solution.goals[0].mean - inlet)
    assert peaks[0] == pytest.approx(peaks[1], rel=1e-6)


def test_the_table_shows_what_a_rough_velocity_creates():
    with pytest.warns(UserWarning, match="divergence_free"):
        solution = sdg.solve(heat_sink(2, 0, mend=lambda b: b), rtol=1e-3)
    balance = solution.balance()
    created = balance["divergence of the velocity in water"].mean
    assert created == pytest.approx(solution.flux().mean)
    assert abs(created) > 1e-3 * CHIP
    lines = str(balance).splitlines()
    assert lines[0].split() == ["in", "out", "net", "std"]
    assert lines[1].split() == ["chip", "500", "0", "500", "0"]


@pytest.mark.parametrize("dim", [2, 3])
def test_the_nearest_field_lacks_just_a_gradient(dim):
    """A gradient with no flux through the boundary is orthogonal to what has no divergence."""

    def rotation(x):
        return np.array([x[1] ** 2, -x[0], x[0] * x[1]])[:dim]

    def spoilt(x):
        return rotation(x) + x[:dim] * (1 - x[:dim])

    error = (sdg.divergence_free(spoilt) - rotation) @ np.arange(1, dim + 1)
    assert sdg.preview(box(dim, across=2), error).mean.x.array == pytest.approx(0, abs=1e-10)


def test_refusals():
    def problem(velocity):
        b = sdg.divergence_free(velocity)
        return sdg.ConvectionDiffusion(box(2), diffusion=1, velocity=b, bcs=[sdg.Dirichlet(0)])

    with pytest.raises(ValueError, match=r"velocity cannot be free .* 1 enters .* 2 leaves"):
        problem((lambda x: 1 + x[0], 0))
    with pytest.raises(ValueError, match="velocity is on a mesh that is neither"):
        problem(dolfinx.fem.Function(dolfinx.fem.functionspace(box(2, cells=3), ("P", 1, (2,)))))
    with pytest.raises(TypeError, match="velocity must be deterministic"):
        problem((uniform(1, 2), 0))
