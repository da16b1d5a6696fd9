"""Statistics of weighted samples."""

import warnings
from collections.abc import Callable, Iterable

import numpy as np
from scipy.sparse import csr_array

from ..adapt.step import ConvergenceWarning
from ..chaos.polynomials import Chaos
from ..chaos.regression import FERTILE
from ..policy.machine import RESOLVED
from ..ratios import ratios
from .basis import Weighted


def joined(batches: Iterable[Weighted], axis: int = 0) -> Weighted:
    """Return some batches of samples as one."""
    values, weights = zip(*batches, strict=True)
    return np.concatenate(values, axis), None if weights[0] is None else np.concatenate(weights)


def quantiles_of(values: np.ndarray, weights: np.ndarray | None, p: np.ndarray) -> np.ndarray:
    """Return the quantiles (*p.shape, numbers) of values (samples, numbers), which it reorders."""
    if weights is None:
        return np.quantile(values, p, axis=0, overwrite_input=True)
    return np.quantile(values, p, axis=0, weights=weights, method="inverted_cdf")


def moments_of(batches: Iterable[Weighted]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of each number, with a warning if they do not settle."""
    whole = 0.0
    centre = first = second = largest = np.zeros(())
    for values, weights in batches:
        weights = np.ones(len(values)) if weights is None else weights
        if not whole:  # Sums about it lose no digits to a large mean.
            centre = np.median(values, axis=0)
        squares = weights[:, None] * (values - centre) ** 2
        whole += weights.sum()
        first = first + weights @ (values - centre)
        second = second + squares.sum(axis=0)
        largest = np.maximum(largest, squares.max(axis=0))
    mean = centre + first / whole
    variance = np.maximum(second / whole - (first / whole) ** 2, 0)
    dominant = 0.25  # Of the variance. Where there is none, the largest sample keeps about a half.
    if ((largest > dominant * second) & (variance > (RESOLVED * mean) ** 2)).any():
        warnings.warn(
            "the moments of this quantity rest on a single sample, as those of a ratio do whose "
            "divisor can vanish; its quantiles and probabilities are not affected",
            ConvergenceWarning,
            stacklevel=5,
        )
    return mean, variance


def sobol_indices(
    chaos: Chaos,
    counted: csr_array,
    summed: Callable[[csr_array], np.ndarray],
    variance: np.ndarray,
    by: str,
) -> np.ndarray:
    """Return the shares of some sets of indices in a variance, (sets, ...).

    A fit to samples misses much of what a field of many terms causes. That variance is shared
    among the indices that hold such a field, in proportion; no single variable is credited with it.

    Args:
        chaos: The polynomials.
        counted: Marks the indices of each set, (sets, indices).
        summed: Returns the sums of the squared coefficients over such sets.
        variance: The whole, which the polynomials may fall short of.
        by: "variable" or "input".
    """
    many = {
        v for source in chaos.inputs if len(source.variables) > FERTILE for v in source.variables
    }
    is_rough = np.array([not many.isdisjoint(index) for index in chaos.indices.sparse])
    is_random = np.arange(len(is_rough)) > 0
    fitted, of_rough = summed(csr_array(np.array([is_random, is_rough], dtype=float)))
    missed = (variance - fitted).clip(0) * (of_rough > RESOLVED * fitted)
    parts = summed(counted)
    if by == "input" and missed.any():
        parts += ratios(missed, of_rough) * summed(csr_array(counted * is_rough))
    return ratios(parts, fitted + missed).clip(max=1)
