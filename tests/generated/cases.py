"""What the problems in time and those with wells share: inputs, units, and the true errors.

A closed form takes the inputs, each (samples, 1, 1), points (2, n) and times (m, 1), and gives
(samples, m, n). It is stated in a unit frame. A steady problem has the one time 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy import special, stats
from scipy.stats import qmc

import sdg_dolfinx as sdg

METHODS = ("auto", "galerkin", "sampling")
OFFSETS = (0.0, 0.0, 100.0, 300.0)
GAUSS_POINTS = 16  # For an input of the operator.
SAMPLES = 2**13  # Sobol' points, for what is not smooth in the inputs.
WATCHED = 400  # Times at which an arrival is looked for.
CHUNK = 128  # Samples evaluated at once, which bounds the memory.
FAINT = 0.01  # Of the range of a goal. A deviation below this calls for atol.
STEADY = np.zeros(1)


class Inputs:
    """Named numbers, of which some are random. `data` has them as the package takes them."""

    def __init__(self, rng):
        self.data = SimpleNamespace()
        self.names = []
        self._rng = rng
        self._certain = {}
        self._laws = {}
        self._rules = {}

    def coefficient(self, name, centre, spread, is_random=True, bounded=False):
        """Add one within centre × (1 ± spread), or a lognormal one of like width."""
        if not is_random:
            self._certain[name] = vars(self.data)[name] = float(centre)
            return
        spread *= self._rng.uniform(0.3, 1)
        low, high = centre * (1 - spread), centre * (1 + spread)
        kind = ("uniform", "beta", "log-uniform", "lognormal")[self._rng.integers(4 - bounded)]
        t, weights = special.roots_legendre(GAUSS_POINTS)
        if kind == "lognormal":
            law = stats.lognorm(0.6 * spread, scale=centre)
            t, weights = special.roots_hermitenorm(GAUSS_POINTS)
            values = centre * np.exp(0.6 * spread * t)
        elif kind == "beta":
            a, b = self._rng.uniform(1, 4, 2)
            law = stats.beta(a, b, low, high - low)
            t, weights = special.roots_jacobi(GAUSS_POINTS, b - 1, a - 1)
            values = centre * (1 + spread * t)
        else:
            law = (
                stats.uniform(low, high - low) if kind == "uniform" else stats.loguniform(low, high)
            )
            values = law.ppf((t + 1) / 2)
        self._laws[name] = law
        self._rules[name] = values, weights / weights.sum()
        vars(self.data)[name] = sdg.parameter(law, name=name)
        self.names.append(f"{name} {kind}")

    def load(self, name, centre, is_random=True):
        """Add one that the solution is linear in, so that two points give its moments."""
        self.coefficient(name, centre, 0.6, is_random)
        if is_random:
            law = self._laws[name]
            self._rules[name] = law.mean() + law.std() * np.array([-1, 1]), np.full(2, 0.5)

    def choose(self, coefficients, loads):
        """Return which are random: up to two coefficients, some loads, and one at least."""
        count = min(self._rng.choice([0, 1, 1, 2, 2]), len(coefficients))
        chosen = {*self._rng.choice(coefficients, count, replace=False)}
        return chosen | {name for name in loads if self._rng.random() < 0.4} or {loads[0]}

    def rule(self, is_smooth=True):
        """Return values (samples, inputs) and weights: Gauss' or else Sobol' points."""
        if not is_smooth:
            shares = qmc.Sobol(len(self._laws), seed=0).random(SAMPLES)
            values = [law.ppf(p) for law, p in zip(self._laws.values(), shares.T, strict=True)]
            return np.transpose(values), np.full(SAMPLES, 1 / SAMPLES)
        values, weights = (
            np.reshape(np.meshgrid(*part, indexing="ij"), (len(part), -1))
            for part in zip(*self._rules.values(), strict=True)
        )
        return values.T, weights.prod(axis=0)

    def evaluate(self, function, values):
        """Return a function of the inputs at some values, with the samples as its first axis."""
        found = []
        for rows in np.array_split(values, -(-len(values) // CHUNK)):
            named = {name: np.full(len(rows), value) for name, value in self._certain.items()}
            named |= dict(zip(self._laws, rows.T, strict=True))
            found.append(
                function(SimpleNamespace(**{k: v[:, None, None] for k, v in named.items()}))
            )
        return np.concatenate(found)


@dataclass(frozen=True)
class Frame:
    """Turns and shifts the unit frame, and gives it units of length, time, and of the equation."""

    dim: int
    angle: float
    origin: np.ndarray
    length: float
    time: float
    factor: float

    @classmethod
    def of(cls, rng, dim=2):
        """Return the unit frame itself in a third of the cases."""
        if rng.random() < 1 / 3:
            return cls(dim, 0.0, np.zeros(3), 1.0, 1.0, 1.0)
        length, time, factor = 10 ** rng.uniform([-3, -3, -6], [4, 8, 4])
        origin = length * np.r_[rng.uniform(-100, 100, 2), 0]
        return cls(dim, rng.uniform(0, 2 * np.pi), origin, length, time, factor)

    @property
    def axes(self):
        """The unit frame's, as columns."""
        c, s = np.cos(self.angle), np.sin(self.angle)
        return np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])

    @property
    def volume(self):
        return self.length**self.dim

    @property
    def flux(self):
        return self.factor * self.volume

    @property
    def speed(self):
        """The unit of a velocity, and of the data of Neumann and Robin conditions."""
        return self.factor * self.length

    @property
    def diffusion(self):
        return self.factor * self.length**2

    def points(self, x):
        """Return (n, dim) for the unit frame's (2, n); in 3D at some height."""
        x = np.vstack([x, np.full(np.shape(x)[1], 0.37)])
        return (self.origin + self.length * (self.axes @ x).T)[:, : self.dim]

    def point(self, *x):
        return self.points(np.reshape(x, (2, 1)))[0]

    def function(self, f):
        """Return a function of the unit frame as one of the mesh's coordinates."""
        return lambda x: f(self.axes.T @ (x - self.origin[:, None]) / self.length)

    def line(self, value, axis=0):
        return self.function(lambda x: np.isclose(x[axis], value))

    def velocity(self, size):
        """Return one along the first axis."""
        return size * sdg.expansion(tuple(self.speed * self.axes[: self.dim, 0]), [])

    def mesh(self, low, high, cells):
        """Return a rectangle, or in 3D the box over it of height 1."""
        if self.dim == 2:
            mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [low, high], cells)
        else:
            mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[*low, 0], [*high, 1]], [*cells, 1])
        mesh.geometry.x[:] = self.origin + self.length * mesh.geometry.x @ self.axes.T
        return mesh

    def problem(self, mesh, *, diffusion, reaction=None, source=None, storage=None, **others):
        """Return the problem of these data of the unit frame; the others have their units."""
        given = {"reaction": reaction, "source": source}
        if storage is not None:
            given["storage"] = self.time * storage
        scaled = {name: self.factor * datum for name, datum in given.items() if datum is not None}
        return sdg.ConvectionDiffusion(
            mesh, diffusion=self.diffusion * diffusion, **scaled | others
        )


