"""The paper's indicators for degree 1, written out by Gauss quadrature in x and in ξ."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from numpy.polynomial import legendre

NODES, WEIGHTS = legendre.leggauss(5)
XI = np.array(list(product(NODES, NODES)))
PROBABILITIES = np.outer(WEIGHTS, WEIGHTS).ravel() / 4
T, DT = (NODES + 1) / 2, WEIGHTS / 2


def psi(degrees):
    """An orthonormal Legendre polynomial of two variables, at XI."""
    factors = (
        np.sqrt(2 * k + 1) * legendre.Legendre.basis(k)(x)
        for k, x in zip(degrees, XI.T, strict=True)
    )
    return np.prod(list(factors), axis=0)


def expectation(values, measure):
    """E ∫ |v|² for values (ξ, points) or (ξ, points, components)."""
    return PROBABILITIES @ (np.atleast_3d(values) ** 2).sum(axis=2) @ measure


def projected(values, indices):
    """The L²(Γ) projection of values (ξ, ...) on the polynomials of some indices."""
    basis = np.array([psi(index) for index in indices])
    return np.tensordot(basis.T @ (basis * PROBABILITIES), values, 1)


@dataclass
class Cell:
    corners: np.ndarray  # (3, 2)
    nodal: np.ndarray  # (ξ, 3)

    def __post_init__(self):
        first, second, third = self.corners
        sides = np.array([second - first, third - first])
        self.gradient = np.linalg.solve(sides, (self.nodal[:, 1:] - self.nodal[:, :1]).T).T
        self.area = abs(np.linalg.det(sides)) / 2
        self.h = max(np.linalg.norm(p - q) for p, q in combinations(self.corners, 2))
        self.points = first + np.array([(s, t * (1 - s)) for s, t in product(T, T)]) @ sides
        self.dx = 2 * self.area * np.outer(DT * (1 - T), DT).ravel()
        self.edges = []

    def u(self, points):
        return self.nodal[:, :1] + self.gradient @ (points - self.corners[0]).T


@dataclass
class Edge:
    h: float
    normal: np.ndarray
    points: np.ndarray
    ds: np.ndarray
    beyond: Cell | None


def cells_of(solution):
    """The cells of a serial Solution with two active variables, with its realisations at XI."""
    padded = np.pad(XI, [(0, 0), (0, solution.num_variables - 2)])
    samples = np.array([solution.realisation(xi).x.array.copy() for xi in padded])
    space = solution.mean.function_space
    x = space.tabulate_dof_coordinates()[:, :2]
    cells = [Cell(x[dofs], samples[:, dofs]) for dofs in space.dofmap.list]
    sharing = defaultdict(list)
    for cell in cells:
        for p, q in combinations(cell.corners, 2):
            sharing[tuple(np.round(p + q, 9))].append((cell, p, q))
    for sides in sharing.values():
        for cell, p, q in sides:
            h, others = np.linalg.norm(q - p), [c for c, *_ in sides if c is not cell]
            normal, points = np.array([q[1] - p[1], p[0] - q[0]]) / h, p + np.outer(T, q - p)
            cell.edges.append(Edge(h, normal, points, h * DT, others[0] if others else None))
    return cells


@dataclass(frozen=True)
class Paper:
    """The formulas for a = νz, b = z wind, f = x₂ and u = x₁ on the boundary, with z̄ = 1.

    z = 1 + Σ ξ_k (offsets[k] + slopes[k]·x). As in the package, the weights hold the mean data.
    """

    nu: float
    wind: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    sigma: float

    def z(self, points):
        return 1 + XI @ (self.offsets[:, None] + self.slopes @ points.T)

    def eta_h(self, K):
        divergence = self.nu * (XI @ self.slopes * K.gradient).sum(axis=1)
        convection = self.z(K.points) * (K.gradient @ self.wind)[:, None]
        residual = K.points[:, 1] + divergence[:, None] - convection
        result = K.h**2 / (self.nu * K.area**0.5) * expectation(residual, K.dx)
        for E in K.edges:
            a, b = np.array([self.nu, np.linalg.norm(self.wind)]) * E.h**0.5
            weight, outside = self.sigma / E.h * a + b, E.points[:, 0]
            if E.beyond:
                kink = (K.gradient - E.beyond.gradient) @ E.normal
                result += E.h / a * expectation(self.nu * self.z(E.points) * kink[:, None], E.ds)
                weight, outside = weight + E.h / a * b**2, E.beyond.u(E.points)
            result += weight * expectation(K.u(E.points) - outside, E.ds)
        return result

    def eta_q(self, K, part):
        """The three terms of η²_{q,K}, for the `part` of each function of ξ, without the 1/N."""
        flux = self.z(K.points)[..., None] * K.gradient[:, None]
        squares = (expectation(part(v), K.dx) for v in (self.nu * flux, flux @ self.wind))
        result = sum(squares) / (self.nu * K.area**0.5)
        for E in (E for E in K.edges if E.beyond):
            jump = K.u(E.points) - E.beyond.u(E.points)
            carried = self.z(E.points) * (self.wind @ E.normal) * jump
            result += expectation(part(carried), E.ds) / (self.nu * E.h**0.5)
        return result

    def eta_z(self, K, tail):
        """η²_{z,K} for Λ_a = ν tail and Λ_b = tail wind."""
        a, b = self.nu * tail, tail * np.linalg.norm(self.wind)
        convection = tail * (K.gradient @ self.wind)[:, None]
        result = K.h**2 / (self.nu * K.area**0.5) * expectation(convection, [K.area])
        for E in (E for E in K.edges if E.beyond):
            rho, kink = E.h**0.5 / self.nu, (K.gradient - E.beyond.gradient) @ E.normal
            jump = K.u(E.points) - E.beyond.u(E.points)
            result += rho * expectation(a * kink[:, None], [E.h])
            result += (self.sigma * a / E.h + b + rho * b**2) * expectation(jump, E.ds)
        return result
