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


def design_points(guessed: Excess, solved: Excess, dim: int) -> np.ndarray:
    """Return those that matter, (points, dim), the most likely first.

    The polynomials give the directions. Solves give the distances, as polynomials fail in a tail.
    """
    rays, radii = _steepest_rays(guessed, dim)
    radii = _bisected(solved, rays, radii)
    kept = _distinct(rays, radii, apart=1 / radii.min())
    kept = kept[ndtr(-radii[kept]) > 1e-3 * ndtr(-radii.min())]
    return radii[kept, None] * rays[kept]


def _steepest_rays(
    excess: Excess, dim: int, starts: int = 64, turns: int = 6, axes: int = 16
) -> tuple[np.ndarray, np.ndarray]:
    """Return unit vectors, and where they enter the event, which is at ∞ if they do not.

    A ray leaves along each axis in both senses. The `starts` that do best are turned towards the
    gradient at the point where they enter the event, or come nearest to it. The best `axes` are
    also kept as they are, since the polynomials may underrate a variable's tail.
    """
    rays = np.vstack([np.eye(dim), -np.eye(dim)])
    radii, heights = _entries(excess, rays)
    best = np.lexsort((radii, -heights))[:starts]
    unturned = rays[best[:axes]]
    rays, radii = rays[best], radii[best]
    for _ in range(turns):
        rays = _unit(rays + _unit(_gradients(excess, radii[:, None] * rays)))
        radii, _ = _entries(excess, rays)
    rays = np.vstack([rays, unturned])
    radii, heights = _entries(excess, rays)
    radii[heights < 0] = np.inf
    kept = _distinct(rays, radii, apart=1 / REACH)
    return rays[kept], radii[kept]


def _distinct(rays: np.ndarray, radii: np.ndarray, apart: float) -> np.ndarray:
    """Return the positions of rays that differ by some angle, preferring a small radius."""
    kept: list[int] = []
    for k in np.argsort(radii, kind="stable"):
        if (np.linalg.norm(rays[kept] - rays[k], axis=1) >= apart).all():
            kept.append(k)
    return np.array(kept)


def _bisected(excess: Excess, rays: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """Return where rays enter the event; the guess for those that are not seen to."""
    low = np.zeros(len(rays))
    high = np.full(len(rays), REACH)
    while (high - low).max() > RADII[0]:
        middle = (low + high) / 2
        is_inside = excess(middle[:, None] * rays) > 0
        low, high = np.where(is_inside, [low, middle], [middle, high])
    return np.where(high < REACH, high, guesses)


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
