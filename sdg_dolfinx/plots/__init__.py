"""Pictures of a solution and its quantities, with matplotlib.

Each function draws into `ax`, or into a new figure, and returns the axes. Every rank gets the
whole picture, so save it on one.
"""

from .charts import convergence, density, indices, line, sobol
from .curves import curve, curves
from .pictures import field, mean, mesh, overview, probability_above, quantile, std
from .profiles import layer

__all__ = [
    "convergence",
    "curve",
    "curves",
    "density",
    "field",
    "indices",
    "layer",
    "line",
    "mean",
    "mesh",
    "overview",
    "probability_above",
    "quantile",
    "sobol",
    "std",
]
