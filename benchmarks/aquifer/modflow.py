"""Runs fields through MODFLOW 6. It and FloPy get a conda-forge environment of their own."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HOME = Path("out/benchmarks/modflow").resolve()


def install():
    if (HOME / "bin/mf6").exists():
        return
    if not shutil.which("micromamba"):
        sys.exit("the comparison with MODFLOW needs micromamba on the PATH, to install it")
    command = ["micromamba", "create", "--yes", "--quiet", "--prefix", HOME, "--override-channels"]
    subprocess.run([*command, "-c", "conda-forge", "modflow6", "flopy"], check=True)


def run(fields, steps=0):
    """Return the receptor's values for each field, and the median seconds of a run.

    With no steps the plume is steady. The values are NaN from the first run that fails.
    """
    install()
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/fields.npy", fields)
        command = [HOME / "bin/python", "-m", "benchmarks.aquifer.flopy_model", folder, str(steps)]
        settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, env=os.environ | settings, check=True)
        with np.load(f"{folder}/results.npz") as results:
            return results["values"], float(np.median(results["seconds"]))
