"""The cross-entropy method: moves normal laws, level by level, to where a number is highest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...fields.variables import Variables
from ...policy.estimation import SAMPLING
from ...sampling.design import Design
from ...sampling.proposals import Mixture
from ...sampling.sequence import Points, Sequence

Centres = dict[int, float]  # Of the normal scores of the variables that are moved.
Values = Callable[[Sequence, int], np.ndarray]  # The number at the first so many points.


@dataclass(frozen=True, eq=False)
class ShiftedLaws:
    """The variables of a design, which can be drawn about other centres."""

    variables: Variables
    design: Design
    seed: tuple[int, ...]

    def about(self, centres: Centres, level: int) -> Sequence:
        """Return the points of a level."""
        mixture = Mixture(self.as_point(centres)[None], np.ones(1))
        design = replace(self.design, proposals={}, mixture=mixture)
        return Sequence(self.variables, design, (*self.seed, level))

    def as_point(self, centres: Centres) -> np.ndarray:
        """Return the centres of all the leading variables."""
        return np.array([centres.get(variable, 0.0) for variable in self.design.leading])

    def centres(self, points: Points, chosen: np.ndarray, last: Centres) -> Centres:
        """Return the centres of the points in a mask, where they differ clearly from the last.

        That is by three standard errors, or by 1.5 deviations however few points show it.
        """
        weights = points.weights * chosen
        noise = 3 * np.linalg.norm(weights) / weights.sum()
        centres = dict(last)
        for variable in self.design.leading:
            source, term = self.variables.locate(variable)
            centre = float(np.average(points.scores[source][term], weights=weights))
            if abs(centre - last.get(variable, 0)) > min(noise, 1.5):
                centres[variable] = centre
        return centres


@dataclass(frozen=True)
class Search:
    """Where a search has ended, whether that is in the event, and how many values it took."""

    centres: Centres
    has_arrived: bool
    evaluations: int


def search(
    laws: ShiftedLaws,
    values_at: Values,
    threshold: float,
    centres: Centres,
    count: int,
    *,
    levels: int = 14,
    close: float = 0.75,
    stalled: float = 0.01,
) -> Search:
    """Move laws until their points centre on those where a number is above a threshold.

    Each of the `levels` takes `count` points, and is about ten times rarer than the last. Laws that
    move by less than `close` deviations have arrived. A level that climbs less than the share
    `stalled` of the way that is left will not get there.
    """
    last_height = -np.inf
    for level in range(levels):
        sequence = laws.about(centres, level)
        values = values_at(sequence, count)
        height = min(np.quantile(values, 1 - SAMPLING.elite, method="higher"), threshold)
        moved = laws.centres(sequence.take(0, count), values >= height, centres)
        steps = [moved[variable] - centres.get(variable, 0) for variable in moved]
        is_in_event = height == threshold
        if is_in_event and (not centres or np.linalg.norm(steps) <= close):
            return Search(moved if centres else {}, True, (level + 1) * count)
        if (
            not is_in_event
            and last_height < threshold
            and height - last_height <= stalled * (threshold - height)
        ):
            break
        centres = moved
        last_height = height
    return Search(centres, bool(is_in_event), (level + 1) * count)
