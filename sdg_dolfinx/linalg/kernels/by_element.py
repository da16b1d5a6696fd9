"""Loops over the cells or facets of one integral, for many terms at a time.

`sources` (entities, width) and `targets` (entities, size) say where the values of each entity stand
in a row of `data` and of `u`. Those have one row for each term.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ..._environment import compiled


@intrinsic
def _call(_: Any, function: Any, pointers: Any) -> Any:
    """Call the C function at an address with a tuple of addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * len(pointers))
        addresses = [builder.extract_value(arguments[1], k) for k in range(len(pointers))]
        callee = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(callee, [builder.inttoptr(address, pointer) for address in addresses])

    return numba.void(function, pointers), generate


@compiled
def tabulate(
    kernel: int,
    out: np.ndarray,
    table: np.ndarray,
    vertices: np.ndarray,
    sides: np.ndarray,
    permutations: np.ndarray,
) -> None:
    """Add to each row of `out` what UFCx's `tabulate_tensor` at an address gives its entity."""
    unused = np.uintp(0)
    for e in range(len(out)):
        pointers = (
            out[e].ctypes.data,
            table[e].ctypes.data,
            unused,
            vertices[e].ctypes.data,
            sides[e].ctypes.data,
            permutations[e].ctypes.data,
            unused,
        )
        _call(kernel, pointers)


@compiled
def add_images(
    u: np.ndarray, targets: np.ndarray, blocks: np.ndarray, data: np.ndarray, sources: np.ndarray
) -> None:
    """Add to `u` the products of blocks (entities, size, width) with the data."""
    local = np.empty((sources.shape[1], len(data)))
    images = np.empty((targets.shape[1], len(data)))
    for e in range(len(blocks)):
        _gather(local, data, sources[e])
        np.dot(blocks[e], local, images)
        for k in range(len(images)):
            target = np.uint64(targets[e, k])
            for term in range(len(data)):
                u[term, target] += images[k, term]


@compiled
def add_outer_products(
    blocks: np.ndarray, u: np.ndarray, targets: np.ndarray, data: np.ndarray, sources: np.ndarray
) -> None:
    """Add to blocks (entities, size, width) the sums over the terms of u ⊗ data."""
    local_u = np.empty((targets.shape[1], len(data)))
    local_data = np.empty((sources.shape[1], len(data)))
    product = np.empty(blocks.shape[1:])
    flat = blocks.reshape(len(blocks), product.size)
    values = product.reshape(product.size)
    for e in range(len(blocks)):
        _gather(local_u, u, targets[e])
        _gather(local_data, data, sources[e])
        np.dot(local_u, local_data.T, product)
        for k in range(len(values)):
            flat[e, k] += values[k]


@compiled
def _gather(out: np.ndarray, rows: np.ndarray, places: np.ndarray) -> None:
    for k in range(len(out)):
        place = np.uint64(places[k])
        for term in range(len(rows)):
            out[k, term] = rows[term, place]
