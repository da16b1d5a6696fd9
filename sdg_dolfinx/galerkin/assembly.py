"""Assembles a compiled form from plain arrays, into the rows of the owned cells.

Each rank visits all the facets of its own cells, so assembly needs no communication. Coefficients
are handed to DOLFINx already packed, which lets a facet have values of its own and leaves the
unchanged ones in place from mode to mode.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx.fem import IntegralType
from dolfinx.fem import petsc as fem_petsc
from llvmlite.binding import get_host_cpu_features
from petsc4py import PETSc

from ..linalg.kernels.form_cache import FFCX_OPTIONS, precompile
from ..mesh import simplex
from ..mesh.refined import RefinedMesh
from .matrix_free.layout import Layout
from .packing import CELL, EXTERIOR, INTERIOR, Packing, Tables, entities
from .symbols import SUBDOMAIN, FormData, Symbols

FormOf = Callable[[Symbols], ufl.Form]

# -O3 vectorises the element loops. Instruction sets are named, unlike with -march=native, so that
# they enter a form's signature, and unlike machines can share a cache.
_FLAGS = [f"-m{name}" for name in ("avx2", "fma") if get_host_cpu_features().get(name)]
JIT_OPTIONS = {
    "cffi_extra_compile_args": ["-O3", "-g0", "-fno-math-errno", *_FLAGS],
    "timeout": 60,  # Seconds to wait for a live process that compiles the same form.
}

UFCX_ORDER = (CELL, EXTERIOR, INTERIOR)  # Of the integrals of a compiled form.

_compiled: dict[Any, Any] = {}


@cache
def ufl_form(form_of: FormOf, dim: int, degree: int, terms: frozenset[str]) -> ufl.Form:
    """Return a form on the abstract mesh of a dimension."""
    return form_of(Symbols(dim, degree, terms))


@cache
def _names_in(form: ufl.Form, kind: IntegralType) -> frozenset[str]:
    """Return the names of the coefficients that one kind of integral reads."""
    return frozenset(w.name for w in ufl.Form(form.integrals_by_type(kind.name)).coefficients())


@cache
def _cell_element(dim: int, element: Any) -> tuple[Any, Any]:
    """Return DOLFINx's version of an element, and a layout with all its values in one block."""
    cell = cpp.mesh.to_type(simplex.SIMPLEX[dim].name)
    block = fem.element.finiteelement(cell, simplex.element(dim, 0, (element.dim,)), np.float64)
    layout = cpp.fem.create_element_dof_layout(block._cpp_object, [])
    return fem.element.finiteelement(cell, element, np.float64)._cpp_object, layout


def _cell_space(mesh: RefinedMesh, element: Any) -> fem.FunctionSpace:
    """Return a discontinuous space whose unknowns form one block a cell, in the order of cells.

    PETSc then inserts whole blocks, which is several times quicker than entry by entry.
    """
    compiled, layout = _cell_element(mesh.dim, element)
    cells = graph.adjacencylist(np.arange(len(mesh.root_cells), dtype=np.int32)[:, None])
    dofmap = cpp.fem.DofMap(layout, mesh.cell_map, element.dim, cells._cpp_object, element.dim)
    space = cpp.fem.FunctionSpace_float64(mesh.dolfinx_mesh._cpp_object, compiled, dofmap)
    return fem.FunctionSpace(mesh.dolfinx_mesh, element, space)


def _kernel(compiled: Any, kind: IntegralType) -> int:
    """Return the address of the C function that gives one kind of integral on an entity."""
    ufcx = compiled.ufcx_form
    first, end = ufcx.form_integral_offsets[UFCX_ORDER.index(kind) : UFCX_ORDER.index(kind) + 2]
    (integral,) = ufcx.form_integrals[first:end]
    return int(compiled.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))


