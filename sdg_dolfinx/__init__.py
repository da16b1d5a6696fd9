"""Adaptive stochastic Galerkin and DG for convection-diffusion equations with random data."""

from ._environment import bind_h5py, require_dolfinx

require_dolfinx()
bind_h5py()

from . import examples
from .adapt.marking import Marking, mark
from .adapt.refining import refine
from .driver import ConvergenceWarning, solve
from .estimators.choice import estimate
from .galerkin.approximation import discretise
from .galerkin.mean_solver import LinearSolveError
from .galerkin.positivity import PositivityWarning
from .galerkin.solver import solve_galerkin
from .geometry.reading import read_mesh
from .problem.conditions import Dirichlet, Neumann, Robin
from .problem.equation import ConvectionDiffusion
from .random.covariances import Exponential, Gaussian, Matern, SeparableExponential
from .random.fields import expansion, parameter
from .random.indices import IndexSet
from .random.karhunen_loeve import karhunen_loeve
from .results import plots
from .results.quantity import Quantity
from .results.solution import Solution, load

__all__ = [
    "ConvectionDiffusion",
    "ConvergenceWarning",
    "Dirichlet",
    "Exponential",
    "Gaussian",
    "IndexSet",
    "LinearSolveError",
    "Marking",
    "Matern",
    "Neumann",
    "PositivityWarning",
    "Quantity",
    "Robin",
    "SeparableExponential",
    "Solution",
    "discretise",
    "estimate",
    "examples",
    "expansion",
    "karhunen_loeve",
    "load",
    "mark",
    "parameter",
    "plots",
    "read_mesh",
    "refine",
    "solve",
    "solve_galerkin",
]
