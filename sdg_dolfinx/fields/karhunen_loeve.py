"""Random fields given by a covariance."""

from numbers import Real
from typing import Any

import dolfinx
import numpy as np
from threadpoolctl import threadpool_limits

from .. import checks
from ..chaos.laws import Law
from ..mesh.root import gather_root
from ..parallel import together
from .inputs import UNIFORM, KarhunenLoeve, is_random
from .spectrum import decompose


def karhunen_loeve(
    mesh: dolfinx.mesh.Mesh,
    covariance: Any,
    *,
    mean: Any,
    std: Any,
    terms: int | None = None,
    distribution: Any = UNIFORM,
    name: str | None = None,
) -> KarhunenLoeve:
    """Return a random field on the domain of a mesh, as its KL expansion (collective).

    Args:
        mesh: A mesh of the domain; how fine it is does not matter.
        covariance: `SeparableExponential`, `Exponential`, `Gaussian`, `Matern`, or a callable
            `c(x, y)` of paired points, each of shape (3, n). It is scaled to unit mean variance.
        mean: The mean of the field, a deterministic datum.
        std: The standard deviation of the untruncated field, whatever the distribution.
        terms: Makes the field of this many terms the model. With None the model is the whole
            field: the solver takes the terms that it needs and counts the rest as error.
        distribution: The chaospy distribution of each variable; it is centred and scaled.
        name: What results and plots call the field.
    """
    if is_random(std):
        raise TypeError("std must be deterministic: a product of two random data is not affine")
    if isinstance(std, Real):
        checks.number("std", std, 0)
    if terms is not None:
        terms = checks.integer("terms", terms, 1)
    law = Law(distribution)
    root, _ = gather_root(mesh)
    # One thread on every rank gives every rank the same eigenvectors, bit for bit.
    with together(mesh.comm), threadpool_limits(1):
        spectrum = decompose(covariance, root.points, root.cells, terms)
    return KarhunenLoeve(
        mean=mean,
        std=std,
        law=law,
        num_terms=terms or spectrum.capacity,
        name=name,
        spectrum=spectrum,
        box=np.array([root.points.min(axis=0), root.points.max(axis=0)]),
        terms=terms,
    )
