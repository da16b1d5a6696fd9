"""The conservative flux of a Galerkin solution through the boundary, and the flux that it lacks.

Where a is huge, u is so nearly constant that a∇u is lost in the round-off of u. The flux is then
taken from the balance of the cells, which carries it over from where it is known.
"""

import warnings
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from ...linalg.kernels.mode_sums import dots
from ...linalg.sparse_entries import rows_of
from ...mesh import simplex
from ...parallel import total
from .. import forms
from ..approximation import Approximation
from ..assembly import Assembler
from ..loads import load_terms, without_loads
from ..matrix_free.products import on_cells
from ..symbols import FormData
from ..system import SpatialSystem

DRIFT = 1e-3  # Of the range of u: if the balance must move u by more, the solve has lost digits.


class OverFacets:
    """The values of a form on each boundary facet of a mesh."""

    def __init__(self, space: SpatialSystem, assembler: Assembler) -> None:
        mesh = space.mesh
        self._space = space
        self._assembler = assembler
        self._cell = mesh.facets.cell[mesh.facets.boundary]
        self._side = mesh.facets.side[mesh.facets.boundary]
        # Two piecewise constants meet in the form, and each is scaled as its basis is.
        scale = simplex.constant_value(mesh.dim) ** 2
        self._sides = {"facet_side": np.eye(mesh.dim + 1)[mesh.facets.side] / scale}

    def of(self, data: FormData, u: np.ndarray | None = None) -> np.ndarray:
        """Return it for some data and a function (owned cells, size), (boundary facets,)."""
        arrays = data | self._sides
        if u is not None:
            arrays["u"] = np.zeros((len(self._space.mesh.root_cells), u.shape[1]))
            arrays["u"][self._cell] = u[self._cell]
        return self._assembler.vector(arrays)[self._cell, self._side]

    def modes(self, u: Approximation) -> np.ndarray:
        """Return their chaos modes, (indices, boundary facets) (collective)."""
        result = np.zeros((len(u.indices), len(self._cell)))
        indices = u.indices.sparse
        for row, arrays in load_terms(self._space, indices):
            result[row] += self.of(arrays)
        G = self._space.couplings(indices)
        operators = [without_loads(mode) for mode in self._space.data_modes(G).values()]
        at_facets = u.coefficients[:, self._cell]
        for own, of_basis in zip(G.values(), self._of_basis(operators), strict=True):
            for row, columns, weights in rows_of(own):
                result[row] += dots(np.einsum("c,cfk->fk", weights, at_facets[columns]), of_basis)
        return result

    def _of_basis(self, operators: list[FormData]) -> np.ndarray:
        """Return it for each mode of the data and basis function, (modes, facets, size)."""
        space = self._space
        size = space.shape[1]
        cells, places = np.unique(self._cell, return_inverse=True)
        values = np.empty((len(operators), len(self._cell), size))
        for k, unit in enumerate(np.eye(size)):
            in_every_cell = np.tile(unit, (len(space.mesh.root_cells), 1))
            shared = space.scheme | self._sides | {"u": in_every_cell}
            by_side = on_cells(self._assembler, shared, operators, cells)
            values[..., k] = by_side[:, places, self._side]
        return values


class UnmetFlux(OverFacets):
    """∫(h - αu - a∇u·n) where there is no Dirichlet condition. Making one is collective."""

    def __init__(self, space: SpatialSystem) -> None:
        terms = frozenset({"diffusion", "robin"})  # Always both, so as to compile once.
        super().__init__(space, space.assembler(forms.unmet_flux, terms))


