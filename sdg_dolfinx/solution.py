"""`Solution` and `Series`: results that can also be saved, written, drawn and printed."""

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from . import plots
from .flux.flow import modes_to_save
from .io import storage
from .io.files import PathLike
from .io.grids import along_time, dataset
from .io.paraview import write_fields
from .results import summary
from .results.arguments import checked_fields
from .results.in_time.frames import Frames
from .results.in_time.series_result import SeriesResult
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
        write_fields(path, self.refined_mesh, self.degree, {0.0: (self.coefficients, named)})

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
        storage.write(path, [self], flux=modes_to_save(self.flux_source, flux_field))

    def plot(self, *, plane: tuple[str, float] | None = None) -> "Figure":
        """Return a matplotlib figure of mean, std, mesh and convergence (collective).

        A 3D solution is cut by a `plane` such as ("z", 0.5), by default halfway up.
        """
        return plots.overview(self, plane=plane)

    def __repr__(self) -> str:
        """Summarise the solution."""
        return summary.as_text("Solution", summary.rows(self, self.goals, self.error))

    def _repr_html_(self) -> str:
        return summary.as_html("Solution", summary.rows(self, self.goals, self.error))


class Series(SeriesResult[Solution]):
    """What `solve` returns for some `times`. Its base class lists the attributes."""

    def write(self, path: PathLike) -> None:
        """Write mean, variance and std at all times, to a `.pvd` or `.bp` path (collective)."""
        pairs = zip(self.times.tolist(), self, strict=True)
        mesh, degree = self[0].refined_mesh, self[0].degree
        write_fields(path, mesh, degree, {time: (u.coefficients, {}) for time, u in pairs})

    def to_xarray(self, spacing: Any) -> "Dataset":
        """Return `Solution.to_xarray` with a first dimension `time` (collective)."""
        return along_time([solution.to_xarray(spacing) for solution in self], self.times)

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file that `load` opens on any number of ranks (collective)."""
        storage.write(path, list(self), times=self.times)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of each goal against time, or else of ∫ u (collective)."""
        return plots.curves(self)


def of_frames(frames: Frames) -> Solution | Series:
    """Return the solution of a steady problem, or the series of one in time (collective)."""
    flow = Solution(**frames.flow) if frames.flow else None
    solutions = [Solution(**attributes, flow=flow) for attributes in frames.attributes]
    return solutions[0] if frames.times is None else Series(frames.times, solutions)


def load(path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """Return the `Solution` or the `Series` in a file from `save`, or in a checkpoint (collective).

    Raises:
        OSError: The file cannot be opened.
        ValueError: It is no such file, is damaged, or is of a newer format.
    """
    return of_frames(storage.read(path, comm))
