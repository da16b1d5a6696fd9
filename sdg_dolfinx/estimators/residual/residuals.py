"""Evaluates the residual forms index by index, at a cost that follows the nonzeros of the G_i."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...chaos.coupling import MEAN
from ...chaos.indices import Index
from ...galerkin.approximation import Approximation
from ...galerkin.assembly import FormOf
from ...galerkin.loads import dirichlet_modes
from ...galerkin.symbols import FormData
from ...linalg.sparse_entries import rows_of
from ...mesh import simplex
from ...parallel import total
from ...policy.machine import ROUND_OFF
from ..energy import ALL_TERMS
from ..scales import Scales
from . import residual_forms

BATCH = 16  # Indices whose fields cross to the ghosts in one message.
LOADS = ("source", "dirichlet", "flux")
COEFFICIENTS = ("diffusion", "velocity", "reaction", "robin")


class Term(NamedTuple):
    """A mode of the data, with the positions and the weights of the modes of u it multiplies."""

    data: FormData
    columns: np.ndarray
    weights: np.ndarray


class Residuals:
    """The indicators of a solution, each (owned cells,) and squared. Methods are collective.

    Args:
        u: The Galerkin solution.
        scales: Those of its space.
        weights: The ρ that the forms name.
    """

    def __init__(self, u: Approximation, scales: Scales, weights: FormData) -> None:
        if u.space.mesh.root.exchanging.any():
            raise ValueError(
                "estimator: the paper's estimators know no Neumann or Robin condition on inner "
                "facets; take 'hierarchical'"
            )
        self._space = u.space
        self._indices = u.indices.sparse
        self._scales = scales
        self._u = u.space.mesh.with_ghosts(u.coefficients, axis=1)
        self._shared = u.space.scheme | weights

    def by_index(self, indices: Sequence[Index], *forms: FormOf) -> np.ndarray:
        """Return indicators of the residual on some indices, (forms, indices, owned cells)."""
        mesh = self._space.mesh
        g = dirichlet_modes(self._space, indices)
        active = dict(zip(self._indices, self._u, strict=True))
        result = np.zeros((len(forms), len(indices), mesh.num_owned))
        for row, arrays in enumerate(self._fields(indices)):
            arrays |= {"u": active.get(indices[row]), "dirichlet": g.get(indices[row])}
            result[:, row] = [self._assemble(form, arrays) for form in forms]
        return result * self._scales.singularity_weights

    def of_change(self, change: FormData, weights: FormData) -> np.ndarray:
        """Return the oscillation form for a change of the data, summed over the modes of u.

        `weights` replace some of the ρ.
        """
        result = self._oscillation(change | weights, self._u[0])
        coefficients = {name: change[name] for name in COEFFICIENTS if name in change}
        if coefficients:
            result += sum(self._oscillation(coefficients | weights, mode) for mode in self._u[1:])
        return result

    def of_projection(self) -> np.ndarray:
        """Return η²_θ, with the data at degree p + 1 in the place of the true ones.

        The misfit of a random mode times a random mode of u is of higher order, and left out.
        """
        indices = [index for index in self._indices if len(index) <= 1]
        coarse = self._space.modes(indices)
        fine = self._space.enriched.modes(indices)
        result = self.of_change(self._misfit(coarse[MEAN], fine[MEAN]), {})
        for index in indices[1:]:
            result += self._oscillation(self._misfit(coarse[index], fine[index]), self._u[0])
        return result

    def _misfit(self, coarse: FormData, fine: FormData) -> FormData:
        """Return fine - coarse for the data in which that is more than round-off."""
        misfits = {}
        squares = []
        for name in (*COEFFICIENTS, *LOADS):
            if name in fine:
                misfit = fine[name].copy()
                misfit[:, : self._space.shape[1]] -= coarse[name]
                misfits[name] = misfit
                squares.append([np.vdot(misfit, misfit), np.vdot(fine[name], fine[name])])
        sizes = zip(misfits, total(self._space.mesh.comm, squares), strict=True)
        return {name: misfits[name] for name, (part, whole) in sizes if part > ROUND_OFF**2 * whole}

    def _oscillation(self, change: FormData, mode: np.ndarray) -> np.ndarray:
        if not change:
            return np.zeros(self._space.mesh.num_owned)
        indicators = self._assemble(residual_forms.oscillation, change | {"u": mode})
        return indicators * self._scales.singularity_weights

    def _assemble(self, form: FormOf, arrays: FormData) -> np.ndarray:
        assembler = self._space.assembler(form, ALL_TERMS)
        return assembler.vector(self._shared | arrays)[:, 0].clip(0)

    def _fields(self, indices: Sequence[Index]) -> Iterator[dict]:
        """Yield for each index the sums over its terms: of the fields, of αu - h and of b·[u]."""
        space = self._space
        mesh = self._space.mesh
        G = space.couplings(indices, self._indices)
        terms: list[list[Term]] = [[] for _ in indices]
        for index, mode in space.modes(G).items():
            for row, columns, weights in rows_of(G[index]):
                # The load of a mode multiplies the constant polynomial, which is column 0.
                kept = {name: array for name, array in mode.items() if name not in LOADS}
                if columns[0] == 0:
                    kept |= {name: weights[0] * mode[name] for name in LOADS if name in mode}
                terms[row].append(Term(kept, columns, weights))

        assembler = space.assembler(residual_forms.fields, ALL_TERMS)
        for start in range(0, len(indices), BATCH):
            batch = terms[start : start + BATCH]
            moments = np.zeros((len(batch), mesh.num_owned, assembler.size))
            unmet = np.zeros((len(batch), self._num_boundary_facets, space.shape[1]))
            for row, row_terms in enumerate(batch):
                for mode, columns, weights in row_terms:
                    w = np.tensordot(weights, self._u[columns], 1)
                    moments[row] += assembler.vector(mode | {"u": w})
                    unmet[row] += self._robin(mode, w) - mode.get("flux", 0.0)
            fields = mesh.with_ghosts(moments / mesh.determinants[: mesh.num_owned, None], axis=1)
            for v, h, row_terms in zip(fields, unmet, batch, strict=True):
                yield {"fields": v, "flux": h, "facet_carried": self._carried(row_terms)}

    def _carried(self, terms: list[Term]) -> np.ndarray:
        """Return the mean square of b·[u] on each facet.

        It is not that of [bu], since the projection of b has jumps of its own.
        """
        mesh = self._space.mesh
        weights, basis, jumps = self._on_interior_facets
        values = np.zeros(jumps.shape[1:])
        for mode, columns, factors in terms:
            if "facet_velocity" in mode:
                bn = np.einsum("fk,kpf->pf", mode["facet_velocity"][mesh.facets.interior], basis)
                values += bn * np.tensordot(factors, jumps[columns], 1)
        return np.r_[weights @ values**2, np.zeros(self._num_boundary_facets)]

    @property
    def _num_boundary_facets(self) -> int:
        facets = self._space.mesh.facets
        return len(facets.cell[facets.boundary])

    @cached_property
    def _on_interior_facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights (points,), the basis (size, points, facets) and [u] (indices, points, facets)."""
        mesh = self._space.mesh
        facets = self._space.mesh.facets
        degree = self._space.degree
        rule = 4 * degree  # Exact for (b·[u])².
        table = simplex.traces(mesh.dim, degree, rule).T
        here = table[..., facets.side[facets.interior]]
        beyond = table[..., facets.other_side]
        jumps = np.empty((len(self._u), *here.shape[1:]))
        for jump, mode in zip(jumps, self._u, strict=True):
            jump[:] = np.einsum("fk,kpf->pf", mode[facets.cell[facets.interior]], here)
            jump -= np.einsum("fk,kpf->pf", mode[facets.other_cell], beyond)
        _, weights = simplex.quadrature(mesh.dim - 1, rule)
        return weights, here, jumps

    def _robin(self, mode: FormData, w: np.ndarray) -> np.ndarray | float:
        """Return the projection of αw on the boundary facets."""
        if "robin" not in mode:
            return 0.0
        mesh = self._space.mesh
        degree = self._space.degree
        cell = mesh.facets.cell[mesh.facets.boundary]
        side = mesh.facets.side[mesh.facets.boundary]
        values = self._scales.traces(mode["robin"], side) * self._scales.traces(w[cell], side)
        projectors = simplex.facet_projector(mesh.dim, degree, 2 * degree)
        return np.einsum("fp,fpk->fk", values, projectors[side])
