"""Projects the data of each mode onto polynomials on the cells and facets of a mesh."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from ...chaos.indices import Index
from ...fields.inputs import Input, KarhunenLoeve
from ...fields.variables import Variables
from ...linalg.kernels.projector import Projector
from ...mesh import simplex
from ...mesh.points import MeshPoints
from ...mesh.refined import RefinedMesh
from ...parallel import together, total
from ...policy.machine import HELD_VALUES, ROUND_OFF
from ...problem.adaptive_quadrature import Projection
from ...problem.affine import Affine, field_terms, realised
from ...problem.checked import CheckedProblem
from ...problem.features.jumps import NEAR
from ...problem.nonaffine.datum import Datum, NonAffine
from ...problem.roles import BOUNDARY_DATA, INNER_DATA
from ...problem.tensors import as_matrices, require_positive
from ..symbols import FormData
from .undershoots import CellPolynomials

Sample = Callable[[MeshPoints], Iterable[np.ndarray]]
Scalars = Callable[[Sequence[MeshPoints]], list[np.ndarray]]
Sampler = Callable[[Any, MeshPoints], Iterable[np.ndarray]]


def _sample_mean(datum: Datum, points: MeshPoints) -> list[np.ndarray]:
    return [datum.mean(points)]


def _sample_coefficients(
    variables: Variables, indices: Sequence[Index], datum: NonAffine, points: MeshPoints
) -> np.ndarray:
    return datum.coefficients(points, variables, indices)


def _home(name: str) -> str:
    return "boundary" if name in BOUNDARY_DATA else "facets" if name in INNER_DATA else "cells"


def _by_mode(columns: FormData, count: int) -> list[FormData]:
    return [{name: modes[i] for name, modes in columns.items()} for i in range(count)]


class ProjectedData:
    """The L² projections a_h, b_h, f_h, ... of the data. Making and using one is collective.

    Args:
        problem: The problem.
        mesh: The mesh.
        degree: The degree of the polynomials.

    Attributes:
        mean: The mean of the data, as the named arrays that assembly takes. A scalar is
            (cells, size), and a vector or a matrix (cells, size, components).
    """

    def __init__(self, problem: CheckedProblem, mesh: RefinedMesh, degree: int) -> None:
        self.problem = problem
        self.mesh = mesh
        self.degree = degree
        self.polynomials = CellPolynomials(mesh.dim, degree)
        # Of the quadrature for user data, which may be narrow or rough. KL modes are not.
        extra_degree = 6
        self.rule = 2 * degree + extra_degree
        self._points: dict[tuple[str, int], MeshPoints] = {}
        self._narrow: dict[str, Projection] = {}
        with together(mesh.comm):
            for name, surveys in problem.surveys.items():
                if rough := [each for each in surveys if len(each.spots)]:
                    points = self.quadrature_points(_home(name), self.rule)
                    self._narrow[name] = Projection(points, rough, degree)
            (self.mean,) = self._limited(self._project(problem.data, _sample_mean, self.rule, 1))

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

    def free_points(self) -> None:
        """Free the quadrature points, until they are next needed."""
        self._points.clear()

    def modes(self, indices: Sequence[Index]) -> dict[Index, FormData]:
        """Return the modes of the data for some ascending indices, the mean not among them."""
        modes: dict[Index, FormData] = {index: {} for index in indices}
        modes.update(self._affine_modes([index for index in indices if len(index) == 1]))
        for name in self.problem.nonaffine:
            for index, mode in self._coefficients(name, indices):
                modes[index] |= mode
        return modes

    def realised(self, count: int, values: Mapping[Input, np.ndarray]) -> list[FormData]:
        """Return the data that are not affine at some points, given as `NonAffine.values` takes."""
        data = dict(self.problem.nonaffine)
        diffusion = data.pop("diffusion", None)
        with together(self.mesh.comm):
            found = self._project(data, lambda d, at: d.values(at, count, values), self.rule, count)
            if diffusion:
                samples = diffusion.values(
                    self.quadrature_points("cells", self.rule), count, values
                )
                for arrays, sample in zip(found, samples, strict=True):
                    arrays["diffusion"] = self.polynomials.kept_positive(sample, self.rule)
        return found

    def _coefficients(
        self, name: str, indices: Sequence[Index]
    ) -> Iterator[tuple[Index, FormData]]:
        """Yield the chaos coefficients of one datum, but for those of higher order that vanish."""
        datum = self.problem.nonaffine[name]
        variables = self.problem.variables
        own = [i for i in indices if all(variables.locate(v)[0] in datum.inputs for v in i)]
        size = self._batch_size
        for start in range(0, len(own), size):
            batch = own[start : start + size]
            sample = partial(_sample_coefficients, variables, batch)
            with together(self.mesh.comm):
                modes = self._limited(self._project({name: datum}, sample, self.rule, len(batch)))
            squares = total(self.mesh.comm, [np.sum(m[name] ** 2) for m in (self.mean, *modes)])
            for index, mode, square in zip(batch, modes, squares[1:], strict=True):
                if len(index) == 1 or square > ROUND_OFF**2 * squares.max():
                    yield index, mode

    @property
    def _batch_size(self) -> int:
        return max(1, HELD_VALUES * self.mesh.comm.size // (self.mesh.num_cells * self.rule))

    def _affine_modes(self, indices: Sequence[Index]) -> Iterator[tuple[Index, FormData]]:
        """Yield each of some ascending indices of degree 1 with its mode of the affine data."""
        located = [(*self.problem.variables.locate(*index), index) for index in indices]
        size = self._batch_size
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
            return self._of_field(source, partial(realised, source, values), values.shape[1])

    def _modes_of(self, source: Input, terms: Sequence[int]) -> list[FormData]:
        if isinstance(source, KarhunenLoeve):
            return self._of_field(source, partial(field_terms, source, terms), len(terms))

        def sample(datum: Affine, points: MeshPoints) -> Iterator[np.ndarray]:
            return datum.modes(source, terms, points)

        return self._limited(self._project(self._affine_in(source), sample, self.rule, len(terms)))

    def _affine_in(self, source: Input) -> dict[str, Affine]:
        return {
            name: datum
            for name, datum in self.problem.data.items()
            if isinstance(datum, Affine) and source in datum.inputs
        }

    def _of_field(self, source: KarhunenLoeve, evaluate: Scalars, count: int) -> list[FormData]:
        """Project the factor of a field in each datum times `count` continuous scalar functions.

        They are evaluated in one go wherever the data live, as much of that work is shared.
        """
        data = self._affine_in(source)
        rule = (
            self.rule if data.keys() & {"source", *BOUNDARY_DATA, *INNER_DATA} else 2 * self.degree
        )
        homes = sorted({*map(_home, data), *(["facets"] if "velocity" in data else [])})
        usual = [self.quadrature_points(where, rule) for where in homes]
        known = dict(zip(usual, evaluate(usual), strict=True)) if usual else {}

        def scalars(points: MeshPoints) -> np.ndarray:
            return known[points] if points in known else evaluate([points])[0]

        def factor(datum: Affine, points: MeshPoints) -> list[np.ndarray]:
            return [datum.parts[source][0](points)]

        def products(datum: Affine, points: MeshPoints) -> Iterator[np.ndarray]:
            (values,) = factor(datum, points)
            return (values * scalar for scalar in scalars(points))

        columns: FormData = {}
        for name, datum in data.items():
            if name in self._narrow:  # It is sampled at further points.
                columns |= self.columns(name, partial(products, datum), rule, count)
                continue
            for key, where, (values,) in self._sampled(name, partial(factor, datum), rule):
                at_points = scalars(self.quadrature_points(where, rule))
                columns[key] = self._projector(where, rule).of_products(values, at_points)
        return self._limited(_by_mode(columns, count))

    def _limited(self, modes: list[FormData]) -> list[FormData]:
        for mode in modes:
            if "diffusion" in mode:
                mode["diffusion"] *= self._limiter
        return modes

    def _project(
        self, data: Mapping[str, Datum], sample: Sampler, rule: int, count: int
    ) -> list[FormData]:
        """Project the `count` modes that `sample` gives of each datum."""
        columns: FormData = {}
        for name, datum in data.items():
            columns |= self.columns(name, partial(sample, datum), rule, count)
        return _by_mode(columns, count)

    def columns(self, name: str, sample: Sample, rule: int, count: int) -> FormData:
        """Return the arrays of the forms that come of one datum, each stacked over the modes."""
        return {
            key: self._projector(where, rule).of_modes(modes, count)
            for key, where, modes in self._sampled(name, sample, rule)
        }

    def _sampled(
        self, name: str, sample: Sample, rule: int
    ) -> Iterator[tuple[str, str, Iterable[np.ndarray]]]:
        """Yield the name of each such array, where it lives, and its modes at the points there."""
        yield name, _home(name), self._samples(name, sample, rule)
        if name == "velocity":
            normal = self.normal_velocities(sample, rule)
            yield "facet_velocity", "facets", (bn[None] for bn in normal)
            if self.problem.conservative:
                jumps = self._normal_jumps(sample, rule)
                yield "facet_velocity_jump", "facets", (bn[None] for bn in jumps)

    def _projector(self, where: str, rule: int) -> Projector:
        mesh = self.mesh
        if where == "cells":
            maps = simplex.projector(mesh.dim, self.degree, rule)[None]
            return Projector(maps, np.zeros(len(mesh.root_cells), int))
        chosen = mesh.facets.boundary if where == "boundary" else slice(None)
        maps = simplex.facet_projector(mesh.dim, self.degree, rule)
        return Projector(maps, mesh.facets.side[chosen])

    def _samples(self, name: str, sample: Sample, rule: int) -> Iterator[np.ndarray]:
        """Yield modes at the quadrature points; where those cannot see them, their projections."""
        points = self.quadrature_points(_home(name), rule)
        if name in INNER_DATA:
            yield from self._between_sides(sample, rule)
            return
        narrow = self._narrow.get(name)
        if narrow is None or not len(narrow.chosen):
            yield from sample(points)
            return
        basis = simplex.basis(self.degree, points.points).T
        for plain, in_pieces in zip(sample(points), sample(narrow.points), strict=True):
            values = plain.copy()
            values[0, narrow.chosen] = narrow(in_pieces[0]) @ basis
            yield values

    def _between_sides(self, sample: Sample, rule: int) -> Iterator[np.ndarray]:
        """Yield modes on all facets, averaged over the two sides of the inner ones."""
        sides = (sample(self.quadrature_points(where, rule)) for where in ("facets", "beyond"))
        interior = self.mesh.facets.interior
        for here, beyond in zip(*sides, strict=True):
            values = np.zeros(here.shape)
            values[:, interior] = (here[:, interior] + beyond) / 2
            yield values

    def normal_velocities(self, sample: Sample, rule: int) -> Iterator[np.ndarray]:
        """Yield b·n (facets, points) of sampled velocities, averaged over the two sides.

        It is projected apart from b, which keeps the scheme conservative if ∇·b = 0.
        """
        interior = self.mesh.facets.interior
        for bn, beyond in self._normals_from_both_sides(sample, rule):
            if beyond is not None:
                bn[interior] = (bn[interior] + beyond) / 2
            yield bn

    def _normal_jumps(self, sample: Sample, rule: int) -> Iterator[np.ndarray]:
        """Yield [b·n] (facets, points) of sampled velocities; it is not used on the boundary."""
        for bn, beyond in self._normals_from_both_sides(sample, rule):
            bn[self.mesh.facets.interior] -= beyond
            yield bn

    def _normals_from_both_sides(
        self, sample: Sample, rule: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield b·n on all facets, and from beyond the interior ones unless that is the same."""
        facets = self.mesh.facets
        here = self.quadrature_points("facets", rule)
        normals = self.mesh.normals.T[..., None].repeat(here.shape[1], axis=2)  # For long loops.
        beyond = None
        if self.problem.conservative:  # A callable too may jump on a facet, and ∇·(bu) feels it.
            here = self._just_inside(here, facets.cell)
            there = self._just_inside(self.quadrature_points("beyond", rule), facets.other_cell)
            beyond = iter(sample(there))
        elif self.problem.data["velocity"].cellwise:
            beyond = iter(sample(self.quadrature_points("beyond", rule)))
        along = partial(np.einsum, "afp,afp->fp")
        for b in sample(here):
            other = along(next(beyond), normals[:, facets.interior]) if beyond else None
            yield along(b, normals), other

    def _just_inside(self, points: MeshPoints, cells: np.ndarray) -> MeshPoints:
        """Move the points of each facet a little into a cell."""
        middles = self.mesh.corners[cells].mean(axis=1, keepdims=True)
        return replace(points, corners=(1 - NEAR) * points.corners + NEAR * middles)

    @cached_property
    def sampled_diffusion(self) -> np.ndarray:
        """The mean diffusion itself at the quadrature points, (1 or dim², local cells, points)."""
        return self.problem.data["diffusion"].mean(self.quadrature_points("cells", self.rule))

    def across(self, diffusion: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return n·a·n as polynomials (facets, size), from one cell for each leading facet."""
        if not self.problem.has_tensor:
            return diffusion[cells]
        normals = self.mesh.normals[: len(cells)]
        return np.einsum("fa,fkab,fb->fk", normals, as_matrices(diffusion[cells]), normals)

    @cached_property
    def _limiter(self) -> np.ndarray:
        """What all the modes of the diffusion are multiplied by, so that its mean is positive."""
        require_positive(self.sampled_diffusion, self.quadrature_points("cells", self.rule))
        return self.polynomials.limiter(self.sampled_diffusion, self.rule)
