"""Checks of plain arguments, with messages that name them."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return `value` as a finite float from `low` (excluded if `strict`) to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, not {value}")
    if not low <= result <= high or (strict and result == low):
        limits = f"above {low:g}" if strict else f"at least {low:g}"
        if high < math.inf:
            limits += f" and at most {high:g}"
        raise ValueError(f"{name} must be {limits}, not {value}")
    return result


def integer(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> int:
    """Return `value` as an int from `low` to `high`; a whole float such as 1e7 will do."""
    if not number(name, value, low, high).is_integer():
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    return int(value if isinstance(value, Integral) else float(value))


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def unmasked(name: str, values: Any) -> None:
    """Refuse masked entries, whose hidden values NumPy would pass on as data."""
    if isinstance(values, tuple | list):
        for part in values:
            if not isinstance(part, Real):
                unmasked(name, part)
    elif isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them, as with `filled(value)`")


def real_array(name: str, values: Any, *, gaps: bool = False) -> np.ndarray:
    """Return an argument as an array of finite floats; with `gaps`, NaN where one is missing."""
    if not gaps:
        unmasked(name, values)
    try:
        array = np.ma.asarray(values) if gaps else np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length") from None
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {values!r}")
    floats = np.ma.filled(array.astype(float), np.nan)
    is_wrong = np.isinf(floats) if gaps else ~np.isfinite(floats)
    if is_wrong.any():
        raise ValueError(f"{name} must be finite, but holds {floats[is_wrong][0]}")
    return floats


def positive_array(name: str, value: object, expected: str) -> np.ndarray:
    """Return `value` as an array of positive, finite floats; `expected` words the TypeError."""
    unmasked(name, value)
    try:
        numbers = np.asarray(value)
    except ValueError:
        raise TypeError(f"{name} must be {expected}, got {value!r}") from None
    if numbers.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be {expected}, got {value!r}")
    if not np.all(np.isfinite(numbers) & (numbers > 0)):
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return numbers.astype(np.float64)
