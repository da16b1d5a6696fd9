"""Seeded steady problems with wells, rivers and inlets, with closed forms."""

import dolfinx
import numpy as np

import sdg_dolfinx as sdg

from .cases import OFFSETS, Frame, Inputs, Known, Reading, grid, point_value, weighted

WEST, EAST = 1, 2


def some_frame(rng):
    return Frame.of(rng, 3 if rng.random() < 0.1 else 2)


def halves(mesh, frame, middle):
    cells = dolfinx.mesh.locate_entities(mesh, frame.dim, lambda x: np.full(x.shape[1], True))
    centres = dolfinx.mesh.compute_midpoints(mesh, frame.dim, cells).T
    zones = np.where(frame.function(lambda x: x[0] < middle)(centres), WEST, EAST)
    return dolfinx.mesh.meshtags(mesh, frame.dim, cells, zones.astype(np.int32))


def shaped(frame, f):
    """Return a function of the unit frame as a datum."""
    return sdg.expansion(frame.function(f), [])


def well_field(rng):
    """A well injects and up to two pump, perhaps beside a canal on the inner facets at x = 0."""
    frame, inputs = Frame.of(rng), Inputs(rng)
    offset, has_canal = rng.choice(OFFSETS), rng.random() < 0.5
    count = rng.integers(1, 4)
    rates = [f"rate{k}" for k in range(count)]
    heights = rng.permutation([-0.55, 0, 0.55])[:count] + rng.uniform(-0.15, 0.15, count)
    centres = np.c_[rng.uniform(0.15, 0.85, count), heights]
    radii = 10 ** rng.uniform(-5, -2, count)
    signs = [1, -0.5, -0.5][:count]
    random = inputs.choose(["T"], rates)
    inputs.coefficient("T", 1, 0.8, "T" in random)
    for name in rates:
        inputs.load(name, 1, name in random)

    def potential(k, x):
        """That of a unit rate on the disc, with its image in the canal."""
        (a, b), radius = centres[k], radii[k]
        r = np.hypot(x[0] - a, x[1] - b)
        own = (1 - np.minimum(r / radius, 1) ** 2) / 2 - np.log(np.maximum(r, radius))
        image = np.log(np.hypot(np.abs(x[0]) + a, x[1] - b))
        return signs[k] * ((own + image) * (x[0] > 0) if has_canal else own + 1) / (2 * np.pi)

    def total(p, term):
        return sum(getattr(p, name) * term(k) for k, name in enumerate(rates))

    def u(p, x, t):
        return offset + total(p, lambda k: potential(k, x)) / p.T

    data = inputs.data
    spots = [
        sdg.spot(frame.point(*c), frame.length * r) for c, r in zip(centres, radii, strict=True)
    ]
    far = total(data, lambda k: shaped(frame, lambda x: potential(k, x))) / data.T
    canal = [sdg.Dirichlet(offset, frame.line(0))] * int(has_canal)
    problem = frame.problem(
        frame.mesh([-1, -1], [1, 1], [2 * rng.integers(1, 4), rng.integers(2, 7)]),
        diffusion=data.T,
        source=frame.volume * total(data, lambda k: signs[k] * spots[k]),
        bcs=[*canal, sdg.Dirichlet(offset + far)],
    )

    def in_well(k):
        """Over a disc, the mean of its own potential is that at the radius 1 / √2."""
        ring = np.array([[1, 0, -1, 0], [0, 1, 0, -1]]) * radii[k] / np.sqrt(2)
        goal = sdg.Average(weight=spots[k])
        return weighted(goal, u, centres[k][:, None] + ring, np.full(4, 0.25))

    def through(x):
        """Return what crosses the line at x, away from the wells."""
        a, b = centres.T

        def seen(distance):
            return (np.arctan((1 - b) / distance) + np.arctan((1 + b) / distance)) / (2 * np.pi)

        shares = 2 * seen(a) if x == 0 else seen(x - a) - has_canal * seen(x + a)
        shares = frame.flux * shares * signs
        return Reading(sdg.Flux(frame.line(x)), lambda p, t: total(p, lambda k: shares[k]))

    near = centres[0] + 10 ** rng.uniform(-1.7, -1) * np.array([0.6, 0.8])
    readings = {
        "head in a well": in_well(rng.integers(count)),
        "point": point_value(frame, u, *near),
        "maximum": Reading(sdg.Maximum(), point_value(frame, u, *centres[0]).value),
    }
    if random - {"T"}:
        readings["flux"] = through(0 if has_canal else 1)
    edges = np.linspace(-1, 1, 51)
    description = f"{count} wells{' and a canal' * has_canal}, offset {offset:g}"
    return Known(description, problem, inputs, frame, u, grid(edges, edges), readings)


