"""Seeded problems on [-1, 1]² or its cube whose solutions are truly 2D or 3D, in closed form.

A solution is one formula in x and two variables. With numbers for those it is the truth, and with
the package's parameters it is the Dirichlet value.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy.integrate import cumulative_trapezoid


@dataclass(frozen=True)
class Site:
    """Functions take two variables z and w, and give a list of (factor, function of x) to sum."""

    description: str
    ranges: tuple[tuple[float, float], tuple[float, float]]  # Of z and w, which are uniform.
    solution: Callable
    diffusion: Callable
    inside: Callable = lambda x: np.ones(x.shape[1], dtype=bool)
    is_dirichlet: Callable | None = None
    transport: dict = field(default_factory=dict)  # For `front`, which is no such sum.

    def values(self, x, z, w):
        """Return u (points, samples)."""
        if self.transport:
            return self.transport["solution"](x[..., None], z, w)
        return sum(np.outer(shape(x), factor + 0 * z) for factor, shape in self.solution(z, w))


def one(x):
    return np.ones(x.shape[1])


def angle(x):
    return np.mod(np.arctan2(x[1] + 1e-300, x[0]), 2 * np.pi)


def radius(x):
    return np.hypot(x[0], x[1])


def about(rng, centre, widest=0.5):
    return tuple(centre * (1 + rng.uniform(0.2, 1) * widest * np.array([-1, 1])))


def corner(rng, dim):
    """The re-entrant corner of an L."""

    def singular(x):
        theta = np.mod(angle(x) + np.pi / 4, 2 * np.pi) - np.pi / 4
        return radius(x) ** (2 / 3) * np.sin(2 * theta / 3)

    return Site(
        "corner",
        (about(rng, 1), about(rng, rng.uniform(0.2, 2))),
        lambda z, w: [(z, singular), (w, lambda x: x[0] * x[1])],
        lambda z, w: [(w, one)],
        inside=lambda x: (x[0] < 0) | (x[1] > 0),
    )


def junction(rng, dim):
    """A Dirichlet wall ends at an insulated one, along a conductor that is as good or better."""
    contrast = 1 if rng.random() < 0.3 else 20 ** rng.random()
    alpha = 2 / np.pi * np.arctan(contrast**-0.5)

    def singular(x):
        theta = np.arctan2(np.abs(x[1]), x[0])
        beyond = np.tan(alpha * np.pi / 2) * np.cos(alpha * (np.pi - theta))
        return radius(x) ** alpha * np.where(theta < np.pi / 2, np.sin(alpha * theta), beyond)

    return Site(
        f"junction at contrast {contrast:.3g}",
        (about(rng, 1), about(rng, 1)),
        lambda z, w: [(z, singular)],
        lambda z, w: [(w, lambda x: np.where(x[0] < 0, contrast, 1.0))],
        inside=lambda x: x[1] > 0,
        is_dirichlet=lambda x: (x[0] > -1e-9) | (x[1] > 1e-9) | (x[0] < -1 + 1e-9),
    )


def cross(rng, dim):
    """Kellogg's four materials, with a smooth solution beside the singular one."""
    contrast = 3 * (100 / 3 if dim == 2 else 3) ** rng.random()
    alpha = 4 / np.pi * np.arctan(contrast**-0.5)

    def k(x):
        return np.where(x[0] * x[1] > 0, contrast, 1.0)

    def singular(x):
        sign = np.where(angle(x) < np.pi, 1, -1)
        t = np.mod(angle(x), np.pi)
        poor = -np.sin(alpha * (t - 3 * np.pi / 4)) / np.tan(alpha * np.pi / 4)
        return (
            radius(x) ** alpha
            * sign
            * np.where(t < np.pi / 2, np.cos(alpha * (t - np.pi / 4)), poor)
        )

    return Site(
        f"cross at contrast {contrast:.3g}",
        (about(rng, 1), about(rng, rng.uniform(0.2, 2))),
        lambda z, w: [(z, singular), (w, lambda x: x[0] * x[1] / k(x))],
        lambda z, w: [(w, k)],
    )


def _across(rng, dim):
    """Return the distance along a random direction."""
    normal = np.r_[1, rng.uniform(-0.8, 0.8, dim - 1)]
    return lambda x: normal / np.linalg.norm(normal) @ x[:dim]


