"""The problem at given values of its variables, as the arrays that the forms take."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..chaos.indices import first_order
from ..fields.inputs import Input, KarhunenLoeve
from ..parallel import total
from .data.scheme import own_scheme
from .symbols import FormData
from .system import SpatialSystem


@dataclass(frozen=True, eq=False)
class Draws:
    """Some points of the variables.

    Attributes:
        count: How many.
        values: (ξ - mean) / std for the leading terms of each input, (terms, count). The other
            terms are at their mean.
    """

    count: int
    values: Mapping[Input, np.ndarray]

    def __getitem__(self, chosen: slice | np.ndarray) -> "Draws":
        """Return some of the points."""
        count = len(np.arange(self.count)[chosen])
        return Draws(count, {source: xi[:, chosen] for source, xi in self.values.items()})


def realisations(space: SpatialSystem, draws: Draws) -> list[FormData | None]:
    """Return the data and the scheme at each point; None if its diffusion is not positive.

    Collective.
    """
    found = [dict(space.data.mean) for _ in range(draws.count)]
    if space.problem.nonaffine:
        drawn = {source: _without_trailing_zeros(values) for source, values in draws.values.items()}
        for data, own in zip(found, space.data.realised(draws.count, drawn), strict=True):
            data.update(own)
    for data, change in zip(found, fluctuations(space, draws), strict=True):
        data.update({name: data[name] + array for name, array in change.items()})
    faults = total(space.mesh.comm, [not _is_positive(space, data) for data in found])
    return [
        None
        if fault
        else space.scheme | data | own_scheme(space.data, space.scheme, data, space.penalty)
        for data, fault in zip(found, faults, strict=True)
    ]


def fluctuations(space: SpatialSystem, draws: Draws) -> list[FormData]:
    """Return what each point adds to the mean of the affine data (collective)."""
    problem = space.problem
    affine = {z for n, d in problem.data.items() if n not in problem.nonaffine for z in d.inputs}
    found: list[FormData] = [{} for _ in range(draws.count)]
    for source, values in draws.values.items():
        if not values.size or source not in affine:
            continue
        for data, change in zip(found, _of_input(space, source, values), strict=True):
            data.update({n: data[n] + part if n in data else part for n, part in change.items()})
    return found


def _without_trailing_zeros(values: np.ndarray) -> np.ndarray:
    """Return the terms up to the last that was drawn, as an exponential averages over the rest."""
    return values[: np.flatnonzero(values.any(axis=1)).max(initial=-1) + 1]


def _of_input(space: SpatialSystem, source: Input, values: np.ndarray) -> list[FormData]:
    """Return what one input adds to the affine data, for values (terms, samples)."""
    if isinstance(source, KarhunenLoeve):
        return space.data.summed(source, values)
    variables = space.problem.variables.of(source)[: len(values)]
    modes = list(space.modes(first_order(variables)).values())
    names = modes[0].keys() - space.scheme.keys() - space.problem.nonaffine.keys()
    if "velocity" in space.problem.nonaffine:
        names -= {"facet_velocity", "facet_velocity_jump"}
    sums = {name: np.tensordot(values.T, [mode[name] for mode in modes], 1) for name in names}
    return [{name: sums[name][k] for name in names} for k in range(values.shape[1])]


def _is_positive(space: SpatialSystem, data: FormData) -> bool:
    if data["diffusion"] is space.data.mean["diffusion"]:
        return True
    return bool((space.data.polynomials.least(data["diffusion"]) > 0).all())
