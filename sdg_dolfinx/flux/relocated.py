"""The flux of a solved flow as a datum of a problem on the flow's first mesh."""

from dataclasses import dataclass, field, fields

from mpi4py import MPI

import numpy as np

from ..mesh.points import MeshPoints, barycentric_gradients
from ..mesh.refined import RefinedMesh
from ..mesh.root import RootMesh
from ..mesh.transfer import cells_under
from ..policy.machine import TIE
from ..problem.fluxes.whole_flux import WholeFlux


@dataclass(frozen=True, eq=False)
class RelocatedFlux(WholeFlux):
    """A `WholeFlux` whose `root` is that first mesh. It finds points on its own, finer mesh.

    Attributes:
        whole: The flux on the finer mesh.
        search: That mesh, for this rank alone.
    """

    whole: WholeFlux
    search: RefinedMesh
    _last: dict[tuple[bytes, ...], MeshPoints] = field(default_factory=dict)

    @classmethod
    def of(cls, whole: WholeFlux, first: RootMesh) -> "RelocatedFlux":
        """Return a flux for problems on a first mesh."""
        given = {each.name: getattr(whole, each.name) for each in fields(whole)}
        given["root"] = first
        search = RefinedMesh.first(MPI.COMM_SELF, whole.root)
        return cls(**given, whole=whole, search=search)

    def at(self, points: MeshPoints, fields: np.ndarray) -> np.ndarray:
        """As for any flux."""
        return self.whole.at(self._located(points), fields)

    def combined(self, points: MeshPoints, weights: np.ndarray) -> np.ndarray:
        """As for any flux."""
        return self.whole.combined(self._located(points), weights)

    def _located(self, points: MeshPoints, most_kept: int = 256) -> MeshPoints:
        """Return the same points on the finer mesh: by simplex, or else each as one of its own."""
        key = tuple(x.tobytes() for x in (points.root_cells, points.corners, points.points))
        if key not in self._last:
            if len(self._last) >= most_kept:
                self._last.clear()
            found = self._simplices(points)
            if found.corners.min(initial=0) < -TIE:
                corners = (points.points @ points.corners).reshape(-1, 1, self.root.dim + 1)
                cells = points.root_cells.repeat(points.shape[1])
                found = self._simplices(MeshPoints(points.root, cells, corners, np.ones((1, 1))))
            self._last[key] = found
        return self._last[key]

    def _simplices(self, points: MeshPoints) -> MeshPoints:
        root = self.whole.root
        ends = MeshPoints(
            points.root, points.root_cells, points.corners, np.eye(points.corners.shape[1])
        )
        cells = self.search.root_cells[cells_under(self.search, ends)]
        vertices = root.points[root.cells[cells]]
        corners = (ends.coordinates - vertices[:, :1]) @ barycentric_gradients(vertices).mT
        corners[..., 0] += 1
        return MeshPoints(root, cells, corners, points.points)
