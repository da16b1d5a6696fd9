"""The cross-entropy method: moves normal laws, level by level, to where a number is highest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...fields.variables import Variables
from ...sampling.design import Design
from ...sampling.sequence import Points, Sequence
from ...sampling.tilts import Tilt

ELITE = 0.1  # Of a level's points: the highest, which lead to the next.
LEVELS = 14  # They reach a probability of 1e-14.
SIGNIFICANT = 3.0  # Standard errors, by which a variable must be off to be moved, ...
FAR = 1.5  # ... or so many deviations, however few points show it.
CLOSE = 0.75  # Deviations: laws that move less have arrived.
STALLED = 0.01  # Of the way that is left: a level that climbs less will not get there.

Centres = dict[int, float]  # Of the normal scores of the variables that are moved.
Values = Callable[[Sequence, int], np.ndarray]  # The number at the first so many points.


@dataclass(frozen=True, eq=False)
class Laws:
    """The variables of a design, which can be drawn about other centres."""

    variables: Variables
    design: Design
    seed: tuple[int, ...]

    def about(self, centres: Centres, level: int) -> Sequence:
        """Return the points of a level."""
        design = replace(self.design, tilts=tilts_at(centres))
        return Sequence(self.variables, design, (*self.seed, level))

    def centres(self, points: Points, chosen: np.ndarray, last: Centres) -> Centres:
        """Return the centres of the points in a mask, where they differ clearly from the last."""
        weights = points.weights * chosen
        noise = SIGNIFICANT * np.linalg.norm(weights) / weights.sum()
        centres = dict(last)
        for variable in self.design.leading:
            source, term = self.variables.locate(variable)
            centre = float(np.average(points.scores[source][term], weights=weights))
            if abs(centre - last.get(variable, 0)) > min(noise, FAR):
                centres[variable] = centre
        return centres


@dataclass(frozen=True)
class Search:
    """Where a search has ended, whether that is in the event, and how many values it took."""

    centres: Centres
    has_arrived: bool
    evaluations: int


def search(laws: Laws, values_at: Values, threshold: float, centres: Centres, count: int) -> Search:
    """Move laws until their points centre on those where a number is above a threshold."""
    last_height = -np.inf
    for level in range(LEVELS):
        sequence = laws.about(centres, level)
        values = values_at(sequence, count)
        height = min(np.quantile(values, 1 - ELITE), threshold)
        moved = laws.centres(sequence.take(0, count), values >= height, centres)
        steps = [moved[variable] - centres.get(variable, 0) for variable in moved]
        is_in_event = height == threshold
        if is_in_event and (not centres or np.linalg.norm(steps) <= CLOSE):
            return Search(moved if centres else {}, True, (level + 1) * count)
        if (
            not is_in_event
            and last_height < threshold
            and height - last_height <= STALLED * (threshold - height)
        ):
            break
        centres = moved
        last_height = height
    return Search(centres, bool(is_in_event), (level + 1) * count)


def tilts_at(centres: Centres) -> dict[int, Tilt]:
    """Return the laws about some centres."""
    return {variable: Tilt.widened(1.0, centre) for variable, centre in centres.items()}
