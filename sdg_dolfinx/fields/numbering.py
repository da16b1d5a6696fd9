"""The compact numbering of the variables that a solution shows."""

from collections.abc import Container, Sequence

from ..chaos.indices import IndexSet
from ..chaos.random_input import RandomInput
from .inputs import Input
from .variables import Variables


def compact(variables: Variables, indices: IndexSet) -> tuple[tuple[RandomInput, ...], IndexSet]:
    """Return the inputs and indices without the numbers that untruncated fields keep in reserve."""
    inputs: dict[str, RandomInput] = {}
    numbers: dict[int, int] = {}
    for source in variables.inputs:
        terms = source.num_terms if source.truncated else variables.terms_reached(source, indices)
        shown = range(len(numbers), len(numbers) + terms)
        numbers.update(zip(variables.of(source), shown, strict=False))
        name = _unused(input_name(variables, source), inputs)
        inputs[name] = RandomInput(name, shown, variables.laws[source])
    return tuple(inputs.values()), _renumbered(indices, numbers, len(numbers))


def input_name(variables: Variables, source: Input) -> str:
    """Return what an input is called."""
    return source.name or f"input {variables.inputs.index(source)}"


def spread(variables: Variables, inputs: Sequence[RandomInput], indices: IndexSet) -> IndexSet:
    """Return compact indices in the solver's numbering: the inverse of `compact`."""
    numbers: dict[int, int] = {}
    for shown, source in zip(inputs, variables.inputs, strict=True):
        numbers.update(zip(shown.variables, variables.of(source), strict=False))
    return _renumbered(indices, numbers, 0)


def _renumbered(indices: IndexSet, numbers: dict[int, int], width: int) -> IndexSet:
    sparse = [tuple(numbers[v] for v in index) for index in indices.sparse]
    return IndexSet.from_sparse(sparse, width)


def _unused(name: str, taken: Container[str]) -> str:
    """Return `name`, or else the first of "name (2)", "name (3)", ... that is not taken."""
    candidate = name
    copies = 1
    while candidate in taken:
        copies += 1
        candidate = f"{name} ({copies})"
    return candidate
