"""The choice of a rank for each cell."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np


def partitioner(comm: MPI.Comm, num_cells_here: int) -> Any:
    """Return a partitioner that balances the cells and ghosts them by facet (collective)."""
    if comm.size == 1:
        return None
    ghosted = dolfinx.mesh.GhostMode.shared_facet
    min_cells_per_rank = 4  # Graph partitioners can fail on less; such a mesh stays on one rank.
    if comm.allreduce(num_cells_here) >= min_cells_per_rank * comm.size:
        return dolfinx.mesh.create_cell_partitioner(ghosted, 2)

    def to_first_rank(*_: Any) -> Any:
        ranks = np.zeros((num_cells_here, 1), dtype=np.int32)
        return dolfinx.graph.adjacencylist(ranks)._cpp_object

    return to_first_rank
