"""Problems in time, and their closed forms."""

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.integrate import quad
from scipy.special import erfc, erfcx

import sdg_dolfinx as sdg


def rectangle(low, high, cells):
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [low, high], cells)


def at(x, axis=0):
    return lambda points: np.isclose(points[axis], x)


def column(length, *, v, D, R=1.0, decay=0.0, inlet=1.0, cells=12, condition=sdg.Dirichlet):
    """R u_t - D u_xx + v u_x + decay R u = 0 on a strip."""
    return sdg.ConvectionDiffusion(
        rectangle([0, 0], [length, length / cells], [cells, 1]),
        diffusion=D,
        velocity=(v, 0.0),
        reaction=decay * R if decay else 0,
        storage=R,
        bcs=[condition(inlet, at(0))],
    )


def ogata_banks(x, t, v, D, R=1.0):
    """u in an endless column whose inlet has been at 1 since t = 0."""
    t = np.maximum(t, 1e-300) / R
    behind, ahead = ((x + sign * v * t) / np.sqrt(4 * D * t) for sign in (-1, 1))
    return (erfc(behind) + np.exp(-np.minimum(behind**2, 700)) * erfcx(ahead)) / 2


def duhamel(response, times, values, t, linear=False):
    """The response to a schedule, from that to a unit step."""
    if not linear:
        return sum(
            jump * response(t - s)
            for s, jump in zip(times, np.diff(values, prepend=0), strict=True)
        )
    slopes = np.diff(values) / np.diff(times)
    ramps = (
        slope * quad(lambda s: response(t - s), a, min(b, t))[0]
        for a, b, slope in zip(times, times[1:], slopes, strict=False)
        if a < t
    )
    return values[0] * response(t - times[0]) + sum(ramps)


def moments(f, *ranges, points=24):
    """Mean and deviation of f over uniform variables, by Gauss' rule; time is the last axis."""
    z, w = np.polynomial.legendre.leggauss(points)
    grids = np.meshgrid(*[(a + b) / 2 + (b - a) / 2 * z for a, b in ranges], indexing="ij")
    weights = np.prod(np.meshgrid(*[w / 2] * len(ranges), indexing="ij"), axis=0).ravel()
    values = f(*(grid.reshape(-1, 1) for grid in grids))
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def misses(goal, mean, std):
    """The largest errors of a goal, each relative to the largest value of its norm."""
    of_mean = np.abs(goal.mean - mean).max() / np.hypot(mean, std).max()
    return max(of_mean, np.abs(goal.std - std).max() / std.max())
