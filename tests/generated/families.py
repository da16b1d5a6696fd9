"""Which problem a seed stands for."""

import numpy as np

from .cases import Case
from .in_time import IN_TIME
from .nonaffine import exponential, formulas, through_a_wall
from .problems import rod, strips, waves
from .wells import WELLS

TOLERANCES = (0.1, 0.03, 0.01, 0.003)
FAMILIES = {
    "affine": (rod, rod, strips, waves),
    "nonaffine": (formulas, formulas, exponential, through_a_wall),
}
CASES = {"time": IN_TIME, "wells": WELLS}


def generated(seed, kind="affine"):
    """Return the problem of a seed, and the tolerance to solve it to."""
    rng = np.random.default_rng(seed)
    families = FAMILIES[kind]
    family = families[rng.integers(len(families))]
    rtol = TOLERANCES[rng.integers(len(TOLERANCES))]
    return family(rng), rtol


def case_of(seed, kind):
    """Return the problem of a seed with its target and method, and the tolerance to solve it to."""
    rng = np.random.default_rng([seed, 3])
    families = CASES[kind]
    while True:
        case, rtol = Case.of(rng, families[rng.integers(len(families))](rng))
        if case.is_well_posed:
            return case, rtol
