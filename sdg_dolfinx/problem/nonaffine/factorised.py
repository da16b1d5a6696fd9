"""E[term Ψ_γ] for a term c exp(A) Π L_i^(p_i), from expectations over one variable at a time.

The product is a derivative of exp(A + Σ t_i L_i) at t = 0, and the expectation of that is a product
over the variables. So everything is a power series in t, cut at the powers p: an array with an axis
for each t_i, and a last one for the points. A power that is negative or a fraction is an integral
of exponentials, L^-q = ∫ s^(q-1) exp(-sL) ds / Γ(q).
"""

from collections.abc import Iterator, Sequence
from math import comb, factorial, prod

import numpy as np
from scipy.special import gammaln

from ...chaos.laws import Law
from ...fields.inputs import Input
from ...policy.machine import RESOLVED
from .leaves import Linear
from .rules import gauss, is_normal
from .terms import Term

type Polynomial = tuple[tuple[Input, int, Law, int], ...]  # Input, term, law and degree of each ψ.

GAUSS_POINTS = 32  # Integrate exp(aη) to round-off over twenty decades of it.


class DivergenceError(ArithmeticError):
    """An exponential grows faster than the tail of a law decays."""


def expectations(term: Term, polynomials: Sequence[Polynomial]) -> np.ndarray:
    """Return E[term Ψ], (polynomials, components or 1, n or 1); one power may be singular."""
    if term.exponent is None and not term.powers:
        is_constant = np.array([not polynomial for polynomial in polynomials])
        return is_constant[:, None, None] * term.coefficient
    parts = _exponentials(term) if term.singular else [term]
    return sum(_smooth(part, polynomials)[:, None] * part.coefficient for part in parts)  # type: ignore[return-value]


def _exponentials(term: Term) -> Iterator[Term]:
    """Yield terms with natural powers that add up to one with a singular power."""
    (base,) = term.singular
    power = term.powers[base]
    natural = max(np.ceil(power) + 1, 0.0) if power > -1 else 0.0
    q = natural - power
    scale = np.where(base.mean == 0, 1, base.mean)
    relative = base * (1 / scale)
    low, _ = relative.bounds()
    least = max(low.min(), RESOLVED)
    powers = {other: p for other, p in term.powers.items() if other is not base}
    if natural:
        powers[relative] = natural
    coefficient = term.coefficient * scale**power
    laplace_step = 0.3  # Of the trapezoidal rule in log s, for q = 1: an error of 1e-12.
    # s = exp(u - exp(-u)) makes the integrand decay doubly exponentially at both ends.
    step = laplace_step / np.sqrt(q)
    decayed = 30.0  # exp(-this) is negligible.
    for u in np.arange(-np.log(decayed), np.log((decayed + 3 * q) / least) + step, step):
        log_s = u - np.exp(-u)
        weight = step * (1 + np.exp(-u)) * np.exp(q * log_s - gammaln(q))
        yield Term(coefficient * weight, relative * -np.exp(log_s), powers) * Term(
            np.ones((1, 1)), term.exponent
        )


def _smooth(term: Term, polynomials: Sequence[Polynomial]) -> np.ndarray:
    """Return E[exp(A) Π L^p Ψ] for natural powers, (polynomials, n).

    With S = A + Σ t_i L_i, that is Π p_i! times the coefficient of Π t_i^(p_i) in E[exp(S) Ψ].
    This is the generating function E[exp(S)], times a factor for each ψ in Ψ: the mean of that ψ
    under its law as exp(S) tilts it.
    """
    bases = list(term.powers)
    shape = tuple(int(power) + 1 for power in term.powers.values())
    order = sum(shape) - len(shape)
    exponent = term.exponent or Linear(np.zeros_like(bases[0].mean), {})
    sources = {z: modes for part in (exponent, *bases) for z, modes in part.modes.items()}
    zeros = {z: np.zeros_like(modes) for z, modes in sources.items()}
    tilts = zeros | dict(exponent.modes)
    slopes = {z: [base.modes.get(z, zeros[z]) for base in bases] for z in sources}

    logarithm = _series([exponent.mean, 1.0], [base.mean for base in bases], shape)
    for z in sources:
        logarithm += _series(_cumulants(z.law, tilts[z], order), slopes[z], shape).sum(axis=-2)
    generating = _exp(logarithm)

    factors = {
        (z, k): [
            _series(derivatives, [slope[k] for slope in slopes[z]], shape)
            for derivatives in _tilted_means(law, tilts[z][k], degree, order)
        ]
        for (z, k, law), degree in _highest_degrees(polynomials).items()
        if z in sources
    }
    result = np.zeros((len(polynomials), len(exponent.mean)))
    for row, polynomial in zip(result, polynomials, strict=True):
        if all(z in sources for z, *_ in polynomial):
            series = generating
            for z, k, _, degree in polynomial:
                series = _times(series, factors[z, k][degree])
            row[:] = series[(-1,) * len(shape)]
    return result * prod(factorial(size - 1) for size in shape)


