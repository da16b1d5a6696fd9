"""The races on example 2, and their rows of the table."""

import sys
from dataclasses import asdict, replace
from math import inf

import numpy as np

import sdg_dolfinx as sdg

from ..measure import OUTPUT, at_least, figure, isolated, typical
from .course import Course, Moments
from .levels import SLOWEST
from .reference import Effort, reference
from .rivals import Rivals

# The reference of each course. Those of the wide ones are not good enough for rtol = 1e-3.
EFFORTS = {
    Course(0.03, 1e-2): Effort(1 / 14, 4, 56, 256),
    Course(0.03, 1e-4): Effort(1 / 28, 3, 56, 256),
    Course(0.15, 1e-2): Effort(1 / 8, 3, 28, 2048),
    Course(0.15, 1e-4): Effort(1 / 14, 3, 28, 2048),
    Course(0.29, 1e-2): Effort(1 / 8, 3, 28, 8192),
}
NARROW = 0.03
TIGHT = 1e-3
LIMIT = 40.0  # Seconds: a rival that needs more is stopped.
OWN_MESHES = ("multilevel", "sparse_grid", "perturbation")


def rows():
    heats = [(course, 1e-2) for course in EFFORTS]
    heats += [(course, TIGHT) for course in EFFORTS if course.deviation == NARROW]
    found = []
    for course, rtol in heats:
        result = isolated(race, asdict(course), rtol)
        print(course, rtol, result, file=sys.stderr)
        found += _rows(course, rtol, result)
    return found


def race(settings, rtol):
    """Return the seconds and the true error of `solve`, and how each rival finishes."""
    course = Course(**settings)
    true, doubt = _true_moments(course)
    sdg.solve(course.example(), rtol=0.1)  # Compiles.
    seconds, solution = typical(lambda: sdg.solve(course.example(), rtol=rtol))
    assert solution.converged
    values = solution.at(course.probes)
    error = course.error(Moments(values.mean, values.variance), true)
    rivals = Rivals(course, true, doubt, error, solution.mesh, LIMIT)
    finishes = {name: asdict(getattr(rivals, name)()) for name in ("sobol", *OWN_MESHES)}
    return {"seconds": seconds, "error": error, "doubt": doubt, "rivals": finishes}


def _true_moments(course):
    """Return the reference and its error. It is kept, as it does not depend on the package."""
    path = OUTPUT / f"reference-{course.deviation}-{course.viscosity}.npz"
    if not path.exists():
        moments, doubt = reference(course, EFFORTS[course])
        np.savez(path, moments=moments, doubt=doubt)
    with np.load(path) as kept:
        return Moments(*kept["moments"]), float(kept["doubt"])


def _rows(course, rtol, result):
    ours = result["seconds"]
    times = {name: finish["seconds"] for name, finish in result["rivals"].items()}
    listed = ", ".join(f"{figure(t)} s" if t < inf else "–" for t in times.values())
    details = (
        f"{figure(ours)} s against {listed}; error {result['error']:.1e} ± {result['doubt']:.0e}"
    )
    target = 3 if course.deviation == NARROW and rtol == TIGHT else SLOWEST
    what = f"Race at {course}, rtol {rtol:g}: speed over Sobol"
    yield _speed(what, times["sobol"], result, target, details)


def _speed(what, theirs, result, target, details):
    """Return a row, which is only a bound if the rival was stopped."""
    if theirs < inf:
        return at_least(what, theirs / result["seconds"], target, details)
    row = at_least(what, LIMIT / result["seconds"], target, details)
    return replace(row, measured=f"over {row.measured}", met=row.met or None)
