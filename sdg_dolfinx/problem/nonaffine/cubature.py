"""Chaos coefficients of any function of the variables, from its values at many points of them.

Few variables get a product of Gauss rules. Many get scrambled Sobol points, the same on every rank,
with the best affine fit as a control variate: only what is not affine is sampled.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.special import ndtri

from ...chaos.transformed_laws import at_scores, suited
from ...fields.inputs import Input
from ...mesh.points import MeshPoints
from .factorised import GAUSS_POINTS, Polynomial
from .leaves import Sample, has_rest
from .rules import gauss

POINTS = 2**12  # Of the Sobol rule, and about as many of a Gauss product.
SPARE_POINTS = 2  # Beyond the degree of the polynomials in a variable.


@dataclass(frozen=True, eq=False)
class Cubature:
    """A rule over the variables.

    Attributes:
        eta: For each input, its standardised variables, (held terms and the rest, points).
        weights: (points,).
        projection: Turns values at the points into coefficients, (polynomials, points).
        controls: The constant and the variables of the affine fit, (controls, points), ...
        fit: ... and what turns values into its coefficients. Both are empty for Gauss rules.
    """

    eta: Mapping[Input, np.ndarray]
    weights: np.ndarray
    projection: np.ndarray
    controls: np.ndarray
    fit: np.ndarray

    def sample(self, points: MeshPoints) -> Sample:
        """Return the points of the rule, at some points of the mesh."""
        values = {z: eta[:-1] if has_rest(z) else eta for z, eta in self.eta.items()}
        rests: dict[Input, np.ndarray] = {z: eta[-1] for z, eta in self.eta.items() if has_rest(z)}
        return Sample(points, len(self.weights), values, rests)

    def variance(self, values: np.ndarray) -> np.ndarray:
        """Return the variance of values (points, n)."""
        coefficients = self.fit @ values
        residual = values - self.controls.T @ coefficients
        residual -= self.weights @ residual
        return (coefficients[1:] ** 2).sum(axis=0) + self.weights @ residual**2


def cubature(terms: Mapping[Input, int], polynomials: Sequence[Polynomial]) -> Cubature:
    """Return a rule over the held `terms` of some inputs, and their rests."""
    variables = [(z, k) for z, count in terms.items() for k in range(count + has_rest(z))]
    most_points_a_variable = 64  # Give 1 / ξ on [0.01, 1] to ten digits.
    share = min(round(POINTS ** (1 / max(len(variables), 1))), most_points_a_variable)
    fewest_points_a_variable = 4  # With fewer, Sobol points are the more accurate.
    counts = dict.fromkeys(variables, max(share, fewest_points_a_variable))
    for polynomial in polynomials:
        for z, k, _, degree in polynomial:
            counts[z, k] = max(counts[z, k], degree + SPARE_POINTS)
    # A product that high degrees take beyond this gives way to Sobol points.
    most_gauss_points = 2**15
    is_gauss = prod(counts.values()) <= most_gauss_points
    xi, weights = _gauss_product(counts) if is_gauss else _sobol(variables)
    eta = {(z, k): (values - z.law.mean) / z.law.std for (z, k), values in xi.items()}

    projection = np.tile(weights, (len(polynomials), 1))
    for row, polynomial in zip(projection, polynomials, strict=True):
        for z, k, law, degree in polynomial:
            row *= law.polynomials(xi[z, k], degree)[degree]
    controls = fit = np.zeros((0, len(weights)))
    most_controls = 256  # Variables of the affine fit, which must stay far below the points.
    if not is_gauss:
        fitted = sorted(variables, key=lambda variable: variable[1])[:most_controls]
        controls = np.array([np.ones(len(weights)), *(eta[variable] for variable in fitted)])
        fit = np.linalg.solve(controls @ controls.T, controls)
        projection += (_of_controls(fitted, polynomials) - projection @ controls.T) @ fit
    by_input = {z: np.array([eta[z, k] for k in range(n + has_rest(z))]) for z, n in terms.items()}
    return Cubature(by_input, weights, projection, controls, fit)


type Points = dict[tuple[Input, int], np.ndarray]  # ξ of each term of each input.


def _gauss_product(counts: Mapping[tuple[Input, int], int]) -> tuple[Points, np.ndarray]:
    rules = [gauss(z.law, count) for (z, _), count in counts.items()]
    grids = np.meshgrid(*(rule.xi for rule in rules), indexing="ij")
    weights = np.ones(1)
    for rule in rules:
        weights = np.outer(weights, rule.weights).ravel()
    return dict(zip(counts, map(np.ravel, grids), strict=True)), weights


def sobol_scores(variables: int, count: int) -> np.ndarray:
    """Return normal scores (variables, count) of Sobol points, centred in their strata.

    Variables beyond SciPy's directions get a Latin hypercube.
    """
    from scipy.stats import qmc  # Slow to import.

    leading = min(variables, qmc.Sobol.MAXDIM)
    engines = qmc.Sobol(leading, seed=0), qmc.LatinHypercube(variables - leading, seed=0)
    ranks = np.hstack([engine.random(count) for engine in engines]).T
    return ndtri((np.floor(ranks * count) + 0.5) / count)


def _sobol(variables: list[tuple[Input, int]]) -> tuple[Points, np.ndarray]:
    leading_first = sorted(variables, key=lambda variable: variable[1])
    scores = sobol_scores(len(variables), POINTS)
    xi = {
        (z, k): at_scores(suited(z.law), row)
        for (z, k), row in zip(leading_first, scores, strict=True)
    }
    return xi, np.full(POINTS, 1 / POINTS)


def _of_controls(fitted: list[tuple[Input, int]], polynomials: Sequence[Polynomial]) -> np.ndarray:
    """Return the exact coefficients of 1 and of each fitted η, (polynomials, controls)."""
    columns = {variable: column for column, variable in enumerate(fitted, start=1)}
    exact = np.zeros((len(polynomials), len(fitted) + 1))
    for row, polynomial in zip(exact, polynomials, strict=True):
        row[0] = not polynomial
        if len(polynomial) == 1 and polynomial[0][:2] in columns:
            z, k, law, degree = polynomial[0]
            rule = gauss(law, max(GAUSS_POINTS, degree + SPARE_POINTS))
            row[columns[z, k]] = rule.weights @ (rule.eta * law.polynomials(rule.xi, degree)[-1])
    return exact
