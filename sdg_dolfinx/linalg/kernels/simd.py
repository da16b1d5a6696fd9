"""Products of small dense blocks for numba kernels, written in LLVM's vector type.

The automatic vectoriser would leave their sums in memory. Arrays are passed as addresses, and
sizes must be compile-time constants.
"""

from itertools import accumulate
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ..._internals import intrinsic

DOUBLE_BYTES = 8
LANES = 8  # Doubles in the widest common register, and in a cache line.
ACCUMULATED = 48  # Sums kept in registers: 12 of the 16 that AVX2 has, at 4 doubles each.

_integer = ir.IntType(64)
_double = ir.DoubleType()


def aligned(*shape: int) -> np.ndarray:
    """Return an empty array that starts on a cache line, so that no register straddles two."""
    count = int(np.prod(shape))
    spare = np.empty(count + LANES)
    start = -spare.ctypes.data // DOUBLE_BYTES % LANES
    return spare[start : start + count].reshape(shape)


class _Vectors:
    """Emits operations on vectors of `width` doubles. Offsets count doubles from an address."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder = builder
        self.type = ir.VectorType(_double, width)

    def at(self, address: Any, offset: Any, times: int = 1) -> Any:
        offset = _integer(offset) if isinstance(offset, int) else offset
        if address.type == _integer:
            address = self.builder.inttoptr(address, _double.as_pointer())
        return self.builder.gep(address, [self.builder.mul(offset, _integer(times))])

    def load(self, address: Any, kind: Any = None) -> Any:
        pointer = self.builder.bitcast(address, (kind or self.type).as_pointer())
        return self.builder.load(pointer, align=DOUBLE_BYTES)

    def store(self, value: Any, address: Any) -> None:
        self.builder.store(
            value, self.builder.bitcast(address, self.type.as_pointer()), align=DOUBLE_BYTES
        )

    def of(self, scalars: list[Any]) -> Any:
        vector = self.type(ir.Undefined)
        for lane, scalar in enumerate(scalars):
            vector = self.builder.insert_element(vector, scalar, _integer(lane))
        return vector

    def repeat(self, scalar: Any) -> Any:
        return self.of([scalar] * self.type.count)

    def register(self, value: Any = None) -> Any:
        return cgutils.alloca_once_value(self.builder, value or self.type([0.0] * self.type.count))

    def accumulate(self, register: Any, a: Any, b: Any) -> None:
        product = self.builder.fmul(a, b, flags=["contract"])
        total = self.builder.fadd(self.builder.load(register), product, flags=["contract"])
        self.builder.store(total, register)


@intrinsic
def prefetch(_: Any, address: Any, length: Any) -> Any:
    """Start to fetch `length` bytes into the cache. The address need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, length.literal_value, DOUBLE_BYTES * LANES):
            line = builder.gep(builder.inttoptr(arguments[0], pointer), [_integer(offset)])
            builder.call(function, [line, flag(0), flag(3), flag(1)])  # Read, keep, data.

    return numba.void(numba.intp, length), generate


@intrinsic
def gather_lanes(_: Any, x: Any, addresses: Any, size: Any) -> Any:
    """Fill x (size, LANES) with LANES vectors (size,), whose addresses stand in an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        v = _Vectors(builder, LANES)
        x, addresses, _ = arguments
        cells = [v.load(v.at(addresses, lane), _integer) for lane in range(LANES)]
        with cgutils.for_range(builder, _integer(size.literal_value)) as k:
            values = [v.load(v.at(cell, k.index), _double) for cell in cells]
            v.store(v.of(values), v.at(x, k.index, LANES))

    return numba.void(numba.intp, numba.intp, size), generate


@intrinsic
def add_lane_products(_: Any, y: Any, K: Any, x: Any, g: Any, rows: Any, columns: Any) -> Any:
    """In each lane, y += g K x for each entry of the tuples y, x and g.

    The shapes are y (rows, LANES), K (columns, rows, LANES) and x (columns, LANES).
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        v = _Vectors(builder, LANES)
        K = arguments[1]
        n = rows.literal_value
        ys, xs, gs = (cgutils.unpack_tuple(builder, arguments[i]) for i in (0, 2, 3))
        for group in _groups(n, LANES * len(xs)):
            sums = {(row, i): v.register() for row in group for i in range(len(xs))}
            with cgutils.for_range(builder, _integer(columns.literal_value)) as k:
                column = v.at(K, k.index, n * LANES)
                for (row, i), total in sums.items():
                    value = v.load(v.at(xs[i], k.index, LANES))
                    v.accumulate(total, v.load(v.at(column, row, LANES)), value)
            for (row, i), total in sums.items():
                result = v.register(v.load(v.at(ys[i], row, LANES)))
                v.accumulate(result, v.repeat(gs[i]), builder.load(total))
                v.store(builder.load(result), v.at(ys[i], row, LANES))

    return numba.void(y, numba.intp, x, g, rows, columns), generate