def wall(rng, dim):
    """A unit flux crosses an oblique wall, or an interface, of the random conductivity z."""
    s = _across(rng, dim)
    start = rng.uniform(-0.4, 0.4)
    width = 3 if rng.random() < 0.25 else 0.01 * 20 ** rng.random()
    k = 10 ** rng.uniform(-2.5, -0.7)

    def within(x):
        return np.clip(s(x) - start, 0, width)

    def is_wall(x):
        return 1.0 * ((s(x) > start) & (s(x) < start + width))

    return Site(
        f"wall {width:.2g} wide of {k:.2g}",
        (about(rng, k), about(rng, 1)),
        lambda z, w: [(w, lambda x: s(x) - within(x)), (w / z, within)],
        lambda z, w: [(1, lambda x: 1 - is_wall(x)), (z, is_wall)],
    )


def smooth_wall(rng, dim):
    """The same with a smooth wall or a laminate that the first cells do not resolve."""
    s = _across(rng, dim)
    width = rng.uniform(0.03, 0.12) * (dim - 1)
    centre, depth = rng.uniform(-0.4, 0.4), rng.uniform(1, 4)
    profile = [
        lambda t: np.exp(-depth * np.exp(-(((t - centre) / width) ** 2))),
        lambda t: 1 + depth / 5 * np.sin(t / width),
    ][rng.integers(2)]
    t = np.linspace(-2, 2, 200_001)
    resistance = cumulative_trapezoid(1 / profile(t), t, initial=0)
    return Site(
        f"smooth_wall {width:.2g} wide",
        (about(rng, 1), about(rng, 1)),
        lambda z, w: [(z, lambda x: np.interp(s(x), t, resistance - resistance.mean()))],
        lambda z, w: [(w, lambda x: profile(s(x)))],
    )


def inclusion(rng, dim):
    """A disc or a ball of the random conductivity z in a uniform gradient."""
    centre = rng.uniform(-0.3, 0.3, (dim, 1))
    size = rng.uniform(0.25, 0.55)
    k = 10 ** (rng.choice([-1, 1]) * rng.uniform(0.4, 2))

    def distance(x):
        return np.linalg.norm(x[:dim] - centre, axis=0)

    def dipole(x):
        return (x[0] - centre[0]) * (size / np.maximum(distance(x), size)) ** dim

    return Site(
        f"inclusion of {k:.2g}",
        (about(rng, k), about(rng, 1)),
        lambda z, w: [(w, lambda x: x[0]), (w * (1 - z) / (dim - 1 + z), dipole)],
        lambda z, w: [
            (1, lambda x: 1.0 * (distance(x) > size)),
            (z, lambda x: 1.0 * (distance(x) <= size)),
        ],
    )


def front(rng, dim):
    """The wind (1, z) carries a thin front of the height w, which decays."""
    width = 0.01 * 8 ** rng.random() * (dim - 1)
    start, slope, spread = rng.uniform(-0.5, -0.2), rng.uniform(0.1, 0.4), rng.uniform(0.01, 0.05)
    decay = rng.uniform(0, 0.5)

    def solution(x, z, w):
        across = (x[1] - start - z * (x[0] + 1)) / width
        return w * np.exp(-decay * (x[0] + 1)) * (1 + np.tanh(across)) / 2

    return Site(
        f"front {width:.2g} wide",
        ((slope - spread, slope + spread), about(rng, 1, widest=0.2)),
        lambda z, w: [(w, lambda x: solution(x, slope, 1))],  # Right where the wind enters.
        lambda z, w: [(1e-9, one)],
        is_dirichlet=lambda x: np.isclose(x[0], -1) | np.isclose(x[1], -1),
        transport={"solution": solution, "decay": decay, "line": (start, slope)},
    )


SITES = (corner, junction, cross, wall, smooth_wall, inclusion, front)


def first_mesh(site, divisions, dim):
    """Return the cells of a regular mesh that lie inside the site."""
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    whole = create(MPI.COMM_SELF, [[-1] * dim, [1] * dim], [divisions] * dim)
    cells = whole.geometry.dofmaps[0]
    cells = cells[site.inside(whole.geometry.x[cells].mean(axis=1).T)]
    used, numbers = np.unique(cells, return_inverse=True)
    share = slice(0 if MPI.COMM_WORLD.rank else None)
    element = basix.ufl.element("P", whole.basix_cell(), 1, shape=(dim,))
    cells = numbers.reshape(cells.shape).astype(np.int64)[share]
    points = whole.geometry.x[used, :dim][share]
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, ufl.Mesh(element), points)
