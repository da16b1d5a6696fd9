"""A random input as a solution knows it: a name, a law and some variables."""

from dataclasses import dataclass, field
from typing import Any

from .laws import Law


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
