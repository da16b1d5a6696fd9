"""Solves generated problems as a user would, and measures the true errors."""

import signal
import time
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

import sdg_dolfinx as sdg

from .families import CASES, case_of, generated
from .goals import goal_errors, goal_of
from .site_trials import SiteCase

USUAL, WORST = 1.25, 2.0  # True error over rtol: seldom more than the first, never the second.


@dataclass(frozen=True)
class Trial:
    seed: int
    description: str
    rtol: float
    method: str
    converged: bool
    reason: str
    estimated: float = np.nan  # Over rtol, as is the true error.
    true: float = np.nan
    steps: int = 0
    size: int = 0
    seconds: float = 0.0

    def __str__(self):
        outcome = "" if self.converged else f"  NOT CONVERGED: {self.reason}"
        return (
            f"{self.seed:>5} {self.rtol:<5} {self.method:<8} est {self.estimated:4.2f} "
            f"true {self.true:4.2f} {self.steps:>2} steps {self.size:>5} {self.seconds:5.1f} s  "
            f"{self.description}{outcome}"
        )


def quadrature():
    """Return points (n, 2) and weights on the unit square, graded towards both ends in x."""
    near = 0.02 * 2.0 ** -np.arange(18)
    edges = np.unique(np.r_[near, np.linspace(0, 1, 101), 1 - near])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    x = (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
    dx = np.outer(np.diff(edges), weights / 2).ravel()
    across = 8
    y = (np.arange(across) + np.random.default_rng(0).random((len(x), across))) / across
    return x, np.stack(np.broadcast_arrays(x[:, None], y), axis=-1), dx[:, None] / across


def true_error(solution, moments):
    """Return the larger of the relative errors of mean and standard deviation."""
    x, points, weights = quadrature()
    mean, variance = (field[:, None] + 0 * points[..., 0] for field in moments(x))
    found = solution.at(points)
    of_mean = np.sum(weights * (found.mean - mean) ** 2) / np.sum(weights * (mean**2 + variance))
    of_std = np.sum(weights * (found.std - np.sqrt(variance.clip(0))) ** 2) / np.sum(
        weights * variance
    )
    return float(np.sqrt(max(of_mean, of_std)))


@contextmanager
def at_most(seconds):
    """Raise a TimeoutError in the block after some processor time, if that is not None."""

    def expire(*_):
        raise TimeoutError("a step took too long")

    signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, seconds or 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def trial(seed, kind="affine", goal=False, seconds=None, method=None, **options):
    if kind in CASES:
        case, rtol = case_of(seed, kind)
        case = replace(case, method=method) if method else case
        options = case.options | options
    else:
        case, rtol = SiteCase.of(seed) if kind == "sites" else generated(seed, kind)
        options["method"] = method or "auto"
    name = case.description
    if kind == "sites":
        options["target"] = case.target
    elif goal and kind not in CASES:
        x, _, dx = quadrature()
        options["target"], moments = goal_of(seed, case, (x, dx[:, 0] / dx.sum()))
        name += f"; {options['target']}"
    start = time.process_time()
    if seconds:
        options["callback"] = lambda _: time.process_time() - start > seconds
    with warnings.catch_warnings(action="ignore"):
        try:
            with at_most(seconds and 2 * seconds):
                solution = sdg.solve(case.problem, rtol=rtol, **{"progress": False} | options)
        except (sdg.LinearSolveError, TimeoutError, PETSc.Error) as error:
            return Trial(seed, name, rtol, options["method"], False, str(error))
    taken = time.process_time() - start
    if kind == "sites" or kind in CASES:
        estimated, true = case.errors(solution)
    else:
        found = solution.goals[0] if goal else solution
        estimated = max(found.error.mean, found.error.std)
        true = max(goal_errors(found, moments)) if goal else true_error(solution, case.moments)
    last = solution.history[-1]
    return Trial(
        seed,
        name,
        rtol,
        solution.method,
        solution.converged,
        solution.reason,
        estimated / rtol,
        true / rtol,
        len(solution.history),
        last.samples or last.num_indices,
        taken,
    )


def summary(trials):
    """Return the cells of a row of the manual's table."""
    errors = np.array([t.true for t in trials if t.converged])
    sampled = sum(t.converged and t.method == "sampling" for t in trials)
    return {
        "problems": len(trials),
        "converged": len(errors),
        "by sampling": sampled,
        f"above {USUAL}": int((errors > USUAL).sum()),
        f"above {WORST}": int((errors > WORST).sum()),
        "worst": round(float(errors.max(initial=0)), 2),
    }
