"""A right-hand side in parts: most of its modes are zero, or lie in the cells at the boundary."""

from collections import defaultdict

import numpy as np

Cells = np.ndarray | slice


class RightSide:
    """Modes (modes, owned cells, size), which start as zero."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._parts: dict[int, list[tuple[Cells, np.ndarray]]] = defaultdict(list)

    def add(self, mode: int, cells: Cells, values: np.ndarray) -> None:
        """Add to one mode in some distinct cells. It takes over the values."""
        for own_cells, own_values in self._parts[mode]:
            if own_cells is cells:
                own_values += values
                return
        self._parts[mode].append((cells, values))

    def write(self, out: np.ndarray, modes: np.ndarray) -> None:
        """Set some modes of `out`."""
        for mode in modes.tolist():
            out[mode] = 0
            self._add_to(out, mode)

    def dense(self) -> np.ndarray:
        """Return all the modes."""
        result = np.zeros(self.shape)
        for mode in self._parts:
            self._add_to(result, mode)
        return result

    def _add_to(self, out: np.ndarray, mode: int) -> None:
        for cells, values in self._parts.get(mode, ()):
            out[mode, cells] += values
