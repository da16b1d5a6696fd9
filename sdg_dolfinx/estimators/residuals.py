"""Evaluates the residual forms index by index, at a cost that follows the nonzeros of the G_i."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..galerkin.approximation import Approximation
from ..galerkin.assembly import FormOf
from ..galerkin.operator import rows_of
from ..galerkin.projection import Mode
from ..geometry import reference
from ..parallel import total
from ..random.coupling import MEAN, couplings
from ..random.indices import Index
from . import residual_forms
from .energy import ALL_TERMS
from .scales import Scales

BATCH = 16  # Indices whose fields cross to the ghosts in one message.
EXACT = 1e-12  # Of a datum: a smaller misfit is round-off.
LOADS = ("source", "dirichlet", "flux")
COEFFICIENTS = ("diffusion", "velocity", "reaction", "robin")

# A mode of the data, with the positions and the weights of the modes of u that it multiplies.
Term = tuple[Mode, np.ndarray, np.ndarray]


class Residuals:
    """The indicators of a solution, each (owned cells,) and squared. Methods are collective.

    Args:
        u: The Galerkin solution.
        scales: Those of its space.
        weights: The ρ that the forms name.
    """

    def __init__(self, u: Approximation, scales: Scales, weights: Mode) -> None:
        self._space, self._indices, self._scales = u.space, u.indices.sparse, scales
        self._u = u.space.grid.with_ghosts(u.coefficients, axis=1)
        self._shared = u.space.scheme | weights

    def by_index(self, indices: Sequence[Index], *forms: FormOf) -> np.ndarray:
        """Return indicators of the residual on some indices, (forms, indices, owned cells)."""
        grid, g = self._space.grid, self._space.dirichlet_modes(indices)
        active = dict(zip(self._indices, self._u, strict=True))
        result = np.zeros((len(forms), len(indices), grid.num_owned))
        for row, arrays in enumerate(self._fields(indices)):
            arrays |= {"u": active.get(indices[row]), "dirichlet": g.get(indices[row])}
            result[:, row] = [self._assemble(form, arrays) for form in forms]
        return result * self._scales.jump_weights

    def of_change(self, change: Mode, weights: Mode) -> np.ndarray:
        """Return the oscillation form for a change of the data, summed over the modes of u.

        `weights` replace some of the ρ.
        """
        result = self._oscillation(change | weights, self._u[0])
        if coefficients := {name: change[name] for name in COEFFICIENTS if name in change}:
            result += sum(self._oscillation(coefficients | weights, mode) for mode in self._u[1:])
        return result

    def of_projection(self) -> np.ndarray:
        """Return η²_θ, with the data at degree p + 1 in the place of the true ones.

        The misfit of a random mode times a random mode of u is of higher order, and left out.
        """
        variables = [MEAN, *(index[0] for index in self._indices if len(index) == 1)]
        coarse, fine = self._space.modes(variables), self._space.enriched.modes(variables)
        result = self.of_change(self._misfit(coarse[MEAN], fine[MEAN]), {})
        for variable in variables[1:]:
            result += self._oscillation(self._misfit(coarse[variable], fine[variable]), self._u[0])
        return result

    def _misfit(self, coarse: Mode, fine: Mode) -> Mode:
        misfits = {name: fine[name].copy() for name in (*COEFFICIENTS, *LOADS) if name in fine}
        for name, misfit in misfits.items():
            misfit[:, : self._space.shape[1]] -= coarse[name]
        squares = [[np.vdot(v, v), np.vdot(fine[name], fine[name])] for name, v in misfits.items()]
        sizes = zip(misfits, total(self._space.grid.comm, squares), strict=True)
        return {name: misfits[name] for name, (part, whole) in sizes if part > EXACT**2 * whole}

    def _oscillation(self, change: Mode, mode: np.ndarray) -> np.ndarray:
        if not change:
            return np.zeros(self._space.grid.num_owned)
        indicators = self._assemble(residual_forms.oscillation, change | {"u": mode})
        return indicators * self._scales.jump_weights

    def _assemble(self, form: FormOf, arrays: Mode) -> np.ndarray:
        return self._space.assembler(form, ALL_TERMS).vector(self._shared | arrays)[:, 0].clip(0)

    def _fields(self, indices: Sequence[Index]) -> Iterator[dict]:
        """Yield for each index the sums over its terms: of the fields, of αu - h and of b·[u]."""
        space, grid = self._space, self._space.grid
        G = couplings(space.model.variables, indices, self._indices)
        terms: list[list[Term]] = [[] for _ in indices]
        for variable, mode in space.modes(G).items():
            for row, columns, weights in rows_of(G[variable]):
                # The load of a mode multiplies the constant polynomial, which is column 0.
                kept = {k: v for k, v in mode.items() if columns[0] == 0 or k not in LOADS}
                terms[row].append((kept, columns, weights))

        assembler = space.assembler(residual_forms.fields, ALL_TERMS)
        for start in range(0, len(indices), BATCH):
            batch = terms[start : start + BATCH]
            moments = np.zeros((len(batch), grid.num_owned, assembler.size))
            unmet = np.zeros(
                (len(batch), len(grid.facets.cell[grid.facets.boundary]), space.shape[1])
            )
            for row, row_terms in enumerate(batch):
                for mode, columns, weights in row_terms:
                    w = np.tensordot(weights, self._u[columns], 1)
                    moments[row] += assembler.vector(mode | {"u": w})
                    unmet[row] += self._robin(mode, w) - mode.get("flux", 0.0)
            fields = grid.with_ghosts(moments / grid.determinants[: grid.num_owned, None], axis=1)
            for v, h, row_terms in zip(fields, unmet, batch, strict=True):
                yield {"fields": v, "flux": h, "facet_carried": self._carried(row_terms)}

    def _carried(self, terms: list[Term]) -> np.ndarray:
        """Return the mean square of b·[u] on each facet.

        It is not that of [bu], since the projection of b has jumps of its own.
        """
        grid, (weights, basis, jumps) = self._space.grid, self._on_interior_facets
        values = np.zeros(jumps.shape[1:])
        for mode, columns, factors in terms:
            if "facet_velocity" in mode:
                bn = np.einsum("fk,kpf->pf", mode["facet_velocity"][grid.facets.interior], basis)
                values += bn * np.tensordot(factors, jumps[columns], 1)
        return np.r_[weights @ values**2, np.zeros(len(grid.facets.cell[grid.facets.boundary]))]

    @cached_property
    def _on_interior_facets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights (points,), the basis (size, points, facets) and [u] (indices, points, facets)."""
        grid, facets, degree = self._space.grid, self._space.grid.facets, self._space.degree
        table = reference.traces(grid.dim, degree, 4 * degree).T
        here, beyond = table[..., facets.side[facets.interior]], table[..., facets.other_side]
        jumps = np.empty((len(self._u), *here.shape[1:]))
        for jump, mode in zip(jumps, self._u, strict=True):
            jump[:] = np.einsum("fk,kpf->pf", mode[facets.cell[facets.interior]], here)
            jump -= np.einsum("fk,kpf->pf", mode[facets.other_cell], beyond)
        return reference.quadrature(grid.dim - 1, 4 * degree)[1], here, jumps

    def _robin(self, mode: Mode, w: np.ndarray) -> np.ndarray | float:
        """Return the projection of αw on the boundary facets."""
        if "robin" not in mode:
            return 0.0
        grid, degree = self._space.grid, self._space.degree
        cell, side = grid.facets.cell[grid.facets.boundary], grid.facets.side[grid.facets.boundary]
        values = self._scales.traces(mode["robin"], side) * self._scales.traces(w[cell], side)
        projectors = reference.facet_projector(grid.dim, degree, 2 * degree)
        return np.einsum("fp,fpk->fk", values, projectors[side])
