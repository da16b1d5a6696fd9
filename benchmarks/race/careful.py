"""The script as a careful user must run it, with no reference."""

import numpy as np

from .course import Moments

SCRAMBLINGS = 8
FIRST_COUNT = 4  # Of the points in each.


class OutOfTimeError(Exception):
    """The run has passed its limit, or is sure to."""


def results(run, rtol, limit):
    """Yield the grid, the points of a scrambling and the moments, until they are trusted.

    On each grid the points double until two standard errors are within the tolerance. The mesh and
    the terms double until two results agree within it. Both have the same points, so that their
    scatter does not keep them apart.
    """
    course = run.course
    count = FIRST_COUNT
    coarser = None
    for grid in course.doublings:
        while True:
            moments, standard_error = _pooled(run, grid, count, limit)
            yield grid, count, moments
            if 2 * standard_error <= rtol:
                break
            count *= 2
        if coarser and course.error(_pooled(run, coarser, count, limit)[0], moments) <= rtol:
            return
        coarser = grid
    raise OutOfTimeError


def _pooled(run, grid, count, limit):
    """Return the moments over all the scramblings, and their standard error."""
    run.solutions(grid, [])
    found = []
    for seed in range(SCRAMBLINGS):
        before = run.seconds
        found.append(run.sampled(grid, count, seed))
        if before + (SCRAMBLINGS - seed) * (run.seconds - before) > limit:
            raise OutOfTimeError
    means, variances = np.swapaxes(found, 0, 1)
    pooled = Moments(means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0))
    squares = sum(run.course.error(moments, pooled) ** 2 for moments in found)
    return pooled, (squares / (SCRAMBLINGS * (SCRAMBLINGS - 1))) ** 0.5