def grid(along, across, rng=None):
    """Return points (2, n) and weights: Gauss' between the edges `along` and `across`.

    For a solution of x alone, give `rng`: each x then has one random y.
    """
    t, w = special.roots_legendre(3)
    (x, dx), (y, dy) = (
        (
            (edges[:-1, None] + np.outer(np.diff(edges), (t + 1) / 2)).ravel(),
            np.outer(np.diff(edges), w / 2).ravel(),
        )
        for edges in map(np.asarray, (along, across))
    )
    if rng:
        return np.array([x, rng.uniform(across[0], across[-1], len(x))]), dx * dy.sum()
    return np.reshape(np.meshgrid(x, y, indexing="ij"), (2, -1)), np.outer(dx, dy).ravel()


@dataclass(frozen=True)
class Reading:
    """A goal, and its closed form (samples, times, 1) in the inputs and the times."""

    goal: object
    value: Callable
    is_smooth: bool = True


@dataclass(frozen=True)
class Known:
    """A problem with its closed form, a quadrature of its domain, and some goals."""

    description: str
    problem: sdg.ConvectionDiffusion
    inputs: Inputs
    frame: Frame
    solution: Callable
    quadrature: tuple[np.ndarray, np.ndarray] | None  # None if the field is no target.
    readings: dict[str, Reading]
    times: np.ndarray = field(default_factory=lambda: STEADY)
    knots: tuple[float, ...] = ()  # Of its schedules.


def point_value(frame, solution, *point):
    x = np.reshape(point, (2, 1))
    return Reading(sdg.PointValue(frame.point(*point)), lambda p, t: solution(p, x, t))


def weighted(goal, solution, x, weights):
    """Return the reading of a goal that is a weighted sum of values."""
    return Reading(goal, lambda p, t: solution(p, x, t) @ weights[:, None])


