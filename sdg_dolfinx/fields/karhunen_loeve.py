"""Random fields given by a covariance."""

import math
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
from threadpoolctl import threadpool_limits

from .. import checks
from ..chaos.laws import chaospy
from ..mesh.root import gather_root
from ..parallel import together
from .algebra import Exp, Log, RandomDatum, is_random
from .conditioning import ConditionedSpectrum, read_measurements
from .inputs import KarhunenLoeve, law_of
from .spectrum import decompose


def karhunen_loeve(
    mesh: dolfinx.mesh.Mesh,
    covariance: Any,
    *,
    mean: Any,
    std: Any,
    terms: int | None = None,
    distribution: Any = None,
    measurements: Any = None,
    noise: Any = 0.0,
    name: str | None = None,
) -> KarhunenLoeve:
    """Return a random field on the domain of a mesh, as its KL expansion (collective).

    Args:
        mesh: A mesh of the domain; how fine it is does not matter.
        covariance: `SeparableExponential`, `Exponential`, `Gaussian`, `Matern`, a GSTools model,
            or a callable `c(x, y)` of paired points, each of shape (3, n). It is scaled to unit
            mean variance.
        mean: The mean of the field, a deterministic datum.
        std: The standard deviation of the untruncated field, whatever the distribution.
        terms: Makes the field of this many terms the model. With None the model is the whole
            field: the solver takes the terms that it needs and counts the rest as error.
        distribution: That of each variable, from chaospy or scipy.stats; it is centred and scaled.
            By default it is uniform.
        measurements: Points (n, dim) and the values (n,) found there. The field then has the mean
            and covariance of simple kriging; `mean` and `std` are those before measuring.
        noise: The standard deviation of the error of all measurements, or of each.
        name: What results and plots call the field.
    """
    if is_random(std):
        raise TypeError("std must be deterministic; multiply the field by a random datum instead")
    if isinstance(std, Real):
        checks.number("std", std, 0)
    if terms is not None:
        terms = checks.integer("terms", terms, 1)
    law = law_of(distribution)
    root, _ = gather_root(mesh)
    if measurements is not None:
        measurements = read_measurements(measurements, noise, root)
        _check_prior(mean, std, is_noisy=measurements.noise.any())
    elif np.any(noise):
        raise ValueError("noise is the error of measurements, but none were given")
    # One thread on every rank gives every rank the same eigenvectors, bit for bit.
    with together(mesh.comm), threadpool_limits(1):
        points, cells = measurements.domain(root) if measurements else (root.points, root.cells)
        spectrum = decompose(covariance, points, cells, terms)
        if measurements is not None:
            relative = measurements.noise / (float(std) if isinstance(std, Real) else 1)
            spectrum = ConditionedSpectrum(spectrum, root, measurements.points, relative, terms)
            if isinstance(mean, Real) and isinstance(std, Real):  # Other data are read later.
                spectrum.require_consistent((measurements.values - float(mean)) / float(std))
    return KarhunenLoeve(
        mean=mean,
        std=std,
        law=law,
        num_terms=terms or spectrum.capacity,
        name=name,
        spectrum=spectrum,
        box=np.array([root.points.min(axis=0), root.points.max(axis=0)]),
        terms=terms,
        measurements=measurements,
    )


def _check_prior(mean: Any, std: Any, is_noisy: bool) -> None:
    if is_random(mean):
        raise TypeError("measurements need a field whose mean or median is deterministic")
    if isinstance(std, Real) and std == 0:
        raise ValueError("measurements need a field whose standard deviation is above 0")
    if is_noisy and not isinstance(std, Real):
        raise TypeError("measurements with noise need a field whose deviation is one number")


def lognormal_field(
    mesh: dolfinx.mesh.Mesh,
    covariance: Any,
    *,
    median: Any,
    log_std: Any,
    terms: int | None = None,
    measurements: Any = None,
    noise: Any = 0.0,
    name: str | None = None,
) -> RandomDatum:
    """Return the exponential of a Gaussian field (collective).

    Args:
        mesh: A mesh of the domain; how fine it is does not matter.
        covariance: That of the logarithm, as for `karhunen_loeve`.
        median: The median, or geometric mean: a positive datum.
        log_std: The standard deviation of the natural logarithm.
        terms: Makes the logarithm of this many terms the model; with None it is the whole field.
        measurements: Points (n, dim) and the values (n,) of the field itself there.
        noise: The standard deviation of the error in the logarithm of the measurements.
        name: What results and plots call the field.
    """
    if is_random(log_std):
        raise TypeError("log_std must be deterministic; raise the field to a random power instead")
    if isinstance(log_std, Real):
        checks.number("log_std", log_std, 0)
    log_median: Any = Log(median)
    if isinstance(median, Real):
        log_median = math.log(checks.number("median", median, 0, strict=True))
    if isinstance(measurements, tuple | list) and len(measurements) == 2:
        points, values = measurements
        values = checks.real_array("measurements", values, gaps=True)
        checks.positive_array("measurements", values[~np.isnan(values)], "numbers")
        measurements = points, np.log(values)
    logarithm = karhunen_loeve(
        mesh,
        covariance,
        mean=0.0 if is_random(median) and measurements is None else log_median,
        std=log_std,
        terms=terms,
        distribution=chaospy.Normal(0, 1),
        measurements=measurements,
        noise=noise,
        name=name,
    )
    return Exp(logarithm) * median if is_random(median) else Exp(logarithm)
