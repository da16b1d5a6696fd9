"""The spatial side of the Galerkin system on one mesh, at one degree."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from petsc4py import PETSc
from scipy.sparse import csr_array

from ..chaos.coupling import MEAN
from ..chaos.indices import Index
from ..chaos.transformed_laws import TransformedLaw
from ..chaos.triple_products import TripleProducts
from ..linalg.blocks import LARGE_VALUES, Blocks, Pattern
from ..linalg.kernels.mode_sums import dots
from ..linalg.kronecker import KroneckerSum, Term
from ..linalg.mean.mean_solver import MeanSolver, is_iterated
from ..linalg.unassembled import MatrixFree, bundle_sizes
from ..mesh import simplex
from ..mesh.refined import RefinedMesh
from ..policy.solvers import SOLVERS
from ..problem.checked import CheckedProblem
from ..problem.roles import OPERATOR_DATA
from . import forms
from .assembly import Assembler, FormOf, Forms, ufl_form
from .data.projected_data import ProjectedData
from .data.scheme import facet_scheme
from .matrix_free.products import FormProducts, cost
from .options import Options
from .symbols import CONSERVATIVE, INNER_LOAD, TENSOR, FormData

ROOM_FOR_MATRICES = 2**25  # Values: so few are not worth saving at the cost of time, ...
ROOM_IN_SOLVE = 2**26  # ... nor so many on a rank in a solve, which takes more products.


class SpatialSystem:
    """Keeps the projected data, the K_i and the factors of K_0 for as long as the mesh stands.

    Every method is collective.

    Args:
        problem: The problem.
        mesh: The mesh.
        options: The user's options.
        extra_degree: Added to their degree; the penalty is then the default one.
    """

    def __init__(
        self, problem: CheckedProblem, mesh: RefinedMesh, options: Options, extra_degree: int = 0
    ) -> None:
        self.problem = problem
        self.mesh = mesh
        self.options = options
        self.degree = options.degree + extra_degree
        self.shape = (mesh.num_owned, simplex.basis_size(mesh.dim, self.degree))
        self.num_dofs = mesh.num_cells * self.shape[1]
        self.matrix_values = self.num_dofs * self.shape[1] * (mesh.dim + 2)
        self.data = ProjectedData(problem, mesh, self.degree)
        self.penalty = None if extra_degree else options.penalty
        self.scheme = facet_scheme(self.data, self.penalty)
        self.terms = OPERATOR_DATA.intersection(problem.data)
        self.random_terms = frozenset(name for name in self.terms if problem.data[name].inputs)
        variants = {
            CONSERVATIVE: problem.conservative,
            TENSOR: problem.has_tensor,
            INNER_LOAD: INNER_LOAD in problem.data,
        }
        self._variants = {name for name, applies in variants.items() if applies}
        self._forms = Forms(mesh, options.jit_options)
        self._assemblers: dict[tuple[FormOf, frozenset[str], bool], Assembler] = {}
        self._modes: dict[Index, FormData] = {MEAN: self.data.mean}
        self._matrices: dict[Index, Blocks] = {}

    @cached_property
    def enriched(self) -> "SpatialSystem":
        """The same one degree higher."""
        return SpatialSystem(self.problem, self.mesh, self.options, extra_degree=1)

    @cached_property
    def mean_solver(self) -> MeanSolver:
        """K_0⁻¹."""
        return MeanSolver(self.matrix(MEAN), self.options.petsc)

    def expect(self, solves: int) -> None:
        """Make K_0⁻¹ for only about so many solves to two digits, unless it is there already."""
        if "mean_solver" not in vars(self):
            self.mean_solver = MeanSolver(self.matrix(MEAN), self.options.petsc, solves)

    @property
    def is_iterated(self) -> bool:
        """Whether the mean matrix is too large to be factorised as a matter of course."""
        return is_iterated(self.mesh.dim, self.num_dofs, self.options.petsc)

    @property
    def worth_assembling(self) -> int:
        """How many matrix-free products cost as much as to assemble the matrix; six at least."""
        return max(6, self.shape[1])

    def squared_norms(self, v: np.ndarray) -> np.ndarray:
        """Return the squared L² norms of modes (..., owned cells, size) on each of those cells."""
        return dots(v, v) * self.mesh.determinants[: self.mesh.num_owned]

    def make_room(self) -> None:
        """Free what can be spared for a while: in 3D, matrices that are iterated with too."""
        if self.is_iterated:
            self.free_matrices()
        else:
            self.free_work_space()

    def free_work_space(self) -> None:
        """Free what takes next to no time to make again, if the mesh is large."""
        if self._is_large:
            self.data.free_points()
            self._forms.free_tables()
            self._pattern.free_work_space()

    def free_matrices(self) -> None:
        """Free the matrices and the modes of the data as well, unless the mean has factors."""
        self.free_work_space()
        solver = vars(self).get("mean_solver")
        if not (solver and solver.iterates and self._is_large):
            return
        del solver, self.mean_solver, self._pattern
        self._matrices.clear()
        self._assemblers.clear()
        self._forms = Forms(self.mesh, self.options.jit_options)
        self._modes = {MEAN: self.data.mean}
        PETSc.garbage_cleanup(self.mesh.comm)

    def assembler(
        self, form: FormOf, terms: frozenset[str] | None = None, *, boundary_only: bool = False
    ) -> Assembler:
        """Return the assembler of a form, by default with all the terms of the problem.

        `boundary_only` spares a load the cells and the inner facets, unless it has data on those.
        """
        terms = self.terms if terms is None else terms
        boundary_only = boundary_only and INNER_LOAD not in self._variants
        key = (form, terms, boundary_only)
        if key not in self._assemblers:
            self._assemblers[key] = self._forms.assembler(
                form, self.degree, terms | self._variants, boundary_only=boundary_only
            )
        return self._assemblers[key]

    def ufl_form(
        self, form: FormOf, terms: frozenset[str] | None = None, *, extra_degree: int = 0
    ) -> ufl.Form:
        """Return what `assembler` compiles, here or some degrees higher."""
        terms = self.terms if terms is None else terms
        return ufl_form(form, self.mesh.dim, self.degree + extra_degree, terms | self._variants)

    def modes(self, indices: Iterable[Index]) -> dict[Index, FormData]:
        """Return the arrays that the forms take for some modes of the data."""
        return {index: self.scheme | mode for index, mode in self.data_modes(indices).items()}

    def data_modes(self, indices: Iterable[Index]) -> dict[Index, FormData]:
        """Return the same without the arrays of the scheme."""
        indices = list(indices)
        self._modes.update(self.data.modes(sorted(set(indices) - self._modes.keys())))
        return {index: self._modes[index] for index in indices}

    def matrix(self, index: Index) -> Blocks:
        """Return the K of one mode of the data, assembled."""
        if index not in self._matrices:
            terms = self.terms if index == MEAN else self.random_terms
            arrays = self.modes([index])[index]
            self._matrices[index] = self.assembled(arrays, terms)
        return self._matrices[index]

    def assembled(self, arrays: FormData, terms: frozenset[str] | None = None) -> Blocks:
        """Return the matrix of any data, by default with all the terms of the problem."""
        assembler = self.assembler(forms.stiffness, terms)
        return self._pattern.assemble(partial(assembler.matrix, arrays=arrays))

    def products(self, terms: frozenset[str] | None = None) -> FormProducts:
        """Return those with unassembled matrices, by default of the random terms alone."""
        terms = self.random_terms if terms is None else terms
        return FormProducts(partial(self.assembler, terms=terms), self.scheme)

    def couplings(
        self, rows: Sequence[Index], columns: Sequence[Index] | None = None
    ) -> dict[Index, csr_array]:
        """Return the G of each mode of the data; by default the columns are the rows."""
        problem = self.problem
        G = problem.variables.couplings(rows, rows if columns is None else columns)
        if not problem.nonaffine:
            return G
        expanded = {source for datum in problem.nonaffine.values() for source in datum.inputs}
        for index in [index for index in G if index and self._is_transformed(*index)]:
            if problem.variables.locate(*index)[0] in expanded:
                del G[index]  # It is that of ξ, and the datum has coefficients of ψ_1.
        cut = problem.expansions.on(tuple(dict.fromkeys([*rows, *(columns or ())])))
        if columns is None:
            return G | cut.G
        products = TripleProducts(problem.variables.law, rows, columns)
        wanted = cut.G if any(columns) else [index for index in rows if index in cut.G]
        return G | {index: own for index in wanted if (own := products(index)) is not None}

    def weakness(self, indices: Sequence[Index]) -> float:
        """Return how far data that are not affine fall below their mean on some indices."""
        least = self.problem.expansions.on(tuple(indices)).least.values()
        return 1 / min([1.0, *(value for value in least if value > 0)])

    def spares_matrices(self, indices: Sequence[Index]) -> bool:
        """Return whether even a solve should take a lazy `operator`, to save memory."""
        values = len(set().union(*indices)) * self.matrix_values
        is_large = values > ROOM_IN_SOLVE * self.mesh.comm.size
        return self.is_iterated or (is_large and not self.spans_decades(indices))

    def operator(self, indices: Sequence[Index], *, lazy: bool = False) -> KroneckerSum:
        """Return Σ G_i ⊗ K_i on some indices; its first term is the mean.

        A K_i stays unassembled where that is quicker over the products of a solve. A `lazy` one
        reckons with a single product. That suits the estimator, and saves memory.
        """
        G = self.couplings(indices)
        if lazy and self.spans_decades(indices):  # The products will be many.
            lazy = len(G) * self.matrix_values > ROOM_FOR_MATRICES
        modes = self.data_modes(G)
        G = {index: G[index] for index in G if OPERATOR_DATA & modes[index].keys()}
        affordable = self.worth_assembling / (1 if lazy else SOLVERS.products_in_solve)
        products = self.products()
        terms: list[Term] = []
        owners, bundles = bundle_sizes(list(G.values()))
        costs = np.bincount(owners, cost(bundles, self.shape[1]), len(G))
        for index, is_cheap in zip(G, costs < affordable, strict=True):
            if is_cheap and index != MEAN and index not in self._matrices:
                terms.append((G[index], MatrixFree(products, modes[index])))
            else:
                terms.append((G[index], self.matrix(index)))
        return KroneckerSum(self.mesh, terms)

    def spans_decades(self, indices: Sequence[Index]) -> bool:
        """Return whether the operator is not affine, or some indices have a transformed law."""
        in_operator = self.terms & self.problem.nonaffine.keys()
        return bool(in_operator) or any(map(self._is_transformed, set().union(*indices)))

    def _is_transformed(self, variable: int) -> bool:
        return isinstance(self.problem.variables.law(variable), TransformedLaw)

    @property
    def _is_large(self) -> bool:
        """Whether a matrix of the higher degree is."""
        size = simplex.basis_size(self.mesh.dim, self.options.degree + 1)
        values = self.mesh.num_cells * size**2 * (self.mesh.dim + 2)
        return values > LARGE_VALUES * self.mesh.comm.size

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.mesh, self.shape[1])
