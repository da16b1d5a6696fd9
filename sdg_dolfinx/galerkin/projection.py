"""Projects the data of each mode onto polynomials on the cells and facets of a mesh."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby

import numpy as np

from ..geometry import reference
from ..geometry.grid import Grid
from ..geometry.sites import Sites
from ..parallel import together
from ..problem.affine import Affine
from ..problem.model import BOUNDARY_DATA, Model, require_positive
from ..random.fields import Input, KarhunenLoeve

Mode = dict[str, np.ndarray]
Sampler = Callable[[Affine, Sites], Iterable[np.ndarray]]

EXTRA_DEGREE = 6  # Of the quadrature for user data, which may be narrow or rough. KL modes are not.
BATCH_VALUES = 2**22  # KL modes share work when sampled together; this many values at a time.
UNDERSHOOT = 0.5  # The projected mean diffusion stays above this share of its least sample.


class Projection:
    """The L² projections a_h, b_h, f_h, ... of the data. Making and using one is collective.

    Args:
        model: The problem.
        grid: The mesh.
        degree: The degree of the polynomials.

    Attributes:
        mean: The mean of the data, as the named arrays that assembly takes.
    """

    def __init__(self, model: Model, grid: Grid, degree: int) -> None:
        self.model, self.grid, self.degree = model, grid, degree
        self.rule = 2 * degree + EXTRA_DEGREE
        self._sites: dict[tuple[str, int], Sites] = {}
        with together(grid.comm):
            (self.mean,) = self._project(model.data, lambda d, sites: [d.mean(sites)], self.rule)

    def sites(self, where: str, rule: int) -> Sites:
        """Return quadrature points in "cells", on "facets" or "boundary", or "beyond" facets."""
        if (where, rule) not in self._sites:
            points, _ = reference.quadrature(self.grid.dim - (where != "cells"), rule)
            if where == "cells":
                sites = self.grid.cell_sites(points)
            else:
                sites = self.grid.facet_sites(points, beyond=where == "beyond")
            self._sites[where, rule] = (
                sites[self.grid.facets.boundary] if where == "boundary" else sites
            )
        return self._sites[where, rule]

    def modes(self, variables: Sequence[int]) -> Iterator[tuple[int, Mode]]:
        """Yield each of some ascending variables with its mode of the data that depend on it."""
        located = [(*self.model.variables.locate(v), v) for v in variables]
        size = max(1, BATCH_VALUES * self.grid.comm.size // (self.grid.num_cells * self.rule))
        for source, group in groupby(located, key=lambda entry: entry[0]):
            _, terms, numbers = zip(*group, strict=True)
            for start in range(0, len(terms), size):
                with together(self.grid.comm):
                    modes = self._modes_of(source, terms[start : start + size])
                yield from zip(numbers[start : start + size], modes, strict=True)

    def _modes_of(self, source: Input, terms: Sequence[int]) -> list[Mode]:
        data = {name: datum for name, datum in self.model.data.items() if source in datum.parts}
        smooth = isinstance(source, KarhunenLoeve) and not data.keys() & {"source", *BOUNDARY_DATA}
        rule = 2 * self.degree if smooth else self.rule
        return self._project(data, lambda datum, sites: datum.modes(source, terms, sites), rule)

    def _project(self, data: dict[str, Affine], sample: Sampler, rule: int) -> list[Mode]:
        columns: dict[str, list[np.ndarray]] = {}
        sides = self.grid.facets.side
        for name, datum in data.items():
            if name in BOUNDARY_DATA:
                sampled = sample(datum, self.sites("boundary", rule))
                on_boundary = sides[self.grid.facets.boundary]
                columns[name] = [self._from_facets(v[0], on_boundary, rule) for v in sampled]
                continue
            projector = reference.projector(self.grid.dim, self.degree, rule)
            projected = (v @ projector for v in sample(datum, self.sites("cells", rule)))
            if name == "velocity":
                columns[name] = [np.ascontiguousarray(b.transpose(1, 2, 0)) for b in projected]
                normal = self.normal_velocities(lambda sites, b=datum: sample(b, sites), rule)  # type: ignore[misc]
                columns["facet_velocity"] = [self._from_facets(bn, sides, rule) for bn in normal]
            else:
                limiter = self._limiter if name == "diffusion" else 1.0
                columns[name] = [limiter * coefficients[0] for coefficients in projected]
        return [
            dict(zip(columns, mode, strict=True)) for mode in zip(*columns.values(), strict=True)
        ]

    def normal_velocities(
        self, sample: Callable[[Sites], Iterable[np.ndarray]], rule: int
    ) -> Iterator[np.ndarray]:
        """Yield b·n (facets, points) of sampled velocities, averaged over the two sides.

        It is projected apart from b, which keeps the scheme conservative if ∇·b = 0.
        """
        normals, interior = self.grid.normals, self.grid.facets.interior
        cellwise = any(field.cellwise for field in self.model.data["velocity"].fields)
        beyond = iter(sample(self.sites("beyond", rule))) if cellwise else None
        for b in sample(self.sites("facets", rule)):
            bn = np.einsum("afp,fa->fp", b, normals)
            if beyond:
                bn[interior] += np.einsum("afp,fa->fp", next(beyond), normals[interior])
                bn[interior] /= 2
            yield bn

    def _from_facets(self, values: np.ndarray, sides: np.ndarray, rule: int) -> np.ndarray:
        projectors = reference.facet_projector(self.grid.dim, self.degree, rule)
        return (values @ projectors)[sides, np.arange(len(sides))]

    @cached_property
    def sampled_diffusion(self) -> np.ndarray:
        """The mean diffusion itself at the quadrature points, (local cells, points)."""
        sites = self.sites("cells", self.rule)
        values = self.model.data["diffusion"].mean(sites)[0]
        require_positive(values, sites)
        return values

    def extremes(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest value of polynomials (cells, size) on their cells."""
        points = reference.lattice(self.grid.dim, 2 * self.degree)
        values = coefficients @ reference.basis(self.degree, points).T
        return values.min(axis=1), values.max(axis=1)

    @cached_property
    def _limiter(self) -> np.ndarray:
        """Factors (local cells, size) that flatten the diffusion where its projection undershoots.

        That happens where a jump cuts through a cell. All the modes are flattened alike.
        """
        samples = self.sampled_diffusion
        coefficients = samples @ reference.projector(self.grid.dim, self.degree, self.rule)
        undershoots = self.extremes(coefficients)[0] < UNDERSHOOT * samples.min(axis=1)
        factors = np.ones(coefficients.shape)
        factors[undershoots, 1:] = 0
        return factors
