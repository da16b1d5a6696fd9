"""A warning when the divergence of the velocity creates or removes what is carried.

As b·∇u = ∇·(bu) − u ∇·b, the form b·∇u has the hidden source u ∇·b. The form ∇·(bu) has none,
but a divergence that is only numerical then acts on u as a reaction. Both are measured with the
scheme's own divergence, which includes the jumps of b·n, for the mean velocity and solution.

The sinks of a computed flow are the user's own wells. They rightly take the local u with them.
"""

import warnings

import numpy as np

from ...mesh import simplex
from ...mesh.points import MeshPoints
from ...parallel import together, total
from ...policy.machine import RESOLVED
from ...problem.fluxes.flux_datum import FluxDatum
from .. import forms
from ..loads import without_loads
from ..symbols import CONSERVATIVE
from ..system import SpatialSystem
from .outflow import Outflow


def warn_of_lost_mass(space: SpatialSystem, mean: np.ndarray, rtol: float) -> None:
    """Warn if the divergence matters to `rtol`, given the mean (owned cells, size) (collective)."""
    if not _has_varying_velocity(space):
        return
    balance = _Balance(space)
    comm = space.mesh.comm
    # Amounts count from the level at which u flows in, so that a datum or 300 K changes nothing.
    entering = balance.carried_out(balance.one) < 0
    inflow = [balance.carried_out(w)[entering].sum() for w in (mean, balance.one)]
    carried_in, flow_in = total(comm, inflow)
    excess = mean - (carried_in / flow_in if flow_in else 0) * balance.one
    through = balance.leaving(mean) + balance.carried_out(excess - mean)
    carried = max(total(comm, [through.clip(0).sum(), -through.clip(None, 0).sum()]))
    round_off = RESOLVED * total(comm, np.abs(balance.carried_out(mean)).sum())

    if space.problem.conservative:
        amount = balance.numerical_source(mean)
        fault = f"numerical divergence moves {amount:.3g} from cell to cell, which distorts u"
        mend = "Pass conservative=False, or take a velocity that balances each cell"
    else:
        created = balance.carried_out(excess).sum() - balance.in_cells(excess).sum()
        if isinstance(space.problem.data["velocity"], FluxDatum):
            created = balance.divergence().clip(0) @ balance.averages(excess)
        amount = total(comm, created)
        fault = f"divergence {'creates' if amount > 0 else 'removes'} {abs(amount):.3g}"
        mend = (
            "If it is recharge that brings none, pass conservative=True. "
            "If it is numerical, take a velocity that balances each cell"
        )
    if abs(amount) > max(rtol * carried, round_off):
        warnings.warn(
            f"velocity: its {fault}, while {carried:.3g} passes the boundary. "
            f"{mend}, such as `divergence_free(velocity)` or a `flux_field`",
            UserWarning,
            stacklevel=3,
        )


def _has_varying_velocity(space: SpatialSystem) -> bool:
    problem = space.problem
    if "velocity" not in problem.data:
        return False
    points = MeshPoints.in_cells(problem.root, np.arange(1), np.eye(problem.root.dim + 1))
    with together(problem.comm):
        parts = problem.data["velocity"].fields
        return any(part.cellwise or part.evaluate(points).size > part.size for part in parts)


class _Balance:
    """The mean scheme, tested with the function 1 on each cell. Methods are collective."""

    def __init__(self, space: SpatialSystem) -> None:
        self._space = space
        self._outflow = Outflow(space)
        self._scale = simplex.constant_value(space.mesh.dim)
        self._data = space.scheme | space.data.mean
        moving = {name: array for name, array in space.data.mean.items() if "velocity" in name}
        free = {"facet_is_dirichlet": np.zeros_like(space.scheme["facet_is_dirichlet"])}
        self._convection = space.scheme | moving | free
        self.one = np.zeros(space.shape)
        self.one[:, 0] = 1 / self._scale

    def leaving(self, u: np.ndarray) -> np.ndarray:
        """Return ∫(bu − a∇u)·n over each boundary facet."""
        return self._outflow.of(without_loads(self._data), u) + self._outflow.of(self._data)

    def carried_out(self, u: np.ndarray) -> np.ndarray:
        """Return ∫ u b·n over each boundary facet."""
        return self._outflow.of(self._convection, u)

    def in_cells(self, u: np.ndarray, variants: tuple[str, ...] = ()) -> np.ndarray:
        """Return the integral of the convective term over each owned cell."""
        assembler = self._space.assembler(forms.action, self._space.terms.union(variants))
        tested = assembler.vector(self._convection | {"u": self._space.mesh.with_ghosts(u)})
        return tested[:, 0] / self._scale

    def divergence(self) -> np.ndarray:
        """Return ∫∇·b over each owned cell."""
        return self.in_cells(self.one, (CONSERVATIVE,))

    def averages(self, u: np.ndarray) -> np.ndarray:
        """Return those of u over the owned cells."""
        return u[:, 0] * self._scale

    def numerical_source(self, u: np.ndarray) -> float:
        """Return ∫|u ∇·b| in the conservative form if ∇·b is numerical, and else 0.

        It is numerical if it mostly cancels among the cells round each vertex of the first mesh.
        """
        mesh = self._space.mesh
        root = mesh.root
        divergence = self.divergence()
        of_root = np.bincount(mesh.root_cells[: mesh.num_owned], divergence, len(root.cells))
        of_root = total(mesh.comm, of_root)
        at_vertices = np.bincount(root.cells.ravel(), np.repeat(of_root, root.dim + 1))
        if np.abs(at_vertices).sum() / (root.dim + 1) > np.abs(of_root).sum() / 2:
            return 0.0
        return float(total(mesh.comm, np.abs(divergence * self.averages(u)).sum()))
