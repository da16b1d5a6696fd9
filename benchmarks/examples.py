"""The five examples with every default, and a solve on a fixed mesh, against the last release."""

import importlib
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace

from .measure import at_most, figure, isolated, timed

RELEASE = "4df7eff"
EXAMPLES = [
    ("diffusivity", {}),
    ("convectivity", {}),
    ("jump", {"partition": "half"}),
    ("jump", {"partition": "rectangles"}),
    ("both", {}),
]
WIDE = ("convectivity", {"kappa": 0.5}, 0.02)  # A deviation of 29 %, and the rtol.


def rows():
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASE, "sdg_dolfinx"]
        archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        pairs = [_in_turn(run, folder, *example) for example in EXAMPLES]
        wide = _in_turn(run, folder, *WIDE)
        fixed = _in_turn(fixed_mesh, folder)
    then, now = zip(*pairs, strict=True)
    ratio = sum(each["seconds"] for each in now) / sum(each["seconds"] for each in then)
    details = f"{_listed(now)} against {_listed(then)}"
    row = at_most(f"The five examples: time over that of commit {RELEASE}", ratio, 1.05, details)
    yield replace(row, met=row.met and all(each["converged"] for each in now))
    yield _compared("`both`", *pairs[-1], 0.33)
    yield _compared("example 2 at 29 %", *wide, 0.33)
    yield _compared("a solve on a fixed mesh", *fixed, 1.05)


def _compared(what, then, now, target):
    details = f"{_listed([now])} against {_listed([then])}"
    return at_most(f"The same for {what}", now["seconds"] / then["seconds"], target, details)


def _in_turn(function, folder, *arguments):
    """Return the quicker of two runs of the release, and of the present source."""
    runs = [[isolated(function, f, *arguments) for f in (folder, ".")] for _ in range(2)]
    return [min(each, key=lambda run: run["seconds"]) for each in zip(*runs, strict=True)]


def fixed_mesh(folder):
    """Assemble and solve 14.75 million unknowns with the package in a folder."""
    sys.path.insert(0, folder)
    cases = importlib.import_module("benchmarks.cases")
    case = cases.Case()
    case.warm_up()
    guess = case.discretise(cases.LARGE_INDICES)
    return {"seconds": timed(cases.sdg.solve_galerkin, guess)[0], "converged": True}


def run(folder, name, keywords, rtol=0.01):
    """Solve an example with the package in a folder."""
    sys.path.insert(0, folder)
    sdg = importlib.import_module("sdg_dolfinx")
    example = getattr(sdg.examples, name)
    warnings.simplefilter("ignore", sdg.ConvergenceWarning)
    sdg.solve(example(**keywords, terms=3), rtol=0.05)  # Compiles.
    seconds, solution = timed(lambda: sdg.solve(example(**keywords), rtol=rtol))
    return {"seconds": seconds, "converged": solution.converged}


def _listed(runs):
    return ", ".join(
        f"{figure(each['seconds'])} s{'' if each['converged'] else ' (unconverged)'}"
        for each in runs
    )
