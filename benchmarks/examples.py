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
    ("diffusivity",),
    ("convectivity",),
    ("jump", "half"),
    ("jump", "rectangles"),
    ("both",),
]


def rows():
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASE, "sdg_dolfinx"]
        archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        pairs = [_in_turn(run, folder, *example) for example in EXAMPLES]
        fixed_then, fixed_now = _in_turn(fixed_mesh, folder)
    then, now = zip(*pairs, strict=True)
    ratio = sum(each["seconds"] for each in now) / sum(each["seconds"] for each in then)
    details = f"{_listed(now)} against {_listed(then)}"
    row = at_most(f"The five examples: time over that of commit {RELEASE}", ratio, 1.05, details)
    yield replace(row, met=row.met and all(each["converged"] for each in now))
    details = f"{_listed([fixed_now])} against {_listed([fixed_then])}"
    ratio = fixed_now["seconds"] / fixed_then["seconds"]
    yield at_most("The same for a solve on a fixed mesh", ratio, 1.05, details)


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


def run(folder, name, *arguments):
    """Solve an example with the package in a folder."""
    sys.path.insert(0, folder)
    sdg = importlib.import_module("sdg_dolfinx")
    example = getattr(sdg.examples, name)
    warnings.simplefilter("ignore", sdg.ConvergenceWarning)
    sdg.solve(example(*arguments, terms=3), rtol=0.05)  # Compiles.
    seconds, solution = timed(lambda: sdg.solve(example(*arguments)))
    return {"seconds": seconds, "converged": solution.converged}


def _listed(runs):
    return ", ".join(
        f"{figure(each['seconds'])} s{'' if each['converged'] else ' (unconverged)'}"
        for each in runs
    )
