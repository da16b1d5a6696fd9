"""The bias of sampling, from its first few samples: the errors of the mesh and of the KL terms."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ...fields.inputs import Input, KarhunenLoeve
from ...galerkin.balance.outflow import UnmetFlux
from ...galerkin.realisations import Draws, realisations
from ...galerkin.system import SpatialSystem
from ...parallel import total
from ...policy.estimation import SAMPLING
from ...problem.nonaffine.leaves import has_rest
from ...ratios import ratio
from ...sampling.ensemble import Ensemble
from ...sampling.sampler import Sampler, Solved
from ...sampling.scatter import BY_SCRAMBLING, SCRAMBLINGS, Scatter, per_deviation
from ..energy import EnergyNorm
from ..margin import Window, decay_per_octave
from ..modes import Modes, dirichlet_values, has_flux_layers
from ..moments import Change, Moments
from ..spatial import spatial_error

PROBES = 16  # Samples at which the response to the KL terms is measured.


@dataclass(frozen=True, eq=False)
class Tail:
    """What the terms of a field that the samples lack would change.

    Attributes:
        change: In the moments.
        energy: The square of its energy norm.
        goal_shift: In the mean of each number that the ensemble observes.
        goal_variance: In its variance.
    """

    change: Change
    energy: float
    goal_shift: np.ndarray
    goal_variance: np.ndarray


class Pilot:
    """Solves the first samples again, at one more degree and with other terms (collective).

    Args:
        ensemble: The samples.
        least: How many to take, if so many are kept; it takes more of a large ensemble.
        earlier: A smaller pilot of the same ensemble, whose solves are not done again.

    Attributes:
        count: How many it takes.
        solves: How many new solves that makes.
        in_space: Their spatial error, with the samples in the place of chaos modes.
        modes: The samples in that form, (modes, owned cells, size).
        observed: The numbers that the ensemble observes, at one more degree.
        moments: Their moments.
        spatial: What one more degree changes in those.
        noise: The L² size of that change of the deviation, if it were only chance.
        energy_norm: Their energy norm.
        tails: For each untruncated field.
    """

    def __init__(self, ensemble: Ensemble, least: int, earlier: "Pilot | None" = None) -> None:
        self.count = pilot_size(ensemble, least)
        self._ensemble = ensemble
        self._norm = EnergyNorm(ensemble.space)
        draws = ensemble.sequence.take(0, self.count).draws
        weights = ensemble.weights[: self.count] / ensemble.weights[: self.count].sum()
        samples = ensemble.kept[: self.count]

        own = _as_modes(ensemble.space, samples, weights, draws)
        fine = ensemble.space.enriched
        self._enriched: np.ndarray = earlier._enriched if earlier else np.empty((0, *fine.shape))
        self.observed: np.ndarray = earlier.observed if earlier else ensemble.observed[:0]
        self.solves = self.count - len(self._enriched)
        self._enrich(samples, draws)
        better = _as_modes(fine, self._enriched, weights, draws)
        if has_flux_layers(fine):
            unmet_flux = _unmet_fluxes(ensemble.sampler.enriched, self._enriched, draws)
            better = replace(better, unmet_flux=_centred(unmet_flux, weights))
        self.modes = own.values
        self.in_space = spatial_error(self._norm, own.values, better)
        self.moments = Moments(own.values, self.in_space)
        scatter = self._scatter(own.values[1:], better.values[1:])
        self.spatial = replace(self.moments.spatial, noise=float(scatter.floor) ** 2)
        self.noise = float(scatter.error)
        self.tails: dict[Input, Tail] = dict(earlier.tails) if earlier else {}
        for source in ensemble.design.terms:
            if has_rest(source) and source not in self.tails:
                probes = slice(PROBES)
                self.tails[source] = self._tail(
                    source, draws[probes], samples[probes], weights[probes]
                )
                self.solves += 3 * PROBES
        missing = sum(tail.energy for tail in self.tails.values())
        self.energy_norm = self._norm.complete(sum(self.in_space.content) + missing, own)

    def _enrich(self, samples: np.ndarray, draws: Draws) -> None:
        """Solve at one more degree for those of the samples that have not been."""
        coarse = self._ensemble.sampler
        fine = coarse.enriched
        better = np.tile(fine.mean_solution, (len(samples), 1, 1))
        better[..., : samples.shape[2]] += samples - coarse.mean_solution
        done = len(self._enriched)
        better[:done] = self._enriched
        for start in range(done, len(samples), fine.batch):
            batch = slice(start, start + fine.batch)
            rtol = self._ensemble.accuracy(SAMPLING.pilot_accuracy)
            solved = fine.solve(draws[batch], better[batch], rtol)
            better[batch] = solved.values
            self.observed = np.vstack([self.observed, self._ensemble.observe(fine.space, solved)])
        self._enriched = better

    def _scatter(self, own: np.ndarray, better: np.ndarray) -> Scatter:
        """Return how the change of the deviation differs between the scramblings.

        The error of a rough field's samples is large, but nearly uncorrelated with them. It then
        hardly changes their deviation, yet seems to do so in a few.
        """
        quadrature = self.moments.quadrature
        changes = np.array(
            [quadrature.squares(better[g]) - quadrature.squares(own[g]) for g in BY_SCRAMBLING]
        )
        larger = self.moments.variance + np.abs(self.moments.spatial.variance)
        return Scatter.of(per_deviation(SCRAMBLINGS * changes, larger), quadrature.gram)

    def _tail(self, field: KarhunenLoeve, draws: Draws, u: np.ndarray, weights: np.ndarray) -> Tail:
        """Measure the response to the last octave of terms, and extrapolate it by the trace.

        The part that is odd in those terms adds variance, and the even part shifts the samples.
        """
        ensemble = self._ensemble
        space = ensemble.space
        weights = weights / weights.sum()
        window = Window(field, range(len(draws.values[field])))

        def with_octave(back: int, factor: float) -> Solved:
            values = draws.values[field].copy()
            values[window.octave(back)] *= factor
            changed = replace(draws, values={**draws.values, field: values})
            rtol = SAMPLING.pilot_accuracy / 10  # The even part is of second order.
            return ensemble.sampler.solve(changed, u, ensemble.accuracy(rtol))

        def response(odd: np.ndarray, back: int) -> float:
            square = total(space.mesh.comm, weights @ space.squared_norms(odd).sum(axis=1))
            return ratio(square, window.trace(list(window.octave(back))))

        flipped = with_octave(0, -1)
        without = with_octave(0, 0)
        odd = (u - flipped.values) / 2
        even = (u + flipped.values) / 2 - without.values
        early = response((u - with_octave(2, -1).values) / 2, 2)
        decay = decay_per_octave(response(odd, 0), early)
        # However fine a mode of the diffusion is, its energy does not decay.
        energy_decay = 1.0 if field in space.problem.data["diffusion"].parts else decay
        trace = window.trace(list(window.octave(0)))
        odd_weights = weights * ratio(window.tail(decay), trace)
        even_weights = weights * ratio(window.tail(energy_decay), trace)

        quadrature = self.moments.quadrature
        centred = u - np.tensordot(weights, u, 1)
        shift = quadrature.values(np.tensordot(even_weights, even, 1))
        added = quadrature.squares(odd, odd_weights)
        added += 2 * quadrature.products(centred, even, even_weights)
        energy = total(space.mesh.comm, even_weights @ self._norm.in_cells(odd).sum(axis=1))

        numbers = ensemble.observed[: len(u)]
        odd = (numbers - ensemble.observe(space, flipped)) / 2
        even = numbers - odd - ensemble.observe(space, without)
        variance = odd_weights @ odd**2 + 2 * even_weights @ ((numbers - weights @ numbers) * even)
        return Tail(Change(shift, added), energy, even_weights @ even, variance)


def pilot_size(ensemble: Ensemble, least: int, one_in: int = 32) -> int:
    """Return how many samples the pilot takes. Each costs about three, so it adds a tenth."""
    return min(max(len(ensemble.weights) // one_in, least), len(ensemble.kept))


def _as_modes(space: SpatialSystem, u: np.ndarray, weights: np.ndarray, draws: Draws) -> Modes:
    """Return the mean and the centred samples, scaled to the second moments of chaos modes."""
    (mean_values,) = dirichlet_values(space, [()])
    values = np.tile(mean_values, (draws.count, 1, 1))
    if "dirichlet" in space.problem.data and space.problem.data["dirichlet"].parts:
        for row, data in enumerate(realisations(space, draws)):
            if data:
                values[row] = data["dirichlet"]
    return Modes(space, _centred(u, weights), _centred(values, weights))


def _unmet_fluxes(sampler: Sampler, u: np.ndarray, draws: Draws) -> np.ndarray:
    """Return the flux that each sample lacks, (samples, boundary facets)."""
    space = sampler.space
    unmet_flux = UnmetFlux(space)
    starts = range(0, draws.count, sampler.batch)
    batches = (realisations(space, draws[start : start + sampler.batch]) for start in starts)
    mean = space.scheme | space.data.mean
    pairs = zip(chain.from_iterable(batches), u, strict=True)
    return np.array([unmet_flux.of(data or mean, sample) for data, sample in pairs])


def _centred(samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    mean = np.tensordot(weights, samples, 1)
    return np.concatenate([mean[None], np.einsum("s,s...->s...", weights**0.5, samples - mean)])
