"""The choice of a rank for each cell."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

MIN_CELLS_PER_RANK = 4  # Graph partitioners can fail on less; such a mesh stays on one rank.
CELLS_PER_FACET = 2  # At most, as the mesh does not branch.


def partitioner(comm: MPI.Comm, num_cells_here: int) -> Any:
    """Return a partitioner that balances the cells and ghosts them by facet (collective)."""
    if comm.size == 1:
        return None
    ghosted = dolfinx.mesh.GhostMode.shared_facet
    if comm.allreduce(num_cells_here) >= MIN_CELLS_PER_RANK * comm.size:
        return dolfinx.mesh.create_cell_partitioner(ghosted, CELLS_PER_FACET)

    def to_first_rank(*_: Any) -> Any:
        ranks = np.zeros((num_cells_here, 1), dtype=np.int32)
        return dolfinx.graph.adjacencylist(ranks)._cpp_object

    return to_first_rank
