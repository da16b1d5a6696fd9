"""The best polynomial chaos that some samples support, by greedy weighted least squares."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..policy.machine import ROUND_OFF
from .indices import Index, IndexSet, first_order, parents, raised
from .polynomials import Chaos
from .random_input import RandomInput

MOST_FITTED = 8192  # Samples; more would not change the fit.
GROWTH = 0.4  # Of the index set in a round.
FERTILE = 24  # Variables that any index is raised in: those that explain the most.


@dataclass(frozen=True, eq=False)
class Fit:
    """Polynomials fitted to the columns of a table.

    Attributes:
        chaos: The polynomials.
        coefficients: (indices, columns).
        misfits: The leave-one-out residuals, times the roots of the weights, (samples, columns).
        inflation: The squared error under the law over that at the samples, which is large where
            they do not reach the tails of the polynomials (Chapelle, Vapnik and Bengio, 2002).
    """

    chaos: Chaos
    coefficients: np.ndarray
    misfits: np.ndarray
    inflation: float


def fit(
    inputs: tuple[RandomInput, ...],
    xi: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
    sizes: np.ndarray,
) -> Fit:
    """Return the fit with the least cross-validated error.

    Args:
        inputs: The inputs.
        xi: Their variables, (variables, samples).
        weights: Of the samples.
        table: The functions to fit, (samples, columns).
        sizes: How much each column counts.
    """
    used = slice(MOST_FITTED)
    samples = _Samples(inputs, xi[:, used], np.sqrt(weights[used] / weights[used].sum()))
    leading_columns = 32  # The largest ones, which choose the indices.
    leading = np.argsort(-sizes, kind="stable")[:leading_columns]
    targets = table[used][:, leading] * sizes[leading]
    samples_per_index = 4  # With fewer, least squares is unstable.
    most_indices = 1024
    limit = min(len(targets) // samples_per_index, most_indices)

    indices = best = IndexSet.from_sparse([], len(xi))
    errors: list[float] = []
    patience = 3  # Rounds without a better fit: an odd function gains nothing from even degrees.
    while len(indices) <= limit and len(errors) - np.argmin([*errors, np.inf]) <= patience:
        found = samples.fitted(indices, targets)
        errors.append(found.inflation * np.sum(found.misfits**2))
        if errors[-1] == min(errors):
            best = indices
        chosen = samples.most_promising(found)
        if not chosen or errors[-1] <= ROUND_OFF * errors[0]:
            break
        indices = IndexSet.from_sparse([*indices.sparse, *chosen], len(xi))
    return samples.fitted(best, table[used])


@dataclass(frozen=True, eq=False)
class _Samples:
    inputs: tuple[RandomInput, ...]
    xi: np.ndarray
    roots: np.ndarray  # Of the weights.

    def fitted(self, indices: IndexSet, table: np.ndarray) -> Fit:
        q, r = linalg.qr(self._design_matrix(indices), mode="economic")
        weighted = table * self.roots[:, None]
        projected = q.T @ weighted
        leverage = np.einsum("sk,sk->s", q, q)
        misfits = (weighted - q @ projected) / np.maximum(1 - leverage, ROUND_OFF)[:, None]
        coefficients, _, _, singular_values = linalg.lstsq(r, projected)
        inflation = 1 + np.sum(singular_values.clip(min=ROUND_OFF) ** -2) / len(table)
        return Fit(Chaos(self.inputs, indices), coefficients, misfits, inflation)

    def most_promising(self, found: Fit) -> list[Index]:
        """Return the neighbours of an index set that explain the most of what it leaves."""
        indices = found.chaos.indices
        candidates = self._neighbours(found)
        if not candidates:
            return []
        columns = self._design_matrix(indices.enriched(candidates))[:, len(indices) :]
        lengths = np.sum(columns**2, axis=0)
        gains = np.sum((columns.T @ found.misfits) ** 2, axis=1) / np.where(
            lengths > 0, lengths, np.inf
        )
        best = np.argsort(-gains, kind="stable")[: int(GROWTH * len(indices)) + 2]
        return [candidates[k] for k in best if gains[k] > 0]

    def _neighbours(self, found: Fit) -> list[Index]:
        """Return indices that keep the set downward closed, those above its largest modes first."""
        sparse = found.chaos.indices.sparse
        present = set(sparse)
        by_size = [
            sparse[k] for k in np.argsort(-np.sum(found.coefficients**2, axis=1), kind="stable")
        ]
        fertile = list(dict.fromkeys(v for index in by_size for v in index))[:FERTILE]
        above = first_order(range(len(self.xi))) + [raised(i, v) for i in by_size for v in fertile]
        admissible = [
            index
            for index in dict.fromkeys(above)
            if index not in present and all(parent in present for *_, parent in parents(index))
        ]
        most_candidates = 2048
        return admissible[: max(most_candidates, len(self.xi))]

    def _design_matrix(self, indices: IndexSet) -> np.ndarray:
        psi = Chaos(self.inputs, indices).values(self.xi[list(indices.variables)])
        return (psi * self.roots).T
