"""Rules for the chaos coefficients of a formula in a flux, such as its dispersion.

The general `Cubature` needs thousands of points. These need few, as they use that the flux's own
coefficients are known, and that the formula is nearly linear in it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...chaos.transformed_laws import at_scores, suited
from ...fields.inputs import Input
from ..nonaffine.cubature import POINTS, sobol_scores
from ..nonaffine.leaves import held_terms
from .whole_flux import WholeFlux


@dataclass(frozen=True, eq=False)
class FluxRule:
    """Points at which each flux is a given sum of its modes.

    Attributes:
        weights: For each flux, those of its modes, (points, indices).
        eta: For each other use of an input, its standardised variables, (terms, points).
        projection: Turns values at the points into coefficients, (coefficients, points).
    """

    weights: Mapping[WholeFlux, np.ndarray]
    eta: Mapping[Input, np.ndarray]
    projection: np.ndarray


def linear_rule(flux: WholeFlux, rows: Sequence[int]) -> FluxRule:
    """Return the exact rule for some of its polynomials, of a formula that is linear in a flux."""
    weights = np.zeros((1 + len(rows), len(flux.coefficients)))
    weights[np.arange(1, len(weights)), rows] = 1
    projection = np.eye(len(weights))[1:]
    projection[np.not_equal(rows, 0), 0] = -1  # The first point gives the deterministic summands.
    return FluxRule({flux: weights}, {}, projection)


def mean_rule(fluxes: Sequence[WholeFlux], inputs: Sequence[Input]) -> FluxRule:
    """Return a rule for the mean of any formula, over which each flux has its exact mean."""
    count = _count(min(flux.tolerance for flux in fluxes))
    eta = _sobol(fluxes, inputs, count)
    weights = {flux: _centred(flux.polynomials(count, eta)) for flux in fluxes}
    return FluxRule(weights, eta, np.full((1, count), 1 / count))


def fluctuation_rule(flux: WholeFlux, rows: Sequence[int]) -> FluxRule:
    """Return a rule for some of its polynomials but the first, of a formula in one flux alone.

    The linear part is differentiated, and only the rest is sampled.
    """
    modes = len(flux.coefficients)
    points_a_mode = 4  # The noise in all the coefficients is then half of what is not linear.
    count = _count(flux.tolerance, least=points_a_mode * modes)
    psi = _centred(flux.polynomials(count, _sobol([flux], flux.sources, count)))
    step = 1e-6  # Of a difference quotient.
    steps = step * np.eye(modes)
    steps[:, 0] = 1
    quotients = np.column_stack([-np.ones(modes - 1), np.eye(modes - 1)]) / step
    sampled = psi[:, rows].T / count
    unsampled = (np.eye(modes)[rows] - sampled @ psi)[:, 1:]
    return FluxRule(
        {flux: np.vstack([steps, psi])}, {}, np.hstack([unsampled @ quotients, sampled])
    )


def _count(tolerance: float, least: int = 0) -> int:
    fewest_points = 128  # For a flux with a tolerance of 1 %; a finer one gets more in proportion.
    wanted = max(fewest_points * max(0.01 / tolerance, 1), least)
    return min(2 ** int(np.ceil(np.log2(wanted))), POINTS)


def _centred(psi: np.ndarray) -> np.ndarray:
    psi[:, 1:] -= psi[:, 1:].mean(axis=0)
    return psi


def _sobol(
    fluxes: Sequence[WholeFlux], inputs: Sequence[Input], count: int
) -> dict[Input, np.ndarray]:
    """Return points whose best coordinates go to the first terms of each input."""
    terms = {z: held_terms(z) for z in inputs}
    for flux in fluxes:
        terms |= {z: max(terms[z], k + 1) for z, k in flux.active_terms}
    variables = sorted(((z, k) for z in inputs for k in range(terms[z])), key=lambda v: v[1])
    rows = sobol_scores(max(len(variables), 1), count)
    scores = {z: np.empty((terms[z], count)) for z in inputs}
    for (z, k), row in zip(variables, rows, strict=False):
        scores[z][k] = row
    return {z: (at_scores(suited(z.law), scores[z]) - z.law.mean) / z.law.std for z in inputs}
