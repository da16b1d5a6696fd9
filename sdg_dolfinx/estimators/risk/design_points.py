"""The causes of a rare event: its most likely points in the space of normal scores.

They are the design points of reliability analysis (Hasofer and Lind, 1974), at which the gradient
points away from the origin. An event may have several (Der Kiureghian and Dakessian, 1998).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from ...sampling.proposals import REACH

Excess = Callable[[np.ndarray], np.ndarray]  # Positive in the event; of scores (points, variables).

RADII = np.linspace(0, REACH, 31)[1:]


def design_points(excess: Excess, dim: int, *, starts: int = 64, turns: int = 6) -> np.ndarray:
    """Return those that matter, (points, dim), the most likely first.

    A ray leaves along each axis in both senses. The `starts` that do best are turned towards the
    gradient at the point where they enter the event, or come nearest to it.
    """
    rays = np.vstack([np.eye(dim), -np.eye(dim)])
    radii, heights = _entries(excess, rays)
    best = np.lexsort((radii, -heights))[:starts]
    rays, radii, heights = rays[best], radii[best], heights[best]
    for _ in range(turns):
        rays = _unit(rays + _unit(_gradients(excess, radii[:, None] * rays)))
        radii, heights = _entries(excess, rays)

    points: list[np.ndarray] = []
    entered = np.flatnonzero(heights == 0)
    for k in entered[np.argsort(radii[entered], kind="stable")]:
        point = radii[k] * rays[k]
        is_new = all(np.linalg.norm(point - other) > 1 for other in points)
        if is_new and ndtr(-radii[k]) > 1e-3 * ndtr(-radii[entered].min()):
            points.append(point)
    return np.reshape(points, (-1, dim))


def _entries(excess: Excess, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each ray first has its greatest min(excess, 0), and that value."""
    points = (rays[:, None] * RADII[:, None]).reshape(-1, rays.shape[1])
    heights = np.minimum(excess(points), 0).reshape(len(rays), -1)
    return RADII[heights.argmax(axis=1)], heights.max(axis=1)


def _gradients(excess: Excess, points: np.ndarray) -> np.ndarray:
    """Return a multiple of them, by differences that are wide enough for a discrete law."""
    dim = points.shape[1]
    ahead, behind = (
        excess((points[:, None] + step * np.eye(dim)).reshape(-1, dim)) for step in (0.5, -0.5)
    )
    return (ahead - behind).reshape(points.shape)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(np.finfo(float).tiny)
