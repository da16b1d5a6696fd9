"""How well the mean preconditions a Galerkin system, and so how far to iterate."""

from collections.abc import Sequence

import numpy as np

from ..chaos.indices import Index
from ..chaos.wide_laws import WideLaw
from ..fields.variables import Variables

CALM_DEGREE = 2
WORST_CONDITIONING = 1e6  # Round-off would not let a solve make up for more.


def conditioning(variables: Variables, indices: Sequence[Index]) -> float:
    """Return how far a residual that the mean preconditions may understate an error, roughly.

    High degrees reach far into the tails, where the data may be much smaller than their mean. They
    are also a sign of that, as they are only taken when the solution varies much.
    """
    powers = [index for index in indices if index and index[0] == index[-1]]
    degrees = {index[0]: len(index) for index in sorted(powers, key=len)}
    factors = [float(max(len(index) - CALM_DEGREE, 0) + 1) ** 2 for index in powers]
    for variable, degree in degrees.items():
        law = variables.law(variable)
        if isinstance(law, WideLaw):
            least = law.mean + law.std * np.linalg.eigvalsh(law.products(degree))[0]
            factors.append((law.mean - law.origin) / (least - law.origin))
    return min(max(factors, default=1.0), WORST_CONDITIONING)
