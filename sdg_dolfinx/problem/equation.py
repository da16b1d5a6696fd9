"""The problem as the user states it."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from ..mesh import simplex
from ..mesh.points import MeshPoints
from ..mesh.root import gather_root
from ..parallel import together
from .adaptive_quadrature import may_be_narrow
from .checked import CHECK_RULE, CheckedProblem, check_problem, survey_datum
from .conditions import Condition, Dirichlet, Neumann
from .data import cell_reader, is_zero
from .features.jumps import find_leak
from .fluxes.unsolved_flux import UnsolvedFlux
from .fluxes.whole_flux import FluxField
from .functions import Functions
from .nonaffine.arithmetic import as_formula
from .nonaffine.datum import Datum
from .roles import CELL_DATA, OPERATOR_DATA
from .stages.schedules import Schedule, require_linear
from .stages.substitution import found_in, substituted


class _Unset(int):
    """The default storage. With it a problem is taken to be steady, and is checked as that."""


_UNSET = _Unset(1)


@dataclass(frozen=True, eq=False, repr=False)
class ConvectionDiffusion:
    """s ∂u/∂t - ∇·(a∇u) + b·∇u + cu = f with boundary conditions. Making one is collective.

    It is steady unless `solve` is given `times`.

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
        storage: s, which is nowhere negative.
        initial: u at t = 0.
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
    storage: Any = _UNSET
    initial: Any = 0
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
        _check_schedules(self)
        on = dict.fromkeys(found_in(self.data(), Schedule), 1.0)
        has_state = not (isinstance(self.storage, _Unset) and is_zero(self.initial))
        inputs = _checked(self, on, in_time=has_state or bool(on)).variables.inputs
        if has_state:
            read_state(self)
        object.__setattr__(self, "_inputs", inputs)

    @cached_property
    def flux_field(self) -> UnsolvedFlux:
        """The flux b u - a∇u as a datum for another problem on `mesh`.

        Solving that problem solves both, and counts the errors of both.
        """
        self.require_steady("flux_field is that of a steady problem")
        return UnsolvedFlux.of(self)

    def data(self) -> dict[str, Any]:
        """Return every datum by the name of its argument. Internal."""
        data = {name: getattr(self, name) for name in (*CELL_DATA, "storage", "initial")}
        for k, bc in enumerate(self.bcs):
            data |= {f"bcs[{k}].{name}": datum for name, datum in _data_of(bc).items()}
        return data

    def require_steady(self, advice: str) -> None:
        """Refuse data that mean nothing without time. Internal."""
        if not is_zero(self.initial):
            raise ValueError(f"initial is given, but there are no times: {advice}")
        for name, datum in self.data().items():
            if found_in(datum, Schedule):
                raise ValueError(f"{name} holds a schedule, but there are no times: {advice}")

    def __repr__(self) -> str:
        """Summarise the problem."""
        dim = self.mesh.topology.dim
        cells = self.mesh.topology.index_map(dim).size_global
        return f"<ConvectionDiffusion: {cells} cells in {dim}D, random inputs {list(self._inputs)}>"


def with_data(problem: ConvectionDiffusion, substitutes: Mapping[Any, Any]) -> ConvectionDiffusion:
    """Return the problem with data in the place of some placeholders. It is not checked again."""
    changed = copy(problem)
    for name in (*CELL_DATA, "storage", "initial"):
        object.__setattr__(changed, name, substituted(getattr(problem, name), substitutes))
    bcs = tuple(replace(bc, **substituted(_data_of(bc), substitutes)) for bc in problem.bcs)
    object.__setattr__(changed, "bcs", bcs)
    return changed


def read(problem: ConvectionDiffusion) -> CheckedProblem:
    """Return a steady problem of one stage, as `read_stage` does (collective)."""
    if not isinstance(problem, ConvectionDiffusion):
        raise TypeError(f"problem must be a ConvectionDiffusion, not {type(problem).__name__}")
    problem.require_steady("give `times` to `solve`")
    if found_in(problem.data(), UnsolvedFlux):
        raise ValueError("problem holds the flux_field of an unsolved problem; use `solve`")
    return read_stage(problem)


def read_state(problem: ConvectionDiffusion) -> tuple[Datum, Datum, bool]:
    """Return the storage, u(0), and whether the storage may jump within a cell (collective)."""
    functions = _functions(problem)
    storage, initial = (
        cell_reader(name, functions).scalar(getattr(problem, name))
        for name in ("storage", "initial")
    )
    rule, _ = simplex.quadrature(functions.root.dim, CHECK_RULE)
    points = MeshPoints.in_cells(functions.root, functions.owned, rule)
    with together(problem.mesh.comm):
        initial.mean(points)
        (least,), _ = as_formula("storage", storage).bounds(points)
        if (least < 0).any():
            raise ValueError(
                f"storage must not be negative, but can be {least.min():g} at "
                f"x = {points.coordinates[least == least.min()][0]}; if it is random, give it a "
                "bounded or a lognormal law"
            )
    return storage, initial, may_be_narrow(problem.storage)


def read_stage(problem: ConvectionDiffusion, *, in_time: bool = False) -> CheckedProblem:
    """Return the problem with the values that its Functions and Constants have now (collective).

    Data that are valid, but probably not what was meant, get a warning the first time.
    """
    checked = _checked(problem, {}, in_time)
    is_computed = bool(found_in(problem.velocity, FluxField))  # Its b·n jumps only at rivers.
    if "velocity" in checked.data and not checked.conservative and not is_computed:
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
    parts = (part for name in names for part in checked.data[name].fields)
    rough = tuple(part for part in parts if not part.is_constant)
    return replace(checked, surveys=surveys, rough_coefficients=rough)


def _narrow(problem: ConvectionDiffusion) -> list[str]:
    """Return the names of the loads that may be narrower than the cells."""
    loads = [("source", problem.source)]
    for bc in problem.bcs:
        name = "dirichlet" if isinstance(bc, Dirichlet) else "flux"
        loads.append((name, bc.flux if isinstance(bc, Neumann) else bc.value))
    return sorted({name for name, datum in loads if may_be_narrow(datum)})


def _data_of(bc: Condition) -> dict[str, Any]:
    return {each.name: getattr(bc, each.name) for each in fields(bc) if each.name != "where"}


def _check_schedules(problem: ConvectionDiffusion) -> None:
    for name, datum in problem.data().items():
        is_load = name == "source" or name.endswith((".value", ".flux"))
        if is_load:
            require_linear(name, datum)
        elif found_in(datum, Schedule):
            raise ValueError(
                f"{name} holds a schedule, but only sources and boundary values can vary in time"
            )


def _functions(problem: ConvectionDiffusion) -> Functions:
    root, owned = gather_root(problem.mesh, problem.cell_tags, problem.facet_tags)
    return Functions(problem.mesh, root, owned)


def _checked(
    problem: ConvectionDiffusion, substitutes: Mapping[Any, Any], in_time: bool
) -> CheckedProblem:
    problem = with_data(problem, substitutes)
    data = {name: getattr(problem, name) for name in CELL_DATA}
    conservative = bool(problem.conservative)
    return check_problem(_functions(problem), data, problem.bcs, conservative, in_time=in_time)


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
