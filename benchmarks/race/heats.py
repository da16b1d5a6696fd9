"""The race on each course, and its rows of the table."""

import json
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import chaospy
import dolfinx
import numpy as np

import sdg_dolfinx as sdg

from ..measure import OUTPUT, REPEATS, Row, at_least, figure, isolated
from . import careful, picture
from .course import CYLINDER_MESH, Cylinder, Moments, Plume, Square
from .reference import reference
from .runs import Run
from .tuning import Tuner

COURSES = {
    "narrow": Square(0.03, 1e-2),
    "narrow-thin": Square(0.03, 1e-4),
    "wide": Square(0.15, 1e-2),
    "wide-thin": Square(0.15, 1e-4),
    "cylinder": Cylinder(),
    "plume": Plume(),
}
LOOSE = 0.03  # This tolerance is only drawn.
USUAL = 0.01
TIGHT = 0.001  # On the first course alone.
TARGETS = {("script", USUAL): 0.5, ("script", TIGHT): 3}  # Of our speed, on the square.
TARGETS |= {("careful", USUAL): 5, ("careful", TIGHT): 5}
LIMIT = 20  # A rival is given so many times our seconds.
SHORT = 2.0  # Seconds. A shorter run is repeated.


class Finish(NamedTuple):
    """The processor time of a run, its true error, its work, and whether it reached its goal."""

    seconds: float
    error: float
    work: str
    finished: bool = True


def rows(name):
    """Race on one course, and draw the last results of all."""
    result = isolated(race, name)
    _file_of(name).write_text(json.dumps(result, indent=1))
    files = filter(lambda file: file.exists(), map(_file_of, COURSES))
    picture.draw([json.loads(file.read_text()) for file in files], OUTPUT / "race.png")
    for heat in result["heats"]:
        if heat["rtol"] != LOOSE:
            yield from _rows(COURSES[name], heat, result["doubt"])


def race(name):
    """Return how `solve` and each rival finish, at each tolerance."""
    course = COURSES[name]
    true, doubt = reference(course)
    tuner = Tuner(course, true)
    heats = []
    for rtol in (LOOSE, USUAL, TIGHT) if name == "narrow" else (LOOSE, USUAL):
        sdg.solve(problem(course), rtol=rtol)  # Compiles.
        ours = _typical(partial(_ours, course, true, rtol))
        limit = LIMIT * ours.seconds
        finishes = {"solve": ours}
        for rival, (setting, seed) in tuner.tuned(ours.error, limit).items():
            finish = _typical(partial(_tuned, course, true, setting, seed))
            finishes[rival] = finish._replace(finished=finish.error <= ours.error)
        if rtol != LOOSE:
            finishes["careful"] = _typical(partial(_careful, course, true, rtol, limit))
        finishes = {who: finish._asdict() for who, finish in finishes.items()}
        heats.append({"rtol": rtol, "limit": limit, "finishes": finishes})
    return {"title": course.title, "doubt": doubt, "heats": heats}


def problem(course):
    """Return a course as a user of the package states it."""
    match course:
        case Square(deviation, viscosity):
            return sdg.examples.convectivity(kappa=3**0.5 * deviation, viscosity=viscosity)
        case Cylinder():
            mesh, _, _ = sdg.read_mesh(CYLINDER_MESH)
            along, across = _parameters(course.SPREAD)
            data = {"velocity": (1 + along, across)}
        case Plume():
            mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
            s, d1, d2 = _parameters(course.SPREAD)
            velocity = (1 + s) * (lambda x: -x[1]) + d1, (1 + s) * (lambda x: x[0]) + d2
            data = {"velocity": velocity, "source": lambda x: course.source(x, np.exp)}
    bcs = [sdg.Dirichlet(value, where) for value, where in course.walls]
    return sdg.ConvectionDiffusion(mesh, diffusion=course.viscosity, bcs=bcs, **data)


def _parameters(spreads):
    return [sdg.parameter(chaospy.Uniform(-spread, spread)) for spread in spreads]


def _ours(course, true, rtol):
    start = time.process_time()
    solution = sdg.solve(problem(course), rtol=rtol)
    seconds = time.process_time() - start
    assert solution.converged
    probes, _ = course.quadrature
    values = solution.at(probes)
    error = course.error(Moments(values.mean, values.variance), true)
    return Finish(seconds, error, f"{solution.num_dofs:,} unknowns")


def _tuned(course, true, setting, seed):
    run = Run(course)
    error = course.error(setting.moments(run, seed), true)
    work = ", ".join(f"{count:,} on {course.words(grid)}" for grid, count in setting.solves.items())
    return Finish(run.seconds, error, f"{type(setting).__name__}: {work}")


def _careful(course, true, rtol, limit):
    run = Run(course)
    finish = Finish(limit, 1.0, "no result")
    try:
        for grid, count, moments in careful.results(run, rtol, limit):
            work = f"up to {careful.SCRAMBLINGS} × {count:,} on {course.words(grid)}"
            finish = Finish(run.seconds, course.error(moments, true), work)
    except careful.OutOfTimeError:
        return finish._replace(seconds=limit, finished=False)
    return finish._replace(seconds=run.seconds)


def _typical(contest):
    """Return the median of several finishes, unless the first is long."""
    finishes = [contest()]
    while len(finishes) < REPEATS and finishes[0].seconds < SHORT:
        finishes.append(contest())
    return sorted(finishes)[len(finishes) // 2]


def _file_of(name):
    return OUTPUT / f"finishes-{name}.json"


def _rows(course, heat, doubt):
    finishes = {who: Finish(**finish) for who, finish in heat["finishes"].items()}
    ours = finishes.pop("solve")
    title = f"{course.title}, rtol {heat['rtol']:g}"
    details = f"error {ours.error:.1e} ± {doubt:.0e}; {ours.work}"
    yield Row(f"{title}: `solve`", f"{figure(ours.seconds)} s", details)
    for rival, theirs in finishes.items():
        what = f"{title}: speed over {picture.RIVALS[rival]}"
        speed = theirs.seconds / ours.seconds if theirs.finished else LIMIT
        took = f"{figure(theirs.seconds)} s" if theirs.finished else "stopped"
        details = f"{took}, error {theirs.error:.1e}; {theirs.work}"
        row = Row(what, f"{figure(speed)}×", details)
        if isinstance(course, Square) and (target := TARGETS.get((rival, heat["rtol"]))):
            row = at_least(what, speed, target, details)
        yield row if theirs.finished else replace(row, measured=f"over {LIMIT}×")
