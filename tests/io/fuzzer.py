"""Damage mesh files at random and read them: `python -m tests.io.fuzzer FOLDER SEED COUNT`.

A file must give a mesh, or an error that names it. Anything else ends the program with an error.
"""

import faulthandler
import random
import re
import resource
import sys
import warnings
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import meshio

from sdg_dolfinx import read_mesh
from tests.io.geo import write_geo
from tests.io.test_other_cells import CASES
from tests.io.test_reading import write_dolfinx, write_pair

ADDRESS_SPACE = 6 * 2**30
RESIDENT = 2**30  # A small file must not fill the memory that the cap would allow.
SECONDS = 60  # For one file.
WORDS = b"0 -1 1 2 3 9 15 0.5 nan inf 1e308 x 50000000 400000000 2147483648 99999999999999999999"


def samples(folder):
    """Write files, and return each with the arguments of `read_mesh` that read it."""
    found = []
    for k, geo in enumerate([CASES["quad9"], CASES["hexahedron, wedge"]]):
        for version in (2.2, 4.1):
            for binary in (0, 1):
                path = folder / f"{k}-{version}-{binary}.msh"
                options = f"Mesh.MshFileVersion = {version}; Mesh.Binary = {binary};"
                write_geo(path, geo + options + 'Physical Curve("side", 9) = {1, 2};')
                found.append((path, {"path": path}))
    mixed = meshio.gmsh.read(folder / "1-2.2-0.msh")
    meshio.xdmf.write(folder / "mixed.xdmf", mixed, data_format="XML")
    write_dolfinx(folder / "text.xdmf", 2, "ASCII")
    write_dolfinx(folder / "heavy.xdmf", 3)
    write_pair(folder, 2, shuffled=True)
    for name in ("mixed.xdmf", "text.xdmf", "heavy.xdmf", "heavy.h5"):
        found.append((folder / name, {"path": (folder / name).with_suffix(".xdmf")}))
    pair = {"path": folder / "cells.xdmf", "facets": folder / "facets.xdmf"}
    return [*found, (folder / "facets.xdmf", pair), (folder / "facets.h5", pair)]


def damaged(content, rng):
    start = rng.randrange(len(content))
    end = start + rng.choice([1, 4, 8, 100])
    match rng.randrange(6):
        case 0:
            return content[:start] + content[end:]
        case 1:
            return content[:end] + content[start:]
        case 2:
            return content[:start] + rng.randbytes(1) + content[start + 1 :]
        case 3:
            lines = content.split(b"\n")
            lines[rng.randrange(len(lines))] = rng.choice(lines)
            return b"\n".join(lines)
    number = rng.choice(list(re.finditer(rb"\d[\d.e]*", content)))
    return content[: number.start()] + rng.choice(WORDS.split()) + content[number.end() :]


def main(folder, seed, count):
    files = samples(folder)
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    faulthandler.enable()
    warnings.filterwarnings("ignore", "the mesh file")
    rng = random.Random(seed)
    outcomes = Counter()
    for _ in range(count):
        path, arguments = rng.choice(files)
        content = path.read_bytes()
        path.write_bytes(damaged(content, rng))  # It stays so if reading it ends the program.
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        try:
            read_mesh(comm=MPI.COMM_SELF, **arguments)
            outcomes["read"] += 1
        except (ValueError, FileNotFoundError) as error:
            if str(folder) not in str(error):
                raise
            outcomes["refused"] += 1
        assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 < RESIDENT, path
        path.write_bytes(content)
    print("outcomes:", outcomes["read"], outcomes["refused"])


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
