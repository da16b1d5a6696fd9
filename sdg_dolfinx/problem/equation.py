"""The problem as the user states it."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import dolfinx
import numpy as np

from ..mesh.root import gather_root
from .adaptive_quadrature import may_be_narrow
from .checked import CheckedProblem, check_problem, survey_datum
from .conditions import Condition, Dirichlet, Neumann
from .features.jumps import find_leak
from .fluxes.flux_datum import FluxDatum
from .functions import Functions
from .roles import CELL_DATA, OPERATOR_DATA


@dataclass(frozen=True, eq=False, repr=False)
class ConvectionDiffusion:
    """-∇·(a∇u) + b·∇u + cu = f with boundary conditions. Making one is collective.

    A deterministic datum is a number, a callable of `x` as DOLFINx's `interpolate` takes it, a UFL
    expression or Function on `mesh`, a dict from cell tag to datum, or a tuple of components. Any
    datum may be random. Functions and Constants are read when a solve starts.

    Attributes:
        mesh: A mesh of triangles or tetrahedra. It is never changed.
        diffusion: a, a positive scalar or a symmetric positive definite matrix.
        velocity: b, a vector; None for pure diffusion.
        reaction: c.
        source: f.
        bcs: `Dirichlet`, `Neumann`, `Robin` and `Inflow` conditions. The rest of the boundary has
            zero diffusive flux, which is free outflow.
        cell_tags: The tags that dicts of data refer to.
        facet_tags: The tags that `where` refers to.
        conservative: True states ∇·(bu) in place of b·∇u, which conserves mass for any velocity.
    """

    mesh: dolfinx.mesh.Mesh
    _: KW_ONLY
    diffusion: Any
    velocity: Any = None
    reaction: Any = 0
    source: Any = 0
    bcs: Sequence[Condition] = ()
    cell_tags: dolfinx.mesh.MeshTags | None = None
    facet_tags: dolfinx.mesh.MeshTags | None = None
    conservative: bool = False
    _inputs: tuple[Any, ...] = field(init=False)
    _warned_of: set[str] = field(init=False, default_factory=set)

    def __post_init__(self) -> None:
        """Refuse bad input now."""
        bcs = [self.bcs] if isinstance(self.bcs, Condition) else self.bcs
        if not isinstance(bcs, list | tuple) or not all(isinstance(bc, Condition) for bc in bcs):
            raise TypeError(f"bcs must be a list of Dirichlet, Neumann or Robin, not {self.bcs!r}")
        if not isinstance(self.conservative, bool | np.bool_):
            raise TypeError(f"conservative must be True or False, not {self.conservative!r}")
        object.__setattr__(self, "bcs", tuple(bcs))
        object.__setattr__(self, "_inputs", _checked(self).variables.inputs)

    def __repr__(self) -> str:
        """Summarise the problem."""
        dim = self.mesh.topology.dim
        cells = self.mesh.topology.index_map(dim).size_global
        return f"<ConvectionDiffusion: {cells} cells in {dim}D, random inputs {list(self._inputs)}>"


def read(problem: ConvectionDiffusion) -> CheckedProblem:
    """Return the problem with the values that its Functions and Constants have now (collective).

    Data that are valid, but probably not what was meant, get a warning the first time.
    """
    if not isinstance(problem, ConvectionDiffusion):
        raise TypeError(f"problem must be a ConvectionDiffusion, not {type(problem).__name__}")
    checked = _checked(problem)
    velocity = checked.data.get("velocity")
    if velocity and not checked.conservative and not isinstance(velocity, FluxDatum):
        _warn_of_leak(problem, checked)
    surveys = {
        name: survey_datum(checked, name) for name in _narrow(problem) if name in checked.data
    }
    of_source = surveys.get("source")
    if of_source and not any(found.mass for found in of_source):
        _warn_once(
            problem,
            "source",
            "it is zero wherever it was sampled, or its part that varies in space is. If that lies "
            "in the domain but is very narrow, start from a mesh that is fine there",
        )
    names = [
        n
        for n in CELL_DATA
        if n in OPERATOR_DATA & checked.data.keys() and may_be_narrow(getattr(problem, n))
    ]
    fields = tuple(part for name in names for part in checked.data[name].fields)
    return replace(checked, surveys=surveys, rough_coefficients=fields)


def _narrow(problem: ConvectionDiffusion) -> list[str]:
    """Return the names of the loads that may be narrower than the cells."""
    loads = [("source", problem.source)]
    for bc in problem.bcs:
        name = "dirichlet" if isinstance(bc, Dirichlet) else "flux"
        loads.append((name, bc.flux if isinstance(bc, Neumann) else bc.value))
    return sorted({name for name, datum in loads if may_be_narrow(datum)})


def _checked(problem: ConvectionDiffusion) -> CheckedProblem:
    root, owned = gather_root(problem.mesh, problem.cell_tags, problem.facet_tags)
    data = {name: getattr(problem, name) for name in CELL_DATA}
    functions = Functions(problem.mesh, root, owned)
    return check_problem(functions, data, problem.bcs, bool(problem.conservative))


def _warn_of_leak(problem: ConvectionDiffusion, checked: CheckedProblem) -> None:
    leak, flow = find_leak(checked.comm, checked.root, checked.data["velocity"].fields)
    no_leak = 1e-4  # Of the flow: smaller jumps of b·n are round-off, or too small to matter.
    if leak > no_leak * flow:
        _warn_once(
            problem,
            "velocity",
            f"its normal component jumps between cells, by {leak:.3g} in all, which is "
            f"{100 * leak / flow:.3g} % of the flow through the domain. With b·∇u, mass leaks at "
            "up to that rate times u; pass conservative=True to state ∇·(bu), which keeps it",
        )


def _warn_once(problem: ConvectionDiffusion, argument: str, message: str) -> None:
    if argument not in problem._warned_of:
        warnings.warn(f"{argument}: {message}", UserWarning, stacklevel=1)
        problem._warned_of.add(argument)
