"""The problems of the race as the rivals state them, and the points at which all are judged.

Each is -ν Δu + b·∇u = f, where b is affine in variables ξ that are uniform on [-1, 1].
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import ufl
from dolfinx import fem

from tests.verification.elements import axis_factors
from tests.verification.truth import gauss, graded

CYLINDER_MESH = Path(__file__).parents[2] / "demos/meshes/cylinder.msh"


class Moments(NamedTuple):
    """The mean and the variance at the probes."""

    mean: np.ndarray
    variance: np.ndarray


class Grid(NamedTuple):
    """The squares along a side, or the uniform refinements; the degree; the variables kept."""

    size: int
    degree: int
    terms: int


class Course:
    """What the courses share. Each also has the following.

    Attributes:
        name, title: For files, and for people.
        viscosity: ν.
        grids: Those that a tuned rival may choose from.
        doublings: Those that the careful user goes through.
        importance: For each variable, roughly the factor by which one more degree in it reduces
            the square of a chaos coefficient.
        quadrature: The probes (probes, 2), and their weights.
        mesh(size): A mesh.
        velocity(V, terms): b in UFL, its mean speed, and a function that sets ξ.
        source(x): f in UFL.
        walls: Pairs of a Dirichlet value and a function that finds its boundary.
    """

    def error(self, found, true):
        """Return the larger of the relative L² errors of mean and standard deviation."""
        std, true_std = (np.sqrt(moments.variance.clip(0)) for moments in (found, true))
        of_mean = self._norm(found.mean - true.mean) / self._norm(np.hypot(true.mean, true_std))
        return max(of_mean, self._norm(std - true_std) / self._norm(true_std))

    def unknowns(self, grid):
        """Return a number in proportion to the unknowns of a grid."""
        return (grid.size * grid.degree) ** 2

    def words(self, grid):
        return f"{grid.size}² squares of degree {grid.degree}"

    def _norm(self, values):
        _, weights = self.quadrature
        return float(weights @ values**2) ** 0.5


@dataclass(frozen=True)
class Square(Course):
    """The paper's example 2: b = (z, z), for a field z of separable exponential covariance."""

    deviation: float
    viscosity: float

    SOURCE = 0.5
    ORDERS = 80  # Of the KL terms along an axis.
    grids = (
        Grid(6, 2, 32),
        Grid(9, 2, 64),
        Grid(12, 2, 64),
        Grid(12, 2, 128),
        Grid(15, 2, 128),
        Grid(18, 2, 128),
        Grid(24, 2, 256),
        Grid(30, 2, 512),
        Grid(42, 2, 512),
    )
    doublings = tuple(Grid(12 * 2**k, 2, 64 * 2**k) for k in range(4))
    walls = ((0.0, lambda x: np.isclose(abs(x[:2]).max(axis=0), 1)),)

    @property
    def name(self):
        return f"square-{self.deviation:g}-{self.viscosity:g}"

    @property
    def title(self):
        return f"Square, {100 * self.deviation:.0f} %, ν = {self.viscosity:g}"

    @cached_property
    def importance(self):
        eigenvalues, _ = axis_factors(self.ORDERS)
        products = np.sort(np.outer(eigenvalues, eigenvalues), axis=None)[::-1]
        return self.deviation**2 * products[: self.grids[-1].terms]

    @cached_property
    def line(self):
        """The probes along either axis, which close in on the layer, and their weights."""
        lines = graded(1 / 12, {1: self.viscosity / 2})
        return [array.ravel() for array in gauss(lines[:-1], lines[1:], 3)]

    @cached_property
    def quadrature(self):
        x, weights = self.line
        shifted = x - 1e-9  # Off the diagonal, where cells meet.
        points = np.stack(np.meshgrid(x, shifted, indexing="ij"), axis=-1)
        return points.reshape(-1, 2), np.outer(weights, weights).ravel()

    def words(self, grid):
        return f"{grid.size}² squares with {grid.terms} terms"

    def mesh(self, size):
        """A third of the lines lie in the outflow layers, and close in on the wall."""
        fine = size // 3
        width = 7 * self.viscosity
        outside = np.linspace(-1, 1 - width, size - fine + 1)
        inside = 1 - width * np.linspace(1, 0, fine + 1)[1:] ** 1.7
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, size, size)
        x = mesh.geometry.x[:, :2]
        x[:] = np.r_[outside, inside][np.rint(x * size).astype(int)]
        return mesh

    def velocity(self, V, terms):
        z = fem.Function(V)
        modes = 3**0.5 * self.deviation * self._modes(V.tabulate_dof_coordinates(), terms)

        def draw(xi):
            z.x.array[:] = 1 + xi @ modes

        return ufl.as_vector([z, z]), 2**0.5, draw

    def source(self, x):
        return self.SOURCE

    def _modes(self, x, terms):
        """Return the leading KL modes at some points, each times the root of its eigenvalue."""
        eigenvalues, factor = axis_factors(self.ORDERS)
        ranked = np.argsort(-np.outer(eigenvalues, eigenvalues), axis=None, kind="stable")
        i, j = np.divmod(ranked[:terms], self.ORDERS)
        orders = range(max(*i, *j) + 1)
        along_x, along_y = (np.array([factor(k, x[:, axis]) for k in orders]) for axis in (0, 1))
        return along_x[i] * along_y[j]


