"""The foresight of a step's memory follows the solver that the step will have."""

from mpi4py import MPI

import dolfinx
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.adapt import memory


def growth(**petsc_options):
    """From 100,000 tetrahedra to ten times as many."""
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1.0, bcs=[sdg.Dirichlet(0.0)])
    u = sdg.discretise(problem, petsc_options=petsc_options)
    return memory.needed(u.space, 10**6, u.indices) / memory.needed(u.space, 10**5, u.indices)


def test_only_factors_grow_faster_than_the_cells():
    assert growth() == pytest.approx(10)
    assert growth(mean_pc_type="lu") > 20
