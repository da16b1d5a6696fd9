"""The solver of every rival: continuous elements with SUPG, in plain DOLFINx."""

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import locate_entities_boundary
from scipy.sparse import csr_array

# GMRES on the factors of the mean matrix, from the last solution. That is quicker on every course
# than to factorise each sample, by PETSc's LU or by MUMPS.
OPTIONS = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-6,
    "ksp_gmres_restart": 100,
    "ksp_initial_guess_nonzero": True,
    "ksp_reuse_preconditioner": True,
    "ksp_error_if_not_converged": True,
    "pc_type": "lu",
}


class Script:
    """Solves a course on one grid."""

    def __init__(self, course, grid):
        mesh = course.mesh(grid.size)
        self.V = V = fem.functionspace(mesh, ("P", grid.degree))
        self._terms = grid.terms
        b, speed, self._draw = course.velocity(V, grid.terms)
        nu = fem.Constant(mesh, course.viscosity)
        f = course.source(ufl.SpatialCoordinate(mesh)) or fem.Constant(mesh, 0.0)

        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        h = ufl.MinCellEdgeLength(mesh) / grid.degree
        tau = ufl.max_value(h / (2 * speed) - nu / speed**2, 0)
        upwind = tau * ufl.dot(b, ufl.grad(v))
        a = nu * (ufl.dot(ufl.grad(u), ufl.grad(v)) - ufl.div(ufl.grad(u)) * upwind)
        a += ufl.dot(b, ufl.grad(u)) * (v + upwind)
        dx = ufl.dx(degree=2 * grid.degree + 1)

        bcs = []
        for value, where in course.walls:
            facets = locate_entities_boundary(mesh, 1, where)
            bcs.append(fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, facets), V))
        self._problem = LinearProblem(
            a * dx,
            f * (v + upwind) * dx,
            bcs=bcs,
            petsc_options_prefix="script_",
            petsc_options=OPTIONS,
        )
        self.solve(np.zeros(grid.terms))  # Factorises the mean matrix.

    def solve(self, xi):
        """Return the nodal values at ξ, of which the grid keeps the first."""
        self._draw(xi[: self._terms])
        return self._problem.solve().x.array.copy()

    def probing(self, points):
        """Return the matrix from nodal values to those at points (points, 2)."""
        mesh = self.V.mesh
        padded = np.pad(points, [(0, 0), (0, 1)])
        near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2), padded)
        found = geometry.compute_colliding_cells(mesh, near, padded)
        assert np.diff(found.offsets).all()
        cells = found.array[found.offsets[:-1]]

        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :2]
        edges = corners[:, 1:] - corners[:, :1]
        local = (points[:, None] - corners[:, :1]) @ np.linalg.inv(edges)
        basis = self.V.element.basix_element.tabulate(0, local[:, 0])[0, :, :, 0]
        starts = np.arange(len(points) + 1) * basis.shape[1]
        shape = len(points), self.V.dofmap.index_map.size_local
        return csr_array((basis.ravel(), self.V.dofmap.list[cells].ravel(), starts), shape)
