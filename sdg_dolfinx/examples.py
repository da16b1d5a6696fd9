"""The examples of Çiloğlu and Yücel's section 5, on the square [-1, 1]².

In all of them z is a field with the separable exponential covariance. They share these keywords:

- `viscosity`: ν.
- `kappa`: κ, which scales variables that are uniform on [-1, 1], so z has the deviation κ / √3.
- `length`: the correlation length.
- `terms`: the number of KL terms; None for the whole field.
- `comm`: the ranks. Making an example is collective.
"""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from . import checks
from .fields.covariances import SeparableExponential
from .fields.karhunen_loeve import karhunen_loeve
from .problem.conditions import Dirichlet
from .problem.equation import ConvectionDiffusion

__all__ = ["both", "convectivity", "diffusivity", "jump"]

_LINES = np.linspace(-1, 1, 8 + 1)
_RECTANGLE_LINES = np.array([-1, -3 / 4, -13 / 24, -1 / 3, 0, 1 / 3, 13 / 24, 3 / 4, 1])
_CONTRAST = 1e4  # The mean of z in D₁.
_D1 = 1  # The tag of the cells in D₁, ...
_D2 = 2  # ... and of the others.


def diffusivity(
    *,
    viscosity: float = 1e-2,
    kappa: float = 0.05,
    length: float = 1.0,
    terms: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> ConvectionDiffusion:
    """Return example 1: a = νz and b = (0, 1), with a boundary layer at the top."""
    mesh = _square(comm, _LINES)
    a = _viscosity(viscosity) * _field(mesh, 1.0, kappa, length, terms)
    return ConvectionDiffusion(mesh, diffusion=a, velocity=(0, 1), bcs=[Dirichlet(_walls)])


def convectivity(
    *,
    viscosity: float = 1e-2,
    kappa: float = 0.05,
    length: float = 1.0,
    terms: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> ConvectionDiffusion:
    """Return example 2: a = ν, b = (z, z) and f = 1/2, with u = 0 on the boundary."""
    mesh = _square(comm, _LINES)
    a = _viscosity(viscosity)
    z = _field(mesh, 1.0, kappa, length, terms)
    return ConvectionDiffusion(mesh, diffusion=a, velocity=(z, z), source=0.5, bcs=[Dirichlet(0)])


def both(
    *,
    viscosity: float = 1e-2,
    kappa: float = 0.05,
    length: float = 1.0,
    terms: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> ConvectionDiffusion:
    """Return example 3: a = νz and b = (z, z), with the boundary values of example 1."""
    mesh = _square(comm, _LINES)
    nu = _viscosity(viscosity)
    z = _field(mesh, 1.0, kappa, length, terms)
    return ConvectionDiffusion(mesh, diffusion=nu * z, velocity=(z, z), bcs=[Dirichlet(_walls)])


def jump(
    partition: str = "half",
    *,
    viscosity: float = 1e-2,
    kappa: float = 0.05,
    length: float = 1.0,
    terms: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> ConvectionDiffusion:
    """Return example 4: example 1 with a mean of z that is 10⁴ in D₁ and 1 elsewhere.

    `partition` makes D₁ the left "half" or two "rectangles". Its cells have the tag 1.
    """
    halves = checks.choice("partition", partition, ("half", "rectangles")) == "half"
    mesh = _square(comm, _LINES if halves else _RECTANGLE_LINES)
    midpoints = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    x, y, _ = midpoints.T
    inside = x < 0 if halves else _in_rectangles(x, y)
    cells = np.arange(len(midpoints), dtype=np.int32)
    values = np.where(inside, _D1, _D2).astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim, cells, values)
    a = _viscosity(viscosity) * _field(mesh, {_D1: _CONTRAST, _D2: 1.0}, kappa, length, terms)
    return ConvectionDiffusion(
        mesh, diffusion=a, velocity=(0, 1), bcs=[Dirichlet(_walls)], cell_tags=tags
    )


def _in_rectangles(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether both |x| and -y lie between 1/3 and 3/4."""
    return (np.minimum(abs(x), -y) > 1 / 3) & (np.maximum(abs(x), -y) < 3 / 4)


def _square(comm: MPI.Comm, lines: np.ndarray) -> dolfinx.mesh.Mesh:
    mesh = dolfinx.mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [8, 8])
    mesh.geometry.x[:, :2] = np.interp(mesh.geometry.x[:, :2], _LINES, lines)
    return mesh


def _viscosity(viscosity: float) -> float:
    return checks.number("viscosity", viscosity, 0, strict=True)


def _field(mesh: Any, mean: Any, kappa: float, length: float, terms: int | None) -> Any:
    std = checks.number("kappa", kappa, 0) / np.sqrt(3)
    covariance = SeparableExponential(length)
    return karhunen_loeve(mesh, covariance, mean=mean, std=std, terms=terms, name="z")


def _walls(x: np.ndarray) -> np.ndarray:
    """x₁ on the bottom and the sides, and 0 on the top."""
    return np.where(x[1] < 1, x[0], 0.0)
