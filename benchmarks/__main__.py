"""Runs benchmarks, prints their table, and keeps it in out/benchmarks."""

import argparse
import json
import os
import platform
import re
import sys
import time
from dataclasses import asdict
from pathlib import Path

from . import adaptive, apply, cubes, examples, finer_meshes, galerkin, quantities
from .measure import OUTPUT, Row
from .race import graded, heats, large

BENCHMARKS = {
    "script": graded.rows,
    "race": heats.rows,
    "large": large.rows,
    "examples": examples.rows,
    "check": adaptive.check_rows,
    "space": finer_meshes.rows,
    "methods": adaptive.method_rows,
    "ranks": adaptive.rank_rows,
    "apply": apply.rows,
    "solve": galerkin.solve_rows,
    "scaling": galerkin.scaling_rows,
    "cubes": cubes.rows,
    "quantities": quantities.rows,
    "iterations": galerkin.iteration_rows,
}
PAGE = Path("docs/performance.md")
TABLE = re.compile(r"(?<=<!-- table -->\n).*(?=<!-- end of table -->)", re.DOTALL)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}")
    parser.add_argument(
        "--publish", action="store_true", help=f"run nothing; copy the last results into {PAGE}"
    )
    arguments = parser.parse_args()
    unknown = [name for name in arguments.names if name not in BENCHMARKS]
    if unknown:
        parser.error(f"no benchmark is called {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
    if arguments.publish:
        return publish()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    names = arguments.names or list(BENCHMARKS)
    for name in names:
        start = time.perf_counter()
        rows = [asdict(row) for row in BENCHMARKS[name]()]
        (OUTPUT / f"{name}.json").write_text(json.dumps(rows, indent=1))
        print(f"{name}: done in {time.perf_counter() - start:.0f} s", file=sys.stderr)
    (OUTPUT / "table.md").write_text(table(finished()), encoding="utf-8")
    print(table(names))


def finished():
    return [name for name in BENCHMARKS if (OUTPUT / f"{name}.json").exists()]


def table(names):
    """Return the last results of some benchmarks in Markdown."""
    lines = ["| What | Measured | Target | Met | Details |", "|---|---|---|---|---|"]
    for name in names:
        for entry in json.loads((OUTPUT / f"{name}.json").read_text()):
            row = Row(**entry)
            met = {True: "yes", False: "**no**", None: ""}[row.met]
            lines.append(f"| {row.what} | {row.measured} | {row.target} | {met} | {row.details} |")
    return "\n".join([*lines, "", f"Measured on {machine()}.", ""])


def machine():
    details = Path("/proc/cpuinfo")
    named = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    return f"{os.cpu_count()} cores of an {named[1] if named else platform.machine()} processor"


def publish():
    missing = [name for name in BENCHMARKS if name not in finished()]
    if missing:
        sys.exit(f"nothing was published: first run python -m benchmarks {' '.join(missing)}")
    results = table(BENCHMARKS)
    PAGE.write_text(TABLE.sub(lambda _: results, PAGE.read_text("utf-8")), "utf-8")


main()
