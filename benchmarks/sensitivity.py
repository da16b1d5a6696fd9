"""`python -m benchmarks.sensitivity [NAME ...]`: moves each tuning value by ±30 %.

Every problem that reads the value is solved again. A line gives the largest changes of the work
and of the result. Work is counted in unknowns solved for, so it does not depend on the machine.
A move *breaks* a run if that raises, no longer converges, or moves the result by over 2 rtol.
"""

import importlib
import pkgutil
import sys
import warnings
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from math import log
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import sdg_dolfinx as sdg
from sdg_dolfinx import policy

from .tuning_problems import PROBLEMS

FACTORS = (0.7, 1.3)


class Run(NamedTuple):
    """What a run cost, and its moments at some points or its goals."""

    work: float
    results: list[np.ndarray]
    converged: bool


def policies():
    """Return the instances of all the policy dataclasses, by name."""
    found = {}
    for module in pkgutil.iter_modules(policy.__path__):
        names = vars(importlib.import_module(f"{policy.__name__}.{module.name}"))
        found |= {name: p for name, p in names.items() if name.isupper() and is_dataclass(p)}
    return found


@contextmanager
def moved(instance, name, factor):
    value = getattr(instance, name)
    try:
        new = round(factor * value) if isinstance(value, int) else factor * value
        object.__setattr__(instance, name, new)
        yield
    finally:
        object.__setattr__(instance, name, value)


@contextmanager
def reading(instances):
    """Collect the (policy, field) that are read."""
    read = set()

    def get(self, name):
        read.add((id(self), name))
        return object.__getattribute__(self, name)

    patches = [patch.object(type(each), "__getattribute__", get) for each in instances]
    try:
        for each in patches:
            each.start()
        yield read
    finally:
        patch.stopall()


def run(name):
    problem, options = PROBLEMS[name]()
    solution = sdg.solve(problem, **options)
    history = solution.history
    solves = history.num_indices * (history.samples == 0) * (1 + history.iterations)
    work = float((solves + history.solves) @ history.spatial_dofs)
    if solution.goals:
        results = [[g.value] if hasattr(g, "value") else [g.mean, g.std] for g in solution.goals]
        results = [np.array([number]) for numbers in results for number in numbers]
    else:
        x = problem.mesh.geometry.x
        points = np.random.default_rng(0).uniform(x.min(axis=0), x.max(axis=0), (2000, 3))
        values = solution.at(points)
        results = [values.mean] if options.get("target") == "energy" else [values.mean, values.std]
    return Run(work, results, solution.converged)


def compared(name, base):
    """Return the work over the base's, and the shift of the result in tolerances; ∞ if broken."""
    try:
        found = run(name)
    except Exception as error:
        print(f"  {name}: {error!r}", file=sys.stderr)
        return 1.0, np.inf
    pairs = zip(found.results, base.results, strict=True)
    shift = max(np.linalg.norm(a - b) / (np.linalg.norm(b) or 1) for a, b in pairs)
    shift /= PROBLEMS[name]()[1]["rtol"]
    return found.work / base.work, shift if found.converged >= base.converged else np.inf


def main():
    warnings.simplefilter("ignore")
    instances = policies()
    bases = {}
    readers = {}
    for name in PROBLEMS:
        with reading(instances.values()) as readers[name]:
            bases[name] = run(name)

    print(
        "| Value | Problems | Work at −30 % | Work at +30 % | Largest shift | |\n"
        + "|---" * 6
        + "|"
    )
    for title, instance in instances.items():
        for field in fields(instance):
            label = f"{title}.{field.name}"
            if sys.argv[1:] and not any(part in label for part in sys.argv[1:]):
                continue
            names = [name for name in PROBLEMS if (id(instance), field.name) in readers[name]]
            works, shifts = [], [0.0]
            for factor in FACTORS:
                with moved(instance, field.name, factor):
                    results = [compared(name, bases[name]) for name in names]
                works.append(max((w for w, _ in results), key=lambda w: abs(log(w)), default=1))
                shifts += [shift for _, shift in results]
            shift = max(shifts)
            verdict = "breaks" if shift > 2 else "idle" if works == [1, 1] and shift < 1e-6 else ""
            cells = label, len(names), *(f"{w:.2f}×" for w in works), f"{shift:.2g}", verdict
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
