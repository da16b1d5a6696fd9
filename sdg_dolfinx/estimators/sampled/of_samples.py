"""The error of a sampled result: of the mesh, the KL terms, the sampling and the compression."""

from dataclasses import dataclass, field
from math import hypot

import numpy as np

from ...chaos.wide_laws import WideLaw
from ...fields.inputs import Input
from ...parallel import total
from ...sampling.ensemble import Ensemble
from ..estimate import Error, Errors, Evidence, Target, ratio
from ..modes import Split
from ..moments import Change, moment_norms
from .noise import Statistics, sampling_error
from .pilot import Pilot

# Normal scores beyond which a law is no longer followed: by its table, or by a wide law's tilts.
FAR_SCORE = 5.9
FAR_SCORE_IF_WIDE = 7.0


@dataclass(frozen=True)
class FarTail:
    """The share of the variance that comes from the extreme values of one variable."""

    share: float = 0.0
    variable: int = 0
    is_upper: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledEstimate(Errors):
    """The `Errors` of samples, and their parts. Each part is over the tolerance, if there is one.

    Attributes:
        spatial: Due to the mesh.
        chance: How large that could be by chance, as the pilot has few samples.
        truncation: Due to the missing terms of each untruncated field.
        bias: Those two together.
        sampling: Due to the number of samples.
        compression: Due to the number of modes that hold them.
        beyond: Due to `far_tail`, which is taken to go on where no sample reaches.
        far_tail: The heaviest.
        cells: The squared spatial error of each owned cell, as the target weighs it.
        evidence: What that rests on.
    """

    spatial: float
    chance: float = 0.0
    truncation: dict[Input, float]
    bias: float
    sampling: float
    compression: float
    beyond: float
    far_tail: FarTail
    cells: np.ndarray = field(repr=False)
    evidence: Evidence = field(repr=False)


def sampled_estimate(ensemble: Ensemble, pilot: Pilot, target: Target) -> SampledEstimate:
    """Return the estimated errors of an ensemble (collective)."""
    comm = ensemble.space.mesh.comm
    statistics = Statistics.of(ensemble, ensemble.sums)
    norms = _norms(ensemble, statistics)
    norm = Error(*norms, pilot.energy_norm)
    in_cells = np.add(*pilot.in_space.energy)
    of_data = np.add(*pilot.in_space.misfit)
    eta_h, eta_theta = np.sqrt(total(comm, [in_cells.sum(), of_data.sum()])).tolist()
    eta_z = sum(tail.energy for tail in pilot.tails.values()) ** 0.5
    is_random = len(ensemble.space.problem.variables) > 0

    moments = pilot.moments
    whole = sum((tail.change for tail in pilot.tails.values()), pilot.spatial)
    pilot_norms = moments.norms(whole)
    misfit = ratio(eta_theta, norm.energy) ** 2

    def from_pilot(change: Change, eta: float, *, in_space: bool) -> Error:
        of_mean, of_std = np.add(
            moments.errors(change, pilot_norms, layers=in_space), misfit * in_space
        )
        return Error(of_mean, of_std * is_random, ratio(eta, norm.energy))

    def relative(errors: Split[float]) -> Error:
        return Error(
            ratio(errors.mean, norms.mean), ratio(errors.fluctuation, norms.fluctuation), 0.0
        )

    def over_tolerance(error: Error) -> float:
        return (target if target.rtol or target.atol else Target(target.name, 1)).excess(
            error, norm
        )

    spatial = from_pilot(pilot.spatial, hypot(eta_h, eta_theta), in_space=True)
    bias = from_pilot(whole, hypot(eta_h, eta_theta, eta_z), in_space=True)
    sampling = relative(sampling_error(ensemble, statistics))
    compression = relative(Split(0.0, _lost_deviation(ensemble, statistics)))
    far_tail = far_tail_of(ensemble)
    beyond = Error(0.0, far_tail.share / 2, 0.0)
    of_std = hypot(bias.std, sampling.std, compression.std) + beyond.std

    cells = in_cells + of_data
    if target.name != "energy":
        cells = pilot.in_space.cell_shares(target.weighed(Split(spatial.mean, spatial.std), norms))
    return SampledEstimate(
        eta_h,
        eta_theta,
        0.0,
        eta_z,
        error=Error(hypot(bias.mean, sampling.mean), float(of_std), bias.energy),
        norm=norm,
        spatial=over_tolerance(spatial),
        chance=over_tolerance(Error(0.0, ratio(pilot.noise, pilot_norms.fluctuation), 0.0)),
        truncation={
            source: over_tolerance(from_pilot(tail.change, tail.energy**0.5, in_space=False))
            for source, tail in pilot.tails.items()
        },
        bias=over_tolerance(bias),
        sampling=over_tolerance(sampling),
        compression=over_tolerance(compression),
        beyond=over_tolerance(beyond),
        far_tail=far_tail,
        cells=cells,
        evidence=Evidence(pilot.in_space, moments, target.worth(norms)),
    )


def _norms(ensemble: Ensemble, statistics: Statistics) -> Split[float]:
    of_mean = ensemble.quadrature.integral(statistics.mean**2)
    of_std = ensemble.quadrature.integral(statistics.variance)
    return moment_norms(of_mean, of_std)


def _lost_deviation(ensemble: Ensemble, statistics: Statistics) -> float:
    """Return the L² distance of the modes' deviation from the samples'."""
    if not ensemble.is_cut:
        return 0.0
    held = ensemble.quadrature.squares(ensemble.modes().coefficients[1:])
    return ensemble.quadrature.integral((np.sqrt(held) - np.sqrt(statistics.variance)) ** 2) ** 0.5


def far_tail_of(ensemble: Ensemble) -> FarTail:
    """Return the tail with the largest share of the variance."""
    variables = ensemble.space.problem.variables
    parts = ensemble.weights * ensemble.distances
    tails = [FarTail()]
    for variable in ensemble.design.tilts:
        source, term = variables.locate(variable)
        far = FAR_SCORE_IF_WIDE if isinstance(variables.laws[source], WideLaw) else FAR_SCORE
        scores = ensemble.scores(source)[term]
        for is_upper, chosen in ((False, scores < -far), (True, scores > far)):
            tails.append(FarTail(ratio(parts[chosen].sum(), parts.sum()), variable, is_upper))
    return max(tails, key=lambda tail: tail.share)
