"""The flux of a problem that is not solved yet, as a datum for another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...fields.inputs import Expansion, law_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UnsolvedFlux(Expansion):
    """Σ e_k q_k: an input whose variables q_k are the components of the flux at each point.

    So it is read like any random vector, and what is linear in it stays affine. A solver puts the
    flux in the place of those variables; their law serves only to check the data.

    Attributes:
        problem: The `ConvectionDiffusion` whose flux it is.
    """

    problem: Any

    @classmethod
    def of(cls, problem: Any) -> "UnsolvedFlux":
        """Return that of a problem."""
        dim = problem.mesh.topology.dim
        axes = tuple(map(tuple, np.eye(dim).tolist()))
        return cls(mean=0, modes=axes, law=law_of(), num_terms=dim, problem=problem)

    def __repr__(self) -> str:
        """Say what it is."""
        return "<FluxField of an unsolved problem>"
