"""The shape of the layer J exp(-x/δ) at each kind of side.

Its stiffness a / δ is b·n at an outflow, and √(a c) under reaction or a flow along the facet. Where
the cells are fine enough to show the layer, their own stiffness takes over, and what is made of the
layer vanishes.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...policy.machine import RESOLVED
from .sides import Sides


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each attribute is (sides,).

    Attributes:
        width: δ.
        reactive: √(a c) where that makes the layer, and else zero.
        unresolved: From 0 where the cells are so fine that one more degree sees all, up to 1.
        depth: How far from the facet the discrete solution is wrong at every degree.
        widening: The squared norm of the layer's derivative by log δ, over δ J².
        per_gap: J over the gap to the Dirichlet value, or to the cell beyond.
        per_flux: J over the flux that arrives at the facet and is not taken up.
        content: The error of the integral across the layer, over J.
        leak: The error of the flux through the facet, over J.
    """

    width: np.ndarray
    reactive: np.ndarray
    unresolved: np.ndarray
    depth: np.ndarray
    widening: np.ndarray
    per_gap: np.ndarray
    per_flux: np.ndarray
    content: np.ndarray
    leak: np.ndarray

    @classmethod
    def of(cls, sides: Sides) -> "Shapes":
        """Return those that suit each side."""
        kinds = [
            (sides.is_dirichlet, _with_value),
            (~sides.is_dirichlet & ~sides.is_inner, _with_flux),
            (sides.is_inner, _between_cells),
        ]
        arrays = {name: np.empty(len(sides.facet)) for name in cls.__annotations__}
        for chosen, shapes_of in kinds:
            for name, array in vars(shapes_of(sides[chosen])).items():
                arrays[name][chosen] = array
        return cls(**arrays)


def _with_value(sides: Sides) -> Shapes:
    """At a Dirichlet condition the solution leaves the gap J, until the penalty closes it."""
    penalty = sides.scales.penalty[sides.facet]
    convective = sides.crossing + penalty
    stiffness = np.maximum(convective, sides.reactive)
    reactive = np.where(stiffness > convective, stiffness, 0)
    width = sides.diffusion / stiffness
    return Shapes(
        width=width,
        reactive=reactive,
        unresolved=1 - penalty / (convective + sides.reactive),
        depth=width,
        widening=np.full_like(width, 1 / 4),
        per_gap=np.ones_like(width),
        per_flux=np.zeros_like(width),
        content=width,
        leak=reactive,
    )


def _with_flux(sides: Sides) -> Shapes:
    """At the other conditions the solution takes up the flux ρ in a layer that its cell can show.

    With the stiffness S' of that, and S of the true layer, it stands ρ / S' off the outer solution
    where it should stand J = (ρ + α ρ / S') / (S + α) off.
    """
    plain = _unclosed(sides)
    alpha = _robin_coefficients(sides)
    true = sides.diffusion / plain.width
    discrete = true + sides.decay * sides.shown
    held = alpha / (discrete + alpha)  # From 0 if the flux is given, to 1 if the value is.
    return replace(
        plain,
        widening=np.full_like(true, 5 / 4),  # J grows with δ.
        per_flux=np.minimum(1 + alpha / discrete, 1 / RESOLVED) / (true + alpha),
        content=plain.width + held * sides.shown,
        leak=held * sides.decay * sides.shown,
    )


def _between_cells(sides: Sides) -> Shapes:
    """Two layers back to back close the gap and balance the fluxes; the softer one does more.

    Beside a much larger diffusion, the weak side does all.
    """
    plain = _unclosed(sides)
    beyond = sides.opposite.reactive + sides.opposite.diffusion / sides.scales.length
    both = sides.reactive + beyond
    return replace(
        plain,
        per_gap=np.where(sides.is_weak, 1, beyond / both),
        per_flux=np.where(sides.is_weak, 0, 1 / both),
        leak=plain.reactive,
    )


def _unclosed(sides: Sides) -> Shapes:
    """Return a layer of no height yet, at a facet where no Dirichlet value is enforced."""
    stiffness = sides.crossing + sides.reactive + sides.lateral + sides.resolving
    width = sides.mixing / stiffness
    return Shapes(
        width=width,
        reactive=np.where(sides.reactive > sides.crossing, sides.reactive, 0),
        unresolved=1 - sides.resolving / stiffness,
        depth=np.where(sides.is_inner, width, sides.shown),
        widening=np.full_like(width, 1 / 4),
        per_gap=np.zeros_like(width),
        per_flux=np.zeros_like(width),
        content=width,
        leak=np.zeros_like(width),
    )


def _robin_coefficients(sides: Sides) -> np.ndarray:
    space = sides.scales.space
    if "robin" not in space.terms:
        return np.zeros(len(sides.facet))
    alpha = space.data.mean["robin"][sides.facet - space.mesh.facets.boundary.start]
    return np.abs(np.einsum("fk,fk->f", sides.means, alpha))
