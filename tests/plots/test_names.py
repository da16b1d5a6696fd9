"""A user's name is drawn as typed."""

from mpi4py import MPI

import chaospy
import dolfinx
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import sdg_dolfinx as sdg


@pytest.mark.parametrize("name", ["cost_$_a_$", r"$\alpha$ in $^$$", "my_sobol_input"])
def test_dollars_are_not_mathematics(name):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    source = sdg.parameter(chaospy.Uniform(0, 1), name=name)
    problem = sdg.ConvectionDiffusion(mesh, diffusion=1, source=source, bcs=[sdg.Dirichlet(0)])
    solution = sdg.solve(problem, rtol=0.1)
    ax = sdg.plots.sobol(solution.at([0.5, 0.5]))
    ax.figure.canvas.draw()
    assert {text.get_parse_math() for text in ax.findobj(Text) if name in text.get_text()} == {
        False
    }
    pyplot.close(ax.figure)
    ax = sdg.plots.field(solution, solution.sobol(name))
    ax.figure.canvas.draw()
    assert ax.get_title() == f"Sobol index of {name}"
    pyplot.close(ax.figure)
