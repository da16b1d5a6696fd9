"""The kernel of Σ G_i ⊗ K_i: out[ν] += Σ G_i[ν, μ] K_i u[μ], over the nonzeros of all the G_i.

Cells are taken `LANES` at a time, side by side in the lanes of a vector register. For such a tile
the values of all the modes are gathered once; then each nonzero of a G_i costs one product of
dense blocks, with no indirection.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8  # Doubles in the widest common register; LLVM splits them up where it is narrower.


@intrinsic(prefer_literal=True)
def _add_product(_: Any, y: Any, K: Any, x: Any, g: Any, rows: Any, columns: Any) -> Any:
    """y += g K x, at the addresses of y (rows, LANES), K (columns, rows, LANES), x (columns, LANES).

    It is written in LLVM's vector type since the automatic vectoriser leaves y in memory.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes, integer = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(64)
        y, K, x = (builder.inttoptr(address, lanes.as_pointer()) for address in arguments[:3])
        g = lanes(ir.Undefined)
        for lane in range(LANES):
            g = builder.insert_element(g, arguments[3], integer(lane))

        def load(pointer: Any, offset: Any) -> Any:
            return builder.load(builder.gep(pointer, [offset]), align=8)

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        n = rows.literal_value
        sums = [cgutils.alloca_once_value(builder, lanes([0.0] * LANES)) for _ in range(n)]
        with cgutils.for_range(builder, integer(columns.literal_value)) as loop:
            value, first = load(x, loop.index), builder.mul(loop.index, integer(n))
            for row, total in enumerate(sums):
                entry = load(K, builder.add(first, integer(row)))
                builder.store(multiply_add(entry, value, builder.load(total)), total)
        for row, total in enumerate(sums):
            result = multiply_add(g, builder.load(total), load(y, integer(row)))
            builder.store(result, builder.gep(y, [integer(row)]), align=8)

    return numba.void(numba.intp, numba.intp, numba.intp, g, rows, columns), generate


@cache
def kronecker_kernel(size: int, slots: int) -> Callable[..., None]:
    """Return the kernel for blocks of `size` basis functions, with `slots` blocks to a row."""
    width = size * slots

    @numba.njit(cache=True)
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
        for tile in range(len(stencil)):
            for j, source in enumerate(sources):
                for slot in range(slots):
                    for lane in range(LANES):
                        cell = stencil[tile, slot, lane]
                        if cell < cells:
                            for k in range(size):
                                x[j, slot, k, lane] = owned[source, np.uint64(cell), k]
                        else:
                            for k in range(size):
                                x[j, slot, k, lane] = ghosts[source, np.uint64(cell - cells), k]
            y[:] = 0.0
            for e in range(len(values)):
                K = entries[e, 0] + tile * width * size * LANES * 8
                target = np.intp(y.ctypes.data) + entries[e, 1] * size * LANES * 8
                source = np.intp(x.ctypes.data) + entries[e, 2] * width * LANES * 8
                _add_product(target, K, source, values[e], size, width)
            for j, target in enumerate(targets):
                for lane in range(min(LANES, cells - tile * LANES)):
                    for k in range(size):
                        out[target, np.uint64(tile * LANES + lane), k] += y[j, k, lane]

    return kernel


def aligned(*shape: int) -> np.ndarray:
    """Return an empty array that starts on a cache line, so that no register straddles two."""
    count = int(np.prod(shape))
    spare = np.empty(count + LANES)
    start = -spare.ctypes.data // 8 % LANES
    return spare[start : start + count].reshape(shape)