@dataclass(frozen=True)
class Cylinder(Course):
    """Hemker's problem as in demos/cylinder.py: b = (1, 0) + SPREAD ξ."""

    SPREAD = (0.2, 0.1)
    name = "cylinder"
    title = "Hemker's cylinder"
    viscosity = 0.01
    grids = tuple(Grid(size, degree, 2) for size in range(4) for degree in (2, 3))[:-1]
    doublings = tuple(Grid(size, 2, 2) for size in range(5))
    importance = np.array([0.02, 0.3])
    walls = (
        (1.0, lambda x: np.hypot(x[0], x[1]) < 1.001),
        (0.0, lambda x: np.isclose(x[0], -3)),
    )

    @cached_property
    def quadrature(self):
        """The Gauss points of a mesh that is finer in the layer round the cylinder."""
        mesh = self.mesh(1)
        mesh.topology.create_entities(1)
        near = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.hypot(x[0], x[1]) < 1.06)
        return _gauss_points(dolfinx.mesh.refine(mesh, near)[0])

    def unknowns(self, grid):
        return 4**grid.size * grid.degree**2

    def words(self, grid):
        return f"refinement {grid.size} of degree {grid.degree}"

    def mesh(self, size):
        read = meshio.gmsh.read(CYLINDER_MESH)
        element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
        cells = read.cells_dict["triangle"].astype(np.int64)
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, read.points[:, :2])
        for _ in range(size):
            mesh.topology.create_entities(1)
            mesh, _, _ = dolfinx.mesh.refine(mesh)
        return mesh

    def velocity(self, V, terms):
        change, draw = _parameters(V.mesh, self.SPREAD)
        return ufl.as_vector([1, 0]) + change, 1.0, draw

    def source(self, x):
        return 0.0


@dataclass(frozen=True)
class Plume(Course):
    """A small source in the unit square, in a flow that turns round the origin and drifts.

    b = (1 + s) (-y, x) + (d₁, d₂), with (s, d₁, d₂) = SPREAD ξ, and u = 0 where the flow enters.
    """

    SPREAD = (0.2, 0.03, 0.03)
    CENTRE = (0.7, 0.15)
    WIDTH = 0.02
    name = "plume"
    title = "Plume in a curved flow"
    viscosity = 5e-4
    grids = (
        *(Grid(size, 2, 3) for size in (16, 24, 32, 48, 64, 96)),
        *(Grid(size, 3, 3) for size in (16, 24, 32, 48, 64)),
    )
    doublings = tuple(Grid(16 * 2**k, 2, 3) for k in range(5))
    importance = np.array([0.03, 0.1, 0.1])
    walls = ((0.0, lambda x: np.isclose(x[0], 1) | np.isclose(x[1], 0)),)

    @cached_property
    def quadrature(self):
        return _gauss_points(self.mesh(47))  # It shares no line with a mesh that is judged.

    def mesh(self, size):
        return dolfinx.mesh.create_unit_square(
            MPI.COMM_SELF, size, size, diagonal=dolfinx.mesh.DiagonalType.left
        )

    def velocity(self, V, terms):
        x = ufl.SpatialCoordinate(V.mesh)
        (s, *drift), draw = _parameters(V.mesh, self.SPREAD)
        b = (1 + s) * ufl.as_vector([-x[1], x[0]]) + ufl.as_vector(drift)
        return b, ufl.sqrt(ufl.dot(x, x)), draw

    def source(self, x, exp=ufl.exp):
        distance = (x[0] - self.CENTRE[0]) ** 2 + (x[1] - self.CENTRE[1]) ** 2
        return exp(-distance / (2 * self.WIDTH**2))


def _parameters(mesh, spread):
    """Return the constant vector spread × ξ, and a function that sets ξ."""
    constant = fem.Constant(mesh, np.zeros(len(spread)))

    def draw(xi):
        constant.value[:] = spread * xi

    return constant, draw


def _gauss_points(mesh):
    points, weights = basix.make_quadrature(basix.CellType.triangle, 4)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
    edges = corners[:, 1:] - corners[:, :1]
    x = corners[:, :1] + points @ edges
    return x.reshape(-1, 2), np.outer(abs(np.linalg.det(edges)), weights).ravel()
