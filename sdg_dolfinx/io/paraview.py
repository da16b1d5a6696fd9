"""The moments as files for ParaView."""

from pathlib import Path

import basix
import dolfinx
import numpy as np

from ..mesh import simplex
from ..mesh.nodal import Nodal, moments
from ..mesh.refined import RefinedMesh
from .files import PathLike, as_path, require_writable, writing

END = b"</VTKFile>"
TAIL_BYTES = 2 * len(END)  # Searched for it, since white space may follow.


def write_fields(path: PathLike, mesh: RefinedMesh, degree: int, coefficients: np.ndarray) -> None:
    """Write mean, variance and std on Lagrange cells of the variance's degree (collective)."""
    comm = mesh.comm
    path = as_path(path, comm)
    if path.suffix not in (".pvd", ".bp"):
        raise ValueError(f"path must end in .pvd or .bp, not be {path.name!r}; `save` writes HDF5")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError("path: this DOLFINx was built without ADIOS2, so write a .pvd file")
    require_writable(path, comm, folder=path.suffix == ".bp")

    # VTK takes the nodes of a cell to be equally spaced, and all fields to share them.
    nodal = Nodal(mesh, 2 * degree, basix.LagrangeVariant.equispaced)
    values = moments(coefficients, simplex.basis(degree, nodal.nodes))
    functions = [nodal.function(name, at_nodes) for name, at_nodes in values.items()]
    if path.suffix == ".bp":
        with writing(path, comm), dolfinx.io.VTXWriter(comm, path, functions) as writer:
            writer.write(0.0)
    else:
        with writing(path, comm):
            with dolfinx.io.VTKFile(comm, path, "w") as file:
                file.write_function(functions)
            _require_whole(path.with_name(f"{path.stem}_p{comm.rank}_000000.vtu"))


def _require_whole(piece: Path) -> None:
    """Refuse a piece that lacks its end, as DOLFINx says nothing when the disk is full."""
    with piece.open("rb") as file:
        file.seek(max(0, piece.stat().st_size - TAIL_BYTES))
        if END not in file.read():
            raise OSError(f"{piece.name} was cut short; is the disk full?")
