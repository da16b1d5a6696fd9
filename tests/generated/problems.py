"""Seeded problems on the unit square whose solutions depend on x alone, and are known.

Their moments come from closed forms in x and quadrature over the laws, in NumPy and SciPy alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

import sdg_dolfinx as sdg

from .laws import Atoms, random_law

OPERATOR_ROLES = ("diffusion", "velocity", "reaction")
PAIRED_BINS = 60  # For each of two coefficients, whose atoms are multiplied out.
INVISIBLE = 1e-9  # A diffusion that leaves pure transport as it is.


@dataclass(frozen=True)
class Generated:
    """A problem, and its mean and variance as a function of an array x."""

    description: str
    variables: int
    problem: sdg.ConvectionDiffusion
    moments: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)


def strip_mesh(columns, rows=1):
    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, columns, rows)


def how_many(rng, most=100):
    """One in half of the cases, and else up to `most`, evenly in the logarithm."""
    return 1 if rng.random() < 0.5 else round(2 * (most / 2) ** rng.random())


def random_number(rng, size, count):
    """Return a weighted sum of variables that is typically of a size: datum, atoms and name."""
    law = random_law(rng)
    shares = np.arange(1.0, count + 1) ** -rng.uniform(0.5, 2)
    shares *= size / shares.sum() / np.exp(law.atoms.weights @ np.log(law.atoms.values))
    atoms = law.atoms.scaled(shares[0])
    for share in shares[1:]:
        atoms = atoms + law.atoms.merged(40).scaled(share)
    datum = sdg.expansion(law.shift * shares.sum(), shares.tolist(), law.distribution)
    return datum, atoms, f"{count} × {law.kind}"


def unit_responses(a, b, c, x):
    """Solve -a u'' + b u' + c u = f, u(0) = g, u(1) = 0 for (f, g) = (1, 0) and for (0, 1)."""
    root = np.sqrt(b**2 + 4 * a * c)
    falling = -2 * c / (b + root)
    rising = (b + root) / (2 * a)
    gap = falling - rising
    from_left = np.exp(falling * x) * np.expm1(gap * (1 - x)) / np.expm1(gap)
    from_right = np.exp(rising * (x - 1)) * np.expm1(gap * x) / np.expm1(gap)
    return (1 - from_left - from_right) / c, from_left


def rod(rng):
    """Constant coefficients: none, one or two of them are random, and so may be the loads."""
    return rod_of(rng, random_number)


