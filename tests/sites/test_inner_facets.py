"""Rivers, canals and walls within the domain, and the fluxes through them."""

import numpy as np
import pytest

import sdg_dolfinx as sdg

from .layouts import CASES, METHODS, assert_moments, at, box, halves, moments, tagged, uniform

pytestmark = pytest.mark.parallel


def valley(dim, *conditions, **data):
    """The head is 0 at both ends of [0, 1], and the river runs across the middle."""
    mesh = box(dim)
    return sdg.ConvectionDiffusion(
        mesh,
        bcs=[sdg.Dirichlet(0, "ends"), *conditions],
        cell_tags=halves(mesh),
        facet_tags=tagged(mesh, dim - 1, ends=lambda x: at(0)(x) | at(1)(x), river=at(0.5)),
        **({"diffusion": {"west": 1, "east": 3}} | data),
    )


@CASES
def test_a_leaky_river(dim, method):
    """The bed, of conductance C, is in series with the 2 + 6 of the two banks."""
    C = uniform(2, 10)
    problem = valley(dim, sdg.Robin(C, C * uniform(1, 2), "river"))
    goals = [sdg.Average(facets="river"), sdg.Flux("river"), sdg.Flux("river", out_of="east")]
    solution = sdg.solve(problem, target=goals, method=method)
    assert solution.converged
    for found, factor in zip(solution.goals, (1, -8, -6), strict=True):
        exact = moments(lambda C, stage, k=factor: k * C * stage / (C + 8), (2, 10), (1, 2))
        assert_moments(found, exact)
    balance = solution.balance()
    assert balance["river"].mean == pytest.approx(-solution.flux("river").mean)
    assert abs(balance.missing.mean) < 1e-7 * balance["river"].mean


@CASES
def test_a_canal_fixes_the_head(dim, method, shared_path):
    solution = sdg.solve(valley(dim, sdg.Dirichlet(uniform(1, 3), at(0.5))), method=method)
    solution.save(shared_path / "canal.h5")
    for s in (solution, sdg.load(shared_path / "canal.h5")):
        assert_moments(s.at([0.25, 0.5, 0.5][:dim]), moments(lambda h: h / 2, (1, 3)))
        assert_moments(s.flux(at(0.5)), moments(lambda h: -8 * h, (1, 3)))
        assert_moments(s.flux("river", out_of="west"), moments(lambda h: -2 * h, (1, 3)))


@METHODS
def test_a_line_source(method):
    solution = sdg.solve(valley(2, sdg.Neumann(uniform(1, 3), "river")), method=method)
    assert_moments(solution.at([0.5, 0.5]), moments(lambda q: q / 8, (1, 3)))
    assert_moments(solution.flux("river"), moments(lambda q: -q, (1, 3)))


def test_a_tag_means_all_its_facets_and_a_marker_prefers_the_boundary():
    mesh = box(2)

    def both(x):
        return at(0.5)(x) | at(1)(x)

    tags = tagged(mesh, 1, water=both)
    for where, head in (("water", 2), (both, 1)):
        bcs = [sdg.Dirichlet(0, at(0)), sdg.Dirichlet(2, where)]
        solution = sdg.solve(sdg.ConvectionDiffusion(mesh, diffusion=1, bcs=bcs, facet_tags=tags))
        assert solution.at([0.5, 0.5]).mean == pytest.approx(head)


def test_the_flux_field_carries_the_water_of_a_river():
    C = uniform(2, 10)
    flow = sdg.solve(valley(2, sdg.Robin(C, C, "river")))
    q = flow.flux_field
    problem = sdg.ConvectionDiffusion(flow.mesh, diffusion=1, velocity=q, bcs=[sdg.Dirichlet(1)])
    (flux,) = sdg.solve(problem, target=sdg.Flux()).goals
    assert_moments(flux, moments(lambda C: 8 * C / (C + 8), (2, 10)))


@METHODS
@pytest.mark.filterwarnings("ignore:velocity")
@pytest.mark.parametrize("conservative", [False, True])
def test_each_zone_balances_with_every_term(method, conservative):
    s = uniform(0.5, 1.5)
    problem = valley(
        2,
        sdg.Robin(s, {"west": 1, "east": 2}, "river"),
        diffusion={"west": [[1, 0.2], [0.2, 0.5]], "east": s * (lambda x: 1 + x[1])},
        velocity={"west": (s, lambda x: x[0] * x[1]), "east": (lambda x: 2 + x[1] * x[0], s)},
        reaction={"west": s, "east": 0},
        source={"west": s, "east": -1},
        conservative=conservative,
    )
    solution = sdg.solve(problem, method=method, rtol=0.1)
    balance = solution.balance()
    for zone in ("west", "east"):
        left = solution.flux(out_of=zone)
        for name, term in balance.net.items():
            left = left - term if name.endswith(zone) else left
        # A sample balances the whole domain, but each zone only as well as it is solved.
        assert np.hypot(left.mean, left.std) < (1e-8 if method == "galerkin" else 1e-3)
    assert abs(balance.missing.mean) < 1e-8
    assert balance["sinks in east"].mean == pytest.approx(-0.5)
    assert balance.leaving["reaction in west"] > 0


def test_the_end_of_a_canal_is_refined_to_the_tolerance():
    """Round a slit, u = Re √z."""
    mesh = box(2, across=4)
    bcs = [
        sdg.Dirichlet(0, lambda x: at(0.5, 1)(x) & (x[0] < 0.51)),
        sdg.Dirichlet(uniform(1, 2) * (lambda x: np.sqrt(x[0] - 0.5 + 1j * (x[1] - 0.5)).real)),
    ]
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, bcs=bcs)
    (found,) = sdg.solve(problem, target=sdg.PointValue([0.54, 0.5])).goals
    assert_moments(found, moments(lambda s: 0.2 * s, (1, 2)))


def test_refusals(shared_path):
    problem = valley(2, source=1)
    with pytest.raises(ValueError, match=r"target: where names inner facets .* `out_of`"):
        sdg.solve(problem, target=sdg.Flux("river"))
    with pytest.raises(ValueError, match="out_of: none of the facets of `where` bounds"):
        sdg.solve(problem).flux(at(0.25), out_of="west")
    with pytest.raises(ValueError, match="estimator: the paper's estimators know no"):
        sdg.solve(valley(2, sdg.Neumann(1, "river")), estimator="residual")
    sdg.solve(valley(2, sdg.Neumann(1, "river")), checkpoint=shared_path / "run.h5")
    with pytest.raises(ValueError, match="differs in: Neumann or Robin values"):
        sdg.solve(valley(2, sdg.Neumann(2, "river")), checkpoint=shared_path / "run.h5")
