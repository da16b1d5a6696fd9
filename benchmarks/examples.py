"""The five named examples with every default, against the first release in git's history."""

import importlib
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace

from .measure import at_most, figure, isolated, timed

FIRST_RELEASE = "38d015c"
EXAMPLES = [
    ("diffusivity",),
    ("convectivity",),
    ("jump", "half"),
    ("jump", "rectangles"),
    ("both",),
]


def rows():
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", FIRST_RELEASE, "sdg_dolfinx"]
        archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        then = [isolated(run, folder, *example) for example in EXAMPLES]
    now = [isolated(run, ".", *example) for example in EXAMPLES]
    ratio = sum(each["seconds"] for each in now) / sum(each["seconds"] for each in then)
    details = f"{_listed(now)} against {_listed(then)}"
    row = at_most("The five examples: time over the first release's", ratio, 0.25, details)
    return [replace(row, met=row.met and all(each["converged"] for each in now))]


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
