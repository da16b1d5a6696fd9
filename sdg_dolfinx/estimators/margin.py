"""The margin of an index set: too many indices to look at, so a few stand for the rest.

The *candidates* are the first-order indices that are missing, for a KL field only those in a window
of terms; the next powers of single variables; the largest missing coefficients of data that are not
affine; and the higher-order indices that a cheap score ranks first. An estimator measures the error
on each candidate. Weights on those values then count in what was not measured:

- the other indices, in proportion to their scores, through the lower half of the ranked candidates;
- the KL terms beyond the window, in proportion to their trace, through its last terms.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..chaos.coupling import MEAN
from ..chaos.indices import Index, first_order, parents, raised
from ..chaos.transformed_laws import TransformedLaw
from ..fields.inputs import Input, KarhunenLoeve
from ..fields.variables import Variables
from ..galerkin.approximation import Approximation
from ..galerkin.symbols import FormData
from ..galerkin.system import SpatialSystem
from ..parallel import total
from ..policy.estimation import ESTIMATION
from ..policy.machine import NOISE, TIE
from ..problem.roles import CELL_DATA
from ..ratios import ratio
from .scales import Scales

HIGHEST_DEGREE = 96  # If that does not do, no degree will.


class Weights(NamedTuple):
    """What turns the squared errors on the candidates into two parts of the error."""

    parametric: np.ndarray
    truncation: np.ndarray


@dataclass(frozen=True)
class Window:
    """The terms of a KL field that are looked at: two or four times those that are active."""

    field: KarhunenLoeve
    variables: range

    def octave(self, back: int) -> range:
        """Return the upper half of the variables for `back` = 0, the quarter below for 1."""
        count = len(self.variables)
        return self.variables[count >> (back + 1) : count >> back]

    def trace(self, variables: list[int]) -> float:
        """Return the sum of the eigenvalues of some of the variables."""
        terms = [variable - self.variables.start for variable in variables]
        return float(self.field.eigenvalues(len(self.variables))[terms].sum())

    def response(self, squares: Mapping[int, float], back: int) -> float:
        """Return the sum of `squares` over the variables of an octave, per unit of their trace."""
        octave = list(self.octave(back))
        return ratio(sum(squares[variable] for variable in octave), self.trace(octave))

    def tail(self, decay: float) -> float:
        """Return the trace beyond the window, if each further octave counts `decay` times less."""
        count = len(self.variables)
        left = self.field.trace_beyond(count)
        kept = ratio(left, self.field.trace_beyond(count // 2))
        return left * ratio((1 - kept) * decay, 1 - kept * decay)


def decay_per_octave(late: float, early: float) -> float:
    """Return √(late / early) for responses two octaves apart, as far as it can be believed.

    Modes of like shape come in runs, so the decay over a single octave is erratic.
    """
    return float(np.clip((late / early) ** 0.5, ESTIMATION.fastest_decay, 1)) if early else 1.0


class Margin:
    """The candidates of an approximation. Making them is collective; all ranks find the same.

    Args:
        u: The Galerkin solution.
        energies: Of its modes, (indices, owned cells).
        reach: Multiplies the windows and the ranked candidates, and so what one step can add.

    Attributes:
        candidates: The indices to measure the error on.
    """

    def __init__(self, u: Approximation, energies: np.ndarray, reach: int = 1) -> None:
        numbering = u.space.problem.variables
        self._indices = u.indices.sparse
        self._active = set(u.indices.variables)
        self._windows: list[Window] = []
        self._variables: list[int] = []
        self._truncated: set[int] = set()
        probes: set[int] = set()
        for source in numbering.inputs:
            variables = numbering.of(source)
            if isinstance(source, KarhunenLoeve):
                reached = numbering.terms_reached(source, u.indices)
                count = max(ESTIMATION.least_window, 2 * reach * reached)
                self._windows.append(Window(source, variables[:count]))
                if not source.truncated:
                    self._truncated |= set(variables[:count]) - self._active
                    # The last eighth of what a field can supply only serves to gauge its tail.
                    probes |= set(variables[len(variables) * 7 // 8 : count])
                variables = variables[:count]
            self._variables += variables

        scores = _scores(u, energies, self._variables)
        self._column = {variable: k for k, variable in enumerate(self._variables)}
        self._row = {index: k for k, index in enumerate(self._indices)}
        firsts = first_order(v for v in self._variables if v not in self._active)
        powers = self._next_powers(numbering)
        # Scores are of first order in the data, and miss what only their higher modes hold.
        count = ESTIMATION.least_candidates // 3
        missing = u.space.problem.expansions.largest_missing(self._indices, count)
        powers = list(dict.fromkeys(powers + missing))
        for index in [*self._indices, *firsts, *powers]:
            self._take(scores, index)
        ranked = self._best(scores, reach * _num_ranked(self._indices))
        self.candidates = firsts + powers + ranked
        self._scores = np.array(
            [0.0] * len(firsts + powers) + [self._take(scores, i) for i in ranked]
        )
        self._rest = scores.sum(axis=0)
        self._links = self._ladders(
            powers + ranked, u, total(u.space.mesh.comm, energies.sum(axis=1))
        )
        self.candidates += self._links
        self._scores = np.r_[self._scores, np.zeros(len(self._links))]
        self._is_eligible = ~self._holding(probes - self._active)

    def eligible(
        self, indicators: np.ndarray, among: np.ndarray | bool = True
    ) -> tuple[list[Index], np.ndarray]:
        """Return the candidates in a mask that may join the index set, and their `indicators`.

        The candidates are the last axis of those.
        """
        chosen = self._is_eligible & among
        return list(compress(self.candidates, chosen)), indicators[..., chosen]

    def weights(self, decays: Mapping[Input, float]) -> Weights:
        """Return the weights that give the parametric and the truncation error.

        `decays` holds how the response to a field falls from octave to octave; 1 if it is absent.
        """
        is_cut = np.isin(self._variables, list(self._truncated))
        holds_cut = self._holding(self._truncated)
        finite = [window for window in self._windows if window.field.truncated]
        infinite = [window for window in self._windows if not window.field.truncated]
        return Weights(
            parametric=self._extrapolated(~holds_cut, ~is_cut, finite, decays),
            truncation=self._extrapolated(holds_cut, is_cut, infinite, decays),
        )

    def _extrapolated(
        self,
        of_candidates: np.ndarray,
        of_variables: np.ndarray,
        windows: list[Window],
        decays: Mapping[Input, float],
    ) -> np.ndarray:
        """Return the weights of one part, given the masks and the windows of what belongs to it."""
        weights = of_candidates.astype(float)
        rest = self._rest[of_variables].sum()
        for window in windows:
            sample = [variable for variable in window.octave(0) if variable not in self._active]
            tail = window.tail(decays.get(window.field, 1.0))
            scale = ratio(tail, window.trace(sample))
            weights += scale * self._holding(set(sample))
            rest += scale * self._rest[np.isin(self._variables, sample)].sum()
        ranked = self._scores > 0
        if ranked.any():
            median = np.median(self._scores[ranked])
            lower = ranked & (self._scores <= median * (1 + TIE))
            weights += rest / self._scores[lower].sum() * lower
        return weights

    def decays(self, squares: np.ndarray) -> dict[Input, float]:
        """Return the decays that the squared norms of the active modes and candidates show."""
        responses = dict.fromkeys(self._variables, 0.0)
        for index, square in zip([*self._indices, *self.candidates], squares, strict=True):
            for variable in set(index):
                responses[variable] += square
        decays: dict[Input, float] = {}
        for window in self._windows:
            late, early = (window.response(responses, back) for back in (0, 2))
            decays[window.field] = decay_per_octave(late, early)
        return decays

    def chains(self, squares: np.ndarray) -> np.ndarray:
        """Return 1 / (1 − q), which counts in the degrees above each candidate.

        q is its square over its largest parent's; `squares` is as above. A fall that is slower
        than a half is not extrapolated, as the next steps will see it.
        """
        ratios = np.zeros(len(self.candidates))
        rungs = set(self._links.values())
        rows = self._row | {
            i: len(self._row) + k for k, i in enumerate(self.candidates) if i in rungs
        }
        for k, index in enumerate(self.candidates):
            if index in rungs:
                continue
            known = rows if index in self._links else self._row
            below = [squares[known[p]] for *_, p in parents(index) if p and p in known]
            ratios[k] = ratio(squares[len(self._indices) + k], max(below, default=0))
        return 1 / (1 - ratios.clip(max=0.5))

    def _next_powers(self, numbering: Variables) -> list[Index]:
        """Return the next degree of each active variable, but for the linear terms of KL fields.

        Scores underrate these where a law is heavy-tailed or skewed.
        """
        degrees = Counter(index[0] for index in self._indices if index and index[0] == index[-1])
        return [
            (variable,) * (degree + 1)
            for variable, degree in sorted(degrees.items())
            if numbering.locate(variable)[0] in numbering.nonlinear
            and (degree > 1 or not isinstance(numbering.locate(variable)[0], KarhunenLoeve))
        ]

    def _ladders(
        self, ranked: list[Index], u: Approximation, energies: np.ndarray, slow: float = 0.1
    ) -> dict[Index, Index]:
        """Return further candidates above those that converge slowly, each with the one below it.

        They reach half as many degrees higher again, if each degree so far has kept more than
        `slow` of the energy of the one below.
        """
        links: dict[Index, Index] = {}
        taken = {*self.candidates}
        for index in ranked:
            variable, degree, parent = max(parents(index), key=lambda step: step[1])
            is_transformed = isinstance(u.space.problem.variables.law(variable), TransformedLaw)
            is_slow = False
            if degree > ESTIMATION.slow_degree and parent in self._row:
                # The ratio is a mean, since the highest modes of any Galerkin solution fall fast.
                foot = raised(tuple(v for v in index if v != variable), variable)
                fall = ratio(energies[self._row[parent]], energies[self._row[foot]])
                is_slow = fall > slow ** (degree - 2)
            if not (is_slow or (is_transformed and degree == len(index))):
                continue
            below = index
            for _ in range(min(max(degree // 2, 1), HIGHEST_DEGREE - len(index))):
                above = raised(below, variable)
                if above in taken:
                    break
                links[above] = below
                taken.add(above)
                below = above
        return links

    def _holding(self, variables: set[int]) -> np.ndarray:
        return np.array([not variables.isdisjoint(index) for index in self.candidates], dtype=bool)

    def _take(self, scores: np.ndarray, index: Index) -> float:
        """Remove the scores of all the steps that lead to an index, and return their sum."""
        taken = 0.0
        for variable, _, parent in parents(index):
            if parent in self._row:
                step = self._row[parent], self._column[variable]
                taken += scores[step]
                scores[step] = 0.0
        return taken

    def _best(self, scores: np.ndarray, count: int) -> list[Index]:
        if not scores.any():
            return []
        count = min(count, scores.size)
        cut = np.partition(scores, -count, axis=None)[-count]
        steps = zip(*np.nonzero(scores > cut * (1 - TIE)), strict=True)
        return sorted({raised(self._indices[row], self._variables[k]) for row, k in steps})


def _num_ranked(indices: Sequence[Index]) -> int:
    """Return how many candidates of higher order the scores are to choose.

    As many as there are indices let a step double the set; a nearly linear one needs fewer.
    """
    higher = sum(len(index) > 1 for index in indices)
    return max(ESTIMATION.least_candidates, min(len(indices), 4 * higher))


def _shares_of_load(space: SpatialSystem, name: str, variables: list[int]) -> np.ndarray:
    """Return the share that each variable has in the squares of a load, with those of its mean."""
    rows = space.mesh.num_owned if name in CELL_DATA else None
    modes = space.modes([MEAN, *first_order(variables)]).values()
    squares = [np.sum(mode[name][:rows] ** 2) if name in mode else 0.0 for mode in modes]
    shares = total(space.mesh.comm, squares)
    return shares[1:] / (shares.sum() or 1.0)


def _relative_exchange(space: SpatialSystem, mode: FormData, speed: np.ndarray) -> np.ndarray:
    """Return the size of a mode of the inner Robin coefficient against all transfer, (facets,)."""
    own, mean = (np.linalg.norm(data["inner_robin"], axis=1) for data in (mode, space.data.mean))
    return own / (mean + speed[space.mesh.facets.cell])


def _scores(u: Approximation, energies: np.ndarray, variables: list[int]) -> np.ndarray:
    """Return roughly the energy that mode ν passes on through variable i, (indices, variables).

        score = Σ_K energy_K(u_ν) Σ_d (‖d_i‖_K / ‖d_0‖_K)² β_(n+1) / β_1

    The d are the operator's data, n is the degree of ν in ξ_i, and the β are the recurrence
    coefficients of its law.
    """
    space = u.space
    owned = u.space.mesh.num_owned
    scales = Scales(space)
    facets = space.mesh.facets
    a, b, c = (scales.in_cells(name) for name in ("diffusion", "velocity", "reaction"))
    speed = b + a / scales.length
    against = {"diffusion": a, "velocity": speed, "reaction": c + speed / scales.length}
    cell = facets.cell[facets.boundary]
    transfer = scales.in_cells("robin") + speed[cell] if "robin" in space.terms else None

    relative = np.zeros((len(variables), len(a)))
    modes = space.modes(first_order(variables))
    for sizes, mode in zip(relative, modes.values(), strict=True):
        for name, mean_size in against.items():
            if name in mode:
                sizes += (scales.in_cells(name, mode) / mean_size) ** 2
        if "robin" in mode:
            np.add.at(sizes, cell, (scales.in_cells("robin", mode) / transfer) ** 2)
        if "inner_robin" in mode:
            np.add.at(sizes, facets.cell, _relative_exchange(space, mode, speed) ** 2)
    scores = total(space.mesh.comm, energies @ relative[:, :owned].T)
    for name in space.problem.expansions.loads:
        shares = _shares_of_load(space, name, variables)
        scores += np.outer(total(space.mesh.comm, energies.sum(axis=1)), shares)

    column = {variable: k for k, variable in enumerate(variables)}
    for row, index in zip(scores, u.indices.sparse, strict=True):
        for variable, degree, _ in parents(index):
            _, beta = space.problem.variables.law(variable).recurrence(degree + 1)
            row[column[variable]] *= beta[-1] / beta[1]
    scores[scores < NOISE**2 * total(space.mesh.comm, energies.sum())] = 0
    return scores
