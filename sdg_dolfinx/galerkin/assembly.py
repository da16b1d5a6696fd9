"""Assembles a compiled form from plain arrays, into the rows of the owned cells.

Each rank visits all the facets of its own cells, so assembly needs no communication. Coefficients
are handed to DOLFINx already packed, which lets a facet have values of its own and leaves the
unchanged ones in place from mode to mode. An array's name says where it lives:

- `facet_*`: (facets, ...), as seen from the first side;
- a name in `BOUNDARY_DATA`: (boundary facets, ...);
- any other: (local cells, ...).
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import IntegralType
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..geometry.grid import Grid
from ..problem.model import BOUNDARY_DATA
from .forms import Symbols

Arrays = Mapping[str, np.ndarray]
FormOf = Callable[[Symbols], ufl.Form]

# -O3 vectorises the element loops. The time-out is for processes that share a cache.
JIT_OPTIONS = {"cffi_extra_compile_args": ["-O3", "-g0"], "timeout": 600}

CELL, INTERIOR, BOUNDARY = (
    IntegralType.cell,
    IntegralType.interior_facet,
    IntegralType.exterior_facet,
)

_compiled: dict[Any, Any] = {}


@cache
def _ufl_form(form_of: FormOf, dim: int, degree: int, terms: frozenset[str]) -> ufl.Form:
    return form_of(Symbols(dim, degree, terms))


class Forms:
    """Makes the assemblers of one mesh, which share their function spaces.

    Args:
        grid: The mesh.
        jit_options: Options for the form compiler, as DOLFINx takes them.
    """

    def __init__(self, grid: Grid, jit_options: dict[str, Any] | None) -> None:
        self.grid, self.jit_options = grid, jit_options
        self._functions: dict[Any, fem.Function] = {}

    def assembler(
        self, form_of: FormOf, degree: int, terms: frozenset[str], *, boundary_only: bool = False
    ) -> "Assembler":
        """Return the assembler of a form, which is compiled once in a process (collective)."""
        grid, facets = self.grid, self.grid.facets
        form = _ufl_form(form_of, grid.dim, degree, terms)
        options = JIT_OPTIONS | (self.jit_options or {})
        key = (form_of, grid.dim, degree, terms, repr(options), grid.comm.handle)
        if key not in _compiled:
            _compiled[key] = fem.compile_form(grid.comm, form, {"scalar_type": np.float64}, options)
        compiled = _compiled[key]

        first = np.column_stack([facets.cell, facets.side])
        entities = {
            CELL: np.arange(grid.num_owned),
            INTERIOR: np.column_stack(
                [first[facets.interior], facets.other_cell, facets.other_side]
            ),
            BOUNDARY: first[facets.boundary],
        }
        present = {integral.integral_type() for integral in form.integrals()}
        entities = {
            kind: rows[:0] if boundary_only and kind != BOUNDARY else rows
            for kind, rows in entities.items()
            if kind.name in present
        }
        bound = fem.create_form(
            compiled,
            [self._function(v.ufl_element()).function_space for v in form.arguments()],
            grid.mesh,
            {kind: [(1, rows.astype(np.int32).ravel())] for kind, rows in entities.items()},
            {w: self._function(w.ufl_element()) for w in form.coefficients()},
            {},
        )
        used = compiled.ufcx_form.original_coefficient_positions[
            0 : compiled.ufcx_form.num_coefficients
        ]
        coefficients = [form.coefficients()[position] for position in used]
        widths = {w.name: w.ufl_element().dim for w in coefficients}
        return Assembler(grid, bound, widths, {kind: len(rows) for kind, rows in entities.items()})

    def _function(self, element: Any) -> fem.Function:
        """Return a Function that stands in for every coefficient of an element (collective)."""
        if element not in self._functions:
            self._functions[element] = fem.Function(fem.functionspace(self.grid.mesh, element))
        return self._functions[element]


class Assembler:
    """One form on one mesh.

    Args:
        grid: The mesh.
        form: The DOLFINx form.
        widths: The number of values of each coefficient, in the form's order.
        counts: The number of cells or facets of each integral.

    Attributes:
        dofs: The test function's local degrees of freedom, (local cells, size).
    """

    def __init__(
        self, grid: Grid, form: fem.Form, widths: dict[str, int], counts: dict[IntegralType, int]
    ) -> None:
        self._grid, self._form = grid, form
        ends = np.cumsum(list(widths.values()))
        self._slots = {
            name: (end - widths[name], end) for name, end in zip(widths, ends, strict=True)
        }
        self._packed = {
            (kind, 0): np.zeros((count, (2 if kind == INTERIOR else 1) * ends[-1]))
            for kind, count in counts.items()
        }
        self._given = {key: rows.reshape(-1, ends[-1]) for key, rows in self._packed.items()}
        self._held: dict[str, np.ndarray | None] = {}
        dofmap = form.function_spaces[0].dofmaps[0]
        dofs = dofmap.map()[:, :, None] * dofmap.bs + np.arange(dofmap.bs)
        self.dofs = dofs.reshape(len(dofs), dofs.shape[1] * dofmap.bs)
        self._in_order = np.array_equal(self.dofs.ravel(), np.arange(self.dofs.size))

    def vector(self, arrays: Arrays) -> np.ndarray:
        """Assemble a linear form, (owned cells, size). A coefficient with no array is zero."""
        self._pack(arrays)
        result = np.zeros(self.dofs.shape)
        fem.assemble_vector(result.reshape(-1), self._form, np.empty(0), self._given)
        owned = slice(self._grid.num_owned)
        return result[owned] if self._in_order else result.reshape(-1)[self.dofs[owned]]

    def matrix(self, matrix: PETSc.Mat, arrays: Arrays) -> None:
        """Assemble a bilinear form into a matrix. A coefficient with no array is zero."""
        self._pack(arrays)
        matrix.zeroEntries()
        fem_petsc.assemble_matrix(matrix, self._form, constants=np.empty(0), coeffs=self._given)
        matrix.assemble()

    def _pack(self, arrays: Arrays) -> None:
        """Write the arrays that are new since the last call where the kernels read them."""
        for name, (start, end) in self._slots.items():
            array = arrays.get(name)
            if array is self._held.get(name):
                continue
            self._held[name] = array
            for (kind, _), packed in self._packed.items():
                # On an interior facet each coefficient has its first side and then the other.
                offset = 2 * start if kind == INTERIOR else start
                for rows in self._rows(name, kind) if len(packed) else ():
                    target = packed[:, offset : offset + end - start]
                    target[:] = 0 if array is None else array[rows].reshape(target.shape)
                    offset += end - start

    def _rows(self, name: str, kind: IntegralType) -> list[Any]:
        """Return the rows of an array that each side of an integral reads."""
        facets = self._grid.facets
        if name in BOUNDARY_DATA:
            return [slice(None)] if kind == BOUNDARY else []
        if kind == CELL:
            return [] if name.startswith("facet_") else [slice(self._grid.num_owned)]
        part = facets.interior if kind == INTERIOR else facets.boundary
        if name.startswith("facet_"):
            return [part]
        return [facets.cell[part], facets.other_cell] if kind == INTERIOR else [facets.cell[part]]
