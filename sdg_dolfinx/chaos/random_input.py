"""A random input as a solution knows it: a name, a law and some variables."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..policy.machine import RESOLVED
from .laws import Law
from .quantiles import quantiles

EXTRAPOLATED = "the polynomials do not approximate the solution there"


@dataclass(frozen=True)
class RandomInput:
    """One parameter, expansion or field, as a solution knows it.

    Attributes:
        name: The name that it was given, or "input 0", "input 1", ... Unique in a solution.
        variables: The numbers of its variables: all the terms of a truncated input, and those
            up to the last active one of an untruncated field.
        law: Their law. Internal.
    """

    name: str
    variables: range
    law: Law = field(repr=False, compare=False)

    @property
    def distribution(self) -> Any:
        """The chaospy distribution of each of its variables."""
        return self.law.distribution


def checked_xi(inputs: Sequence[RandomInput], xi: Any, risk: str = EXTRAPOLATED) -> np.ndarray:
    """Return a user's ξ as floats, variables first; warn of the `risk` of one out of range."""
    xi = np.atleast_1d(checks.real_array("xi", xi))
    count = sum(len(source.variables) for source in inputs)
    if len(xi) != count:
        parts = ", ".join(f"{len(source.variables)} for {source.name!r}" for source in inputs)
        raise ValueError(
            f"xi must have {count} values on its first axis "
            f"({parts or 'nothing is random'}), but has shape {xi.shape}"
        )
    for source in inputs:
        _warn_if_outside(source, xi[source.variables], risk)
    return xi


def _warn_if_outside(source: RandomInput, xi: np.ndarray, risk: str) -> None:
    """Warn of values that the law does not take, or all but never: no error estimate saw them."""
    low, high = quantiles(source.law).values[[0, -1]]
    ends = source.law.mean + source.law.std * np.array(source.law.plain_reach)
    low, high = np.where(np.isfinite(ends), ends, [low, high])
    margin = RESOLVED * source.law.std
    outside = xi[(xi < low - margin) | (xi > high + margin)]
    if outside.size:
        warnings.warn(
            f"xi: {outside[0]:g} is outside the range of {source.name!r}, {low:g} to {high:g}; "
            f"{risk}",
            UserWarning,
            stacklevel=4,
        )
