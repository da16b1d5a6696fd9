"""Gives each site an offset, a target and a tolerance, and measures the true error."""

from dataclasses import dataclass
from functools import cached_property

import chaospy
import numpy as np
from scipy.stats import qmc

import sdg_dolfinx as sdg

from .sites import SITES, Site, first_mesh

TARGETS = ("moments", "moments", "point", "point", "integral", "flux", "probability")
STEP = 1e-6  # Of a difference quotient.


@dataclass(frozen=True)
class SiteCase:
    site: Site
    dim: int
    divisions: int
    offset: float
    reaction: float
    kind: str
    point: np.ndarray
    level: float  # The probability of the event.

    @classmethod
    def of(cls, seed):
        """Return the case of a seed, and its rtol."""
        rng = np.random.default_rng([seed, 2])
        dim = 3 if rng.random() < 0.1 else 2
        site = SITES[rng.integers(len(SITES))](rng, dim)
        points = rng.uniform(-0.9, 0.9, (3, 50)) * (np.arange(3) < dim)[:, None]
        if site.transport:  # Near the front.
            start, slope = site.transport["line"]
            points[1] = start + slope * (points[0] + 1) + rng.normal(0, 0.02, 50)
        case = cls(
            site,
            dim,
            divisions=2 * rng.integers(2, 5) if dim == 2 else 2 * rng.integers(1, 3),
            offset=rng.choice([0, 0, 100, 300]),
            reaction=site.transport.get("decay", rng.choice([0, 0, 1.0])),
            kind=TARGETS[rng.integers(len(TARGETS) - (dim == 3))],
            point=points[:, site.inside(points)][:, :1],
            level=10 ** rng.uniform(-1.7, -0.4),
        )
        is_costly = dim == 3 or case.kind == "probability"
        return case, rng.choice([0.1, 0.05] if is_costly else [0.1, 0.05, 0.03, 0.01])

    @property
    def description(self):
        return f"{self.site.description}, {self.dim}D, offset {self.offset}; {self.kind}"

    @cached_property
    def problem(self):
        site = self.site
        z, w = (sdg.parameter(chaospy.Uniform(*ends)) for ends in site.ranges)

        def datum(terms):
            return sum(
                sdg.expansion(factor, []) * shape if np.isscalar(factor) else factor * shape
                for factor, shape in terms
            )

        u = datum(site.solution(z, w)) + float(self.offset)
        data = {"diffusion": datum(site.diffusion(z, w)), "reaction": self.reaction}
        if site.transport:
            data = {"diffusion": 1e-9, "reaction": self.reaction, "velocity": (1, z, 0)[: self.dim]}
            data["source"] = self.reaction * self.offset
        elif self.reaction:
            data["source"] = self.reaction * u
        mesh = first_mesh(site, self.divisions, self.dim)
        return sdg.ConvectionDiffusion(mesh, **data, bcs=[sdg.Dirichlet(u, site.is_dirichlet)])

    @cached_property
    def target(self):
        point = sdg.PointValue(self.point[: self.dim, 0])
        return {
            "moments": "moments",
            "point": point,
            "integral": sdg.Integral(_weight),
            "flux": sdg.Flux(lambda x: np.isclose(x[0], 1)),
            "probability": sdg.Probability(point, above=self._threshold),
        }[self.kind]

    def errors(self, solution):
        """Return the largest estimated and true relative errors."""
        if self.kind == "probability":
            (found,) = solution.goals
            return found.error, abs(found.value / self.level - 1)
        z, w, weights = self._rule
        if self.kind == "moments":
            x = self._points(2**14)
            found, estimate = solution.at(x[: self.dim].T), solution.error
            values = self.site.values(x, z, w) + self.offset
        else:
            (found,) = solution.goals
            estimate = found.error
            values = self._goal(z, w)[None]
        mean = values @ weights
        std = np.sqrt((values - mean[:, None]) ** 2 @ weights)
        of_mean = np.linalg.norm(found.mean - mean) / np.linalg.norm(np.hypot(mean, std))
        of_std = np.linalg.norm(found.std - std) / np.linalg.norm(std)
        return max(estimate.mean, estimate.std), max(of_mean, of_std)

    def _goal(self, z, w):
        site = self.site
        if self.kind == "point":
            return site.values(self.point, z, w)[0] + self.offset
        if self.kind == "integral":
            count = 2**16
            x = self._points(count)
            return 2**self.dim / count * _weight(x) @ (site.values(x, z, w) + self.offset)
        count = 2**14
        x = 2 * qmc.Sobol(3, seed=0).random(count).T - 1
        x[0] = 1
        x = x[:, site.inside(x)]
        if site.transport:
            density = site.values(x, z, w) + self.offset
        else:
            before = x - [[STEP], [0], [0]]
            a = sum(np.outer(shape(x), factor + 0 * z) for factor, shape in site.diffusion(z, w))
            same = sum(np.abs(shape(x) - shape(before)) for _, shape in site.diffusion(z, w)) < 0.01
            density = same[:, None] * a * (site.values(before, z, w) - site.values(x, z, w)) / STEP
        return 2 ** (self.dim - 1) / count * density.sum(axis=0)

    def _points(self, count):
        x = 2 * qmc.Sobol(3, seed=0).random(count).T - 1
        return x[:, self.site.inside(x)]

    @cached_property
    def _rule(self):
        """Gauss points in z and w. The solutions are at most quadratic in w."""
        rules = [np.polynomial.legendre.leggauss(n) for n in (60 if self.site.transport else 12, 3)]
        axes = [
            np.mean(ends) + np.ptp(ends) / 2 * t
            for ends, (t, _) in zip(self.site.ranges, rules, strict=True)
        ]
        z, w = np.meshgrid(*axes, indexing="ij")
        return z.ravel(), w.ravel(), np.outer(rules[0][1], rules[1][1]).ravel() / 4

    @property
    def _threshold(self):
        z, w = qmc.scale(qmc.Sobol(2, seed=0).random(2**18), *np.transpose(self.site.ranges)).T
        return np.quantile(self.site.values(self.point, z, w), 1 - self.level) + self.offset


def _weight(x):
    return np.exp(x[0] + x[1] / 2)
