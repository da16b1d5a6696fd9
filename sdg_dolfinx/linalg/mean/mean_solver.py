"""Solves with the mean matrix K_0 for many modes at once, by factors or by iteration."""

from functools import cached_property
from math import log2

import numpy as np

from ..blocks import Blocks
from ..failures import LinearSolveError
from ..free_memory import BYTES_PER_VALUE, shortage
from ..petsc_options import PetscOptions
from .inner_iteration import InnerIteration
from .inner_ksp import INNER_RTOL, InnerKsp

ITERATED_SIZE = 2**15  # In 3D, a matrix with more unknowns is not factorised at first.
UNKNOWNS_PER_ITERATION = 450  # In 3D, to factorise costs one iteration for each so many unknowns.
AFFORDABLE_VALUES = 2**28  # A rank's share of factors that are made only to save time (2 GB).
STALLED = 300  # Iterations of a solve that usually takes tens: factors take over if they fit, ...
HOPELESS = 5000  # ... and else it goes on up to so many.


def is_iterated(dim: int, unknowns: int, options: PetscOptions) -> bool:
    """Return whether a mean matrix starts with the package's iteration instead of factors."""
    is_chosen = options.chooses_mean_pc or options.chosen().get("mean_ksp_type") == "preonly"
    return dim == 3 and unknowns > ITERATED_SIZE and not is_chosen


def factor_values(dim: int, cells: int, size: int) -> float:
    """Return roughly the number of values in the factors, for blocks of a size."""
    fill = {2: 4.0, 3: 12.0}  # Blocks in the factors for each cell, over log₂ cells or ∛cells.
    return fill[dim] * (log2(cells) if dim == 2 else cells ** (1 / 3)) * cells * size**2


class MeanSolver:
    """K_0⁻¹, by factors or by iteration. Making and using one is collective.

    A large 3D matrix goes to `InnerIteration`, unless the options name a preconditioner. The
    factors take over for good if that fails, or if it has taken long and they are affordable.
    """

    def __init__(self, mean: Blocks, options: PetscOptions) -> None:
        mesh = mean.pattern.mesh
        self._mean = mean
        self._options = options
        self._comm = mesh.comm
        self._unknowns = mesh.num_cells * mean.pattern.size
        self._values = factor_values(mesh.dim, mesh.num_cells, mean.pattern.size)
        self._inner: InnerIteration | InnerKsp
        if not is_iterated(mesh.dim, self._unknowns, options):
            self._inner = InnerKsp(mean, options)
            return
        try:
            self._inner = InnerIteration(mean, options, HOPELESS if self._lacking() else STALLED)
        except LinearSolveError as error:
            self._fall_back(str(error))

    @cached_property
    def transposed(self) -> "MeanSolver":
        """K_0⁻ᵀ, with a solver of its own (collective)."""
        return MeanSolver(self._mean.transposed, self._options)

    @property
    def iterates(self) -> bool:
        """Whether it is the package's own iteration, which is quick to set up again."""
        return isinstance(self._inner, InnerIteration)

    @property
    def exact(self) -> bool:
        """Whether it is one fixed linear map, as plain GMRES needs of a preconditioner."""
        return isinstance(self._inner, InnerKsp) and self._inner.exact

    def solve(
        self, right: np.ndarray, out: np.ndarray, modes: np.ndarray, rtol: float = INNER_RTOL
    ) -> None:
        """Set out[modes] = K_0⁻¹ right[modes], for arrays (modes, owned cells, size).

        Only the package's own iteration makes use of `rtol`.
        """
        done = 0
        while isinstance(self._inner, InnerIteration) and done < len(modes):
            mode = modes[done]
            if self._factors_pay(self._inner.iterations) and not self._lacking():
                self._inner = InnerKsp(self._mean, self._options)
            elif self._inner.solve(right[mode], out[mode], rtol):
                done += 1
            else:
                self._fall_back("it did not converge")
        if isinstance(self._inner, InnerKsp):
            self._inner.solve(right, out, modes[done:])

    def _factors_pay(self, iterations: int) -> bool:
        """Return whether they are small, and the iterations have cost as much as to make them."""
        is_long = iterations > self._unknowns / UNKNOWNS_PER_ITERATION
        return is_long and self._values <= AFFORDABLE_VALUES * self._comm.size

    def _lacking(self) -> str | None:
        """Say what the factors lack, if they do not fit."""
        return shortage(self._comm, BYTES_PER_VALUE * self._values)

    def _fall_back(self, failure: str) -> None:
        if lacking := self._lacking():
            raise LinearSolveError(
                f"the iteration with the mean matrix failed ({failure}), and its factors need "
                f'{lacking}; petsc_options={{"mean_pc_type": "lu"}} tries them all the same'
            )
        self._inner = InnerKsp(self._mean, self._options)
