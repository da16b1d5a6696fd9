"""`Inflow`, and the products and components of random vectors."""

import numpy as np
import pytest
import ufl

import sdg_dolfinx as sdg

from .layouts import CASES, METHODS, assert_moments, at, box, moments, uniform

pytestmark = pytest.mark.parallel


def outlet_value(v, a=0.5, c=1.0):
    """Wehner and Wilhelm's solution of −a u'' + v u' + c u = 0 on [0, 1], for the inlet value 1."""
    root, half = np.sqrt(1 + 4 * a * c / v**2), v / (2 * a)
    ends = (1 + root) ** 2 * np.exp(root * half) - (1 - root) ** 2 * np.exp(-root * half)
    return 4 * root * np.exp(half) / ends


def reactor(mesh, velocity, bcs):
    return sdg.ConvectionDiffusion(mesh, diffusion=0.5, velocity=velocity, reaction=1, bcs=bcs)


@CASES
def test_a_random_flow_brings_a_random_value(dim, method):
    velocity = uniform(1, 2) * np.eye(dim)[0]
    problem = reactor(box(dim), velocity, [sdg.Inflow(uniform(2, 3))])
    goals = [sdg.Average(facets=at(1)), sdg.Flux(at(0))]
    value, flux = sdg.solve(problem, target=goals, method=method).goals
    assert_moments(value, moments(lambda v, g: g * outlet_value(v), (1, 2), (2, 3)))
    assert_moments(flux, moments(lambda v, g: -v * g, (1, 2), (2, 3)))


def test_a_flow_that_may_turn_enters_at_either_end():
    problem = reactor(box(2), (uniform(-1, 2), 0), [sdg.Inflow(1)])
    (found,) = sdg.solve(problem, target=sdg.Integral(), rtol=0.02).goals
    assert_moments(found, moments(lambda v: abs(v) * (1 - outlet_value(abs(v))), (-1, 2)), 0.02)


@METHODS
@pytest.mark.parametrize("stated", ["inflow", "normal", "component"])
def test_the_inlet_of_a_computed_flow(stated, method):
    heads = [sdg.Dirichlet(1 - end, at(end)) for end in (0, 1)]
    flow = sdg.solve(sdg.ConvectionDiffusion(box(2), diffusion=uniform(1, 2), bcs=heads))
    q = flow.flux_field
    rate = q[0] if stated == "component" else -(q @ ufl.FacetNormal(flow.mesh))
    inlet = sdg.Inflow(1) if stated == "inflow" else sdg.Robin(rate, rate, at(0))
    goal = sdg.Average(facets=at(1), weight="flow")
    (found,) = sdg.solve(reactor(flow.mesh, q, [inlet]), target=goal, method=method).goals
    assert_moments(found, moments(outlet_value, (1, 2)))


def test_products_and_components_have_their_moments():
    s = uniform(1, 2)
    b = sdg.exp(s) * (1, 2) + (s, 0)
    cases = [
        (b[0], lambda s: np.exp(s) + s),
        (b[-1], lambda s: 2 * np.exp(s)),
        ((3, 1) @ b, lambda s: 5 * np.exp(s) + 3 * s),
        ((s * (1, 2)) @ (s, 1), lambda s: s**2 + 2 * s),
    ]
    for datum, f in cases:
        shown = sdg.preview(box(2), datum)
        mean, std = moments(f, (1, 2))
        assert shown.mean.x.array == pytest.approx(mean)
        assert shown.std.x.array == pytest.approx(std)


REFUSED = {
    r"bcs\[0\] is an Inflow, but the problem has no velocity": lambda: sdg.Inflow(1),
    r"value takes the component 2 of a datum that has 2": lambda: sdg.Dirichlet(
        (uniform(1, 2) * (1, 0))[2]
    ),
    r"value takes the component 0 of a scalar": lambda: sdg.Dirichlet(uniform(1, 2)[0]),
    r"value: `@` needs two vectors": lambda: sdg.Dirichlet(uniform(1, 2) @ (1, 0)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        reactor(box(2), None, [REFUSED[message]()])
