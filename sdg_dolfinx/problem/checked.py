"""The problem as the solver sees it: checked data that can be sampled on any refined mesh."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..chaos.transformed_laws import TransformedLaw, suited
from ..fields.algebra import Product
from ..fields.variables import Variables
from ..mesh import simplex
from ..mesh.points import MeshPoints, barycentric_gradients
from ..mesh.root import RootMesh
from ..parallel import lasting, together
from ..policy.estimation import ESTIMATION
from ..policy.machine import NOISE
from .adaptive_quadrature import Survey, survey
from .affine import Field
from .conditions import Condition, Dirichlet, Inflow, placed, roles
from .data import cell_reader, facet_reader, is_zero
from .features.jumps import Jumps, find_jumps
from .features.singular_points import exponents
from .fluxes.flux_datum import with_fluxes
from .fluxes.inflow import entering
from .functions import Functions
from .nonaffine import arithmetic
from .nonaffine.cut_expansion import Expansions
from .nonaffine.datum import Datum, NonAffine
from .nonaffine.probes import Probed, probe_points
from .roles import CELL_DATA, OPERATOR_DATA, ROLES, home_points
from .tensors import require_positive, require_symmetric

COMMON = 0.1  # Of the domain: roughness that covers more is noise, or plain to any quadrature.
CHECK_RULE = 4  # Degree of the quadrature at whose points the data are checked before solving.


@dataclass(frozen=True, eq=False)
class CheckedProblem:
    """A problem, read.

    Attributes:
        comm: The ranks.
        root: The first mesh.
        data: Those of `ROLES` that are not plainly zero.
        is_dirichlet: A mask of the facets of the first mesh, (cells, dim + 1).
        variables: The numbering of the random variables.
        conservative: Whether the convection is ∇·(bu), and not b·∇u.
        surveys: What dense sampling showed of the fields of the data that may be narrow.
        rough_coefficients: The fields of the operator's data that may jump within a cell.
        flows: The problems whose fluxes it holds, if they share its meshes.
    """

    comm: MPI.Comm
    root: RootMesh
    data: dict[str, Datum]
    is_dirichlet: np.ndarray
    variables: Variables
    conservative: bool = False
    surveys: dict[str, list[Survey]] = field(default_factory=dict)
    rough_coefficients: tuple[Field, ...] = ()
    flows: tuple["CheckedProblem", ...] = ()

    @property
    def has_tensor(self) -> bool:
        """Whether the diffusion is a matrix."""
        return self.data["diffusion"].size > 1

    @cached_property
    def nonaffine(self) -> dict[str, NonAffine]:
        """The data that are not affine."""
        return {name: datum for name, datum in self.data.items() if isinstance(datum, NonAffine)}

    @property
    def is_affine(self) -> bool:
        """Whether all the data are, so that each variable has one K_i."""
        return not self.nonaffine

    @cached_property
    def expansions(self) -> Expansions:
        """What a Galerkin system takes of the data beyond their affine modes, if anything."""
        coefficients: list[Probed] = []
        loads: list[Probed] = []
        for name, datum in self.nonaffine.items():
            points = probe_points(self.root, name)
            group = coefficients if name in OPERATOR_DATA else loads
            group.append(Probed(name, datum, self.variables, points))
        return Expansions(self.variables, coefficients, loads)

    @cached_property
    def singular_points(self) -> np.ndarray:
        """A mask of the vertices with a small exponent, or a jump of the data (collective)."""
        is_singular = self.singular_exponents < ESTIMATION.singular_exponent
        jumps = [each.jumps.weights(self.root.points) < NOISE for each in (self, *self.flows)]
        return is_singular | np.any(jumps, axis=0)

    @cached_property
    def singular_exponents(self) -> np.ndarray:
        """The α of u ~ r^α at each vertex of the first mesh, for smooth data (collective).

        A random diffusion counts with a few realisations, since its mean may have no contrast.
        """
        root = self.root
        near_corners = (1 - 1e-3) * np.eye(root.dim + 1) + 1e-3 / (root.dim + 1)
        points = MeshPoints.in_cells(root, np.arange(len(root.cells)), near_corners)
        diffusion = arithmetic.as_formula("diffusion", self.data["diffusion"])
        with together(self.comm):
            samples = diffusion.examples(points, slice(4 if diffusion.inputs else 1))
        sizes = np.linalg.norm(samples, axis=1).clip(np.finfo(float).tiny)
        own = exponents(root, self.is_dirichlet, list(sizes))
        return np.min([own, *(flow.singular_exponents for flow in self.flows)], axis=0)

    @cached_property
    def jumps(self) -> Jumps:
        """Where the Dirichlet data jump (collective)."""
        fields = self.data["dirichlet"].fields if "dirichlet" in self.data else []
        with together(self.comm):
            return find_jumps(self.root, self.is_dirichlet, fields)


def check_problem(
    functions: Functions,
    given: dict[str, Any],
    bcs: Sequence[Condition],
    conservative: bool,
    *,
    in_time: bool = False,
) -> CheckedProblem:
    """Read and check the cell data in `given`, and the conditions (collective).

    A problem `in_time` needs nothing that fixes the constant in u, since u(0) does.
    """
    comm = lasting(functions.mesh.comm)
    with together(comm):
        root, located = placed(bcs, functions.root)
    functions = replace(functions, root=root)

    data = {}
    for name, datum in given.items():
        shape = ROLES[name].shape
        is_absent = is_zero(datum) if shape == "scalar" else shape == "vector" and datum is None
        if not is_absent:
            data[name] = getattr(cell_reader(name, functions), shape)(datum)

    pieces: dict[str, list[tuple[Datum, np.ndarray]]] = defaultdict(list)
    is_dirichlet = np.zeros_like(root.exterior)
    for i, (bc, facets) in enumerate(zip(bcs, located, strict=True)):
        if isinstance(bc, Dirichlet):
            is_dirichlet |= facets
        for prefix, part in (("", facets & root.exterior), ("inner_", facets & root.exchanging)):
            if part.any():
                read = _read_condition(f"bcs[{i}]", bc, functions, part, data.get("velocity"))
                for role, datum in read.items():
                    pieces[prefix + role].append((datum, part))
    data |= {role: _joined(role, parts) for role, parts in pieces.items()}
    data = _with_transformed_laws_apart(data)

    inputs = [source for datum in data.values() for source in datum.inputs]
    nonlinear = [
        source
        for name, datum in data.items()
        if name in OPERATOR_DATA or isinstance(datum, NonAffine)
        for source in datum.inputs
    ]
    variables = Variables(inputs, nonlinear)
    problem = CheckedProblem(
        comm, root, data, is_dirichlet, variables, conservative and "velocity" in data
    )
    anchored = _check_values(problem, functions.owned)
    if not in_time:
        _require_unique_solution(problem, anchored)
    return problem


def _read_condition(
    name: str, bc: Condition, functions: Functions, facets: np.ndarray, velocity: Datum | None
) -> dict[str, Datum]:
    """Return the data of a condition on some of its facets, by their roles (collective)."""
    data = {
        role: facet_reader(f"{name}.{argument}", functions, facets).scalar(getattr(bc, argument))
        for argument, role in roles(bc).items()
        if not is_zero(getattr(bc, argument))
    }
    if not isinstance(bc, Inflow):
        return data
    if velocity is None:
        raise ValueError(f"{name} is an Inflow, but the problem has no velocity")
    rule, _ = simplex.quadrature(functions.root.dim - 1, CHECK_RULE)
    with together(functions.mesh.comm):
        rate = entering(name, velocity, MeshPoints.on_facets(functions.root, facets, rule))
    carried = {role: arithmetic.applied(name, Product(), [rate, u]) for role, u in data.items()}
    return carried | {"robin": rate}


def _joined(role: str, pieces: list[tuple[Datum, np.ndarray]]) -> Datum:
    """Return one datum from those of several conditions, each with its facets."""
    data, regions = zip(*pieces, strict=True)
    names = [datum.name for datum in data if isinstance(datum, NonAffine)]
    return with_fluxes(arithmetic.piecewise(" or ".join(names) or role, data, regions))


def _with_transformed_laws_apart(data: dict[str, Datum]) -> dict[str, Datum]:
    """Return data in which no variable of a transformed law is in both an affine datum and another.

    The mode (i,) of the former multiplies ξ_i, and that of the latter ψ_1, which then differ.
    """
    expanded = {z for datum in data.values() if isinstance(datum, NonAffine) for z in datum.inputs}
    transformed = {source for source in expanded if isinstance(suited(source.law), TransformedLaw)}
    mixed = {
        name: replace(
            arithmetic.as_formula(name, datum), conducts=ROLES[name].shape == "conductivity"
        )
        for name, datum in data.items()
        if not isinstance(datum, NonAffine) and not transformed.isdisjoint(datum.inputs)
    }
    return _with_transformed_laws_apart(data | mixed) if mixed else data


def survey_datum(problem: CheckedProblem, name: str) -> list[Survey]:
    """Look for narrow features in those fields of a datum that are not constant (collective)."""
    region = home_points(problem.root, name, CHECK_RULE)
    with together(problem.comm):
        varying = [part for part in problem.data[name].fields if part.evaluate(region[:1]).size > 1]
    return survey(problem.comm, varying, region, common=COMMON) if varying else []


def _check_values(problem: CheckedProblem, owned: np.ndarray) -> np.ndarray:
    """Refuse data that are not finite or not positive; return the cells that fix the constant."""
    root = problem.root
    cell_rule, _ = simplex.quadrature(root.dim, CHECK_RULE)
    cells = MeshPoints.in_cells(root, owned, cell_rule)
    anchored = [np.flatnonzero(problem.is_dirichlet.any(axis=1))]
    with together(problem.comm):
        for name, datum in problem.data.items():
            points = cells if name in CELL_DATA else home_points(root, name, CHECK_RULE)
            is_conductivity = ROLES[name].shape == "conductivity"
            mean = datum.mean(points)  # Refuses a formula that can be undefined.
            for part in datum.fields:
                values = part(points)
                if is_conductivity:
                    require_symmetric(values, points)
            if is_conductivity:
                require_positive(mean, points)
            if ROLES[name].anchors:
                anchored.append(points.root_cells[(mean[0] != 0).any(axis=1)])
        if problem.conservative:
            anchored.append(_drained(problem))
    return np.concatenate(anchored)


def _drained(problem: CheckedProblem) -> np.ndarray:
    """Return the cells of the parts of the mesh that more flow leaves than enters.

    There ∇·(bu) = b·∇u + (∇·b) u has a reaction, as in a catchment that is fed by recharge.
    """
    root = problem.root
    rule, weights = simplex.quadrature(root.dim - 1, CHECK_RULE)
    velocity = problem.data["velocity"].mean(MeshPoints.on_facets(root, root.exterior, rule))
    vertices = root.points[root.cells]
    volumes = np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1]))
    normals = -(volumes[:, None, None] * barycentric_gradients(vertices))[root.exterior]
    outflow = np.einsum("afq,q,fa->f", velocity, weights, normals)
    part_of = _connected_parts(root)
    parts = part_of[np.nonzero(root.exterior)[0]]
    net, gross = np.bincount(parts, outflow), np.bincount(parts, np.abs(outflow))
    return np.flatnonzero((net > 0.01 * gross)[part_of])  # Less may be the error of quadrature.


def _require_unique_solution(problem: CheckedProblem, anchored: np.ndarray) -> None:
    """Refuse a part of the mesh with no `anchored` cell, which fixes the constant (collective)."""
    part_of = _connected_parts(problem.root)
    held_here = set(part_of[anchored].tolist())
    held = set().union(*problem.comm.allgather(held_here))
    if len(held) <= part_of.max():
        piece = "the mesh has" if part_of.max() == 0 else "a disconnected part of the mesh has"
        raise ValueError(
            f"bcs: the problem has no unique solution, since {piece} no Dirichlet condition, "
            "no Robin coefficient and no reaction"
        )


def _connected_parts(root: RootMesh) -> np.ndarray:
    """Number the parts of the mesh that are connected through facets, (cells,)."""
    cells = np.repeat(np.arange(len(root.cells)), root.dim + 1)
    incidence = coo_array((np.ones(len(cells)), (cells, root.facets.ravel()))).tocsr()
    _, part_of = connected_components(incidence @ incidence.T, directed=False)
    return part_of
