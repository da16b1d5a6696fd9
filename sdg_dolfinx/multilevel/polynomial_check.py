"""A Galerkin solution as a level of sampling, so that a tier compares it with solves at given ξ."""

from collections.abc import Callable

import numpy as np

from ..chaos.polynomials import Chaos
from ..estimators.sampled.check import RIGOURS
from ..galerkin.system import SpatialSystem
from ..sampling.ensemble import PILOT_SAMPLES
from ..sampling.sequence import polynomials_at
from .samples.batches import Batch
from .samples.discontinuous import Discontinuous
from .samples.level import Job, Level, Outputs
from .statistics.telescope import Telescope
from .statistics.tier import Tier


class Surrogate:
    """The polynomials, and the scheme on their mesh. Making one and its methods are collective.

    Args:
        job: What the solves solve. The polynomials are in its variables.
        space: That of the Galerkin solution.
        chaos: Its polynomials.
        fields: Its modes, (times, indices, owned cells, size); no times if the job has goals.
        numbers: Those of the goals, (indices, watched times, goals).
        seed: The user's.
        extra_degree: Of the solves.

    Attributes:
        level: The solves.
        tier: Samples of the polynomials.
    """

    def __init__(
        self,
        job: Job,
        space: SpatialSystem,
        chaos: Chaos,
        fields: np.ndarray,
        numbers: np.ndarray,
        seed: int,
        extra_degree: int = 0,
    ) -> None:
        comm = space.mesh.comm
        mesh = space.mesh.replica()
        self.level = Level(job, mesh, space.degree + extra_degree, Discontinuous)
        whole = mesh.distribute(np.concatenate(comm.allgather(fields), axis=2), axis=2)
        whole = np.pad(whole, [(0, 0)] * 3 + [(0, self.level.space.shape[1] - space.shape[1])])
        self._polynomials = _Polynomials(self.level, chaos, whole, numbers)
        self._seed = seed
        self.tier = Tier(comm, self._polynomials, None, job.randomness.stream(seed, 0))
        self.tier.grow(PILOT_SAMPLES * (32 if job.goals else 2))

    def errors(self, excess: Callable[[np.ndarray], float]) -> tuple[np.ndarray, int]:
        """Return the errors that the solves show, and their number.

        They double until they refute the target or confirm it, by the `excess` over the tolerance
        that some errors would lead to. What the last of them cannot rule out counts as error.
        """
        job = self.level.job
        stream = job.randomness.stream(self._seed, 2)
        tier = Tier(self.tier.comm, self.level, self._polynomials, stream)
        telescope = Telescope([self.tier], None if job.goals else self.level.mesh)
        count = PILOT_SAMPLES
        most, slack = RIGOURS[-1]
        while True:
            tier.grow(count)
            term = telescope.term(tier)
            change, noise = telescope.change(term), telescope.noise(term, count)
            low, high = (change - noise / 2).clip(0), change + noise
            if excess(low) > 1 or excess(high) <= slack:
                return low, count
            if count >= 2 * most:
                return high / slack, count
            count *= 2


class _Polynomials(Level):
    """Takes the mesh and the goals of a level, and gives the values of polynomials."""

    def __init__(self, like: Level, chaos: Chaos, fields: np.ndarray, numbers: np.ndarray) -> None:
        vars(self).update(vars(like))
        self._chaos = chaos
        self._fields = fields
        self._numbers = numbers

    def solve(self, batch: Batch, *, marks: int = 0) -> Outputs:
        """Return the fields of the last stage alone, or the goals."""
        count = batch.draws.count
        psi = polynomials_at(self._chaos, self.job.model.variables, batch.draws).T
        numbers = np.empty((count, 0, self.job.model.num_times))
        if self.job.goals:
            numbers = self._watch.answers(np.tensordot(psi, self._numbers, 1))
        values = np.tensordot(psi, self._fields, (1, 1))
        nothing = np.zeros((count, 0, 0))
        return Outputs([values], [nothing], numbers, np.ones(count, dtype=bool), *[nothing] * 3)
