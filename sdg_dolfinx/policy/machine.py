"""What floating-point numbers and memory allow. No result depends on these beyond round-off."""

from collections.abc import Iterator

# A sum of a few thousand doubles is right to about this share of its terms, ...
ROUND_OFF = 1e-12
# ... and what comes from a linear solve, a quadrature or a difference of such sums, to this.
NOISE = 1e-9
RESOLVED = 1e-8  # Of a solution: a smaller gradient, deviation or goal cannot be told from zero.
TIE = 1e-6  # Indicators this close count as equal, so that round-off does not choose between them.

CACHED_VALUES = 2**17  # Doubles that stay in a core's cache while a loop passes over them (1 MB).
HELD_VALUES = 2**22  # Doubles in a temporary array: BLAS is efficient, and memory is not missed.


def batches(count: int, values_each: int, limit: int = HELD_VALUES) -> Iterator[slice]:
    """Split `count` items into runs of at most `limit` values, but of one item at least."""
    size = max(limit // max(values_each, 1), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
