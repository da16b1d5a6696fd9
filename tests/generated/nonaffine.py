"""Seeded problems with exponentials, products, quotients and powers of random data."""

import chaospy
import numpy as np
from scipy import stats

import sdg_dolfinx as sdg

from .laws import SCORES, Atoms, random_law
from .problems import (
    INVISIBLE,
    OPERATOR_ROLES,
    Generated,
    left,
    right,
    rod_of,
    strip_mesh,
)

BOUNDED = ("uniform", "beta", "truncated normal")
NORMAL = Atoms(SCORES, stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum())
_nodes, _weights = np.polynomial.legendre.leggauss(40)
UNIFORM = Atoms(3**0.5 * _nodes, _weights / 2)
GERMS = {
    "normal": (chaospy.Normal(0, 1), NORMAL),
    "uniform": (chaospy.Uniform(-(3**0.5), 3**0.5), UNIFORM),
}


def times(first, second):
    """The law of the product of two independent variables."""
    first, second = first.merged(200), second.merged(200)
    values = np.outer(first.values, second.values).ravel()
    return Atoms(values, np.outer(first.weights, second.weights).ravel()).merged(750)


def mapped(atoms, function):
    return Atoms(function(atoms.values), atoms.weights)


def bounded(rng):
    law = random_law(rng, BOUNDED[rng.integers(len(BOUNDED))])
    return sdg.parameter(law.distribution), law.atoms


def random_formula(rng, size, count):
    """Return a positive function of variables that is typically of a size: datum, atoms, name."""
    kind = ("exp", "exp", "product", "quotient", "power", "saturating")[rng.integers(6)]
    if kind == "exp":
        name = list(GERMS)[rng.integers(2)]
        distribution, germ = GERMS[name]
        shares = np.arange(1.0, min(count, 8) + 1) ** -rng.uniform(0.5, 2)
        shares *= rng.uniform(0.1, 1) / np.linalg.norm(shares)
        atoms = Atoms.certain(size)
        for share in shares:
            atoms = times(atoms, mapped(germ.scaled(share), np.exp))
        datum = size * sdg.exp(sdg.expansion(0.0, shares.tolist(), distribution))
        return datum, atoms, f"exp of {len(shares)} × {name}"
    z, of_z = bounded(rng)
    w, of_w = bounded(rng)
    power = float(rng.choice([-1, -0.5, 0.5, 1.5, 2]))
    datum, atoms = {
        "product": (z * w, times(of_z, of_w)),
        "quotient": (z / (w + 0.5), times(of_z, mapped(of_w, lambda v: 1 / (v + 0.5)))),
        "power": (z**power, mapped(of_z, lambda v: v**power)),
        "saturating": (2 * z / (1 + z), mapped(of_z, lambda v: 2 * v / (1 + v))),
    }[kind]
    return size * datum, atoms.scaled(size), kind


def formulas(rng):
    """A rod with such data in any role; its diffusion may be one entry of a matrix."""
    across = 10 ** rng.uniform(-1, 1)
    is_matrix = rng.random() < 0.3
    return rod_of(rng, random_formula, lambda a: [[a, 0], [0, across]] if is_matrix else a)


def exponential(rng, role=None, count=None, sigma=None):
    """A coefficient exp(Σ σ_k cos(kπx) ξ_k) with normal ξ_k, whose reciprocal is integrated."""
    role = role or OPERATOR_ROLES[rng.integers(2)]
    count = count or int(rng.integers(1, 9))
    sigma = sigma or rng.uniform(0.1, 1)
    shares = np.arange(1.0, count + 1) ** -rng.uniform(1, 2)
    shares *= sigma / np.linalg.norm(shares)
    modes = [lambda x, k=k: shares[k] * np.cos(k * np.pi * x[0]) for k in range(count)]
    z = sdg.exp(sdg.expansion(0.0, modes, chaospy.Normal(0, 1)))

    def moments(x):
        """u = ∫(1 - s) / a or ∫1 / b, up to x: sums of lognormal terms."""
        nodes, weights = np.polynomial.legendre.leggauss(24)
        s = np.outer(x, (nodes + 1) / 2)
        g = np.array([mode([s]) for mode in modes])
        terms = np.outer(x, weights / 2) * np.exp((g**2).sum(axis=0) / 2)
        if role == "diffusion":
            terms *= 1 - s
        covariances = np.expm1(np.einsum("kxs,kxt->xst", g, g))
        return terms.sum(axis=1), np.einsum("xs,xst,xt->x", terms, covariances, terms)

    data = {"diffusion": z} if role == "diffusion" else {"diffusion": INVISIBLE, "velocity": (z, 0)}
    problem = sdg.ConvectionDiffusion(
        strip_mesh(4), **data, source=1.0, bcs=[sdg.Dirichlet(0.0, left)]
    )
    return Generated(
        f"exponential: {role} {count} × normal, σ {sigma:.2f}", count, problem, moments
    )


def through_a_wall(rng):
    """-a u'' = 0 between a Robin condition and a flux: u = (h + q) / α + q x / a."""
    roles = [role for role in ("a", "α", "h", "q") if rng.random() < 0.4] or ["α"]
    data = dict.fromkeys(("a", "α", "h", "q"), 1.0)
    laws = dict.fromkeys(data, Atoms.certain(1))
    names = []
    for role in roles:
        data[role], laws[role], name = random_formula(rng, 1.0, int(rng.integers(1, 4)))
        names.append(f"{role} {name}")

    def moments(x):
        r, t = (mapped(laws[role], np.reciprocal) for role in ("α", "a"))
        h, q = laws["h"], laws["q"]
        r2, t2, h2, q2 = (z.variance + z.mean**2 for z in (r, t, h, q))
        mean = (h.mean + q.mean) * r.mean + q.mean * t.mean * x
        square = (h2 + 2 * h.mean * q.mean + q2) * r2 + q2 * t2 * x**2
        square += 2 * (h.mean * q.mean + q2) * r.mean * t.mean * x
        return mean, square - mean**2

    bcs = [sdg.Robin(data["α"], data["h"], left), sdg.Neumann(data["q"], right)]
    problem = sdg.ConvectionDiffusion(strip_mesh(2), diffusion=data["a"], bcs=bcs)
    return Generated("wall: " + ", ".join(names), len(roles), problem, moments)