def rod_of(rng, random_number, as_diffusion=lambda a: a):
    """A rod whose random data come from a function like `random_number`."""
    sizes = {
        "diffusion": 10 ** rng.uniform(-2, 0),
        "velocity": 10 ** rng.uniform(-1, 0.3),
        "reaction": 10 ** rng.uniform(-1, 0.5),
        "source": 1.0,
        "boundary": 1.0,
    }
    roles = list(rng.choice(OPERATOR_ROLES, rng.choice([0, 1, 1, 1, 2]), replace=False))
    roles += [load for load in ("source", "boundary") if rng.random() < 0.3]
    roles = roles or ["boundary"]
    counts = [how_many(rng, 100 // len(roles)) for _ in roles]
    data, names = dict(sizes), []
    laws = {role: Atoms.certain(size) for role, size in sizes.items()}
    for role, count in zip(roles, counts, strict=True):
        data[role], laws[role], name = random_number(rng, sizes[role], count)
        names.append(f"{role} {name}")

    def moments(x, read=lambda u, a: u):
        """`read` may make other numbers of the values u (atoms, x) at the diffusions a."""
        is_paired = sum(role in OPERATOR_ROLES for role in roles) > 1
        atoms = [laws[role].merged(PAIRED_BINS if is_paired else 500) for role in OPERATOR_ROLES]
        a, b, c = (v.reshape(-1, 1) for v in np.meshgrid(*(z.values for z in atoms), indexing="ij"))
        weights = np.einsum("i,j,k->ijk", *(z.weights for z in atoms)).ravel()
        to_source, to_boundary = (read(u, a) for u in unit_responses(a, b, c, x))
        f, g = laws["source"], laws["boundary"]
        given = f.mean * to_source + g.mean * to_boundary  # The mean, given the coefficients.
        mean = weights @ given
        loads = f.variance * to_source**2 + g.variance * to_boundary**2
        return mean, weights @ ((given - mean) ** 2 + loads)

    problem = sdg.ConvectionDiffusion(
        strip_mesh(4, 2),
        diffusion=as_diffusion(data["diffusion"]),
        velocity=(data["velocity"], 0),
        reaction=data["reaction"],
        source=data["source"],
        bcs=[sdg.Dirichlet(data["boundary"], left), sdg.Dirichlet(0.0, right)],
    )
    return Generated("rod: " + ", ".join(names), sum(counts), problem, moments)


def strips(rng):
    """One coefficient has a variable of its own in each of some strips across the flow."""
    role = OPERATOR_ROLES[rng.integers(3)]
    count = round(100 ** rng.random())
    law = random_law(rng)
    atoms = law.atoms.scaled(1 / (1 + law.shift))
    edges = np.linspace(0, 1, count + 1)
    modes = [
        lambda x, k=k: ((x[0] >= edges[k]) & (x[0] < edges[k + 1])) / (1 + law.shift)
        for k in range(count)
    ]
    mesh = strip_mesh(count * -(-4 // count))
    cellwise = [as_function(mesh, mode) for mode in modes]
    z = sdg.expansion(law.shift / (1 + law.shift), cellwise, law.distribution)
    data = {
        "diffusion": {"diffusion": z, "source": 1.0},
        "velocity": {"diffusion": INVISIBLE, "velocity": (z, 0), "source": 1.0},
        "reaction": {"diffusion": INVISIBLE, "velocity": (1, 0), "reaction": z},
    }[role]

    def moments(x):
        ends = np.clip(x, edges[:-1, None], edges[1:, None])  # (strips, points)
        lengths = ends - edges[:-1, None]
        if role == "reaction":  # u = exp(-∫c)
            factors = np.exp(-np.multiply.outer(lengths, atoms.values))
            mean = (factors @ atoms.weights).prod(axis=0)
            return mean, (factors**2 @ atoms.weights).prod(axis=0) - mean**2
        if role == "diffusion":  # u = ∫(1 - s) / a, and else u = ∫1 / b
            lengths = lengths * (1 - (ends + edges[:-1, None]) / 2)
        inverse = Atoms(1 / atoms.values, atoms.weights)
        return inverse.mean * lengths.sum(axis=0), inverse.variance * (lengths**2).sum(axis=0)

    inlet = sdg.Dirichlet(float(role == "reaction"), left)
    problem = sdg.ConvectionDiffusion(mesh, **data, bcs=[inlet])
    return Generated(f"strips: {role} {count} × {law.kind}", count, problem, moments)


def as_function(mesh, function):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    result.interpolate(function)
    return result


def waves(rng):
    """-a u'' + c u = Σ ξ_k sin(kπx) / k, where a or c is random too."""
    count = how_many(rng, 99)
    law = random_law(rng)
    role = ("diffusion", "reaction")[rng.integers(2)]
    data = {"diffusion": 10 ** rng.uniform(-2, -0.5), "reaction": 1.0}
    laws = {name: Atoms.certain(size) for name, size in data.items()}
    data[role], laws[role], name = random_number(rng, data[role], 1)
    numbers = np.arange(1, count + 1)
    modes = [lambda x, k=k: np.sin(k * np.pi * x[0]) / k for k in numbers]
    source = sdg.expansion(lambda x: law.shift * sum(m(x) for m in modes), modes, law.distribution)

    def moments(x):
        a, c = (laws[name].values[:, None] for name in ("diffusion", "reaction"))
        weights = laws[role].weights
        gains = 1 / (a * (numbers * np.pi) ** 2 + c) / numbers
        shapes = np.sin(np.pi * np.outer(numbers, x))
        given = law.atoms.mean * gains @ shapes
        mean = weights @ given
        return mean, weights @ (
            given - mean
        ) ** 2 + law.atoms.variance * weights @ gains**2 @ shapes**2

    ends = [sdg.Dirichlet(0.0, left), sdg.Dirichlet(0.0, right)]
    problem = sdg.ConvectionDiffusion(strip_mesh(4, 2), **data, source=source, bcs=ends)
    description = f"waves: {role} {name}, source {count} × {law.kind}"
    return Generated(description, count + 1, problem, moments)
