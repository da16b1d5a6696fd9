"""Bad input is refused on every rank, with a message that names the argument and the cause."""

import warnings

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import sdg_dolfinx as sdg
from sdg_dolfinx.chaos.laws import chaospy
from sdg_dolfinx.parallel import together
from tests.fixed_mesh import COMM, side, solved, square, tag
from tests.irregular_meshes import one_cell

pytestmark = pytest.mark.parallel
MESH, OTHER = square(4), square(4)
X = ufl.SpatialCoordinate(MESH)
TAGS = {
    "cell_tags": tag(MESH, 2, lambda x: 1 + (x[0] > 0.5)),
    "facet_tags": tag(MESH, 1, lambda x: 7 * side(0, 1)(x) + 8 * side(0, 0.5)(x)),
}
TAGS["facet_tags"].names = {"outlet": 7}
Z = sdg.parameter(chaospy.Uniform(1, 2))


def problem(mesh=MESH, **changes):
    given = {"diffusion": 1, "bcs": [sdg.Dirichlet(0)]} | (TAGS if mesh is MESH else {})
    return sdg.ConvectionDiffusion(mesh, **given | changes)


def function(mesh=MESH, last=0.0, **options):
    """Zero, but for one value on the last rank."""
    result = fem.Function(fem.functionspace(mesh, ("DG", 0)), **options)
    if COMM.rank == COMM.size - 1:
        result.x.array[0] = last
    return result


def field(mesh=MESH, **changes):
    return sdg.karhunen_loeve(
        mesh, sdg.SeparableExponential(1), **{"mean": 1, "std": 0.1} | changes
    )


def in_a_corner(value):
    return lambda x: np.where(x[0] + x[1] < 0.2, value, 1.0)


def two_parts():
    cells = dolfinx.mesh.locate_entities(MESH, 2, lambda x: abs(x[0] - 0.5) > 0.1)
    return dolfinx.mesh.create_submesh(MESH, 2, cells)[0]


def where(*parts):
    return problem(bcs=[sdg.Dirichlet(0, part) for part in parts])


