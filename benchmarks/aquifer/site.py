"""The numbers of the site in tests/multilevel/aquifer.py, for its rivals. Log K deviates by 1."""

SIZE = (1000, 480)
MEDIAN, CORRELATION_LENGTH = 10.0, 100.0
DROP = 5.0  # Of the head.
ALONG, ACROSS = 10.0, 1.0  # The dispersivities.
REACTION, POROSITY, LEAK = 1e-4, 0.3, 1e-3
SOURCE, RECEPTOR, SIDE = (160, 200), (560, 200), 40  # The least corners of two squares.
TIMES = (1000, 2000, 3000, 4000)


def cells_of(corner, h):
    """Return the slices of a square's cells, on a grid of size h."""
    return tuple(slice(int(x / h), int((x + SIDE) / h)) for x in corner)
