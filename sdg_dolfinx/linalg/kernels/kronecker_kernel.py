"""The kernel of Σ G_i ⊗ K_i: out[ν] += Σ G_i[ν, μ] K_i u[μ], over the nonzeros of all the G_i.

Cells are taken `LANES` at a time, side by side in the lanes of a vector register. For such a tile
the values of all the modes are gathered once; then each nonzero of a G_i costs one product of
dense blocks, with no indirection.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..._internals import compiled
from .simd import DOUBLE_BYTES, LANES, add_lane_products, gather_lanes, prefetch

LINE = DOUBLE_BYTES * LANES  # Bytes in a vector of lanes, and in a cache line.
AHEAD = 4  # Modes lie too far apart for the hardware to foresee; fetch this many in advance.
HEAD = 40 * LINE  # Of the blocks of a K_i, fetched in advance; the hardware follows on from there.
ADDRESS, TARGET, SOURCE = range(3)  # The columns of `entries`.


@cache
def kronecker_kernel(size: int, slots: int) -> Callable[..., None]:
    """Return the kernel for blocks of `size` basis functions, with `slots` blocks to a row."""
    width = size * slots
    block_bytes = width * size * LINE
    head_bytes = min(block_bytes, HEAD)
    cell_bytes = DOUBLE_BYTES * size
    tile_bytes = (size + 1) * LINE

    @compiled
    def kernel(
        out: np.ndarray,  # (rows of G, owned cells, size)
        owned: np.ndarray,  # (columns of G, owned cells, size)
        ghosts: np.ndarray,  # (columns of G, ghost cells, size)
        stencil: np.ndarray,  # (tiles, slots, LANES): the local cell of each block
        targets: np.ndarray,  # The rows that some G_i touches
        sources: np.ndarray,  # The columns that some G_i touches
        entries: np.ndarray,  # (nonzeros, 3): the address of K_i, and places in those two
        values: np.ndarray,  # (nonzeros,)
        x: np.ndarray,  # Work space (sources, slots, size, LANES)
        y: np.ndarray,  # Work space (targets, size, LANES)
    ) -> None:
        cells = owned.shape[1]
        x0 = np.intp(x.ctypes.data)
        y0 = np.intp(y.ctypes.data)
        flat = out.reshape(len(out), cells * size)
        out0 = np.intp(out.ctypes.data)
        # Of each cell of a tile: its address in mode 0, the bytes between modes, its address now.
        origin, stride, address = np.empty((3, slots * LANES), np.intp)
        line_origin, line_stride = np.empty((2, slots * LANES), np.intp)  # Of their cache lines.
        for tile in range(len(stencil)):
            # Gather the tile's values into x.
            for i in range(slots * LANES):
                cell = stencil[tile, i // LANES, i % LANES]
                home, place = (owned, cell) if cell < cells else (ghosts, np.int32(cell - cells))
                origin[i] = np.intp(home.ctypes.data) + place * cell_bytes
                stride[i] = home.shape[1] * cell_bytes
            lines = 0  # Cells that share a cache line need one request; a lone mode needs none.
            for i in range(slots * LANES if len(sources) > 1 else 0):
                for k in range(lines):
                    if abs(origin[i] - line_origin[k]) < LINE // 2:
                        break
                else:
                    line_origin[lines] = origin[i]
                    line_stride[lines] = stride[i]
                    lines += 1
            for j in range(len(sources)):
                next_source = sources[min(j + AHEAD, len(sources) - 1)]
                source = sources[j]
                for i in range(lines):
                    prefetch(line_origin[i] + next_source * line_stride[i], cell_bytes)
                for i in range(slots * LANES):
                    address[i] = origin[i] + source * stride[i]
                for slot in range(slots):
                    lanes = np.intp(address.ctypes.data) + slot * LINE
                    gather_lanes(x0 + (j * slots + slot) * size * LINE, lanes, size)

            # Multiply into y. Two nonzeros of one G_i share the loads of K_i; one that is left
            # over gets a zero twin.
            e = 0
            last = len(values) - 1
            while e <= last:
                for later in range(min(e + 2 * AHEAD, last), min(e + 2 * AHEAD + 2, last)):
                    if entries[later, ADDRESS] != entries[later - 1, ADDRESS]:
                        prefetch(entries[later, ADDRESS] + tile * block_bytes, head_bytes)
                f = e + 1 if e < last and entries[e + 1, ADDRESS] == entries[e, ADDRESS] else e
                add_lane_products(
                    (y0 + entries[e, TARGET] * size * LINE, y0 + entries[f, TARGET] * size * LINE),
                    entries[e, ADDRESS] + tile * block_bytes,
                    (
                        x0 + entries[e, SOURCE] * width * LINE,
                        x0 + entries[f, SOURCE] * width * LINE,
                    ),
                    (values[e], values[f] if f > e else 0.0),
                    size,
                    width,
                )
                e = f + 1

            # Scatter y, and clear it.
            start = tile * LANES * size
            for j in range(len(targets)):
                next_target = targets[min(j + AHEAD, len(targets) - 1)]
                prefetch(out0 + DOUBLE_BYTES * (next_target * cells * size + start), tile_bytes)
                row = flat[targets[j], start:]
                for lane in range(min(LANES, cells - tile * LANES)):
                    for k in range(size):
                        row[lane * size + k] += y[j, k, lane]
                for k in range(size):
                    for lane in range(LANES):
                        y[j, k, lane] = 0.0

    return kernel
