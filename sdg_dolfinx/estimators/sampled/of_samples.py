"""The error of a sampled result: of the mesh, the KL terms, the sampling and the compression."""

from dataclasses import dataclass

import numpy as np

from ...chaos.transformed_laws import TransformedLaw
from ...fields.inputs import Input
from ...parallel import total
from ...ratios import ratio, ratios
from ...sampling.ensemble import LEAST_SAMPLES, PILOT_SAMPLES, Ensemble
from ...sampling.scatter import Scatter
from ..budget import Part, Tolerance
from ..energy import EnergyNorm
from ..estimate import Estimate
from ..field_budget import ENERGY, STD, FieldBudget
from ..moments import Change, misfit_errors, moment_norms
from .pilot import Pilot
from .sampling_error import Statistics, sampling_error


@dataclass(frozen=True)
class FarTail:
    """The share of the variance that comes from the extreme values of one variable."""

    share: float = 0.0
    variable: int = 0
    is_upper: bool = False


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SampledEstimate(Estimate[Ensemble]):
    """The `Estimate` of samples.

    Attributes:
        truncations: The error due to the missing terms of each untruncated field.
        pilot_noise: The share of the tolerance by which the spatial error may be only chance.
        far_tail: The heaviest tail, which is taken to go on where no sample reaches.
    """

    truncations: dict[Input, np.ndarray]
    pilot_noise: float = 0.0
    far_tail: FarTail

    @property
    def has_enough_samples(self) -> bool:
        """Whether they can be trusted to show their own error."""
        design = self.approximation.design
        return design.count >= LEAST_SAMPLES or not design.terms

    @property
    def is_met(self) -> bool:
        """Whether enough samples show the errors to be within their tolerances."""
        return self.has_enough_samples and super().is_met

    @property
    def bias(self) -> float:
        """The share of the tolerance that no number of samples and of modes would lower."""
        budget = self.budget
        rest = budget.total - budget.of(Part.TAILS)
        squares = rest**2 - budget.of(Part.SAMPLING | Part.COMPRESSION) ** 2
        # A goal's total may hold its parts as a sum, and not in squares.
        summed = sum(budget.of(part) for part in Part.SPATIAL | Part.STOCHASTIC)
        return budget.share(np.minimum(np.sqrt(squares.clip(0)), summed))


def sampled_estimate(
    ensemble: Ensemble, pilot: Pilot, name: str, tolerance: Tolerance
) -> SampledEstimate:
    """Return the estimated errors of the field of an ensemble (collective)."""
    comm = ensemble.space.mesh.comm
    integral = ensemble.quadrature.integral
    statistics = Statistics.of_field(ensemble, ensemble.sums)
    squares = integral(statistics.mean**2), integral(statistics.variance)
    norms = np.r_[moment_norms(*squares), pilot.energy_norm]
    is_random = len(ensemble.space.problem.variables) > 0

    in_space = pilot.in_space
    eta_h, eta_theta = np.sqrt(total(comm, np.sum([in_space.energy, in_space.misfit], axis=(1, 2))))
    eta_z = sum(tail.energy for tail in pilot.tails.values()) ** 0.5
    whole = sum((tail.change for tail in pilot.tails.values()), pilot.spatial)
    scales = ratios(norms[:ENERGY], np.array(pilot.moments.norms(whole))) * [1, is_random]

    def from_pilot(change: Change, eta: float, *, layers: bool) -> np.ndarray:
        return np.r_[scales * pilot.moments.errors(change, layers=layers), eta]

    data = misfit_errors(eta_theta, norms, is_random)
    bias = from_pilot(whole, 0, layers=True) + data
    bias[ENERGY] = np.linalg.norm([eta_h, eta_theta, eta_z])
    truncations = {
        source: from_pilot(tail.change, tail.energy**0.5, layers=False)
        for source, tail in pilot.tails.items()
    }
    half = Statistics.of_field(ensemble, ensemble.earlier_sums) if ensemble.earlier_sums else None
    far_tail = far_tail_of(ensemble)
    norm = EnergyNorm(ensemble.space)
    fluctuation = in_space.content.fluctuation**0.5
    sampling = sampling_error(ensemble, statistics, half, squares[STD] ** 0.5)
    # The mean errs in energy, and the size of the fluctuation as that of the deviation does.
    of_energy = np.hypot(
        _mean_in_energy(ensemble, norm), ratio(sampling[STD], norms[STD]) * fluctuation
    )
    parts = {
        Part.SPACE: from_pilot(pilot.spatial, eta_h, layers=True),
        Part.DATA: data,
        Part.TRUNCATION: np.linalg.norm([np.zeros(3), *truncations.values()], axis=0),
        Part.SAMPLING: np.r_[sampling, of_energy],
        Part.COMPRESSION: _compression_errors(ensemble, statistics, norm),
        Part.TAILS: far_tail.share / 2 * np.array([0, norms[STD], fluctuation]),
    }
    independent = np.linalg.norm([bias, parts[Part.SAMPLING], parts[Part.COMPRESSION]], axis=0)
    budget = FieldBudget(
        tolerance=tolerance,
        parts=parts,
        total=independent + parts[Part.TAILS],
        name=name,
        norms=norms,
        fluctuation=fluctuation,
    )
    return SampledEstimate(
        approximation=ensemble,
        budget=budget,
        cell_shares=in_space.cell_shares(),
        in_space=in_space,
        truncations=truncations,
        pilot_noise=budget.share(np.array([0, scales[STD] * pilot.noise, 0])),
        far_tail=far_tail,
    )


def _mean_in_energy(ensemble: Ensemble, norm: EnergyNorm) -> float:
    """Return a bound on the sampling error of the mean in the energy norm."""
    sums = ensemble.sums
    estimates = (sums.values - np.multiply.outer(sums.weights, sums.offset)) / sums.weights.mean()
    return float(Scatter.of(estimates, norm.gram).bound)


def _compression_errors(ensemble: Ensemble, statistics: Statistics, norm: EnergyNorm) -> np.ndarray:
    """Return the L² distance of the modes' deviation from the samples', and what those lose."""
    if not ensemble.is_cut:
        return np.zeros(3)
    modes = ensemble.modes()
    held = ensemble.quadrature.squares(modes.coefficients[1:])
    of_std = ensemble.quadrature.integral((np.sqrt(held) - np.sqrt(statistics.variance)) ** 2)
    first = slice(PILOT_SAMPLES)
    lost = np.tensordot(modes.table[first], modes.coefficients, 1) - ensemble.kept[first]
    energies = total(ensemble.space.mesh.comm, norm.in_cells(lost).sum(axis=1))
    return np.sqrt([0, of_std, np.average(energies, weights=ensemble.weights[first])])


def far_tail_of(ensemble: Ensemble) -> FarTail:
    """Return the tail with the largest share of the variance.

    It begins just within the normal score up to which a law is followed: 6 by a table of
    quantiles, and 7.5 by the proposal density of a transformed law.
    """
    variables = ensemble.space.problem.variables
    parts = ensemble.weights * ensemble.distances
    tails = [FarTail()]
    for variable in ensemble.design.proposals:
        source, term = variables.locate(variable)
        far = 7.0 if isinstance(variables.laws[source], TransformedLaw) else 5.9
        scores = ensemble.scores(source)[term]
        for is_upper, chosen in ((False, scores < -far), (True, scores > far)):
            tails.append(FarTail(ratio(parts[chosen].sum(), parts.sum()), variable, is_upper))
    return max(tails, key=lambda tail: tail.share)
