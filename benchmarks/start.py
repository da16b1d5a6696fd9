"""How long the README's example takes as a whole program, in imports of DOLFINx."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from .measure import LAUNCHER, REPEATS, SETTINGS, Row, at_most, figure

ROOT = Path(__file__).parents[1]
DOLFINX = "from mpi4py import MPI; import dolfinx"
PACKAGE = "import sdg_dolfinx"


class Duration(NamedTuple):
    """Seconds on the clock, and of all the processors, with those of the C compiler."""

    wall: float
    processor: float


def rows():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    programs = {"dolfinx": DOLFINX, "package": PACKAGE, "first": example[1], "later": example[1]}
    runs = {name: [] for name in programs}
    for _ in range(REPEATS):
        with TemporaryDirectory() as caches:
            for name, program in programs.items():
                runs[name].append(duration(program, caches))
    typical = {name: Duration(*map(median, zip(*runs[name], strict=True))) for name in runs}
    unit = typical["dolfinx"]

    def details(name):
        own = typical[name]
        return (
            f"{figure(own.wall)} s against {figure(unit.wall)} s; "
            f"in processor time {figure(own.processor)} s against {figure(unit.processor)} s"
        )

    for name, target in (("first", 13), ("later", 3.5)):
        what = f"The README's example at a {name} run, over an import of DOLFINx"
        yield at_most(what, typical[name].wall / unit.wall, target, details(name))
    ratio = typical["package"].wall / unit.wall
    yield Row(
        "An import of the package, over one of DOLFINx", f"{figure(ratio)}×", details("package")
    )


def duration(program, caches):
    """Return that of a fresh interpreter, which keeps its forms and kernels in a folder."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(LAUNCHER)}
    env = inherited | SETTINGS | {"XDG_CACHE_HOME": caches, "NUMBA_CACHE_DIR": caches}
    before = os.times()
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, env=env, stdout=subprocess.DEVNULL, check=True
    )
    wall = time.perf_counter() - start
    after = os.times()
    user = after.children_user - before.children_user
    return Duration(wall, user + after.children_system - before.children_system)
