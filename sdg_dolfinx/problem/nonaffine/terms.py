"""Sums of terms c exp(A) Π L^p with affine A and L, whose expectations factorise by variable."""

from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from .leaves import Linear

MAX_TERMS = 16  # The variance costs the square of their number; beyond, quadrature is quicker.


@dataclass(frozen=True, eq=False)
class Term:
    """coefficient exp(exponent) Π base^power at n points.

    Attributes:
        coefficient: (components or 1, n or 1).
        exponent: None for 0.
        powers: The power of each base.
    """

    coefficient: np.ndarray
    exponent: Linear | None = None
    powers: dict[Linear, float] = field(default_factory=dict)

    def __mul__(self, other: "Term") -> "Term":
        """Multiply."""
        exponent = self.exponent or other.exponent
        if self.exponent and other.exponent:
            exponent = self.exponent + other.exponent
        bases = self.powers | other.powers
        powers = {base: self.powers.get(base, 0.0) + other.powers.get(base, 0.0) for base in bases}
        left = {base: power for base, power in powers.items() if power}
        return Term(self.coefficient * other.coefficient, exponent, left)

    @property
    def singular(self) -> list[Linear]:
        """The bases whose power is negative or a fraction."""
        return [base for base, power in self.powers.items() if power < 0 or power % 1]


type Terms = list[Term]


def product(left: Terms, right: Terms) -> Terms:
    """Multiply two sums out."""
    return [a * b for a in left for b in right]


def component(terms: Terms, position: int) -> Terms:
    """Return one component of a vector, without those of its terms that vanish."""
    picked = [replace(term, coefficient=term.coefficient[[position]]) for term in terms]
    return [term for term in picked if term.coefficient.any()] or [Term(np.zeros((1, 1)))]


def raised(terms: Terms, power: float) -> Terms | None:
    """Return a power of a sum, if that is a short sum again."""
    if len(terms) == 1:
        (term,) = terms
        if power % 1 and term.powers:  # The bases must be known not to be negative.
            is_plain = list(term.powers.values()) == [1] and (term.coefficient > 0).all()
            if not is_plain:
                return None
        exponent = term.exponent and term.exponent * power
        powers = {base: own * power for base, own in term.powers.items()}
        return [Term(term.coefficient**power, exponent, powers)]
    if power % 1 or power < 0 or power * np.log(len(terms)) > np.log(MAX_TERMS):
        return None
    result = terms
    for _ in range(int(power) - 1):
        result = product(result, terms)
    return result


def centred(term: Term) -> Term:
    """Return an affine term less its mean, and any other as it is."""
    if term.exponent or list(term.powers.values()) != [1]:
        return term
    (base,) = term.powers
    return Term(term.coefficient, None, {Linear(np.zeros_like(base.mean), base.modes): 1.0})


def is_short(terms: Terms) -> bool:
    """Return whether the moments of a sum are worth computing term by term."""
    sizes = [prod(2 * np.ceil(max(p, 0)) + 1 for p in term.powers.values()) for term in terms]
    max_monomials = 128  # In the series that generates the moments of a term's square.
    return len(terms) <= MAX_TERMS and max(sizes) <= max_monomials
