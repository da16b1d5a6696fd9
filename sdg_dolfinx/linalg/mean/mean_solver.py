"""Solves with the mean matrix K_0 for many modes at once, by factors or by iteration."""

from functools import cached_property
from math import ceil, inf, log2

import numpy as np

from ..blocks import Blocks
from ..failures import LinearSolveError
from ..free_memory import BYTES_PER_VALUE, shortage
from ..petsc_options import PetscOptions
from .inner_iteration import InnerIteration
from .inner_ksp import INNER_RTOL, InnerKsp

ITERATED_SIZE = 2**15  # In 3D, a matrix with more unknowns is not factorised at first.
ONE_SOLVE = 5  # In full, as solves to two digits. For it alone, half that size is not factorised.
UNKNOWNS_PER_ITERATION = 450  # In 3D, to factorise costs one iteration for each so many unknowns.
# Smaller factors (1 GB) are made for however few solves: on a mesh that is graded into layers,
# they take a fraction of what `factor_cost` foresees, and the iteration takes longer.
ITERATED_VALUES = 2**27
SET_UP = 60  # Iterations that cost as much as to make their preconditioner and try it.
ITERATIONS_PER_SOLVE = 5  # For two digits, unless the flow has closed loops.
AFFORDABLE_VALUES = 2**28  # A rank's share of 3D factors that are made only to save time (2 GB).
HEAVY_VALUES = 2**26  # Other factors that are k times as large (0.5 GB) must save k times ...
MOST_PREMIUM = 4  # ... the time that they take, up to this k.
STALLED = 300  # Iterations of a solve that usually takes tens: factors take over if they fit, ...
HOPELESS = 5000  # ... and else it goes on up to so many.


def is_iterated(dim: int, unknowns: int, options: PetscOptions, solves: float = inf) -> bool:
    """Return whether a mean matrix is so large that it starts with the iteration."""
    limit = ITERATED_SIZE if solves > ONE_SOLVE else ITERATED_SIZE / 2
    return dim == 3 and unknowns > limit and _may_iterate(options)


def starts_iterating(dim: int, cells: int, size: int, options: PetscOptions, solves: float) -> bool:
    """Return whether it does for so many solves to two digits, with blocks of a size."""
    if is_iterated(dim, cells * size, options, solves):
        return True
    is_cheaper = SET_UP + ITERATIONS_PER_SOLVE * solves < _price(dim, cells, size)
    is_heavy = factor_values(dim, cells, size) > ITERATED_VALUES
    return is_cheaper and is_heavy and _may_iterate(options)


def _may_iterate(options: PetscOptions) -> bool:
    return not (options.chooses_mean_pc or options.chosen().get("mean_ksp_type") == "preonly")


def factor_cost(dim: int, cells: int, size: int) -> float:
    """Return roughly how many iterations take as long as to factorise, for blocks of a size.

    An iteration takes cells × size² operations, and the factors cells^(3 − 3 / dim) × size³.
    """
    return size * (cells**0.5 / 10 if dim == 2 else cells / UNKNOWNS_PER_ITERATION)


def _price(dim: int, cells: int, size: int) -> float:
    """Return that cost, with a premium for the memory of large factors."""
    premium = np.clip(factor_values(dim, cells, size) / HEAVY_VALUES, 1, MOST_PREMIUM)
    return float(premium * factor_cost(dim, cells, size))


def factor_values(dim: int, cells: int, size: int) -> float:
    """Return roughly the number of values in the factors, for blocks of a size."""
    fill = {2: 4.0, 3: 12.0}  # Blocks in the factors for each cell, over log₂ cells or ∛cells.
    return fill[dim] * (log2(cells) if dim == 2 else cells ** (1 / 3)) * cells * size**2


class MeanSolver:
    """K_0⁻¹, by factors or by iteration. Making and using one is collective.

    Unless the options name a preconditioner, `InnerIteration` gets a large 3D matrix, and any whose
    factors do not fit or would cost more than the solves that are expected. The factors take over
    for good if the iteration fails, or if it has cost as much as they do and they are affordable.

    Args:
        mean: K_0.
        options: The user's options.
        solves: About how many are to come, each for one mode and to two digits.
    """

    def __init__(self, mean: Blocks, options: PetscOptions, solves: float = inf) -> None:
        mesh = mean.pattern.mesh
        self._mean = mean
        self._options = options
        self._comm = mesh.comm
        self._solves = solves
        shape = (mesh.dim, mesh.num_cells, mean.pattern.size)
        cost = factor_cost(*shape)
        self._values = factor_values(*shape)
        self._is_large = is_iterated(mesh.dim, mesh.num_cells * mean.pattern.size, options, solves)
        self._price = cost if self._is_large else _price(*shape)
        self._inner: InnerIteration | InnerKsp
        has_no_room = self._values > HEAVY_VALUES and _may_iterate(options) and self._lacking()
        if not (has_no_room or starts_iterating(*shape, options, solves)):
            self._inner = InnerKsp(mean, options)
            return
        patience = STALLED if self._is_large else min(STALLED, ceil(cost))
        limit = HOPELESS if self._lacking() else patience
        try:
            self._inner = InnerIteration(mean, options, limit, is_rough=solves != ONE_SOLVE)
        except LinearSolveError as error:
            self._fall_back(str(error))

    @cached_property
    def transposed(self) -> "MeanSolver":
        """K_0⁻ᵀ, with a solver of its own (collective)."""
        return MeanSolver(self._mean.transposed, self._options, self._solves)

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
        """Return whether they are affordable, and the iterations have cost as much as they do."""
        is_affordable = not self._is_large or self._values <= AFFORDABLE_VALUES * self._comm.size
        return iterations > self._price and is_affordable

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
