"""The problem as the user states it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import dolfinx

from ..mesh.root import gather_root
from .checked import CELL_DATA, CheckedProblem, check_problem
from .conditions import Condition
from .functions import Functions


@dataclass(frozen=True, eq=False, repr=False)
class ConvectionDiffusion:
    """-∇·(a∇u) + b·∇u + cu = f with boundary conditions. Making one is collective.

    A deterministic datum is a number, a callable of `x` as DOLFINx's `interpolate` takes it, a UFL
    expression or Function on `mesh`, a dict from cell tag to datum, or a tuple of components. Any
    datum may be random. Functions and Constants are read when a solve starts.

    Attributes:
        mesh: A mesh of triangles or tetrahedra. It is never changed.
        diffusion: a, a positive scalar.
        velocity: b, a vector; None for pure diffusion.
        reaction: c.
        source: f.
        bcs: `Dirichlet`, `Neumann` and `Robin` conditions. The rest of the boundary has zero
            diffusive flux, which is free outflow.
        cell_tags: The tags that dicts of data refer to.
        facet_tags: The tags that `where` refers to.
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
    _inputs: tuple[Any, ...] = field(init=False)

    def __post_init__(self) -> None:
        """Refuse bad input now."""
        bcs = [self.bcs] if isinstance(self.bcs, Condition) else self.bcs
        if not isinstance(bcs, list | tuple) or not all(isinstance(bc, Condition) for bc in bcs):
            raise TypeError(f"bcs must be a list of Dirichlet, Neumann or Robin, not {self.bcs!r}")
        object.__setattr__(self, "bcs", tuple(bcs))
        object.__setattr__(self, "_inputs", read(self).variables.inputs)

    def __repr__(self) -> str:
        """Summarise the problem."""
        dim = self.mesh.topology.dim
        cells = self.mesh.topology.index_map(dim).size_global
        return f"<ConvectionDiffusion: {cells} cells in {dim}D, random inputs {list(self._inputs)}>"


def read(problem: ConvectionDiffusion) -> CheckedProblem:
    """Return the problem with the values that its Functions and Constants have now (collective)."""
    if not isinstance(problem, ConvectionDiffusion):
        raise TypeError(f"problem must be a ConvectionDiffusion, not {type(problem).__name__}")
    root, owned = gather_root(problem.mesh, problem.cell_tags, problem.facet_tags)
    data = {name: getattr(problem, name) for name in CELL_DATA}
    return check_problem(Functions(problem.mesh, root, owned), data, problem.bcs)
