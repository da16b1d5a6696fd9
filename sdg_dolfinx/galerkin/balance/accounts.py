"""The columns of a solution's `outflow`, which holds all that needs the data beside u.

In this order they are: the flux out of each side of the first mesh that is kept, those of the
boundary first; the `ZONE_TERMS` of each cell tag; and if there is a velocity, ∫|b·n| u and then
∫|b·n| over those same sides. An older file has only the fluxes through the boundary.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...mesh.root import RootMesh
from ...mesh.tags import UNTAGGED

# Each is what leaves the domain by it. The last is -u ∇·b, if the convection is b·∇u.
ZONE_TERMS = ("sources", "sinks", "reaction", "divergence of the velocity")


@dataclass(frozen=True, eq=False)
class Accounts:
    """Those of a first mesh. Masks are over its sides: the facets as each cell sees them."""

    root: RootMesh

    @cached_property
    def kept(self) -> np.ndarray:
        """The sides of the boundary, of tagged facets, of conditions, and between cell tags."""
        root = self.root
        tags = root.cell_tags.values[:, None]
        is_tagged = root.facet_tags.values != UNTAGGED
        return self.open | is_tagged | (root.beyond(tags) != tags)

    @property
    def open(self) -> np.ndarray:
        """The sides by which something can leave the domain."""
        return self.root.exterior | self.root.exchanging

    @cached_property
    def columns(self) -> np.ndarray:
        """The column of the flux out of each side, or -1, (cells, dim + 1)."""
        exterior = self.root.exterior
        order = np.r_[np.flatnonzero(exterior), np.flatnonzero(self.kept & ~exterior)]
        columns = np.full(exterior.shape, -1)
        columns.flat[order] = np.arange(len(order))
        return columns

    @cached_property
    def zones(self) -> np.ndarray:
        """The cell tags, ascending."""
        return np.unique(self.root.cell_tags.values)

    @cached_property
    def fluxes(self) -> slice:
        """The columns of the fluxes."""
        return slice(0, np.count_nonzero(self.kept))

    @property
    def in_zones(self) -> slice:
        """Those of the terms of each zone in turn."""
        return _after(self.fluxes, len(ZONE_TERMS) * len(self.zones))

    @property
    def carried(self) -> slice:
        """Those of ∫|b·n| u."""
        return _after(self.in_zones, self.fluxes.stop)

    @property
    def flows(self) -> slice:
        """Those of ∫|b·n|."""
        return _after(self.carried, self.fluxes.stop)

    def through(self, where: Any, out_of: Any, prefix: str = "") -> np.ndarray:
        """Return the sides whose fluxes sum to `flux(where, out_of=out_of)`."""
        root = self.root
        named = self.kept
        if where is not None:
            named = root.named(where, f"{prefix}where", anywhere=out_of is not None)
        if out_of is None:
            if not (named & self.open).any():
                raise ValueError(
                    f"{prefix}where names inner facets with no condition, so a flux through them "
                    "needs a side: give the tags of the cells that it leaves as `out_of`"
                )
            return named & self.open
        inside = root.cell_tags.find(out_of, f"{prefix}out_of")[:, None]
        sides = named & inside & (self.open | (root.beyond(inside) == 0))
        if not sides.any():
            raise ValueError(
                f"{prefix}out_of: none of the facets of `where` bounds the cells of {out_of!r}; "
                "these must lie on one side of them only"
            )
        return sides

    def scales(self, deviations: np.ndarray) -> np.ndarray:
        """Return factors that bring each kind of column to the size 1, given their deviations.

        What has the unit of a flux is raised no more than that of the boundary: it may be noise.
        """
        boundary = slice(0, np.count_nonzero(self.root.exterior))
        inner = slice(boundary.stop, self.fluxes.stop)
        least = np.linalg.norm(deviations[boundary])
        scales = np.empty(len(deviations))
        for kind in (boundary, inner, self.in_zones, self.carried):
            scales[kind] = 1 / (max(np.linalg.norm(deviations[kind]), least) or 1)
        scales[self.flows] = 1 / (np.linalg.norm(deviations[self.flows]) or 1)
        return scales


def _after(columns: slice, count: int) -> slice:
    return slice(columns.stop, columns.stop + count)
