"""The numbering of a problem's random variables."""

import warnings
from bisect import bisect_right
from collections.abc import Container, Iterable, Sequence
from itertools import accumulate

from scipy.sparse import csr_array

from ..chaos.coupling import couplings
from ..chaos.indices import Index, IndexSet
from ..chaos.laws import Law, ingredients
from ..chaos.transformed_laws import suited
from .inputs import Input


class Variables:
    """Numbers the terms of some inputs, input after input in the order in which they were made.

    An untruncated field keeps a number for every term that it can supply, so that no number
    changes when terms are activated.

    Args:
        inputs: The inputs.
        nonlinear: Those that the solution is a nonlinear function of. It is affine in the others,
            so their own polynomials are exact at degree 1 however heavy their tails are.

    Attributes:
        nonlinear: As the argument.
        laws: The law of each input's variables, with the polynomials that the solution takes.
    """

    def __init__(self, inputs: Iterable[Input], nonlinear: Container[Input] = ()) -> None:
        self.inputs = tuple(sorted(set(inputs), key=lambda source: source.serial))
        self.nonlinear = {source for source in self.inputs if source in nonlinear}
        self.laws = {z: suited(z.law) if z in nonlinear else z.law for z in self.inputs}
        self._starts = [0, *accumulate(source.num_terms for source in self.inputs)]
        self._couplings: dict[tuple[tuple[Index, ...], ...], dict[Index, csr_array]] = {}
        _warn_of_dependence(self.inputs)

    def __len__(self) -> int:
        """Return how many numbers there are."""
        return self._starts[-1]

    def of(self, source: Input) -> range:
        """Return the numbers of an input's terms."""
        position = self.inputs.index(source)
        return range(self._starts[position], self._starts[position + 1])

    def couplings(self, rows: Sequence[Index], columns: Sequence[Index]) -> dict[Index, csr_array]:
        """Return the G_i. The last few are kept, as every rank would make them again and again."""
        key = (tuple(rows), tuple(columns))
        found = self._couplings.pop(key, None) or couplings(self.law, rows, columns)
        # Those of a step: operator and load, of the index set and with its candidates.
        kept_couplings = 4
        self._couplings = dict([*self._couplings.items(), (key, found)][-kept_couplings:])
        return dict(found)

    def locate(self, variable: int) -> tuple[Input, int]:
        """Return the input that a variable belongs to, and which of its terms it is."""
        position = bisect_right(self._starts, variable) - 1
        return self.inputs[position], variable - self._starts[position]

    def law(self, variable: int) -> Law:
        """Return the law of a variable."""
        source, _ = self.locate(variable)
        return self.laws[source]

    def terms_reached(self, source: Input, indices: IndexSet) -> int:
        """Return how many terms of an input there are up to its last active one."""
        numbers = self.of(source)
        active = [v for v in indices.variables if v in numbers]
        return max(active) - numbers.start + 1 if active else 0


def _warn_of_dependence(inputs: Iterable[Input]) -> None:
    """Warn of parameters whose distributions chaospy holds to be functions of one variable."""
    users: dict[int, Input] = {}
    for source in inputs:
        if source.given is None:
            continue
        for part in ingredients(source.law.distribution):
            other = users.setdefault(id(part), source)
            if other.given is not source.given:
                warnings.warn(
                    f"the distributions {other.given} and {source.given} depend on one another, "
                    "but their parameters are independent. To keep the dependence, make one "
                    f"parameter of {part} and do the arithmetic on it; if they are meant to be "
                    "independent, make each from a new distribution",
                    stacklevel=1,
                )