CORNERS = [(0, 0), (1, 0), (0, 1)]
BAD_VALUES = {
    "diffusion must be positive, but its mean is 0": lambda: problem(diffusion=0),
    "diffusion must be positive, but its mean is -1 at x": lambda: problem(
        diffusion=in_a_corner(-1)
    ),
    "diffusion must be positive, but its mean is -0.5": lambda: problem(diffusion=Z - 2),
    "diffusion must be a scalar.* but has 2": lambda: problem(diffusion=(1, 2)),
    "source must be a scalar, but has 4": lambda: problem(source=ufl.Identity(2)),
    "diffusion is NaN or infinite": lambda: problem(diffusion=np.inf),
    "source is NaN or infinite at x": lambda: problem(source=in_a_corner(np.nan)),
    "reaction is NaN or infinite": lambda: problem(reaction=Z * function(last=np.nan)),
    "velocity is NaN or infinite": lambda: problem(velocity=(ufl.ln(X[0] - 0.1), 0)),
    "source is NaN": lambda: problem(source=Z / 0),
    r"bcs\[0\].value is NaN": lambda: problem(bcs=[sdg.Dirichlet(in_a_corner(np.inf))]),
    r"bcs\[0\].coefficient is NaN": lambda: problem(bcs=[sdg.Robin(np.nan, 0, 7)]),
    "velocity must have 2 components.* has 3": lambda: problem(velocity=(1, 0, 0)),
    "velocity must have 2 components.* but has 3": lambda: problem(velocity=lambda x: x),
    "velocity must have 2 components.* has 1": lambda: problem(velocity=Z),
    "velocity mixes data of 1 and 2": lambda: problem(velocity=Z + np.ones(2)),
    "velocity holds a product of two vectors": lambda: problem(velocity=Z * X * X),
    "velocity: the callable must return shape": lambda: problem(velocity=lambda x: x[:2].T),
    "source: .* needs axis=0": lambda: problem(source=np.linalg.norm),
    "source: raised by the callable": lambda: problem(source=lambda x: 1 if x[0] else 2),
    "source holds a FacetNormal": lambda: problem(source=ufl.FacetNormal(MESH)[0]),
    "source holds .* another mesh": lambda: problem(source=function(OTHER)),
    "velocity holds .* another mesh": lambda: problem(velocity=ufl.SpatialCoordinate(OTHER)),
    "reaction holds .* another mesh": lambda: problem(reaction=Z * fem.Constant(OTHER, 1.0)),
    "diffusion holds a random field made on another mesh": lambda: problem(
        diffusion=field(dolfinx.mesh.create_rectangle(COMM, [[0, 0], [2, 1]], [4, 4]))
    ),
    "source holds a random field made on another": lambda: problem(two_parts(), source=field()),
    "cell_tags belong to another mesh": lambda: problem(OTHER, **TAGS),
    "cell_tags must tag entities of dimension 2": lambda: problem(cell_tags=TAGS["facet_tags"]),
    "source gives no value for cell tag 2": lambda: problem(source={1: 0}),
    "source gives two values for cell tag 2": lambda: problem(source={(1, 2): 0, 2: 1}),
    "source: unknown cell tag 3; the cell tags are 1, 2": lambda: problem(source={3: 0}),
    "no cell_tags were given": lambda: problem(OTHER, source={1: 0}),
    r"where: unknown facet tag 'inlet'; .* are 7 \('outlet'\), 8": lambda: where("inlet"),
    "an array is read as tags, not as the numbers of facets": lambda: where(np.arange(3)),
    r"bcs\[1\].where: the marker matches no facet": lambda: where(7, side(0, 2)),
    r"bcs\[0\].where names inner facets, but an Inflow": lambda: problem(
        velocity=(1, 0), bcs=[sdg.Inflow(0, 8)]
    ),
    r"bcs\[1\].where: None matches no facet": lambda: where(lambda x: True, None),
    r"bcs\[0\] and bcs\[1\] put two conditions on one facet, at x": lambda: where(7, side(0, 1)),
    "two conditions on one facet: both have where=None": lambda: where(None, None),
    "no unique solution, since the mesh has no Dirichlet": lambda: problem(bcs=[]),
    "bcs: the problem has no unique solution": lambda: problem(
        reaction=lambda x: 0, bcs=[sdg.Neumann(1, 7), sdg.Robin(0, 1, None)]
    ),
    "no unique solution, since a disconnected part": lambda: problem(
        two_parts(), bcs=[sdg.Dirichlet(0, side(0, 0))]
    ),
    "mesh has quadrilateral cells": lambda: problem(
        square(4, cell_type=dolfinx.mesh.CellType.quadrilateral)
    ),
    "mesh has interval cells": lambda: problem(dolfinx.mesh.create_unit_interval(COMM, 9)),
    "mesh has higher-order cells": lambda: problem(
        one_cell(COMM, [*CORNERS, (0.6, 0.6), (0, 0.5), (0.5, 0)], 2)
    ),
    "mesh is a surface": lambda: problem(one_cell(COMM, np.eye(3))),
    "mesh has a cell with no volume": lambda: problem(one_cell(COMM, [(0, 0), (1, 1), (2, 2)])),
    "std must be at least 0": lambda: field(std=-1),
    "terms must be at least 1": lambda: field(terms=0),
    "covariance is not positive": lambda: sdg.karhunen_loeve(
        MESH, lambda x, y: abs(x[0] - y[0]) < 0.3, mean=1, std=1
    ),
    "degree must be at least 1 and at most 5": lambda: sdg.discretise(problem(), degree=6),
    "penalty must be above 0": lambda: sdg.discretise(problem(), penalty=0),
    "rtol must be at least 0": lambda: sdg.solve(problem(), rtol=-1),
    "atol must be finite": lambda: sdg.solve(problem(), atol=np.nan),
    "theta_h must be above 0 and at most 1": lambda: sdg.solve(problem(), theta_h=0),
    "theta_q must be above 0 and at most 1": lambda: sdg.solve(problem(), theta_q=1.5),
    "max_dofs must be at least 1": lambda: sdg.solve(problem(), max_dofs=0),
    "max_dofs is 10, but the first step has 192": lambda: sdg.solve(problem(), max_dofs=10),
    "target must be one of 'moments', 'energy'": lambda: sdg.solve(problem(), target="mean"),
    "estimator must be one of .*'residual'": lambda: sdg.solve(problem(), estimator="best"),
    "indices use 2 variables; the problem has 1": lambda: sdg.discretise(
        problem(source=Z), sdg.IndexSet([(0, 1)])
    ),
}
BAD_TYPES = {
    "mesh must be a dolfinx.mesh.Mesh": lambda: problem("square.msh"),
    "mesh has float32 coordinates": lambda: problem(square(4, dtype=np.float32)),
    "facet_tags must be dolfinx.mesh.MeshTags": lambda: problem(facet_tags={1: "inlet"}),
    "bcs must be a list of Dirichlet": lambda: problem(bcs=[0.0]),
    "diffusion must be a real number.* not NoneType": lambda: problem(diffusion=None),
    "source must be a real number.* not complex": lambda: problem(source=1j),
    "source must be a real number.* not Form": lambda: problem(source=X[0] * ufl.dx),
    "source must be real, but holds complex": lambda: problem(source=function(dtype=complex)),
    "reaction must be real": lambda: problem(reaction=fem.Constant(MESH, 1j)),
    "source: the callable must return real": lambda: problem(source=lambda x: 1j * x[0]),
    "wrap a distribution in `parameter`": lambda: problem(source=chaospy.Normal()),
    "put values on the mesh into a Function": lambda: problem(source=np.ones(32)),
    "source holds a UFL CellDiameter": lambda: problem(source=ufl.CellDiameter(MESH)),
    "std must be deterministic": lambda: field(std=Z),
    "where: a marker must return one boolean": lambda: where(lambda x: x[0]),
    "where: a tag is an integer or a name": lambda: where(1.5),
    "problem must be a ConvectionDiffusion": lambda: sdg.solve(MESH),
    "rtol must be a number": lambda: sdg.solve(problem(), rtol="1%"),
    "callback must be a function": lambda: sdg.solve(problem(), callback=1),
    "petsc_options must be a dict": lambda: sdg.solve(problem(), petsc_options="-ksp_view"),
    "degree must be a whole number": lambda: sdg.discretise(problem(), degree=1.5),
}


