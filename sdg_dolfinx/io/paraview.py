"""The moments and other fields as files for ParaView."""

from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from ..mesh import simplex
from ..mesh.nodal import Nodal, moments
from ..mesh.refined import RefinedMesh
from ..results.arguments import Fields
from ..results.maps import in_range
from .files import PathLike, as_path, require_writable, staging, writing

END = b"</VTKFile>"
DOT = "-dot-"  # For a dot in the names of the pieces, which DOLFINx would cut off there.


def write_fields(
    path: PathLike, mesh: RefinedMesh, degree: int, coefficients: np.ndarray, fields: Fields
) -> None:
    """Write the moments and some Functions, all at the variance's degree (collective)."""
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
    for name, given in fields.items():
        function = functions[0].copy()
        function.name = name
        function.interpolate(given)
        function.x.array[:] = in_range(given.name, function.x.array)
        function.x.scatter_forward()
        functions.append(function)
    with staging(path, comm) as stage, writing(path, comm):
        if path.suffix == ".bp":
            with dolfinx.io.VTXWriter(comm, stage / path.name, functions) as writer:
                writer.write(0.0)
        else:
            _write_pvd(stage / path.name, comm, functions)


def _write_pvd(path: Path, comm: MPI.Comm, functions: list[dolfinx.fem.Function]) -> None:
    """Write a .pvd file and the pieces that it lists (collective)."""
    stem = path.stem.replace(".", DOT)
    written = path.with_stem(stem)
    with dolfinx.io.VTKFile(comm, written, "w") as file:
        file.write_function(functions)
    del file  # It writes itself once more as it dies.
    _require_whole(path.with_name(f"{stem}_p{comm.rank}_000000.vtu"))
    if comm.rank == 0:
        written.replace(path)


def _require_whole(piece: Path) -> None:
    """Refuse a piece that lacks its end, as DOLFINx says nothing when the disk is full."""
    with piece.open("rb") as file:
        file.seek(max(0, piece.stat().st_size - 2 * len(END)))
        if END not in file.read():
            raise OSError(f"{piece.name} was cut short; is the disk full?")