def river(rng):
    """Two banks with recharge meet at x = 0, where the condition varies along the river."""
    frame, inputs = some_frame(rng), Inputs(rng)
    offset, k = rng.choice(OFFSETS), np.pi * rng.integers(1, 4)
    condition = (sdg.Robin, sdg.Robin, sdg.Dirichlet, sdg.Neumann)[rng.integers(4)]
    sizes = {"west": 1, "east": 10 ** rng.uniform(-1.5, 1.5)}
    if condition is sdg.Robin:
        sizes["bed"] = 10 ** rng.uniform(-1, 3)
    loads = {"stage": 1, "wave": 0.5, "recharge": 10 ** rng.uniform(-1, 1)}
    random = inputs.choose([*sizes], [*loads])
    for name, size in sizes.items():
        inputs.coefficient(name, size, 0.8, name in random)
    for name, size in loads.items():
        inputs.load(name, size, name in random)

    def on_river(p):
        """Return the mean head there, and the height of its wave."""
        if condition is sdg.Dirichlet:
            return p.stage, p.wave
        banks = p.west + p.east
        gain, loss = (p.bed, p.bed) if condition is sdg.Robin else (1, 0)
        level = (gain * p.stage + p.recharge) / (banks + loss)
        return level, gain * p.wave / (banks * k / np.tanh(k) + loss)

    def u(p, x, t):
        level, wave = on_river(p)
        rest = 1 - np.abs(x[0])
        mound = p.recharge * np.abs(x[0]) * rest / (2 * np.where(x[0] < 0, p.west, p.east))
        ripple = np.sinh(k * rest) / np.sinh(k) * np.cos(k * x[1])
        return offset + level * rest + mound + wave * ripple

    def from_bank(p, T):
        return frame.flux * (p.recharge / 2 - T * on_river(p)[0])

    data, line = inputs.data, frame.line(0)
    given = data.stage + data.wave * shaped(frame, lambda x: np.cos(k * x[1]))
    if condition is sdg.Robin:
        inner = sdg.Robin(frame.speed * data.bed, frame.speed * data.bed * (offset + given), line)
    else:
        inner = condition(frame.speed * given if condition is sdg.Neumann else offset + given, line)
    mesh = frame.mesh([-1, 0], [1, 1], [2 * rng.integers(1, 4), rng.integers(1, 5)])
    problem = sdg.ConvectionDiffusion(
        mesh,
        diffusion={WEST: frame.diffusion * data.west, EAST: frame.diffusion * data.east},
        source=frame.factor * data.recharge,
        bcs=[inner, *(sdg.Dirichlet(offset, frame.line(x)) for x in (-1, 1))],
        cell_tags=halves(mesh, frame, 0),
    )

    crest = np.array([np.linspace(0, 1, 401), np.zeros(401)])
    x, dx = grid(np.linspace(-1, 1, 25), np.linspace(0, 1, 12))
    east, weights = grid(np.linspace(0, 1, 6), np.linspace(0, 1, 6))
    weights *= 1 + east[1]
    average = sdg.Average(EAST, weight=frame.function(lambda x: 1 + x[1]))
    readings = {
        "point": point_value(frame, u, rng.uniform(-0.5, 0.5), rng.random()),
        "average": weighted(average, u, east, weights / weights.sum()),
        "maximum": Reading(
            sdg.Maximum(EAST), lambda p, t: u(p, crest, t).max(axis=-1, keepdims=True), False
        ),
    }
    if "stage" in random or (condition is sdg.Robin and random - {"wave"}):
        readings |= {
            "flux": Reading(
                sdg.Flux(line), lambda p, t: from_bank(p, p.west) + from_bank(p, p.east)
            ),
            "flux of a bank": Reading(
                sdg.Flux(line, out_of=EAST), lambda p, t: from_bank(p, p.east)
            ),
            "head in the river": Reading(
                sdg.Average(facets=line), lambda p, t: offset + on_river(p)[0]
            ),
        }
    description = f"river as {condition.__name__}, contrast {sizes['east']:.2g}, offset {offset:g}"
    return Known(description, problem, inputs, frame, u, (x, dx), readings)