@dataclass(frozen=True)
class Case:
    """A known problem with a target and a method."""

    known: Known
    kind: str  # "moments", or the name of a reading.
    event: type | None  # `Probability` or `Arrival` of that reading.
    level: float  # The probability of the event at one of the times.
    method: str

    @classmethod
    def of(cls, rng, known):
        """Return a case, and its rtol."""
        kinds = [*known.readings] + ["moments"] * (2 * (known.quadrature is not None))
        kind = kinds[rng.integers(len(kinds))]
        events = [None] * 5 + [sdg.Probability] + [sdg.Arrival] * (3 * (known.times is not STEADY))
        event = None if kind == "moments" else events[rng.integers(len(events))]
        case = cls(known, kind, event, rng.uniform(0.2, 0.7), METHODS[rng.integers(3)])
        is_costly = event or known.frame.dim == 3
        return case, rng.choice([0.1, 0.05] if is_costly else [0.1, 0.05, 0.03, 0.01])

    @property
    def problem(self):
        return self.known.problem

    @property
    def description(self):
        known = self.known
        target = f"{self.event.__name__} of {self.kind}" if self.event else self.kind
        turned = ", turned" if known.frame.angle else ""
        inputs = ", ".join(known.inputs.names)
        return f"{known.description}, {known.frame.dim}D{turned}; {inputs}; {target}; {self.method}"

    @property
    def is_well_posed(self):
        """Whether a relative error means something: the goal varies, and has no atom at a limit."""
        if self.kind == "moments":
            return True
        known = self.known
        value, t = known.readings[self.kind].value, np.r_[0, known.times][:, None]
        inputs = known.inputs.rule(is_smooth=False)[0][:CHUNK]
        values = known.inputs.evaluate(lambda p: value(p, t) + 0 * t, inputs)
        least = FAINT * np.ptp(values) + 1e-9 * np.abs(values).max()
        if values[:, 1:].std(axis=0).max() <= least:
            return False
        if not self.event:
            return True
        return (np.abs(self._samples - self._threshold) < least / 10).mean(axis=0).max() < 0.03

    @cached_property
    def options(self):
        """The arguments of `solve`, but for rtol."""
        known = self.known
        target = "moments" if self.kind == "moments" else known.readings[self.kind].goal
        if self.event:
            target = self.event(target, above=self._threshold)
        times = {} if known.times is STEADY else {"times": known.frame.time * known.times}
        return {"target": target, "method": self.method} | times

    def errors(self, solution):
        """Return the largest estimated and true errors, relative to the largest norms in time."""
        known = self.known
        if self.event:
            (found,) = solution.goals
            right = (self._samples > self._threshold).mean(axis=0)
            return np.max(found.error), np.abs(found.value - right).max() / right.max()
        t = known.times[:, None]
        if self.kind == "moments":
            x, dx = known.quadrature
            found, estimate = solution.at(known.frame.points(x)), solution.error
            inputs, weights = known.inputs.rule()
            values = known.inputs.evaluate(lambda p: known.solution(p, x, t), inputs)
        else:
            reading, dx = known.readings[self.kind], np.ones(1)
            (found,) = solution.goals
            estimate = found.error
            inputs, weights = known.inputs.rule(reading.is_smooth)
            values = known.inputs.evaluate(lambda p: reading.value(p, t), inputs)
        mean = np.tensordot(weights, values, 1)
        std = np.sqrt(np.tensordot(weights, (values - mean) ** 2, 1))

        def norm(v):
            return np.sqrt(v**2 @ dx).max()

        size = norm(np.hypot(mean, std))
        of_mean = norm(np.reshape(found.mean, mean.shape) - mean) / size
        of_std = norm(np.reshape(found.std, std.shape) - std) / norm(std)
        return np.max([estimate.mean, estimate.std]), max(of_mean, of_std)

    @cached_property
    def _samples(self):
        """The goal, or for an arrival its greatest value so far, (samples, times)."""
        known = self.known
        watched = known.times
        if self.event is sdg.Arrival:
            between = np.linspace(0, watched[-1], WATCHED)
            watched = np.unique(np.r_[watched, between, known.knots])
        value = known.readings[self.kind].value
        inputs, _ = known.inputs.rule(is_smooth=False)
        values = known.inputs.evaluate(lambda p: value(p, watched[:, None]), inputs)[..., 0]
        if self.event is sdg.Arrival:
            values = np.maximum.accumulate(values, axis=1)
        return values[:, np.searchsorted(watched, known.times)]

    @cached_property
    def _threshold(self):
        """A quantile at the time of the widest spread."""
        return np.quantile(self._samples[:, self._samples.std(axis=0).argmax()], 1 - self.level)
