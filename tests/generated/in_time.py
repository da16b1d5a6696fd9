"""Seeded problems in time, R u_t − ∇·(D ∇u) + v u_x + c u = f, with closed forms."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, erfcx, exp1

import sdg_dolfinx as sdg

from .cases import OFFSETS, Frame, Inputs, Known, Reading, grid, point_value, weighted

INSTANT = 1e-30  # Stands for all times up to 0.


@dataclass(frozen=True)
class Course:
    """A schedule, whose values are multiples of the inputs `first` and `second`."""

    knots: np.ndarray
    shares: np.ndarray
    is_linear: bool

    @classmethod
    def of(cls, rng, end, may_be_linear=True):
        is_linear = may_be_linear and rng.random() < 0.4
        count = rng.integers(1 + is_linear, 5)
        knots = end * np.cumsum(rng.uniform(0.3, 1, count)) / count
        shares = np.r_[1, rng.uniform(0.2, 1.5, count - 1)]
        if count > 1 and rng.random() < 0.5:
            shares[-1] = 0
        return cls(knots - knots[0] * (rng.random() < 0.7), shares, is_linear)

    def __str__(self):
        return f"{len(self.knots)} {'corners' if self.is_linear else 'steps'}"

    @property
    def loads(self):
        return ["first", "second"] if self.shares[1::2].any() else ["first"]

    def values(self, p):
        return [
            share * (p.second if k % 2 else p.first) if share else 0.0
            for k, share in enumerate(self.shares)
        ]

    def datum(self, inputs, frame):
        return sdg.schedule(
            frame.time * self.knots, self.values(inputs.data), linear=self.is_linear
        )

    def response(self, p, t, step, ramp=None):
        """Superpose the responses to a unit step, and to a ramp of unit slope."""
        values = self.values(p)
        since = [np.maximum(t - knot, INSTANT) for knot in self.knots]
        total = values[0] * step(since[0])
        for k in range(1, len(values)):
            change = values[k] - values[k - 1]
            if self.is_linear:
                duration = self.knots[k] - self.knots[k - 1]
                total = total + change / duration * (ramp(since[k - 1]) - ramp(since[k]))
            else:
                total = total + change * step(since[k])
        return total


def some_times(rng, end):
    """Return up to 8 times, which may start at 0."""
    count = rng.integers(2, 9)
    times = end * (np.arange(count) + rng.uniform(0.5, 1, count)) / count
    return np.r_[0, times[1:]] if count > 3 and rng.random() < 0.2 else times


def front(x, t, v, D, kind):
    """Return u in an endless column after a "step" or a "ramp" at its inlet, or an "inflow"."""
    behind, ahead = ((x + sign * v * t) / np.sqrt(4 * D * t) for sign in (-1, 1))
    bell = np.exp(-np.minimum(behind**2, 700))
    direct, mirrored = erfc(behind) / 2, bell * erfcx(ahead) / 2
    if kind == "step":
        return direct + mirrored
    if kind == "ramp":
        return (t - x / v) * direct + (t + x / v) * mirrored
    return direct + v * np.sqrt(t / (np.pi * D)) * bell - (1 + v * (x + v * t) / D) * mirrored


def column(rng):
    """A column whose inlet follows a schedule; the outlet is too far away to matter."""
    frame, inputs = Frame.of(rng), Inputs(rng)
    peclet, offset, end = 1000 ** rng.random(), rng.choice(OFFSETS), rng.uniform(1.2, 2)
    is_inflow, has_flow = rng.random(2) < 0.3
    course = Course.of(rng, 0.7 * end, may_be_linear=not is_inflow)
    random = inputs.choose(["v", "v", "R", "D"], [*course.loads, "initial"])
    spread = min(0.4, 3 / np.sqrt(peclet))
    for name, centre in (("v", 1), ("R", 1), ("D", 1 / peclet)):
        inputs.coefficient(name, centre, 0.4 if name == "D" else spread, name in random, True)
    for name in course.loads:
        inputs.load(name, 1, name in random)
    inputs.load("initial", 0.3 * ("initial" in random), "initial" in random)
    data = inputs.data

    reach = end / (1 - spread)
    length = (1 + spread) * reach + 5 * np.sqrt(2.8 * reach / peclet)
    cells = int(rng.integers(6, 17))
    width = length / cells
    mesh = frame.mesh([0, 0], [length, width], [cells, 1])
    velocity = frame.velocity(data.v)
    if has_flow:
        heads = [sdg.Dirichlet(50 + length, frame.line(0)), sdg.Dirichlet(50, frame.line(length))]
        velocity = frame.problem(mesh, diffusion=data.v, bcs=heads).flux_field
    condition = sdg.Inflow if is_inflow else sdg.Dirichlet
    problem = frame.problem(
        mesh,
        diffusion=data.D,
        velocity=velocity,
        storage=data.R,
        initial=offset + data.initial,
        bcs=[condition(offset + course.datum(inputs, frame), frame.line(0))],
    )

    def u(p, x, t):
        def step(t):
            return front(x[0], t / p.R, p.v, p.D, "inflow" if is_inflow else "step")

        def ramp(t):
            return p.R * front(x[0], t / p.R, p.v, p.D, "ramp")

        left = p.initial * (1 - step(np.maximum(t, INSTANT)))
        return offset + left + course.response(p, t, step, ramp)

    edges = length * np.linspace(0, 1, 121) ** 1.5
    x, dx = grid(edges, [0, width], rng)
    place = rng.uniform(0.3, 0.9)
    section = width * max(1, round(place / width))
    readings = {
        "point": point_value(frame, u, place, width * rng.random()),
        "other point": point_value(frame, u, place / 2, width * rng.random()),
    }
    if section < 1.2:
        cup = sdg.Average(facets=frame.line(section))
        readings["section"] = weighted(cup, u, np.array([[section], [0]]), np.ones(1))
    description = (
        f"column at Péclet {peclet:.3g}, {condition.__name__} of {course}, offset {offset:g}"
        + ", unsolved flow" * bool(has_flow)
    )
    times = some_times(rng, end)
    return Known(description, problem, inputs, frame, u, (x, dx), readings, times, (*course.knots,))


def mode(rng):
    """An eigenfunction decays between two fixed ends, and a source of its shape feeds it."""
    frame, inputs = Frame.of(rng), Inputs(rng)
    offset, width = rng.choice(OFFSETS), rng.uniform(0.4, 1)
    peclet = rng.choice([0, rng.uniform(1, 8)])
    along, across = np.pi * rng.integers(1, 4), np.pi * rng.integers(0, 3) / width
    eigenvalue = along**2 + across**2 + peclet**2 / 4
    end = 10 ** rng.uniform(-0.3, 1)
    course = Course.of(rng, end)
    random = inputs.choose(["D", "R", "c"], ["initial", *course.loads])
    for name, centre in (("D", 1 / eigenvalue), ("R", 1), ("c", 0.3)):
        inputs.coefficient(name, centre, 0.7, name in random)
    for name in ("initial", *course.loads):
        inputs.load(name, 1, name in random)
    data = inputs.data

    def shape(x):
        return np.exp(peclet * (x[0] - 1) / 2) * np.sin(along * x[0]) * np.cos(across * x[1])

    problem = frame.problem(
        frame.mesh([0, 0], [1, width], rng.integers(2, 6, 2)),
        diffusion=data.D,
        reaction=data.c,
        source=course.datum(inputs, frame) * frame.function(shape) + offset * data.c,
        storage=data.R,
        initial=offset + sdg.expansion(frame.function(shape), []) * data.initial,
        bcs=[sdg.Dirichlet(offset, frame.line(x)) for x in (0, 1)],
        **({"velocity": frame.velocity(peclet * data.D)} if peclet else {}),
    )

    def height(p, t):
        loss = eigenvalue * p.D + p.c
        rate = loss / p.R
        fed = course.response(
            p, t, lambda t: -np.expm1(-rate * t), lambda t: t + np.expm1(-rate * t) / rate
        )
        return p.initial * np.exp(-rate * t) + fed / loss

    def u(p, x, t):
        return offset + height(p, t) * shape(x)

    def outflow(p, t):
        slope = 0 if across else along * np.cos(along)
        return frame.flux * width * p.D * (peclet * offset - slope * height(p, t))

    x, dx = grid(np.linspace(0, 1, 14), np.linspace(0, width, 8))
    values = shape(x)
    place = x[:, rng.choice(np.flatnonzero(np.abs(values) > 0.3 * np.abs(values).max()))]
    integral = sdg.Integral(frame.function(shape))
    of_one, of_shape = frame.volume * dx @ values, frame.volume * dx @ values**2
    peak = np.abs(shape([np.linspace(0, 1, 10_001), 0])).max()
    readings = {
        "point": point_value(frame, u, *place),
        "integral": Reading(integral, lambda p, t: offset * of_one + of_shape * height(p, t)),
    }
    if across:
        readings["maximum"] = Reading(sdg.Maximum(), lambda p, t: offset + peak * height(p, t))
    else:
        readings["flux"] = Reading(sdg.Flux(frame.line(1)), outflow)
    times = some_times(rng, end)
    description = f"mode at Péclet {peclet:.2g}, source of {course}, offset {offset:g}"
    return Known(description, problem, inputs, frame, u, (x, dx), readings, times, (*course.knots,))


def pulse(rng):
    """A Gaussian pulse is carried along, spreads, and stays clear of the boundary."""
    frame, inputs = Frame.of(rng), Inputs(rng)
    peclet, offset = 10 * 100 ** rng.random(), rng.choice(OFFSETS)
    size = rng.uniform(0.08, 0.25)
    random = inputs.choose(["v", "R", "D"], ["initial"])
    for name, centre, spread in (("v", 1, 0.2), ("R", 1, 0.2), ("D", 1 / peclet, 0.5)):
        inputs.coefficient(name, centre, spread, name in random, bounded=True)
    inputs.load("initial", 1, "initial" in random)
    data = inputs.data

    def variance(p, t):
        return size**2 + 2 * p.D * t / p.R

    def u(p, x, t):
        squares = (x[0] - p.v * t / p.R) ** 2 + x[1] ** 2
        spread = variance(p, t)
        return offset + p.initial * size**2 / spread * np.exp(-squares / (2 * spread))

    margin = 5 * np.sqrt(size**2 + 3.75 / peclet)
    low, high = [-margin, -margin], [1.5 + margin, margin]
    bell = frame.function(lambda x: np.exp(-(x[0] ** 2 + x[1] ** 2) / (2 * size**2)))
    problem = frame.problem(
        frame.mesh(low, high, rng.integers([5, 3], [10, 7])),
        diffusion=data.D,
        velocity=frame.velocity(data.v),
        storage=data.R,
        initial=offset + sdg.expansion(bell, []) * data.initial,
        bcs=[sdg.Dirichlet(offset, frame.line(-margin))],
    )
    crowded = np.sinh(np.linspace(-2, 2, 13)) / np.sinh(2) * margin
    edges = np.r_[crowded[:6], np.linspace(0, 1.5, 13), 1.5 + crowded[7:]]
    readings = {
        "point": point_value(frame, u, rng.uniform(0.3, 0.8), size * rng.uniform(-1, 1)),
        "other point": point_value(frame, u, rng.uniform(0.3, 0.8), 0),
    }
    if random & {"D", "initial"}:
        peak = Reading(sdg.Maximum(), lambda p, t: offset + p.initial * size**2 / variance(p, t))
        readings["maximum"] = peak
    description = f"pulse {size:.2g} wide at Péclet {peclet:.3g}, offset {offset:g}"
    times = some_times(rng, 1)
    return Known(description, problem, inputs, frame, u, grid(edges, crowded), readings, times)


def theis(rng):
    """A small well injects by a schedule, and is watched over up to three decades of time."""
    frame, inputs = Frame.of(rng), Inputs(rng)
    offset, end = rng.choice(OFFSETS), 10 ** rng.uniform(0, 2)
    course = Course.of(rng, end, may_be_linear=False)
    random = inputs.choose(["D", "R"], course.loads)
    for name in ("D", "R"):
        inputs.coefficient(name, 1, 0.6, name in random, bounded=True)
    for name in course.loads:
        inputs.load(name, 10, name in random)

    reach = 12 * np.sqrt(end)
    well = sdg.spot(frame.point(0, 0), frame.length * 10 ** rng.uniform(-3, -1.7))
    low = -reach * rng.uniform(1, 1.3, 2)
    problem = frame.problem(
        frame.mesh(low, [reach, reach], rng.integers(3, 7, 2)),
        diffusion=inputs.data.D,
        source=frame.volume * course.datum(inputs, frame) * well,
        storage=inputs.data.R,
        initial=offset,
        bcs=[sdg.Dirichlet(offset)],
    )

    def u(p, x, t):
        delay = (x[0] ** 2 + x[1] ** 2) * p.R / (4 * p.D)
        return offset + course.response(p, t, lambda t: exp1(delay / t)) / (4 * np.pi * p.D)

    angle = rng.uniform(0, 2 * np.pi)
    readings = {"point": point_value(frame, u, np.cos(angle), np.sin(angle))}
    times = np.geomspace(0.1, end, rng.integers(2, 9))
    description = f"theis with {course}, offset {offset:g}"
    return Known(description, problem, inputs, frame, u, None, readings, times, (*course.knots,))


IN_TIME = (column, column, column, mode, mode, pulse, theis)
