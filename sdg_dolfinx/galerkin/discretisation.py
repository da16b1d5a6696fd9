"""The spatial side of the Galerkin system on one mesh, at one degree."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..geometry import reference
from ..geometry.grid import Grid
from ..problem.model import Model
from ..random.coupling import MEAN, couplings
from ..random.indices import Index
from . import forms
from .assembly import Assembler, FormOf, Forms
from .blocks import Blocks, Pattern
from .mean_solver import MeanSolver
from .operator import KroneckerSum, Term, rows_of
from .options import Options
from .projection import Mode, Projection
from .scheme import facet_scheme

OPERATOR_DATA = frozenset({"diffusion", "velocity", "reaction", "robin"})
WORTH_ASSEMBLING = 6  # Products with a K_i that cost as much, matrix-free, as to assemble it.


class Discretisation:
    """Keeps the projected data, the K_i and the factors of K_0 for as long as the mesh stands.

    Every method is collective.

    Args:
        model: The problem.
        grid: The mesh.
        options: The user's options.
        extra_degree: Added to their degree; the penalty is then the default one.
    """

    def __init__(self, model: Model, grid: Grid, options: Options, extra_degree: int = 0) -> None:
        self.model, self.grid, self.options = model, grid, options
        self.degree = options.degree + extra_degree
        self.shape = (grid.num_owned, reference.basis_size(grid.dim, self.degree))
        self.num_dofs = grid.num_cells * self.shape[1]
        self.data = Projection(model, grid, self.degree)
        self.scheme = facet_scheme(self.data, None if extra_degree else options.penalty)
        self.terms = OPERATOR_DATA.intersection(model.data)
        self._random_terms = frozenset(name for name in self.terms if model.data[name].parts)
        self._forms = Forms(grid, options.jit_options)
        self._assemblers: dict[tuple[FormOf, frozenset[str], bool], Assembler] = {}
        self._modes: dict[int, Mode] = {MEAN: self.data.mean}
        self._matrices: dict[int, Blocks] = {}

    @cached_property
    def enriched(self) -> "Discretisation":
        """The same one degree higher."""
        return Discretisation(self.model, self.grid, self.options, 1)

    @cached_property
    def mean_solver(self) -> MeanSolver:
        """K_0⁻¹."""
        return MeanSolver(self.matrix(MEAN), self.options)

    def assembler(
        self, form: FormOf, terms: frozenset[str] | None = None, *, boundary_only: bool = False
    ) -> Assembler:
        """Return the assembler of a form, by default with all the terms of the problem."""
        key = (form, self.terms if terms is None else terms, boundary_only)
        if key not in self._assemblers:
            self._assemblers[key] = self._forms.assembler(
                form, self.degree, key[1], boundary_only=boundary_only
            )
        return self._assemblers[key]

    def modes(self, variables: Iterable[int]) -> dict[int, Mode]:
        """Return the arrays that the forms take for each of some variables, or for `MEAN`."""
        variables = list(variables)
        self._modes.update(self.data.modes(sorted(set(variables) - self._modes.keys())))
        return {variable: self.scheme | self._modes[variable] for variable in variables}

    def matrix(self, variable: int) -> Blocks:
        """Return K_i, assembled."""
        if variable not in self._matrices:
            assembler = self.assembler(forms.stiffness, self._terms_of(variable))
            arrays = self.modes([variable])[variable]
            self._matrices[variable] = self._pattern.assemble(assembler, arrays)
        return self._matrices[variable]

    def operator(self, indices: Sequence[Index], *, lazy: bool = False) -> KroneckerSum:
        """Return Σ G_i ⊗ K_i on some indices; its first term is the mean.

        A `lazy` one, for a few products only, leaves K_i unassembled where G_i is nearly empty.
        """
        G = couplings(self.model.variables, indices, indices)
        terms: list[Term] = []
        for variable, mode in self.modes(G).items():
            if not OPERATOR_DATA & mode.keys():
                continue
            seldom = G[variable].nnz < max(WORTH_ASSEMBLING, self.shape[1])
            if lazy and seldom and variable != MEAN and variable not in self._matrices:
                action = self.assembler(forms.action, self._random_terms)
                terms.append((G[variable], lambda u, a=action, m=mode: a.vector(m | {"u": u})))  # type: ignore[misc]
            else:
                terms.append((G[variable], self.matrix(variable)))
        return KroneckerSum(self.grid, terms)

    def load(self, indices: Sequence[Index]) -> np.ndarray:
        """Return the right-hand side on some indices, (indices, owned cells, size)."""
        result = np.zeros((len(indices), *self.shape))
        for row, arrays in self.load_terms(indices):
            assembler = self.assembler(forms.load, boundary_only="source" not in arrays)
            result[row] += assembler.vector(arrays)
        return result

    def load_terms(self, indices: Sequence[Index]) -> Iterator[tuple[int, Mode]]:
        """Yield rows of the right-hand side, each with the arrays of one of its terms.

        The source of mode i falls on the index e_i. The Dirichlet value is itself a chaos
        expansion, which mode i of the operator multiplies through G_i.
        """
        values = self.dirichlet_modes(indices)
        columns = [(), *(index for index in values if index)]
        G = couplings(self.model.variables, indices, columns)
        for variable, mode in self.modes(G).items():
            operator = {k: v for k, v in mode.items() if k not in ("source", "flux", "dirichlet")}
            for row, used, weights in rows_of(G[variable]):
                own: Mode = {k: mode[k] for k in ("source", "flux") if k in mode and used[0] == 0}
                if values and mode.keys() & {"diffusion", "velocity"}:
                    g = [values[columns[column]] for column in used]
                    own["dirichlet"] = np.tensordot(weights, g, 1)
                if own:
                    yield row, operator | own

    def dirichlet_modes(self, indices: Sequence[Index]) -> dict[Index, np.ndarray]:
        """Return the Dirichlet value's modes (boundary facets, size) in the indices' variables."""
        if "dirichlet" not in self.model.data:
            return {}
        inputs, locate = self.model.data["dirichlet"].parts, self.model.variables.locate
        variables = [v for v in sorted(set().union(*indices)) if locate(v)[0] in inputs]
        modes = self.modes([MEAN, *variables])
        return {() if v == MEAN else (v,): mode["dirichlet"] for v, mode in modes.items()}

    def couplings(self, indices: Sequence[Index]) -> dict[int, csr_array]:
        """Return the G_i on some indices."""
        return couplings(self.model.variables, indices, indices)

    def _terms_of(self, variable: int) -> frozenset[str]:
        return self.terms if variable == MEAN else self._random_terms

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.grid, self.shape[1])
