"""`Solution`: a result that can also be saved, written, drawn and printed."""

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from . import plots
from .flux.flow import modes_to_save
from .io import storage
from .io.files import PathLike
from .io.grids import dataset
from .io.paraview import write_fields
from .results import summary
from .results.arguments import checked_fields
from .results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


class Solution(Result):
    """What `solve`, `load` and `Solution.of` return. Its base class lists the attributes."""

    def write(self, path: PathLike, fields: Any = ()) -> None:
        """Write mean, variance and std for ParaView (collective).

        Args:
            path: It ends in `.pvd` or `.bp`.
            fields: Further scalar Functions on `mesh`, such as maps: a list, or a dict by name.
        """
        named = checked_fields(self.refined_mesh, fields, taken=("mean", "variance", "std"))
        write_fields(path, self.refined_mesh, self.degree, self.coefficients, named)

    def to_xarray(self, spacing: Any, fields: Any = ()) -> "Dataset":
        """Return `mean`, `std` and `fields` on a grid, NaN outside the mesh (collective).

        The dimensions are (y, x) or (z, y, x). Every rank gets the whole. It needs xarray.

        Args:
            spacing: The size of a pixel, or one for each of x, y and z. The pixels cover the mesh's
                box from its least corner, and hold the values at their centres.
            fields: As for `write`.
        """
        named = checked_fields(self.refined_mesh, fields, taken=("mean", "std", "x", "y", "z"))
        return dataset(self.refined_mesh, self.degree, self.coefficients, spacing, named)

    def save(self, path: PathLike, *, flux_field: bool | None = None) -> None:
        """Write one HDF5 file that `load` opens on any number of ranks (collective).

        An earlier file is replaced only once the new one is complete.

        Args:
            path: The file.
            flux_field: Whether to save that too, which makes the file several times as large. True
                computes it, which may take further solves. By default it is saved if it has been
                used; and if the problem has no velocity, as far as the solution holds it.
        """
        storage.write(path, self, flux=modes_to_save(self.flow, flux_field))

    def plot(self, *, plane: tuple[str, float] | None = None) -> "Figure":
        """Return a matplotlib figure of mean, std, mesh and convergence (collective).

        A 3D solution is cut by a `plane` such as ("z", 0.5), by default halfway up.
        """
        return plots.overview(self, plane=plane)

    def __repr__(self) -> str:
        """Summarise the solution."""
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def load(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Return the Solution in a file from `Solution.save`, or in a checkpoint (collective).

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is no such file, is damaged, or is of a newer format.
    """
    return Solution(**storage.read(path, comm))
