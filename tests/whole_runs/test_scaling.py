"""An adaptive run on more ranks than cores gives the results of one, on balanced meshes."""

import json

import numpy as np
import pytest

RUN = """
import json, sys
from mpi4py import MPI
import sdg_dolfinx as sdg

comm, cells = MPI.COMM_WORLD, []

def count(solution):
    cells.append(comm.allgather(solution.mesh.topology.index_map(2).size_local))

options = json.loads(sys.argv[1])
problem = sdg.examples.convectivity(terms=6)
solution = sdg.solve(problem, rtol=0, max_dofs=20_000, callback=count, petsc_options=options)
probe = solution.at([[0.51, 0.47], [0.99, 0.3]])
history = {name: solution.history[name].tolist() for name in ("dofs", "eta")}
if comm.rank == 0:
    print(json.dumps({"cells": cells, "values": [*probe.mean, *probe.std], **history}))
"""


@pytest.fixture(scope="module")
def run(mpirun):
    def launch(ranks, options):
        finished = mpirun(ranks, "-m", "mpi4py", "-c", RUN, json.dumps(options))
        assert finished.returncode == 0, finished.stderr
        return json.loads(finished.stdout.splitlines()[-1])

    return launch


@pytest.fixture(scope="module")
def serial(run):
    return run(1, {})


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"mean_pc_type": "lu"}], ids=["replicated", "distributed"])
def test_eight_ranks_agree_with_one_and_stay_balanced(run, serial, options):
    parallel = run(8, options)
    cells = np.array(parallel["cells"])
    assert cells[-1].sum() > 2.5 * cells[0].sum()
    assert np.abs(cells / cells.mean(axis=1, keepdims=True) - 1).max() <= 0.2
    assert parallel["dofs"] == serial["dofs"]
    np.testing.assert_allclose(parallel["eta"], serial["eta"], rtol=1e-6)
    np.testing.assert_allclose(parallel["values"], serial["values"], rtol=1e-7)
