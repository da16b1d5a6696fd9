"""The moments and other fields as files for ParaView."""

from collections.abc import Iterator, Mapping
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
    path: PathLike,
    mesh: RefinedMesh,
    degree: int,
    frames: Mapping[float, tuple[np.ndarray, Fields]],
) -> None:
    """Write the moments of some modes, and some Functions, for each time (collective).

    All have the variance's degree.
    """
    comm = mesh.comm
    path = as_path(path, comm)
    if path.suffix not in (".pvd", ".bp"):
        raise ValueError(f"path must end in .pvd or .bp, not be {path.name!r}; `save` writes HDF5")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError("path: this DOLFINx was built without ADIOS2, so write a .pvd file")
    require_writable(path, comm, folder=path.suffix == ".bp")

    # VTK takes the nodes of a cell to be equally spaced, and all fields to share them.
    nodal = Nodal(mesh, 2 * degree, basix.LagrangeVariant.equispaced)
    (_, fields), *_ = frames.values()
    zero = np.zeros((mesh.num_owned, len(nodal.nodes)))
    functions = {name: nodal.function(name, zero) for name in ("mean", "variance", "std", *fields)}

    def times() -> Iterator[float]:
        """Yield each time, once the functions hold its values."""
        for time, (coefficients, fields) in frames.items():
            for name, values in moments(coefficients, simplex.basis(degree, nodal.nodes)).items():
                functions[name].x.array[:] = nodal.function(name, values).x.array
            for name, given in fields.items():
                functions[name].interpolate(given)
                functions[name].x.array[:] = in_range(given.name, functions[name].x.array)
                functions[name].x.scatter_forward()
            yield time

    with staging(path, comm) as stage, writing(path, comm):
        if path.suffix == ".bp":
            with dolfinx.io.VTXWriter(comm, stage / path.name, [*functions.values()]) as writer:
                for time in times():
                    writer.write(time)
        else:
            _write_pvd(stage / path.name, comm, [*functions.values()], times())


def _write_pvd(
    path: Path, comm: MPI.Comm, functions: list[dolfinx.fem.Function], times: Iterator[float]
) -> None:
    """Write a .pvd file and the pieces that it lists (collective)."""
    stem = path.stem.replace(".", DOT)
    written = path.with_stem(stem)
    with dolfinx.io.VTKFile(comm, written, "w") as file:
        for time in times:
            file.write_function(functions, time)
    del file  # It writes itself once more as it dies.
    for piece in path.parent.glob(f"*_p{comm.rank}_{'[0-9]' * 6}.vtu"):
        _require_whole(piece)
    if comm.rank == 0:
        written.replace(path)


def _require_whole(piece: Path) -> None:
    """Refuse a piece that lacks its end, as DOLFINx says nothing when the disk is full."""
    with piece.open("rb") as file:
        file.seek(max(0, piece.stat().st_size - 2 * len(END)))
        if END not in file.read():
            raise OSError(f"{piece.name} was cut short; is the disk full?")
