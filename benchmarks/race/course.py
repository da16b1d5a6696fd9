"""The problems of the race, and the points at which every method is judged."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

import sdg_dolfinx as sdg
from tests.verification.truth import gauss, graded

SOURCE = 0.5


class Moments(NamedTuple):
    """The mean and the variance at the probes."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Course:
    """The paper's example 2 with the whole field."""

    deviation: float
    viscosity: float

    def __str__(self):
        return f"{100 * self.deviation:.0f} %, ν = {self.viscosity:g}"

    def example(self):
        return sdg.examples.convectivity(kappa=3**0.5 * self.deviation, viscosity=self.viscosity)

    def on(self, mesh, terms):
        """Return the problem on any mesh of the square, with the leading terms alone."""
        covariance = sdg.SeparableExponential(1.0)
        z = sdg.karhunen_loeve(mesh, covariance, mean=1.0, std=self.deviation, terms=terms)
        return self._with_speed(mesh, z)

    def mean_problem(self):
        return self._with_speed(self.example().mesh, 1.0)

    @cached_property
    def line(self):
        """The probes along either axis, which close in on the layer, and their weights."""
        lines = graded(1 / 12, {1: self.viscosity / 2})
        return [array.ravel() for array in gauss(lines[:-1], lines[1:], 3)]

    @cached_property
    def probes(self):
        """(probes, 2). They are shifted off the diagonal, where cells meet."""
        x, _ = self.line
        return np.stack(np.meshgrid(x, x - 1e-9, indexing="ij"), axis=-1).reshape(-1, 2)

    def error(self, found, true):
        """Return the larger of the relative L² errors of mean and standard deviation."""
        std, true_std = (np.sqrt(moments.variance.clip(0)) for moments in (found, true))
        of_mean = self._norm(found.mean - true.mean) / self._norm(np.hypot(true.mean, true_std))
        return max(of_mean, self._norm(std - true_std) / self._norm(true_std))

    def _norm(self, values):
        _, weights = self.line
        return float(np.outer(weights, weights).ravel() @ values**2) ** 0.5

    def _with_speed(self, mesh, z):
        data = {"diffusion": self.viscosity, "velocity": (z, z), "source": SOURCE}
        return sdg.ConvectionDiffusion(mesh, **data, bcs=[sdg.Dirichlet(0.0)])