class Outflow(OverFacets):
    """∫(b u - a∇u)·n. Making one is collective."""

    def __init__(self, space: SpatialSystem) -> None:
        super().__init__(space, space.assembler(forms.outflow))

    def left_in_cells(self, data: FormData, u: np.ndarray | None = None) -> np.ndarray:
        """Return what `of` must make up for in the balance of each owned cell (collective).

        Without a function, it is that of the load. The round-off in the diffusive flux through a
        facet is the same from both sides, so that it cancels in the sum over any cells.
        """
        space = self._space
        mesh = space.mesh
        rest = {name: array for name, array in data.items() if name != "diffusion"}
        if u is None:
            tested = -space.assembler(forms.load).vector(rest)
        else:
            local = {"u": mesh.with_ghosts(u)}
            tested = space.assembler(forms.action).vector(rest | local)
        left = tested[:, 0] / simplex.constant_value(mesh.dim)
        np.subtract.at(left, self._cell, self.of(rest, u))
        if u is None:
            return left

        facets = mesh.facets
        assembler = space.assembler(forms.diffusive_flux, frozenset({"diffusion"}))
        by_side = mesh.with_ghosts(assembler.vector(data | self._sides | local))
        cell = facets.cell[facets.interior]
        flux = by_side[cell, facets.side[facets.interior]]
        shared = facets.other_cell >= mesh.num_owned  # Two ranks have computed these.
        flux[shared] = (flux - by_side[facets.other_cell, facets.other_side])[shared] / 2
        np.add.at(left, cell, flux)
        np.subtract.at(left, facets.other_cell[~shared], flux[~shared])
        return left

    def round_off(self, u: np.ndarray) -> np.ndarray:
        """Return what the round-off of u (owned cells, size) does to the flux, (facets,)."""
        space = self._space
        mesh = space.mesh
        facets = mesh.facets
        scale = simplex.constant_value(mesh.dim)
        a = scale * space.data.across(space.data.mean["diffusion"], facets.cell)[:, 0]
        penalty = space.scheme["facet_penalty"] * space.scheme["facet_weight"] * a
        conductance = penalty * mesh.areas[facets.cell, facets.side]
        matters = space.scheme["facet_is_dirichlet"].copy()
        matters[facets.interior] = 1
        return matters * np.finfo(float).eps * conductance * scale * np.abs(u[facets.cell, 0])

    def balanced(self, outflow: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return outflows (rows, boundary facets) that make up for `left` (rows, owned cells).

        The difference is led to the boundary by the mean problem. What that adds to the mean of u
        on each cell is returned too, (rows, owned cells). Collective.
        """
        space = self._space
        mean = without_loads(space.scheme | space.data.mean)
        outflow = outflow.copy()
        excess = left.copy()
        np.add.at(excess.T, self._cell, outflow.T)
        scale = simplex.constant_value(space.mesh.dim)
        shift = np.zeros(left.shape)
        changes = []
        rounds = 10  # Of that; each gains as many digits as the factors of K_0 have left.
        settled = 1e-6  # Of the first round's change: a round that changes less is the last.
        for _ in range(rounds):
            corrections = np.zeros((len(outflow), *space.shape))
            corrections[..., 0] = -scale * excess
            space.mean_solver.solve(corrections, corrections, np.arange(len(outflow)))
            added = np.array([self.of(mean, correction) for correction in corrections])
            outflow += added
            shift += scale * corrections[..., 0]
            changes.append(total(space.mesh.comm, np.abs(added).sum()))
            if changes[-1] <= settled * changes[0]:
                break
            excess += [self.left_in_cells(mean, correction) for correction in corrections]
            np.add.at(excess.T, self._cell, added.T)
        return outflow, shift

    def on_first_mesh(self, values: np.ndarray) -> np.ndarray:
        """Sum values (rows, boundary facets) over each boundary facet of the first mesh.

        The shape is (rows, facets in `root.exterior`), and every rank gets the whole. Collective.
        """
        mesh = self._space.mesh
        exterior = mesh.root.exterior
        numbers = np.cumsum(exterior).reshape(exterior.shape) - 1
        sums = np.zeros((np.count_nonzero(exterior), len(values)))
        root_facets = mesh.inherit(numbers, -1)[mesh.facets.boundary]
        np.add.at(sums, root_facets, values.T)
        return total(mesh.comm, sums.T)


def boundary_outflow(u: Approximation) -> np.ndarray:
    """Return the chaos modes of the outflow, (indices, boundary facets) (collective)."""
    space = u.space
    facets = space.mesh.facets
    outflow = Outflow(space)
    result = outflow.modes(u)
    noise = outflow.round_off(u.coefficients[0])
    noisy = 1e-5  # Of a flux: if its round-off is more, the cells are balanced again.
    lost = np.count_nonzero(noise[facets.boundary] > noisy * np.abs(result[0]))
    lost, all_noise, through = total(space.mesh.comm, [lost, noise.sum(), np.abs(result[0]).sum()])
    swamped = all_noise > noisy * through
    if not (lost or swamped):
        return result

    left = np.zeros((len(u.indices), space.mesh.num_owned))
    for row, data, w in _terms(u):
        left[row] += outflow.left_in_cells(data, w)
    result, shift = outflow.balanced(result, left)
    if swamped:
        _warn_of_drift(u, shift[0])
    return result


def _warn_of_drift(u: Approximation, shift: np.ndarray) -> None:
    """Warn if balancing the cells moved the mean (collective).

    That happens to a conductor that touches no Dirichlet facet: the round-off of its own rows of
    the matrix outweighs the little that ties it to its neighbours.
    """
    mesh = u.space.mesh
    values = u.coefficients[0, :, 0] * simplex.constant_value(mesh.dim)
    high = mesh.comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)
    low = mesh.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    drift = mesh.comm.allreduce(np.abs(shift).max(initial=0), op=MPI.MAX)
    flat = 1e-6  # Of the size of u: its range counts as at least this.
    if drift > DRIFT * max(high - low, flat * abs(high)):
        warnings.warn(
            "diffusion: its contrast is so high that the solution, and perhaps its flux, is partly "
            "lost in round-off; lower the diffusion of the parts that conduct best",
            UserWarning,
            stacklevel=1,
        )


def _terms(u: Approximation) -> Iterator[tuple[int, FormData, np.ndarray | None]]:
    """Yield each term of the system: its row, its data, and what they act on."""
    space = u.space
    indices = u.indices.sparse
    for row, arrays in load_terms(space, indices):
        yield row, arrays, None
    G = space.couplings(indices)
    for index, mode in space.modes(G).items():
        for row, columns, weights in rows_of(G[index]):
            yield row, without_loads(mode), np.tensordot(weights, u.coefficients[columns], 1)


def first_mesh_outflow(u: Approximation) -> np.ndarray:
    """Return those modes on the boundary facets of the first mesh (collective)."""
    return Outflow(u.space).on_first_mesh(boundary_outflow(u))
