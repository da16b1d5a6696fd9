"""The sources of randomness: data that are affine in variables of their own.

These objects only record what the user wrote. `problem.data` gives them values on a mesh.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from ..chaos.laws import Law, chaospy
from .algebra import RandomDatum, is_random
from .conditioning import Measurements
from .spectrum_base import Spectrum

_serial_numbers = count()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Input(RandomDatum):
    """One source of randomness, with variables of its own.

    Attributes:
        mean: The deterministic part.
        law: The law that its variables share.
        num_terms: How many variables it has, or can supply if it is not truncated.
        name: What results call it.
        serial: Orders inputs by when they were made.
        given: For a parameter, the distribution that the user wrote.
    """

    is_random = True

    mean: Any
    law: Law
    num_terms: int
    name: str | None = None
    serial: int = field(default_factory=lambda: next(_serial_numbers))
    given: Any = None

    def __post_init__(self) -> None:
        """Check the arguments that all inputs share."""
        if self.name is not None and not isinstance(self.name, str):
            raise TypeError(f"name must be a string, not {self.name!r}")
        object.__setattr__(self, "operands", (self.mean,))

    @property
    def truncated(self) -> bool:
        """Whether its `num_terms` variables are the whole model."""
        return True

    def __repr__(self) -> str:
        """Summarise the input."""
        terms = self.num_terms if self.truncated else "all"
        name = f" {self.name!r}" if self.name else ""
        return f"<{type(self).__name__}{name}: {terms} terms, {self.law.distribution}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Expansion(Input):
    """mean + Σ modes[k] ξ_k."""

    modes: tuple[Any, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KarhunenLoeve(Input):
    """mean + std Σ √λ_k φ_k ψ_1(ξ_k), on the domain with the bounding `box` (2, dim).

    With `measurements`, the spectrum is the conditioned one, and kriging adds to the mean.
    """

    std: Any
    spectrum: Spectrum
    box: Any
    terms: int | None
    measurements: Measurements | None = None

    @property
    def truncated(self) -> bool:
        """Whether its `num_terms` variables are the whole model."""
        return self.terms is not None

    def eigenvalues(self, count: int) -> Any:
        """Return the largest λ_k of the covariance at unit variance."""
        return self.spectrum.eigenvalues(count)

    def trace_beyond(self, count: int) -> float:
        """Return the sum of the model's eigenvalues after the first `count`."""
        trace = self.spectrum.trace if self.terms is None else self.eigenvalues(self.terms).sum()
        return max(float(trace - self.eigenvalues(count).sum()), 0.0)


def law_of(distribution: Any = None) -> Law:
    """Return that of a distribution; by default the paper's, which is uniform on [-1, 1]."""
    return Law(chaospy.Uniform(-1, 1) if distribution is None else distribution)


def expansion(
    mean: Any, modes: Sequence[Any], distribution: Any = None, *, name: str | None = None
) -> Expansion:
    """Return mean + Σ modes[k] ξ_k, with independent ξ_k and no scaling.

    Args:
        mean: A deterministic datum, scalar or vector.
        modes: Deterministic data of the same shape.
        distribution: That of every ξ_k, from chaospy or scipy.stats; by default Uniform(-1, 1).
        name: What results and plots call it.
    """
    if callable(modes) or isinstance(modes, dict | str) or not isinstance(modes, Iterable):
        raise TypeError(f"modes must be a list of data, not {type(modes).__name__}")
    modes = tuple(modes)
    if is_random(modes):
        raise TypeError("modes must be deterministic; multiply the expansion by a random datum")
    law = law_of(distribution)
    return Expansion(mean=mean, modes=modes, law=law, num_terms=len(modes), name=name)
