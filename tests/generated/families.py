"""Which problem a seed stands for."""

import numpy as np

from .nonaffine import exponential, formulas, through_a_wall
from .problems import rod, strips, waves

TOLERANCES = (0.1, 0.03, 0.01, 0.003)
FAMILIES = {
    "affine": (rod, rod, strips, waves),
    "nonaffine": (formulas, formulas, exponential, through_a_wall),
}


def generated(seed, kind="affine"):
    """Return the problem of a seed, and the tolerance to solve it to."""
    rng = np.random.default_rng(seed)
    families = FAMILIES[kind]
    family = families[rng.integers(len(families))]
    rtol = TOLERANCES[rng.integers(len(TOLERANCES))]
    return family(rng), rtol
