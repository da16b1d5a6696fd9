"""Example 2 against a plain DOLFINx script: SUPG on a mesh graded by hand, under Sobol' points."""

import time
from statistics import median
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import LinearProblem
from scipy.stats import qmc

import sdg_dolfinx as sdg
from tests.verification.elements import axis_factors

from ..measure import Row, figure, isolated, typical
from .course import SOURCE, Course


class Setting(NamedTuple):
    """The squares along a side, outside and inside the layer; the KL terms; the points."""

    coarse: int
    fine: int
    terms: int
    points: int


HEATS = [(0.03, 1e-2, 1e-2), (0.03, 1e-4, 1e-2), (0.15, 1e-2, 1e-2), (0.15, 1e-4, 1e-2)]
HEATS += [(0.03, 1e-2, 1e-3)]  # Deviation, viscosity and rtol.
SETTINGS = [  # From the cheapest up.
    Setting(8, 4, 64, 64),
    Setting(8, 4, 64, 128),
    Setting(12, 6, 128, 128),
    Setting(12, 6, 128, 256),
    Setting(12, 6, 128, 512),
    Setting(16, 8, 256, 512),
    Setting(16, 8, 256, 1024),
    Setting(20, 10, 512, 2048),
]
PROBES = np.random.default_rng(0).uniform(-1, 1, (8000, 2))


def rows():
    for deviation, viscosity, rtol in HEATS:
        found = isolated(race, deviation, viscosity, rtol)
        setting = Setting(*found["setting"])
        yield Row(
            f"Speed over the graded script at {Course(deviation, viscosity)}, rtol {rtol:g}",
            figure(found["theirs"] / found["ours"]) + "×",
            f"{figure(found['ours'])} s against {figure(found['theirs'])} s with "
            f"{setting.coarse + setting.fine}² squares, {setting.terms} terms, "
            f"{setting.points} points; errors {found['our_error']:.1e} and {found['error']:.1e}",
        )


def race(deviation, viscosity, rtol):
    """Time `solve`, and the cheapest setting of the script that reaches the same tolerance."""
    course = Course(deviation, viscosity)
    true, _ = script(course, Setting(26, 12, 512, 8192 if rtol < 5e-3 else 4096), seed=9)

    def error_of(std):
        return np.linalg.norm(std - true) / np.linalg.norm(true)

    sdg.solve(course.example(), rtol=rtol)  # Compiles.
    ours, solution = typical(lambda: sdg.solve(course.example(), rtol=rtol))
    for setting in SETTINGS:
        deviations, seconds = zip(
            *(script(course, setting, seed) for seed in range(3)), strict=True
        )
        error = median(map(error_of, deviations))
        if error <= rtol:
            break
    found = {"ours": ours, "our_error": error_of(solution.at(PROBES).std)}
    return found | {"theirs": median(seconds), "error": error, "setting": setting}


def script(course, setting, seed):
    """Return the standard deviation at the probes, and the seconds of the samples."""
    V = fem.functionspace(_graded_mesh(course.viscosity, setting), ("P", 2))
    z = fem.Function(V)
    problem = _supg(V, z, course.viscosity)

    start = time.perf_counter()
    modes = 3**0.5 * course.deviation * _kl_modes(V.tabulate_dof_coordinates(), setting.terms)
    samples = []
    for xi in 2 * qmc.Sobol(setting.terms, seed=seed).random(setting.points) - 1:
        z.x.array[:] = 1 + xi @ modes
        samples.append(problem.solve().x.array.copy())
    seconds = time.perf_counter() - start

    z.x.array[:] = np.std(samples, axis=0)
    points = np.c_[PROBES, np.zeros(len(PROBES))]
    near = geometry.compute_collisions_points(geometry.bb_tree(V.mesh, 2), points)
    cells = geometry.compute_colliding_cells(V.mesh, near, points)
    return z.eval(points, cells.array[cells.offsets[:-1]]).ravel(), seconds


def _graded_mesh(viscosity, setting):
    count = setting.coarse + setting.fine
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, count, count)
    width = 7 * viscosity
    outside = np.linspace(-1, 1 - width, setting.coarse + 1)
    inside = 1 - width * np.linspace(1, 0, setting.fine + 1)[1:] ** 1.7
    x = mesh.geometry.x[:, :2]
    x[:] = np.r_[outside, inside][np.rint(x * count).astype(int)]
    return mesh


def _supg(V, z, viscosity):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    b = ufl.as_vector([z, z])
    h = ufl.MinCellEdgeLength(V.mesh) / 2
    upwind = ufl.max_value(h / 8**0.5 - viscosity / 2, 0) * ufl.dot(b, ufl.grad(v))
    a = viscosity * (ufl.dot(ufl.grad(u), ufl.grad(v)) - ufl.div(ufl.grad(u)) * upwind)
    a += ufl.dot(b, ufl.grad(u)) * (v + upwind)
    walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2]).max(axis=0), 1))
    dx = ufl.dx(degree=5)
    return LinearProblem(
        a * dx,
        SOURCE * (v + upwind) * dx,
        bcs=[fem.dirichletbc(0.0, walls, V)],
        petsc_options_prefix="script_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )


def _kl_modes(x, terms, orders=80):
    """Return the leading modes at some points, each times the root of its eigenvalue."""
    eigenvalues, factor = axis_factors(orders)
    leading = np.argsort(-np.outer(eigenvalues, eigenvalues), axis=None)[:terms]
    pairs = zip(*np.unravel_index(leading, (orders, orders)), strict=True)
    return np.array([factor(i, x[:, 0]) * factor(j, x[:, 1]) for i, j in pairs])
