"""A datum before any solve: its mean, deviation and realisations, as Functions and pictures."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from .. import checks
from ..chaos.transformed_laws import at_scores, suited
from ..fields.algebra import Exp
from ..fields.graph import ordered
from ..mesh import simplex
from ..mesh.nodal import Nodal, filled
from ..mesh.points import MeshPoints, barycentric_gradients
from ..mesh.refined import RefinedMesh
from ..mesh.root import gather_root
from ..parallel import together
from ..policy.machine import NOISE
from ..problem.data import cell_reader
from ..problem.functions import Functions
from ..problem.nonaffine.arithmetic import as_formula
from ..problem.nonaffine.datum import NonAffine
from ..problem.nonaffine.nodes import LogAffineLeaf
from .canvas import subplots
from .sections import AXES, Plane, section

PICTURE_DEGREE = 4  # Shows more of a realisation than a coarse mesh's Functions can.


@dataclass(frozen=True, eq=False, repr=False)
class Preview:
    """What `preview` returns. Everything is collective; the fields are internal."""

    functions: Functions
    datum: NonAffine
    degree: int

    @cached_property
    def mean(self) -> dolfinx.fem.Function:
        """The expected value."""
        with together(self.functions.mesh.comm):
            values = self.datum.mean(self._nodes)
        return self._function("mean", values)

    @cached_property
    def std(self) -> dolfinx.fem.Function:
        """The standard deviation of each component."""
        with together(self.functions.mesh.comm):
            values = np.sqrt(self.datum.variance(self._nodes))
        return self._function("std", values)

    def sample(self, count: int, seed: int = 0) -> list[dolfinx.fem.Function]:
        """Return realisations, the same on any number of ranks.

        Data that share an input, and are sampled with one seed, need not share its values: put
        them into one tuple for that.
        """
        most_realisations = 10_000  # Each is a Function, and takes milliseconds to make.
        count = checks.integer("count", count, 0, most_realisations)
        with together(self.functions.mesh.comm):
            found = self._realisations(self._nodes, count, seed)
        return [self._function(f"realisation_{k}", values) for k, values in enumerate(found)]

    def plot(self, *, seed: int = 0, component: int = 0, plane: Plane = None, **style: Any) -> Any:
        """Return a new figure of the mean, the deviation and two realisations.

        A positive datum that holds an exponential, as a lognormal field does, gets logarithmic
        scales, but for its deviation.

        Args:
            seed: Chooses the realisations, as in `sample`.
            component: Of a vector, or of a matrix row after row.
            plane: In 3D, an axis and a position, such as ("z", 0.5); by default halfway up.
            **style: Passed to matplotlib's `tripcolor`: `cmap`, `norm="linear"`, ...
        """
        component = checks.integer("component", component, 0, self.datum.size - 1)
        mesh = RefinedMesh.first(self.functions.mesh.comm, self.functions.root)
        cut = section(mesh, plane)
        nodal = Nodal(mesh, PICTURE_DEGREE)
        shown = np.unique(cut.cells)
        nodes = MeshPoints(mesh.root, mesh.root_cells[shown], mesh.corners[shown], nodal.nodes)
        with together(mesh.comm):
            first, second = self._realisations(nodes, 2, seed)
            pictures = {
                "mean": self.datum.mean(nodes),
                "std": np.sqrt(self.datum.variance(nodes)),
                "a realisation": first,
                "another": second,
            }

        width, height = np.ptp(cut.root_points, axis=0)
        max_aspect = 8  # A domain that is longer than this is stretched to fill the axes.
        aspect = "equal" if 1 / max_aspect <= height / width <= max_aspect else "auto"
        panel_width = 3.8  # Inches that the domain takes, beside its labels and colour bar.
        label_room = 0.8  # Inches, above and below it.
        row_height = panel_width * np.clip(height / width, 1 / max_aspect, 1) + label_room
        page_width = 10  # Inches.
        figure, panels = subplots(2, 2, figsize=(page_width, 2 * row_height))
        xlabel, ylabel = (AXES[k] for k in cut.shown)
        for ax, (title, found) in zip(panels.flat, pictures.items(), strict=True):
            known = np.concatenate(mesh.comm.allgather(found[component].ravel()))
            varies = len(known) > 0 and np.ptp(known) > NOISE * np.abs(known).max()
            is_log = self._is_exponential and title != "std" and varies and known.min() > 0
            at_nodes = np.zeros((mesh.num_owned, len(nodal.nodes)))
            at_nodes[shown] = np.log(found[component]) if is_log else found[component]
            points, values = cut.triangles(nodal.function(title, at_nodes))
            values = np.exp(values) if is_log else values
            ax.set(title=title + cut.caption, xlabel=xlabel, ylabel=ylabel, aspect=aspect)
            ax.margins(0)
            if len(points):
                defaults: dict[str, Any] = {"shading": "gouraud", "rasterized": True}
                defaults["cmap"] = "magma" if title == "std" else None
                defaults["norm"] = "log" if is_log else None
                x, y = points.reshape(-1, 2).T
                triangles = np.arange(values.size).reshape(-1, 3)
                highest = known.max() if varies else known.min()
                in_range = values.ravel().clip(known.min(), highest)  # Polynomials overshoot.
                colours = ax.tripcolor(x, y, triangles, in_range, **defaults | style)
                figure.colorbar(colours, ax=ax)
        return figure

    @cached_property
    def _is_exponential(self) -> bool:
        return any(isinstance(node, Exp | LogAffineLeaf) for node in ordered(self.datum.formula))

    def _realisations(self, points: MeshPoints, count: int, seed: int) -> np.ndarray:
        seed = checks.integer("seed", seed, 0)
        draws = {}
        drawn_terms = 4096  # Of an untruncated field: on a square, waves down to a thirtieth of it.
        for position, z in enumerate(self.datum.inputs):
            terms = z.num_terms if z.truncated else min(z.num_terms, drawn_terms)
            scores = np.random.default_rng([seed, position]).normal(size=(count, terms))
            draws[z] = (at_scores(suited(z.law), scores.T) - z.law.mean) / z.law.std
        return self.datum.values(points, count, draws) if count else np.zeros(0)

    @cached_property
    def _zero(self) -> dolfinx.fem.Function:
        dim = self.functions.root.dim
        shape = {1: None, dim**2: (dim, dim)}.get(self.datum.size, (self.datum.size,))
        element = basix.ufl.element("DG", simplex.SIMPLEX[dim], self.degree, shape=shape)
        return dolfinx.fem.Function(dolfinx.fem.functionspace(self.functions.mesh, element))

    @cached_property
    def _nodes(self) -> MeshPoints:
        """The nodes in the owned cells of the user's mesh, whose vertices have their own order."""
        root = self.functions.root
        owned = self.functions.owned
        geometry = self.functions.mesh.geometry
        theirs = geometry.x[geometry.dofmaps[0][: len(owned)], : root.dim]
        ours = root.points[root.cells[owned]]
        corners = np.einsum("cva,cwa->cwv", barycentric_gradients(ours), theirs - ours[:, :1])
        corners[..., 0] += 1
        element = basix.ufl.element("DG", simplex.SIMPLEX[root.dim], self.degree)
        nodes = simplex.to_barycentric(element.basix_element.points)
        return MeshPoints(root, owned, corners.round(), nodes)

    def _function(self, name: str, values: np.ndarray) -> dolfinx.fem.Function:
        """Return the Function with `values` (components, owned cells, nodes)."""
        return filled(self._zero, name, np.moveaxis(values, 0, -1))


def preview(
    mesh: dolfinx.mesh.Mesh, datum: Any, *, cell_tags: Any = None, degree: int = 2
) -> Preview:
    """Return a datum's `mean`, `std` and `sample(count)` as Functions, and `plot()` (collective).

    Args:
        mesh: The mesh that the Functions are on. They are discontinuous, and exact at their nodes.
        datum: Any datum, random or not.
        cell_tags: The tags that dicts of data refer to.
        degree: That of the Functions.
    """
    degree = checks.integer("degree", degree, 0, PICTURE_DEGREE)
    functions = Functions(mesh, *gather_root(mesh, cell_tags))
    reader = replace(cell_reader("datum", functions), tensors=True)
    return Preview(functions, as_formula(reader.name, reader.read(datum)), degree)