def _highest_degrees(polynomials: Sequence[Polynomial]) -> dict[tuple[Input, int, Law], int]:
    degrees: dict[tuple[Input, int, Law], int] = {}
    for polynomial in polynomials:
        for z, k, law, degree in polynomial:
            degrees[z, k, law] = max(degree, degrees.get((z, k, law), 0))
    return degrees


def _series(derivatives: Sequence, slopes: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Return the series of f(Σ t_i slopes_i), given the leading derivatives of f at 0."""
    series = np.zeros((*shape, *np.shape(derivatives[0])))
    for powers in np.ndindex(shape):
        if sum(powers) < len(derivatives):
            monomial = prod(s**p / factorial(p) for s, p in zip(slopes, powers, strict=True) if p)
            series[powers] = derivatives[sum(powers)] * monomial
    return series


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply two series."""
    shape = left.shape[:-1]
    result = np.zeros_like(left)
    for powers in np.ndindex(shape):
        higher = tuple(slice(p, None) for p in powers)
        lower = tuple(slice(size - p) for size, p in zip(shape, powers, strict=True))
        result[higher] += left[powers] * right[lower]
    return result


def _exp(series: np.ndarray) -> np.ndarray:
    """Return the exponential of a series, by Horner's rule."""
    shape = series.shape[:-1]
    constant = (0,) * len(shape)
    varying = series.copy()
    varying[constant] = 0
    result = np.zeros_like(series)
    result[constant] = 1
    for k in range(sum(shape) - len(shape), 0, -1):
        result = _times(result, varying) / k
        result[constant] += 1
    return result * np.exp(series[constant])


def _tilted(law: Law, tilt: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return log E[exp(tilt η)], and the Gauss weights of the law times that exponential."""
    rule = gauss(law, count)
    peak = np.maximum(tilt * rule.eta[0], tilt * rule.eta[-1])
    weights = np.exp(tilt[..., None] * rule.eta - peak[..., None]) * rule.weights
    total = weights.sum(axis=-1)
    weights /= total[..., None]
    tail_share = 1e-4  # An outermost point with more of the integral shows that it diverges.
    for end, reach in zip((0, -1), law.reach, strict=True):
        if np.isinf(reach) and (weights[..., end] > tail_share + 2 * rule.weights[end]).any():
            raise DivergenceError(law.distribution)
    return peak + np.log(total), weights


def _cumulants(law: Law, tilt: np.ndarray, order: int) -> list:
    """Return the derivatives of log E[exp(a η)] at a = `tilt`, up to `order`."""
    if is_normal(law):
        return [tilt**2 / 2, tilt, 1.0]
    distinct = tilt if tilt.any() else tilt[:1, :1]
    logarithm, weights = _tilted(law, distinct, GAUSS_POINTS)
    moments = [weights @ gauss(law, GAUSS_POINTS).eta ** k for k in range(order + 1)]
    cumulants = [np.broadcast_to(logarithm, tilt.shape)]
    for n in range(1, order + 1):
        lower = sum(comb(n - 1, k - 1) * cumulants[k] * moments[n - k] for k in range(1, n))
        cumulants.append(moments[n] - lower)
    return cumulants


def _tilted_means(law: Law, tilt: np.ndarray, degree: int, order: int) -> np.ndarray:
    """Return the derivatives in a of E[ψ_k exp(aη)] / E[exp(aη)], (degree + 1, order + 1, n)."""
    means = np.zeros((degree + 1, order + 1, len(tilt)))
    if is_normal(law):  # The quotient is a^k / √k!.
        for k in range(degree + 1):
            for n in range(min(k, order) + 1):
                means[k, n] = tilt ** (k - n) * (float(factorial(k)) ** 0.5 / factorial(k - n))
        return means
    spare_points = 16  # Beyond the degree of the polynomials.
    count = max(GAUSS_POINTS, degree + order + spare_points)
    rule = gauss(law, count)
    _, weights = _tilted(law, tilt, count)
    psi = law.polynomials(rule.xi, degree)
    moments = [weights @ rule.eta**n for n in range(order + 1)]
    for n in range(order + 1):  # Leibniz's rule for the numerator.
        lower = sum(comb(n, j) * means[:, j] * moments[n - j] for j in range(n))
        means[:, n] = (psi * rule.eta**n) @ weights.T - lower
    return means
