"""Cheap samples, many side by side: continuous elements with SUPG, and conditions by a penalty.

They serve only as the coarsest levels. Whatever they get wrong, the correction by the SIPG-upwind
scheme takes out again; it would cost time, and not accuracy.
"""

from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ...galerkin.balance.accounts import ZONE_TERMS
from ...galerkin.balance.ledger import DIVERGENCE, REACTION, SINKS, SOURCES
from ...linalg.shared_pattern import Solve
from ...mesh import simplex
from ...problem.checked import CheckedProblem
from ...ratios import ratios
from .batches import Batch
from .lagrange import Elements, summing
from .realiser import Fluxes
from .stage import Stage

PENALTY = 1000  # Times a / h: moves a Dirichlet boundary by a thousandth of a cell.


class Continuous:
    """A `Scheme` of degree 1 or 2.

    Attributes:
        is_dirichlet: Of the sides of the `elements`, (sides, 1); so are the other two masks.
        is_exterior: Those on the boundary.
        is_exchanging: Inner ones with a Robin or Neumann condition.
        plain_sides: The numbers of the other inner ones.
        columns_beyond: The column of the other side of each of those.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.elements = elements = Elements(stage.mesh, stage.degree)
        self.work = 20 + (elements.dofs.size + 2 * len(elements.dofs)) / 5 + elements.pattern.work
        root = stage.mesh.root
        self.is_dirichlet, self.is_exterior, self.is_exchanging = (
            elements.side_points.look_up(mask)[:, None]
            for mask in (stage.problem.is_dirichlet, root.exterior, root.exchanging)
        )
        self.accounts = stage.ledgers[stage.problem].accounts
        self.width = stage.ledgers[stage.problem].width
        zones = self.accounts.zones.searchsorted(root.cell_tags.values[stage.mesh.root_cells])
        self.zones = self.accounts.in_zones.start + len(ZONE_TERMS) * zones
        is_plain = ~(self.is_exterior | self.is_exchanging)[:, 0]
        beyond = stage.mesh.by_side(root.beyond(self.accounts.columns), -1)
        is_kept = stage.mesh.by_side(self.accounts.columns, -1) >= 0
        self.plain_sides = np.flatnonzero(is_plain)
        self.columns_beyond = beyond[is_kept][is_plain]

    def systems(self, batch: Batch, fluxes: Fluxes) -> Iterator["ContinuousSystems"]:
        """Yield them all at once."""
        yield ContinuousSystems(self, batch, fluxes)


class ContinuousSystems:
    """The `Systems` of a batch. Data are (samples, components, cells or sides, points).

    On the sides, the outward flux is b·n u + α u − h, for Dirichlet conditions too.
    """

    comm = MPI.COMM_SELF

    def __init__(self, scheme: Continuous, batch: Batch, fluxes: Fluxes) -> None:
        self._scheme = scheme
        self._stage = stage = scheme.stage
        self._elements = elements = scheme.elements
        self._batch = batch
        self._fluxes = fluxes
        self._dim = dim = stage.mesh.dim
        problem = stage.problem
        a = self._in_cells(problem, "diffusion")
        diagonal = a[:, :: dim + 1]
        self.valid = diagonal.min(axis=(1, 2, 3)) > 0
        self._a = a if self.valid.all() else np.abs(a)
        self._b = self._in_cells(problem, "velocity") if "velocity" in problem.data else None
        self._c = self._in_cells(problem, "reaction") if "reaction" in problem.data else None

        normals = elements.side_normals
        self._bn = np.einsum("nasp,sa->nsp", self._on_sides(problem, "velocity", dim), normals)
        across = np.abs(diagonal[:, :, elements.side_cells]).sum(axis=1).mean(axis=2)
        stiff = PENALTY * (across / elements.side_heights)[..., None] + (-self._bn).clip(0)
        self._penalty = scheme.is_dirichlet * stiff
        self._alpha = self._penalty + self._condition(problem, "robin")
        self._upwind = self._streamlines(diagonal.sum(axis=1))
        self._K = self._stiffness()
        self._solvers: dict[float, Solve] = {}

    def stiffness(self, v: np.ndarray) -> np.ndarray:
        """Return K v."""
        return self._elements.pattern.times(self._K, v)

    def mass(self, v: np.ndarray) -> np.ndarray:
        """Return M v."""
        return self._elements.pattern.times(self._M, v)

    def solve(self, load: np.ndarray, shift: float) -> np.ndarray:
        """Return (K + shift M)⁻¹ load."""
        if shift not in self._solvers:
            matrices = self._K + shift * self._M if shift else self._K
            self._solvers[shift] = self._elements.pattern.factorised(matrices)
        return self._solvers[shift](load)

    def load(self, problem: CheckedProblem) -> np.ndarray:
        """Return the load of one of the stage's problems."""
        elements = self._elements
        local = np.zeros((len(self.valid), *elements.dofs.shape))
        if "source" in problem.data:
            basis = simplex.basis(self._stage.degree, elements.points.points)
            f = self._source(problem) @ basis.T * elements.weights
            local += f @ elements.values
            if self._upwind is not None:
                cells = np.flatnonzero(f.any(axis=(0, 2)))
                carried = f[:, None, cells] * self._upwind[:, :, cells]
                local[:, cells] += np.einsum("nacp,capl->ncl", carried, elements.gradients[cells])
        h = self._supply(problem) * elements.side_weights
        on_sides = np.einsum("nsp,spl->snl", h, elements.side_values)
        np.add.at(local.swapaxes(0, 1), elements.side_cells, on_sides)
        return elements.vectors(local)

    def initial(self) -> np.ndarray:
        """Return u(0)."""
        assert self._stage.state
        return self._elements.averaged(self._source(self._stage.state)) * self.ones()

    def ones(self) -> np.ndarray:
        """Return the function 1."""
        return np.ones((len(self.valid), self._elements.size))

    def coefficients(self, functions: np.ndarray) -> np.ndarray:
        """Return functions in the orthonormal basis."""
        return _along_last(functions[..., self._elements.dofs], self._elements.to_orthonormal)

    def outflow(self, functions: np.ndarray, problem: CheckedProblem | None) -> np.ndarray:
        """Return the columns of `Accounts`."""
        scheme, elements = self._scheme, self._elements
        accounts = scheme.accounts
        rows = np.zeros((scheme.width, *functions.shape[:2]))

        def add(columns: np.ndarray, values: np.ndarray) -> None:
            if not len(columns):
                return
            sums = summing(columns, scheme.width) @ values.reshape(-1, len(columns)).T
            rows[:] += sums.reshape(scheme.width, *values.shape[:2])

        def in_zones(term: int, weights: np.ndarray) -> None:
            for start in np.unique(scheme.zones):
                tested = elements.vectors(weights * (scheme.zones == start)[:, None])
                rows[start + term] += (functions @ tested[..., None])[..., 0]

        def on_sides(start: int, values: np.ndarray) -> None:
            add(start + elements.side_columns, (values * elements.side_weights).sum(axis=-1))

        local = functions[..., elements.dofs[elements.side_cells]]
        u = np.einsum("nrsl,spl->nrsp", local, elements.side_values)
        h = self._supply(problem)[:, None] if problem else 0
        on_sides(0, (self._bn + self._alpha)[:, None] * u - h + self._inner_diffusion(local))
        if self._c is not None:
            in_zones(REACTION, _along_last(self._c[:, 0] * elements.weights, elements.values))
        if problem and "source" in problem.data:
            scale = simplex.constant_value(self._dim) * self._stage.mesh.volumes
            is_sink = self._stage.spaces[problem].data.mean["source"][:, 0] < 0
            terms = scheme.zones + np.where(is_sink, SINKS, SOURCES)
            add(terms, -scale * self._source(problem)[:, None, :, 0])
        if self._b is None:
            return np.moveaxis(rows, 0, -1)
        on_sides(accounts.carried.start, np.abs(self._bn)[:, None] * u)
        if problem:
            on_sides(accounts.flows.start, np.abs(self._bn)[:, None])
        if not self._stage.problem.conservative:  # -∫ u ∇·b = ∫ b·∇u − ∮ u b·n.
            in_zones(DIVERGENCE, _by_cell(self._b * elements.weights, elements.gradients))
            out = (self._bn[:, None] * u * elements.side_weights).sum(axis=-1)
            add(scheme.zones[elements.side_cells] + DIVERGENCE, -out)
            # A jump of b·n, as at a river of the flow, is divergence too. Each side takes half.
            halves = out[..., scheme.plain_sides] / 2
            zones = np.empty(accounts.fluxes.stop, dtype=int)
            zones[elements.side_columns] = scheme.zones[elements.side_cells]
            for columns in (elements.side_columns[scheme.plain_sides], scheme.columns_beyond):
                add(columns, -halves)
                add(zones[columns] + DIVERGENCE, halves)
        return np.moveaxis(rows, 0, -1)

    def flux(self, u: np.ndarray) -> np.ndarray:
        """Return the projection of b u − a∇u."""
        elements = self._elements
        cells, dim, points, size = elements.gradients.shape
        local = u.T[elements.dofs]
        slopes = elements.gradients.reshape(cells, -1, size) @ local
        slopes = slopes.reshape(cells, dim, points, -1).transpose(3, 1, 0, 2)
        flux = -self._conducted(self._a, slopes)
        if self._b is not None:
            flux += self._b * (elements.values @ local).transpose(2, 0, 1)[:, None]
        return np.moveaxis(_along_last(flux, elements.projector), 1, -1)

    def _stiffness(self) -> np.ndarray:
        a, b, c, upwind = self._a, self._b, self._c, self._upwind
        terms = {}
        if b is not None and self._stage.problem.conservative:
            terms["u b·∇v"] = -b
        elif b is not None:
            terms["b·∇u v"] = b
        if c is not None:
            terms["c u v"] = c
        if upwind is not None and b is not None:
            tensor = a if a.shape[1] > 1 else a * np.eye(self._dim).reshape(-1, 1, 1)
            a = tensor + (upwind[:, :, None] * b[:, None]).reshape(tensor.shape)
            if c is not None:
                terms["u b·∇v"] = terms.get("u b·∇v", 0) + c * upwind
        terms["A∇u·∇v" if a.shape[1] > 1 else "a∇u·∇v"] = a
        leaves = self._stage.problem.conservative * self._scheme.is_exterior
        return self._elements.matrices(terms, self._alpha + leaves * self._bn)

    @cached_property
    def _M(self) -> np.ndarray:  # noqa: N802
        """It is not upwinded, as the Krylov space needs it symmetric."""
        assert self._stage.state
        return self._elements.matrices(
            {"c u v": self._in_cells(self._stage.state, "reaction")}, None
        )

    def _streamlines(self, diffusion: np.ndarray) -> np.ndarray | None:
        """Return τ b of the test functions v + τ b·∇v, where τ = (h |b| / 2p − a)⁺ / |b|².

        In time there is none: without ∂u/∂t in it, it would smear every front.
        """
        if self._b is None or self._stage.state:
            return None
        squares = np.einsum("nacp,nacp->ncp", self._b, self._b)
        reach = self._stage.mesh.heights.max(axis=1)[:, None] / (2 * self._stage.degree)
        excess = (reach * np.sqrt(squares) - diffusion).clip(0)
        return ratios(excess, squares)[:, None] * self._b if excess.any() else None

    def _inner_diffusion(self, local: np.ndarray) -> np.ndarray | float:
        """Return −a∇u·n on the inner sides that have no condition."""
        scheme, elements = self._scheme, self._elements
        is_plain = ~(scheme.is_exterior | scheme.is_exchanging)
        if not is_plain.any():
            return 0.0
        a = self._a[:, :, elements.side_cells].mean(axis=-1, keepdims=True)
        conormals = self._conducted(a, elements.side_normals.T[None, :, :, None])[..., 0]
        weights = np.einsum("nas,sapl->nspl", conormals, elements.side_gradients)
        return -np.einsum("nrsl,nspl->nrsp", local, weights) * is_plain

    def _conducted(self, a: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if a.shape[1] == 1:
            return a * vectors
        return (a.reshape(len(a), self._dim, self._dim, *a.shape[2:]) * vectors[:, None]).sum(
            axis=2
        )

    def _supply(self, problem: CheckedProblem) -> np.ndarray:
        """Return h."""
        g = self._on_sides(problem, "dirichlet", 1, self._scheme.is_exterior)[:, 0]
        return self._penalty * g + self._condition(problem, "flux")

    def _condition(self, problem: CheckedProblem, name: str) -> np.ndarray:
        """Return a datum of the Robin conditions. An inner facet has half of it on each side."""
        outer = self._on_sides(problem, name, 1, self._scheme.is_exterior)
        inner = self._on_sides(problem, f"inner_{name}", 1, self._scheme.is_exchanging)
        return (outer + inner / 2)[:, 0]

    def _source(self, problem: CheckedProblem) -> np.ndarray:
        """Return its projection, which no narrow source escapes, (samples or 1, cells, size)."""
        if not problem.data["source"].inputs:
            return self._stage.spaces[problem].data.mean["source"][None]
        return self._stage.projected(problem, "source", self._batch, self._fluxes)["source"]

    def _in_cells(self, problem: CheckedProblem, name: str) -> np.ndarray:
        points = self._elements.points
        return self._stage.realiser.values(problem.data[name], points, self._batch, self._fluxes)

    def _on_sides(
        self, problem: CheckedProblem, name: str, size: int, mask: np.ndarray | None = None
    ) -> np.ndarray:
        points = self._elements.side_points
        found = np.zeros((self._batch.draws.count, size, *points.shape))
        if name in problem.data:
            rows = slice(None) if mask is None else mask[:, 0]
            realiser = self._stage.realiser
            found[:, :, rows] = realiser.values(
                problem.data[name], points[rows], self._batch, self._fluxes
            )
        return found


def _along_last(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return values @ matrix as one product, which is many times as quick as NumPy's many."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def _by_cell(vectors: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return Σ vectors · gradients over the points, (samples, cells, local)."""
    cells, dim, points, size = gradients.shape
    by_cell = vectors.transpose(2, 0, 1, 3).reshape(cells, -1, dim * points)
    return (by_cell @ gradients.reshape(cells, -1, size)).swapaxes(0, 1)