@intrinsic
def add_product(_: Any, C: Any, A: Any, B: Any, size: Any, width: Any) -> Any:
    """C += A B, for C and B (size, width) and A (size, size)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        n = size.literal_value
        w = width.literal_value
        scalar = _Vectors(builder, 1)
        C, A, B, *_ = arguments
        pieces = _pieces(builder, w)
        for group in _groups(n, _footprint(w)):
            places = [(row, j, v, v.at(C, row * w + j)) for row in group for j, v in pieces]
            sums = [v.register(v.load(place)) for *_, v, place in places]
            with cgutils.for_range(builder, _integer(n)) as k:
                column = scalar.at(A, k.index)
                line = scalar.at(B, k.index, w)
                for total, (row, j, v, _) in zip(sums, places, strict=True):
                    entry = v.load(v.at(column, row, n), _double)
                    v.accumulate(total, v.repeat(entry), v.load(v.at(line, j)))
            for total, (*_, v, place) in zip(sums, places, strict=True):
                v.store(builder.load(total), place)

    return numba.void(numba.intp, numba.intp, numba.intp, size, width), generate


@intrinsic
def add_images(
    _: Any, y: Any, x: Any, shifts: Any, g: Any, block: Any, width: Any, size: Any
) -> Any:
    """For `at_once(size)` terms, y += g x block: y is (size,), x (width,), block (width, size).

    `y`, `x` and `g` point to arrays over the terms. The first two hold addresses, to which the two
    `shifts` are added.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        n = size.literal_value
        *_, block, width, _ = arguments
        terms = _terms(builder, arguments, at_once(n))
        pieces = _pieces(builder, n)
        sums = [[v.register() for _, v in pieces] for _ in terms]
        scalar = _Vectors(builder, 1)
        with cgutils.for_range(builder, width) as k:
            line = [v.load(v.at(v.at(block, k.index, n), j)) for j, v in pieces]
            for (_, x, _), totals in zip(terms, sums, strict=True):
                entry = scalar.load(scalar.at(x, k.index), _double)
                for total, part, (_, v) in zip(totals, line, pieces, strict=True):
                    v.accumulate(total, v.repeat(entry), part)
        for (y, _, g), totals in zip(terms, sums, strict=True):
            for total, (j, v) in zip(totals, pieces, strict=True):
                result = v.register(v.load(v.at(y, j)))
                v.accumulate(result, v.repeat(g), builder.load(total))
                v.store(builder.load(result), v.at(y, j))

    return _of_terms(size), generate


@intrinsic
def add_outer_products(
    _: Any, y: Any, x: Any, shifts: Any, g: Any, block: Any, width: Any, size: Any
) -> Any:
    """For `at_once(size)` terms, block += g x ⊗ y. The arguments are those of `add_images`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        n = size.literal_value
        *_, block, width, _ = arguments
        terms = _terms(builder, arguments, at_once(n))
        pieces = _pieces(builder, n)
        scaled = [
            [builder.fmul(v.repeat(g), v.load(v.at(y, j))) for j, v in pieces] for y, _, g in terms
        ]
        scalar = _Vectors(builder, 1)
        with cgutils.for_range(builder, width) as k:
            places = [v.at(v.at(block, k.index, n), j) for j, v in pieces]
            sums = [v.register(v.load(at)) for at, (_, v) in zip(places, pieces, strict=True)]
            for (_, x, _), parts in zip(terms, scaled, strict=True):
                entry = scalar.load(scalar.at(x, k.index), _double)
                for total, part, (_, v) in zip(sums, parts, pieces, strict=True):
                    v.accumulate(total, v.repeat(entry), part)
            for total, place, (_, v) in zip(sums, places, pieces, strict=True):
                v.store(builder.load(total), place)

    return _of_terms(size), generate


def at_once(size: int) -> int:
    """Return for how many terms vectors of a size fit in the registers, with room for one more."""
    most_at_once = 4  # Terms: more would run out of registers for their addresses.
    return int(np.clip(ACCUMULATED // _footprint(size) - 1, 1, most_at_once))


def _of_terms(size: Any) -> Any:
    """Return the signature of `add_images`."""
    intp = numba.intp
    return numba.void(intp, intp, numba.types.UniTuple(intp, 2), intp, intp, intp, size)


def _terms(builder: Any, arguments: Any, count: int) -> list[tuple[Any, Any, Any]]:
    """Return for each term of `add_images` the address of y, that of x, and g."""
    y, x, shifts, g, *_ = arguments
    y_shift, x_shift = cgutils.unpack_tuple(builder, shifts)
    v = _Vectors(builder, 1)
    return [
        (
            builder.add(v.load(v.at(y, term), _integer), y_shift),
            builder.add(v.load(v.at(x, term), _integer), x_shift),
            v.load(v.at(g, term), _double),
        )
        for term in range(count)
    ]


def _lengths(width: int) -> list[int]:
    """Return those of the pieces of a row, as LLVM keeps only powers of two in registers."""
    return [1 << bit for bit in reversed(range(width.bit_length())) if width & (1 << bit)]


def _pieces(builder: Any, width: int) -> list[tuple[int, _Vectors]]:
    """Return where each piece of a row starts, and its vectors; the shortest comes first."""
    lengths = _lengths(width)
    starts = accumulate(lengths, initial=0)
    pieces = [(j, _Vectors(builder, n)) for j, n in zip(starts, lengths, strict=False)]
    return pieces[::-1]


def _footprint(width: int) -> int:
    """Return how many doubles of the registers a row takes up."""
    register_doubles = 4  # A narrower vector still takes up a whole AVX2 register.
    return sum(max(register_doubles, length) for length in _lengths(width))


def _groups(rows: int, width: int) -> list[list[int]]:
    """Split rows of sums into even groups that fit in the registers."""
    most = max(1, ACCUMULATED // width)
    return [group.tolist() for group in np.array_split(np.arange(rows), -(-rows // most))]
