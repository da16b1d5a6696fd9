"""Runs benchmarks, prints their table, and keeps it in out/benchmarks."""

import argparse
import json
import os
import platform
import re
import sys
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path

from . import (
    adaptive,
    apply,
    cubes,
    examples,
    finer_meshes,
    first_mesh,
    galerkin,
    overhead,
    quantities,
    start,
    unknowns,
)
from .aquifer import contests
from .measure import OUTPUT, Row
from .race import heats

BENCHMARKS = {
    **{f"race-{name}": partial(heats.rows, name) for name in heats.COURSES},
    "start": start.rows,
    "examples": examples.rows,
    "unknowns": unknowns.rows,
    "overhead": overhead.rows,
    "check": adaptive.check_rows,
    "space": finer_meshes.rows,
    "methods": adaptive.method_rows,
    "ranks": adaptive.rank_rows,
    "apply": apply.rows,
    "solve": galerkin.solve_rows,
    "scaling": galerkin.scaling_rows,
    "cube": cubes.run_rows,
    "cubes": cubes.rows,
    "first-mesh": first_mesh.rows,
    "quantities": quantities.rows,
    "iterations": galerkin.iteration_rows,
    "aquifer-steady": contests.steady_rows,
    "aquifer-script": contests.script_rows,
    "aquifer-modflow": contests.modflow_rows,
    "aquifer-ranks": contests.rank_rows,
    "aquifer-box": contests.box_rows,
    "aquifer-time": contests.time_rows,
    "aquifer-modflow-time": contests.modflow_time_rows,
    "aquifer-singles": contests.single_rows,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    choices = f"any of {', '.join(BENCHMARKS)}; race and aquifer mean all their parts"
    parser.add_argument("names", nargs="*", metavar="NAME", help=choices)
    arguments = parser.parse_args()
    unknown = [name for name in arguments.names if not parts(name)]
    if unknown:
        parser.error(f"no benchmark is called {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    names = [part for name in arguments.names for part in parts(name)] or list(BENCHMARKS)
    for name in names:
        began = time.perf_counter()
        rows = []
        for row in BENCHMARKS[name]():
            print(line(row), file=sys.stderr)
            rows.append(asdict(row))
        (OUTPUT / f"{name}.json").write_text(json.dumps(rows, indent=1))
        print(f"{name}: done in {time.perf_counter() - began:.0f} s", file=sys.stderr)
    (OUTPUT / "table.md").write_text(table(finished()), encoding="utf-8")
    print(table(names))


def parts(name):
    """Return the benchmark of that name, or else those whose first word it is."""
    if name in BENCHMARKS:
        return [name]
    return [each for each in BENCHMARKS if each.startswith(f"{name}-")]


def line(row):
    met = {True: "yes", False: "**no**", None: ""}[row.met]
    return f"| {row.what} | {row.measured} | {row.target} | {met} | {row.details} |"


def finished():
    return [name for name in BENCHMARKS if (OUTPUT / f"{name}.json").exists()]


def table(names):
    """Return the last results of some benchmarks in Markdown."""
    lines = ["| What | Measured | Target | Met | Details |", "|---|---|---|---|---|"]
    for name in names:
        entries = json.loads((OUTPUT / f"{name}.json").read_text())
        lines += [line(Row(**entry)) for entry in entries]
    return "\n".join([*lines, "", f"Measured on {machine()}.", ""])


def machine():
    details = Path("/proc/cpuinfo")
    named = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    return f"{os.cpu_count()} cores of an {named[1] if named else platform.machine()} processor"


main()