def reactor(rng):
    """A stream enters by `Inflow` with a wave across it, decays, and leaves freely."""
    frame, inputs = some_frame(rng), Inputs(rng)
    offset, peclet, k = rng.choice(OFFSETS), 300 ** rng.random(), np.pi * rng.integers(1, 3)
    random = inputs.choose(["v", "D", "c"], ["feed", "wave"])
    for name, size in (("v", 1), ("D", 1 / peclet), ("c", 10 ** rng.uniform(-0.5, 0.5))):
        inputs.coefficient(name, size, 0.6, name in random)
    for name, size in (("feed", 1), ("wave", 0.5)):
        inputs.load(name, size, name in random)

    def profile(p, x, loss):
        """Solve −D X'' + v X' + loss X = 0, with v X − D X' = v at 0 and X' = 0 at 1."""
        root = np.sqrt(p.v**2 + 4 * p.D * loss)
        falling, rising = -2 * loss / (p.v + root), (p.v + root) / (2 * p.D)
        echo = -falling / rising * np.exp(falling)
        inflow = p.v - p.D * falling + echo * np.exp(-rising) * (p.v - p.D * rising)
        return p.v / inflow * (np.exp(falling * x) + echo * np.exp(rising * (x - 1)))

    def u(p, x, t):
        wave = p.wave * profile(p, x[0], p.c + p.D * k**2) * np.cos(k * x[1])
        return offset + p.feed * profile(p, x[0], p.c) + wave

    data = inputs.data
    mesh = frame.mesh([0, 0], [1, 1], [2 * rng.integers(1, 4), rng.integers(2, 5)])
    velocity, is_cleaned = frame.velocity(data.v), rng.random() < 0.4
    if is_cleaned:  # The nearest field with no divergence lacks the gradient x (1 − x).
        given = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2, (frame.dim,))))
        along = frame.speed * frame.axes[: frame.dim, :1]
        given.interpolate(frame.function(lambda x: along * (1 + x[0] * (1 - x[0]))))
        velocity = data.v * sdg.expansion(sdg.divergence_free(given), [])
    feed = offset + data.feed + data.wave * shaped(frame, lambda x: np.cos(k * x[1]))
    problem = frame.problem(
        mesh,
        diffusion=data.D,
        velocity=velocity,
        reaction=data.c,
        source=offset * data.c,
        bcs=[sdg.Inflow(feed, frame.line(0) if rng.random() < 0.5 else None)],
    )

    def leaving(p, t):
        return offset + p.feed * profile(p, 1, p.c)

    outlet = frame.line(1)
    readings = {
        "point": point_value(frame, u, rng.uniform(0.1, 1), rng.uniform(0, 0.2)),
        "maximum": Reading(sdg.Maximum(), point_value(frame, u, 0, 0).value),
    }
    if random - {"wave"}:
        readings["cup"] = Reading(sdg.Average(facets=outlet, weight="flow"), leaving)
        readings["flux"] = Reading(sdg.Flux(outlet), lambda p, t: frame.flux * p.v * leaving(p, t))
    edges = np.r_[np.linspace(0, 0.95, 14), 1 - 0.05 * 0.4 ** np.arange(1, 5), 1]
    description = f"reactor at Péclet {peclet:.3g}{', cleaned' * is_cleaned}, offset {offset:g}"
    quadrature = grid(edges, np.linspace(0, 1, 12))
    return Known(description, problem, inputs, frame, u, quadrature, readings)


def heated_channel(rng):
    """Poiseuille's flow between two heated walls, far from its entrance."""
    frame, inputs = some_frame(rng), Inputs(rng)
    offset, peclet, length = rng.choice(OFFSETS), 3 * 100 ** rng.random(), rng.uniform(1, 6)
    random = inputs.choose(["v", "D"], ["heat"])
    inputs.coefficient("v", peclet, 0.6, "v" in random)
    inputs.coefficient("D", 1, 0.6, "D" in random)
    inputs.load("heat", 10, "heat" in random)

    def across(x):
        """Its mixing cup is 0, and its value at the walls 2 / Nu, with Nu = 140 / 17."""
        return 2 * x[1] ** 3 - x[1] ** 4 - x[1] + 17 / 70

    def u(p, x, t):
        return offset + p.heat * (2 * x[0] / p.v + across(x) / p.D)

    data = inputs.data
    mesh = frame.mesh([0, 0], [length, 1], [2 * rng.integers(1, 4), rng.integers(1, 4)])
    parabola = shaped(frame, lambda x: 6 * x[1] * (1 - x[1]))
    problem = frame.problem(
        mesh,
        diffusion=data.D,
        velocity=parabola * frame.velocity(data.v),
        bcs=[
            sdg.Dirichlet(offset + data.heat / data.D * shaped(frame, across), frame.line(0)),
            sdg.Neumann(2 * frame.speed * data.heat * data.D / data.v, frame.line(length)),
            *(sdg.Neumann(frame.speed * data.heat, frame.line(y, axis=1)) for y in (0, 1)),
        ],
        cell_tags=halves(mesh, frame, length / 2),
    )
    wall = sdg.Average(EAST, facets=frame.line(0, axis=1))
    readings = {
        "wall": Reading(wall, point_value(frame, u, 0.75 * length, 0).value),
        "maximum": Reading(sdg.Maximum(WEST), point_value(frame, u, length / 2, 0).value),
    }
    if random - {"D"}:
        x = rng.choice([length / 2, length])
        cup = sdg.Average(facets=frame.line(x), weight="flow")
        readings["cup"] = Reading(cup, lambda p, t: offset + 2 * p.heat * x / p.v)
    quadrature = grid(np.linspace(0, length, 14), np.linspace(0, 1, 12))
    description = f"heated channel at Péclet {peclet:.3g}, offset {offset:g}"
    return Known(description, problem, inputs, frame, u, quadrature, readings)


WELLS = (well_field, well_field, river, river, reactor, heated_channel)
