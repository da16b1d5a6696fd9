"""Adaptive stochastic Galerkin and DG for convection-diffusion equations with random data."""

from ._environment import bind_h5py, require_dolfinx

require_dolfinx()
bind_h5py()

from . import examples, plots
from .adapt.marking import Marking, mark
from .adapt.refining import refine
from .chaos.indices import IndexSet
from .driver import ConvergenceWarning, solve
from .estimators.goals.definitions import (
    Arrival,
    Average,
    Flux,
    Integral,
    Maximum,
    PointValue,
    Probability,
)
from .fields.algebra import dispersion, exp
from .fields.covariances import Exponential, Gaussian, Matern, SeparableExponential
from .fields.inputs import expansion
from .fields.karhunen_loeve import karhunen_loeve, lognormal_field
from .fields.parameters import parameter
from .forward import forward_model
from .galerkin.approximation import discretise
from .galerkin.positivity import PositivityWarning
from .galerkin.solver import solve_galerkin
from .io.meshes.reading import read_mesh
from .linalg.failures import LinearSolveError
from .plots.previews import preview
from .problem.conditions import Dirichlet, Inflow, Neumann, Robin
from .problem.equation import ConvectionDiffusion
from .problem.features.spots import spot
from .problem.fluxes.solenoidal import divergence_free
from .problem.stages.schedules import schedule
from .results.quantity import Quantity, apply
from .solution import Series, Solution, load
from .targets.field_target import estimate

__all__ = [
    "Arrival",
    "Average",
    "ConvectionDiffusion",
    "ConvergenceWarning",
    "Dirichlet",
    "Exponential",
    "Flux",
    "Gaussian",
    "IndexSet",
    "Inflow",
    "Integral",
    "LinearSolveError",
    "Marking",
    "Matern",
    "Maximum",
    "Neumann",
    "PointValue",
    "PositivityWarning",
    "Probability",
    "Quantity",
    "Robin",
    "SeparableExponential",
    "Series",
    "Solution",
    "apply",
    "discretise",
    "dispersion",
    "divergence_free",
    "estimate",
    "examples",
    "exp",
    "expansion",
    "forward_model",
    "karhunen_loeve",
    "load",
    "lognormal_field",
    "mark",
    "parameter",
    "plots",
    "preview",
    "read_mesh",
    "refine",
    "schedule",
    "solve",
    "solve_galerkin",
    "spot",
]
