"""Quotients whose divisor may be zero, as when nothing is random or nothing is wrong."""

import numpy as np


def ratio(part: float, whole: float) -> float:
    """Return part / whole, and 0 if there is no whole."""
    return float(part / whole) if whole else 0.0


def ratios(parts: np.ndarray, wholes: np.ndarray | float) -> np.ndarray:
    """Return parts / wholes, and 0 where a whole is not positive."""
    return parts / np.where(np.greater(wholes, 0), wholes, np.inf)
