"""The indices just outside the index set: too many to look at, so a few stand for the rest.

The *leaders* are the first-order indices that are missing, for a KL field only those in a window
of terms; the next powers of single variables; the largest missing coefficients of data that are not
affine; and the higher-order indices that a cheap score ranks first. An estimator measures the error
on each leader. Weights on those values then count in what was not measured:

- the other indices, in proportion to their scores, through the lower half of the ranked leaders;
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
from ..chaos.wide_laws import WideLaw
from ..fields.inputs import Input, KarhunenLoeve
from ..fields.variables import Variables
from ..galerkin.approximation import Approximation
from ..galerkin.system import SpatialSystem
from ..parallel import total
from ..problem.checked import CELL_DATA, OPERATOR_DATA
from .estimate import ratio
from .scales import Scales

LEAST_WINDOW = 16  # KL terms: enough to average the response over modes of different shapes.
WINDOW_REACH = 2  # Times the terms up to the last active one: its upper octave is then inactive.
LEAST_LEADERS = 24  # Of higher order.
DATA_LEADERS = 8  # Scores are of first order in the data, and miss what only these hold.
INDICES_PER_LEADER = 2  # Beyond that, so that the leaders cost less than the active indices.
HIGHER_REACH = 2  # Times the active indices of higher order: a nearly linear set needs no more.
PROBES = 1 / 8  # The last share of the terms that a field can supply only serves to gauge the tail.
FASTEST_DECAY = 0.5  # Of the response per octave, as for 1/ω²; more may be the mesh hiding it.
SLOWEST_CHAIN = 0.5  # A slower fall with the degree is seen by the next steps, not extrapolated.
SLOW_DEGREE = 3  # Beyond it, leaders reach half as many degrees higher again, ...
SLOW = 0.1  # ... if each degree keeps more than this of the energy of the one below.
HIGHEST_DEGREE = 96  # If that does not do, no degree will.
TIE = 1e-6  # Scores this close are equal, so that round-off does not choose between them.
NOISE = 1e-20  # Of the energy of u: a score below this is round-off.


class Weights(NamedTuple):
    """What turns the squared errors on the leaders into two parts of the error, each (leaders,)."""

    parametric: np.ndarray
    truncation: np.ndarray


@dataclass(frozen=True)
class Window:
    """The terms of a KL field that are looked at: twice as many as reach the last active one."""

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


class Margin:
    """The leaders of an approximation. Making them is collective; all ranks find the same.

    Args:
        u: The Galerkin solution.
        energies: Of its modes, (indices, owned cells).

    Attributes:
        leaders: The indices to measure the error on.
    """

    def __init__(self, u: Approximation, energies: np.ndarray) -> None:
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
                count = max(LEAST_WINDOW, WINDOW_REACH * reached)
                self._windows.append(Window(source, variables[:count]))
                if not source.truncated:
                    self._truncated |= set(variables[:count]) - self._active
                    probes |= set(variables[int(len(variables) * (1 - PROBES)) : count])
                variables = variables[:count]
            self._variables += variables

        scores = _scores(u, energies, self._variables)
        self._column = {variable: k for k, variable in enumerate(self._variables)}
        self._row = {index: k for k, index in enumerate(self._indices)}
        firsts = first_order(v for v in self._variables if v not in self._active)
        powers = self._next_powers(numbering)
        if u.space.problem.nonaffine:
            missing = u.space.problem.expansions.largest_missing(self._indices, DATA_LEADERS)
            powers = list(dict.fromkeys(powers + missing))
        for index in [*self._indices, *firsts, *powers]:
            self._take(scores, index)
        ranked = self._best(scores, _num_ranked(self._indices))
        self.leaders = firsts + powers + ranked
        self._scores = np.array(
            [0.0] * len(firsts + powers) + [self._take(scores, i) for i in ranked]
        )
        self._rest = scores.sum(axis=0)
        self._links = self._ladders(
            powers + ranked, u, total(u.space.mesh.comm, energies.sum(axis=1))
        )
        self.leaders += self._links
        self._scores = np.r_[self._scores, np.zeros(len(self._links))]
        self._is_candidate = ~self._holding(probes - self._active)

    def candidates(
        self, indicators: np.ndarray, among: np.ndarray | bool = True
    ) -> tuple[list[Index], np.ndarray]:
        """Return the leaders in a mask that may join the index set, and their `indicators`."""
        chosen = self._is_candidate & among
        return list(compress(self.leaders, chosen)), indicators[chosen]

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
        of_leaders: np.ndarray,
        of_variables: np.ndarray,
        windows: list[Window],
        decays: Mapping[Input, float],
    ) -> np.ndarray:
        """Return the weights of one part, given the masks and the windows of what belongs to it."""
        weights = of_leaders.astype(float)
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
        """Return the decays that the squared norms of the active modes and the leaders show.

        Each is the mean over two octaves: modes of like shape come in runs, so one is erratic.
        """
        responses = dict.fromkeys(self._variables, 0.0)
        for index, square in zip([*self._indices, *self.leaders], squares, strict=True):
            for variable in set(index):
                responses[variable] += square
        decays: dict[Input, float] = {}
        for window in self._windows:
            late = window.response(responses, back=0)
            early = window.response(responses, back=2)
            decay = (late / early) ** 0.5 if early else 1.0
            decays[window.field] = float(np.clip(decay, FASTEST_DECAY, 1))
        return decays

    def chains(self, squares: np.ndarray) -> np.ndarray:
        """Return factors that count in the higher degrees above each leader, as a geometric series.

        Its ratio is that of the leader's square to its largest parent's; `squares` is as above.
        """
        ratios = np.zeros(len(self.leaders))
        rungs = set(self._links.values())
        rows = self._row | {i: len(self._row) + k for k, i in enumerate(self.leaders) if i in rungs}
        for k, index in enumerate(self.leaders):
            if index in rungs:
                continue
            known = rows if index in self._links else self._row
            below = [squares[known[p]] for *_, p in parents(index) if p and p in known]
            ratios[k] = ratio(squares[len(self._indices) + k], max(below, default=0))
        return 1 / (1 - ratios.clip(max=SLOWEST_CHAIN))

    def _next_powers(self, numbering: Variables) -> list[Index]:
        """Return the next degree of each active variable, but for the linear terms of KL fields.

        Scores underrate these where a law is wide or skewed.
        """
        degrees = Counter(index[0] for index in self._indices if index and index[0] == index[-1])
        return [
            (variable,) * (degree + 1)
            for variable, degree in sorted(degrees.items())
            if numbering.locate(variable)[0] in numbering.nonlinear
            and (degree > 1 or not isinstance(numbering.locate(variable)[0], KarhunenLoeve))
        ]

    def _ladders(
        self, ranked: list[Index], u: Approximation, energies: np.ndarray
    ) -> dict[Index, Index]:
        """Return further leaders above those that converge slowly, each with the one below it."""
        links: dict[Index, Index] = {}
        taken = {*self.leaders}
        for index in ranked:
            variable, degree, parent = max(parents(index), key=lambda step: step[1])
            is_wide = isinstance(u.space.problem.variables.law(variable), WideLaw)
            is_slow = False
            if degree > SLOW_DEGREE and parent in self._row:
                # The ratio is a mean, since the highest modes of any Galerkin solution fall fast.
                foot = raised(tuple(v for v in index if v != variable), variable)
                fall = ratio(energies[self._row[parent]], energies[self._row[foot]])
                is_slow = fall > SLOW ** (degree - 2)
            if not (is_slow or (is_wide and degree == len(index))):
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
        return np.array([not variables.isdisjoint(index) for index in self.leaders], dtype=bool)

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
    """Return how many leaders of higher order the scores are to choose."""
    higher = sum(len(index) > 1 for index in indices)
    return max(LEAST_LEADERS, min(len(indices) // INDICES_PER_LEADER, HIGHER_REACH * higher))


def _shares_of_load(space: SpatialSystem, name: str, variables: list[int]) -> np.ndarray:
    """Return the share that each variable has in the squares of a load, with those of its mean."""
    rows = space.mesh.num_owned if name in CELL_DATA else None
    modes = space.modes([MEAN, *first_order(variables)]).values()
    squares = [np.sum(mode[name][:rows] ** 2) if name in mode else 0.0 for mode in modes]
    shares = total(space.mesh.comm, squares)
    return shares[1:] / (shares.sum() or 1.0)


def _scores(u: Approximation, energies: np.ndarray, variables: list[int]) -> np.ndarray:
    """Return roughly the energy that each mode passes on through each variable: one product."""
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
    scores = total(space.mesh.comm, energies @ relative[:, :owned].T)
    for name in sorted(space.problem.nonaffine.keys() - OPERATOR_DATA):
        shares = _shares_of_load(space, name, variables)
        scores += np.outer(total(space.mesh.comm, energies.sum(axis=1)), shares)

    column = {variable: k for k, variable in enumerate(variables)}
    for row, index in zip(scores, u.indices.sparse, strict=True):
        for variable, degree, _ in parents(index):
            _, beta = space.problem.variables.law(variable).recurrence(degree + 1)
            row[column[variable]] *= beta[-1] / beta[1]
    scores[scores < NOISE * total(space.mesh.comm, energies.sum())] = 0
    return scores
