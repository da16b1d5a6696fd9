"""Statistics of weighted samples."""

import warnings
from collections.abc import Iterable

import numpy as np

from ..adapt.step import ConvergenceWarning
from ..policy.machine import RESOLVED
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


def fraction(part: np.ndarray, variance: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Return the share that a part has of a variance, or 0 where nothing `varies`."""
    share = np.divide(part, variance, out=np.zeros(part.shape), where=varies & (variance > 0))
    return np.minimum(share, 1)