class Forms:
    """Makes the assemblers of one mesh, which share their function spaces.

    Args:
        mesh: The mesh.
        jit_options: Options for the form compiler, as DOLFINx takes them.
    """

    def __init__(self, mesh: RefinedMesh, jit_options: dict[str, Any] | None) -> None:
        self.mesh = mesh
        self.jit_options = jit_options
        self._functions: dict[Any, fem.Function] = {}
        self._large: list[Packing] = []

    def assembler(
        self, form_of: FormOf, degree: int, terms: frozenset[str], *, boundary_only: bool = False
    ) -> "Assembler":
        """Return the assembler of a form, which is compiled once in a process (collective)."""
        mesh = self.mesh
        form = ufl_form(form_of, mesh.dim, degree, terms)
        options = JIT_OPTIONS | (self.jit_options or {})
        key = (form_of, mesh.dim, degree, terms, repr(options), mesh.comm.handle)
        if key not in _compiled:
            precompile(mesh.comm, form, options)
            _compiled[key] = fem.compile_form(mesh.comm, form, FFCX_OPTIONS, options)
        compiled = _compiled[key]

        present = {integral.integral_type() for integral in form.integrals()}
        domains = {
            kind: rows[:0] if boundary_only and kind != EXTERIOR else rows
            for kind, rows in entities(mesh).items()
            if kind.name in present
        }
        bound = fem.create_form(
            compiled,
            [self._function(v.ufl_element()).function_space for v in form.arguments()],
            mesh.dolfinx_mesh,
            {kind: [(SUBDOMAIN, rows.astype(np.int32).ravel())] for kind, rows in domains.items()},
            {w: self._function(w.ufl_element()) for w in form.coefficients()},
            {},
        )
        ufcx = compiled.ufcx_form
        used = ufcx.original_coefficient_positions[0 : ufcx.num_coefficients]
        coefficients = [form.coefficients()[position] for position in used]
        integrals = {kind: (len(rows), _names_in(form, kind)) for kind, rows in domains.items()}
        packing = Packing(mesh, coefficients, integrals)
        kernels = {kind: _kernel(compiled, kind) for kind in domains}
        return Assembler(mesh, bound, packing, kernels, self._large)

    def free_tables(self) -> None:
        """Free the large tables of coefficients, until they are next needed."""
        _free(self._large)

    def _function(self, element: Any) -> fem.Function:
        """Return a Function that stands in for every coefficient of an element (collective)."""
        if element not in self._functions:
            self._functions[element] = fem.Function(_cell_space(self.mesh, element))
        return self._functions[element]


class Assembler:
    """One form on one mesh.

    Args:
        mesh: The mesh.
        form: The DOLFINx form.
        packing: That of its coefficients.
        kernels: The address of the C function of each integral.
        large: The large packings that hold tables; the assemblers of a mesh share this list.

    Attributes:
        size: The number of test functions in a cell.
    """

    def __init__(
        self,
        mesh: RefinedMesh,
        form: fem.Form,
        packing: Packing,
        kernels: dict[IntegralType, int],
        large: list[Packing],
    ) -> None:
        self.mesh = mesh
        self._form = form
        self.packing = packing
        self._kernels = kernels
        self._layouts: dict[tuple[str, ...], Layout] = {}
        self._large = large
        self.size = form.function_spaces[0].element.space_dimension

    def vector(self, arrays: FormData) -> np.ndarray:
        """Assemble a linear form, (owned cells, size). A coefficient with no array is zero."""
        result = np.zeros((len(self.mesh.root_cells), self.size))
        fem.assemble_vector(result.reshape(-1), self._form, np.empty(0), self.tables(arrays))
        return result[: self.mesh.num_owned]

    def matrix(self, matrix: PETSc.Mat, arrays: FormData) -> None:
        """Assemble a bilinear form into a matrix. A coefficient with no array is zero."""
        tables = self.tables(arrays)
        matrix.zeroEntries()
        fem_petsc.assemble_matrix(matrix, self._form, constants=np.empty(0), coeffs=tables)
        matrix.assemble()

    def layout(self, names: tuple[str, ...]) -> Layout:
        """Return that of the blocks between some data and u, if the form acts on one."""
        if names not in self._layouts:
            self._layouts[names] = Layout(self.mesh, self.packing, self._kernels, names, self.size)
        return self._layouts[names]

    def tables(self, arrays: FormData) -> Tables:
        """Return the coefficients, packed; the next use of the mesh's forms may change them."""
        if self.packing.is_large and self.packing not in self._large:
            _free(self._large)
            self._large.append(self.packing)
        return self.packing.tables(arrays)


def _free(packings: list[Packing]) -> None:
    while packings:
        packings.pop().clear()
