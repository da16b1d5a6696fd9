"""ESTIMATE, by the estimator's name."""

from .. import checks
from ..galerkin.approximation import Approximation
from ..galerkin.solver import one_thread
from .estimate import Estimate, Estimator, Target, check_approximation
from .hierarchical.estimator import hierarchical
from .residual.printed import printed
from .residual.weighted import residual

# Each estimator, and whether it knows the errors of the moments.
ESTIMATORS: dict[str, tuple[Estimator, bool]] = {
    "hierarchical": (hierarchical, True),
    "residual": (residual, False),
    "printed": (printed, False),
}


def choose(name: str, target: Target) -> tuple[Estimator, Target]:
    """Return an estimator, and the target as far as it can serve it."""
    estimator, knows_moments = ESTIMATORS[checks.choice("estimator", name, ESTIMATORS)]
    served = target if knows_moments else Target("energy", target.rtol, target.atol)
    return one_thread(estimator), served


def estimate(
    u: Approximation, *, estimator: str = "hierarchical", target: str = "moments"
) -> Estimate:
    """Estimate the error of a Galerkin solution, by cell and by index (collective).

    Args:
        u: What `solve_galerkin` returned.
        estimator: As for `solve`.
        target: The errors that the indicators are to show: "moments" or "energy".
    """
    check_approximation(u)
    function, goal = choose(estimator, Target(target))
    return function(u, goal)
