"""Projects the data of each mode onto polynomials on the cells and facets of a mesh."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from ..chaos.indices import Index
from ..fields.inputs import Input, KarhunenLoeve
from ..linalg.kernels.copies import map_rows
from ..mesh import simplex
from ..mesh.points import MeshPoints
from ..mesh.refined import RefinedMesh
from ..parallel import together
from ..problem.affine import Affine
from ..problem.checked import BOUNDARY_DATA, CheckedProblem, require_positive
from .symbols import FormData

Sampler = Callable[[Affine, MeshPoints], Iterable[np.ndarray]]

EXTRA_DEGREE = 6  # Of the quadrature for user data, which may be narrow or rough. KL modes are not.
BATCH_VALUES = 2**22  # KL modes share work when sampled together; this many values at a time.
UNDERSHOOT = 0.5  # The projected mean diffusion stays above this share of its least sample.


def _sample_mean(datum: Affine, points: MeshPoints) -> list[np.ndarray]:
    return [datum.mean(points)]


class ProjectedData:
    """The L² projections a_h, b_h, f_h, ... of the data. Making and using one is collective.

    Args:
        problem: The problem.
        mesh: The mesh.
        degree: The degree of the polynomials.

    Attributes:
        mean: The mean of the data, as the named arrays that assembly takes.
    """

    def __init__(self, problem: CheckedProblem, mesh: RefinedMesh, degree: int) -> None:
        self.problem = problem
        self.mesh = mesh
        self.degree = degree
        self.rule = 2 * degree + EXTRA_DEGREE
        self._points: dict[tuple[str, int], MeshPoints] = {}
        with together(mesh.comm):
            (self.mean,) = self._project(problem.data, _sample_mean, self.rule, count=1)

    def quadrature_points(self, where: str, rule: int) -> MeshPoints:
        """Return quadrature points in "cells", on "facets" or "boundary", or "beyond" facets."""
        if (where, rule) not in self._points:
            dim = self.mesh.dim if where == "cells" else self.mesh.dim - 1
            nodes, _ = simplex.quadrature(dim, rule)
            if where == "cells":
                points = self.mesh.cell_points(nodes)
            else:
                points = self.mesh.facet_points(nodes, beyond=where == "beyond")
            if where == "boundary":
                points = points[self.mesh.facets.boundary]
            self._points[where, rule] = points
        return self._points[where, rule]

    def modes(self, indices: Sequence[Index]) -> Iterator[tuple[Index, FormData]]:
        """Yield each of some ascending indices of degree 1 with its mode of the data."""
        located = [(*self.problem.variables.locate(*index), index) for index in indices]
        size = max(1, BATCH_VALUES * self.mesh.comm.size // (self.mesh.num_cells * self.rule))
        for source, group in groupby(located, key=lambda entry: entry[0]):
            _, terms, keys = zip(*group, strict=True)
            for start in range(0, len(terms), size):
                with together(self.mesh.comm):
                    modes = self._modes_of(source, terms[start : start + size])
                yield from zip(keys[start : start + size], modes, strict=True)

    def summed(self, source: KarhunenLoeve, values: np.ndarray) -> list[FormData]:
        """Return Σ_k mode_k values[k] of a field for each column of values (terms, samples).

        The terms are summed at the quadrature points, so there may be tens of thousands.
        """
        with together(self.mesh.comm):
            return self._of_input(
                source, lambda datum, points: datum.summed(source, values, points), values.shape[1]
            )

    def _modes_of(self, source: Input, terms: Sequence[int]) -> list[FormData]:
        return self._of_input(
            source, lambda datum, points: datum.modes(source, terms, points), len(terms)
        )

    def _of_input(self, source: Input, sample: Sampler, count: int) -> list[FormData]:
        """Project the `count` modes that `sample` gives of each datum that holds an input."""
        data = {name: datum for name, datum in self.problem.data.items() if source in datum.parts}
        smooth = isinstance(source, KarhunenLoeve) and not data.keys() & {"source", *BOUNDARY_DATA}
        return self._project(data, sample, 2 * self.degree if smooth else self.rule, count)

    def _project(
        self, data: dict[str, Affine], sample: Sampler, rule: int, count: int
    ) -> list[FormData]:
        """Project the `count` modes that `sample` gives of each datum."""
        columns = {}
        sides = self.mesh.facets.side
        for name, datum in data.items():
            if name in BOUNDARY_DATA:
                values = (v[0] for v in sample(datum, self.quadrature_points("boundary", rule)))
                boundary_sides = sides[self.mesh.facets.boundary]
                columns[name] = self._from_facets(values, count, boundary_sides, rule)
                continue
            in_cells = sample(datum, self.quadrature_points("cells", rule))
            columns[name] = self._from_cells(in_cells, count, datum, rule)
            if name == "velocity":
                normal = self.normal_velocities(partial(sample, datum), rule)
                columns["facet_velocity"] = self._from_facets(normal, count, sides, rule)
            else:
                columns[name] = columns[name][..., 0]
        if "diffusion" in columns:
            columns["diffusion"] *= self._limiter
        return [{name: modes[i] for name, modes in columns.items()} for i in range(count)]

    def normal_velocities(
        self, sample: Callable[[MeshPoints], Iterable[np.ndarray]], rule: int
    ) -> Iterator[np.ndarray]:
        """Yield b·n (facets, points) of sampled velocities, averaged over the two sides.

        It is projected apart from b, which keeps the scheme conservative if ∇·b = 0.
        """
        interior = self.mesh.facets.interior
        points = self.quadrature_points("facets", rule).shape[1]
        normals = self.mesh.normals.T[..., None].repeat(points, axis=2)  # Long loops are quicker.
        cellwise = any(field.cellwise for field in self.problem.data["velocity"].fields)
        beyond = iter(sample(self.quadrature_points("beyond", rule))) if cellwise else None
        for b in sample(self.quadrature_points("facets", rule)):
            bn = np.einsum("afp,afp->fp", b, normals)
            if beyond:
                bn[interior] += np.einsum("afp,afp->fp", next(beyond), normals[:, interior])
                bn[interior] /= 2
            yield bn

    def _from_cells(
        self, modes: Iterable[np.ndarray], count: int, datum: Affine, rule: int
    ) -> np.ndarray:
        """Project values (components, cells, points) to (count, cells, size, components)."""
        projector = simplex.projector(self.mesh.dim, self.degree, rule)
        result = np.empty((count, len(self.mesh.root_cells), projector.shape[1], datum.mean.size))
        for out, values in zip(result, modes, strict=True):
            for component, part in enumerate(values):
                out[..., component] = part @ projector
        return result

    def _from_facets(
        self, modes: Iterable[np.ndarray], count: int, sides: np.ndarray, rule: int
    ) -> np.ndarray:
        """Project values (facets, points) to (count, facets, size)."""
        projectors = np.ascontiguousarray(simplex.facet_projector(self.mesh.dim, self.degree, rule))
        result = np.empty((count, len(sides), projectors.shape[2]))
        for out, values in zip(result, modes, strict=True):
            map_rows(np.require(values, float, ("C", "W")), projectors, sides, out)
        return result

    @cached_property
    def sampled_diffusion(self) -> np.ndarray:
        """The mean diffusion itself at the quadrature points, (local cells, points)."""
        points = self.quadrature_points("cells", self.rule)
        values = self.problem.data["diffusion"].mean(points)[0]
        require_positive(values, points)
        return values

    def extremes(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value of polynomials (cells, size) on their cells."""
        points = simplex.lattice(self.mesh.dim, 2 * self.degree)
        values = coefficients @ simplex.basis(self.degree, points).T
        return values.min(axis=1), values.max(axis=1)

    @cached_property
    def _limiter(self) -> np.ndarray:
        """Factors (local cells, size) that flatten the diffusion where its projection undershoots.

        That happens where a jump cuts through a cell. All the modes are flattened alike.
        """
        samples = self.sampled_diffusion
        coefficients = samples @ simplex.projector(self.mesh.dim, self.degree, self.rule)
        least, _ = self.extremes(coefficients)
        undershoots = least < UNDERSHOOT * samples.min(axis=1)
        factors = np.ones(coefficients.shape)
        factors[undershoots, 1:] = 0
        return factors