@pytest.mark.parametrize(("error", "cases"), [(ValueError, BAD_VALUES), (TypeError, BAD_TYPES)])
def test_messages(error, cases):
    for message, attempt in cases.items():
        with pytest.raises(error, match=message):
            attempt()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("diffusion", -1, "diffusion must be positive"), ("source", np.nan, "source is NaN")],
)
def test_a_fault_that_only_a_finer_mesh_shows(name, value, message):
    hidden = problem(**{name: lambda x: np.where(x[0] + x[1] < 1e-3, value, 1.0)})
    with pytest.raises(ValueError, match=message):
        solved(hidden, refine=[lambda x, h=0.5**k: x[0] + x[1] < h for k in range(8)])


def test_diffusion_that_may_be_negative_warns_until_the_discrete_problem_sees_it():
    """The Gauss-Hermite nodes of degree 2 and 3 end at -1.73 and -2.33; the zero is at -2."""
    a = 1 + sdg.parameter(chaospy.Normal(0, 0.5)) * function(last=1)
    with pytest.warns(sdg.PositivityWarning, match="diffusion can be zero or negative"):
        solved(problem(diffusion=a, source=1), sdg.IndexSet([(2,)]))
    with pytest.raises(ValueError, match=r"diffusion is not positive.* -0\.167 at x"):
        solved(problem(diffusion=a, source=1), sdg.IndexSet([(3,)]))


def test_a_field_that_is_too_wide_is_refused():
    with pytest.raises(ValueError, match="diffusion is not positive"):
        solved(problem(diffusion=field(std=2 / np.sqrt(3))), sdg.IndexSet.total_degree(20, 2))


@pytest.mark.parametrize("sigma", [0.02, 0.2, 1.5, 3])
def test_a_lognormal_diffusion_is_positive(sigma):
    z = sdg.parameter(chaospy.LogNormal(-3, sigma))
    with warnings.catch_warnings(action="error"):
        solved(problem(diffusion=z))
    with pytest.warns(sdg.PositivityWarning):
        solved(problem(diffusion=z - 1e-4))


@pytest.mark.parametrize("law", [chaospy.Gamma(3, 0.7), chaospy.Uniform(0, 1)], ids=str)
def test_the_warning_follows_the_lower_end_of_a_law(law):
    with pytest.warns(sdg.PositivityWarning):
        solved(problem(diffusion=sdg.parameter(law)))
    with warnings.catch_warnings(action="error"):
        solved(problem(diffusion=1e-3 + sdg.parameter(law)))


def test_an_error_that_cannot_be_pickled_reaches_every_rank():
    class LocalError(Exception):
        pass

    last = COMM.rank == COMM.size - 1
    with pytest.raises(LocalError if last else RuntimeError, match="only here"), together(COMM):
        if last:
            raise LocalError("only here")
