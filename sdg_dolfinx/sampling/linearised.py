"""The solution to first order in the variables, as a control variate for samples that are near it.

Its mean and its covariance are sums over the terms, which need no sampling. What is left to chance
is only how the samples differ from it. That serves a solution that feels thousands of KL terms:
too many for an index set, and for Sobol' points to be better than random ones.

Only the *head* of a field's terms is summed one by one. With the response h of a sample to its head
and t to its other terms, u² - (u₀ + h + t)² + (u₀ + t)² + E[h²] has the mean of u².
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..chaos.indices import first_order
from ..fields.inputs import Input, KarhunenLoeve
from ..galerkin import forms
from ..galerkin.balance.ledger import Ledger
from ..galerkin.loads import LOAD_DATA, without_loads
from ..galerkin.realisations import Draws, fluctuations
from ..galerkin.symbols import FormData
from ..linalg.unassembled import Bundle
from ..parallel import total
from ..problem.roles import OPERATOR_DATA
from .cell_quadrature import CellQuadrature
from .design import FIRST_TERMS
from .pod.snapshots import Outcomes
from .sampler import Sampler


class Linearised:
    """The responses of a problem with affine data. Making one and its methods are collective.

    Attributes:
        at_mean: The solution for the mean data, as one row.
        head: How many terms of each input `head_modes` has yielded.
        variance: That of the response to those terms, (owned cells, points).
    """

    def __init__(self, sampler: Sampler, quadrature: CellQuadrature) -> None:
        space = sampler.space
        self._space = space
        self._batch = 2 * sampler.batch  # A response takes half the memory of a solve.
        self._quadrature = quadrature
        self._ledger = Ledger(space)
        self._mean = space.scheme | space.data.mean
        self._u = sampler.mean_solution
        self.at_mean = self._outcomes(self._u[None], [self._ledger.of(self._mean, self._u)])
        self.head: dict[Input, int] = {}
        self.variance = quadrature.values(np.zeros(space.shape))

    def head_modes(self, terms: Mapping[Input, int], negligible: float) -> Iterator[Outcomes]:
        """Yield the responses to single terms, up to an octave of a `negligible` L² variance."""
        for source, count in terms.items():
            variables = self._space.problem.variables.of(source)[:count]
            self.head[source] = 0
            for octave in _octaves(source, variables):
                before = self._quadrature.integral(self.variance)
                for start in range(0, len(octave), self._batch):
                    indices = first_order(octave[start : start + self._batch])
                    modes = self._to(list(self._space.data.modes(indices).values()))
                    self.variance += self._quadrature.squares(modes.values)
                    yield modes
                self.head[source] += len(octave)
                if self._quadrature.integral(self.variance) - before <= negligible:
                    break

    def responses(self, draws: Draws) -> tuple[Outcomes, Outcomes]:
        """Return those of some points to the terms of the head, and to the others."""
        head = {z: values[: self.head[z]] for z, values in draws.values.items()}
        tail = {
            z: values.copy() for z, values in draws.values.items() if len(values) > self.head[z]
        }
        for source, values in tail.items():
            values[: self.head[source]] = 0
        return (
            self._to(fluctuations(self._space, Draws(draws.count, head))),
            self._to(fluctuations(self._space, Draws(draws.count, tail))),
        )

    def _to(self, changes: Sequence[FormData]) -> Outcomes:
        """Return the responses to changes of the data.

        The load and the outflow are linear in the operator's data, and in the rest with u. So each
        changes by two parts: with the one changed and the other at its mean.
        """
        space = self._space
        u = space.mesh.with_ghosts(self._u)
        parts = [(self._of_operator(change), self._of_load(change)) for change in changes]
        responses = np.empty((len(changes), *space.shape))
        for right, (of_operator, of_load) in zip(responses, parts, strict=True):
            right[:] = space.assembler(forms.load, boundary_only=True).vector(of_operator)
            if of_load.keys() & LOAD_DATA:
                load = space.assembler(forms.load, boundary_only="source" not in of_load)
                right += load.vector(of_load)
        if any(OPERATOR_DATA & change.keys() for change in changes):
            bundle = Bundle(changes, np.arange(len(changes)), -np.ones(len(changes)))
            space.products().add_each(responses, bundle, u)
        space.mean_solver.solve(responses, responses, np.arange(len(responses)))
        # In two passes, as the ledger keeps what it has made of the last velocity.
        outflow = [self._ledger.of(of_operator, self._u) for of_operator, _ in parts]
        for row, v, (_, of_load) in zip(outflow, responses, parts, strict=True):
            row += self._ledger.of(of_load, v, flows=False)
        return self._outcomes(responses, outflow)

    def _of_operator(self, change: FormData) -> FormData:
        """Return the change of the operator's data, with the mean Dirichlet value."""
        value = {name: array for name, array in self._mean.items() if name == "dirichlet"}
        return self._space.scheme | without_loads(change) | value

    def _of_load(self, change: FormData) -> FormData:
        """Return the change of the load's data, with the mean operator."""
        return change | without_loads(self._mean)

    def _outcomes(self, values: np.ndarray, outflow: list[np.ndarray]) -> Outcomes:
        on_first_mesh = total(self._space.mesh.comm, outflow)
        return Outcomes(values, on_first_mesh, np.empty((len(values), 0)))


def _octaves(source: Input, variables: range) -> Iterator[range]:
    """Yield the first terms of a KL field, and then as many again each time; of others, all."""
    start = 0
    stop = FIRST_TERMS if isinstance(source, KarhunenLoeve) else len(variables)
    while start < len(variables):
        yield variables[start:stop]
        start, stop = stop, 2 * stop
