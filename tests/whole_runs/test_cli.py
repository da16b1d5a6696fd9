"""The command line."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import sdg_dolfinx as sdg
from sdg_dolfinx.cli import EXAMPLES, main

EASY = ["example", "convectivity", "--viscosity", "0.1", "--kappa", "0.1", "--terms", "2"]


def test_an_example_writes_its_files(tmp_path, capsys):
    checkpoint = tmp_path / "solution.h5"
    options = ["--output", str(tmp_path), "--checkpoint", str(checkpoint)]
    assert main([*EASY, "--max-dofs", "4e3", "--rtol", "1e-6", *options]) == 0
    out, err = capsys.readouterr()
    assert "step  0" in out and "not converged" in out
    assert err.startswith("sdg-dolfinx: warning: the tolerance was not met")
    assert err.count("\n") == 1
    solution = sdg.load(checkpoint)
    assert solution.num_variables == 2 and solution.num_dofs <= 4000
    table = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True, ndmin=1)
    np.testing.assert_array_equal(table["eta"], solution.history.eta)
    assert pyplot.imread(tmp_path / "overview.png").std() > 0.1
    assert (tmp_path / "solution.pvd").exists()

    assert main([*EASY, "--kappa", "0.2", *options]) == 2
    assert "it differs in: velocity" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ([], 2, "required: command"),
        (["example", "vortex"], 2, "invalid choice: 'vortex'"),
        ([*EASY, "--rtol", "1,5"], 2, "--rtol: invalid number value: '1,5'"),
        ([*EASY, "--rtol", "nan"], 2, "rtol must be finite"),
        ([*EASY, "--degree", "1.5"], 2, "degree must be a whole number"),
        ([*EASY, "--viscosity", "0"], 2, "viscosity must be above 0"),
        ([*EASY, "--theta-h", "2"], 2, "theta_h must be"),
        ([*EASY, "--estimator", "best"], 2, "estimator must be one of"),
        ([*EASY, "--max-dofs", "10"], 2, "max_dofs is 10"),
        ([*EASY, "--output", f"{__file__}/out"], 1, "cannot write"),
        ([*EASY, "--checkpoint", __file__], 2, "not an HDF5 file"),
    ],
)
def test_bad_input_gets_one_line(arguments, code, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as end:
        sys.exit(main(arguments))
    out, err = capsys.readouterr()
    assert (end.value.code, out, err.count("\n")) == (code, "", 1)
    assert err.startswith("sdg-dolfinx: error: ") and message in err


def test_help_names_the_examples_and_the_defaults(capsys):
    with pytest.raises(SystemExit):
        main(["example", "--help"])
    text = "".join(capsys.readouterr().out.split())
    assert all(name in text for name in EXAMPLES) and "(default:hierarchical)" in text


@pytest.mark.slow
def test_ctrl_c_ends_cleanly_and_the_run_resumes_under_mpiexec(tmp_path, mpirun):
    command = ["-m", "sdg_dolfinx", *EASY, "--checkpoint", "run.h5"]
    with subprocess.Popen(
        [sys.executable, *command, "--rtol", "0"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        try:
            next(line for line in run.stdout if line.startswith("step  2"))
            run.send_signal(signal.SIGINT)
            _, err = run.communicate(timeout=60)
        finally:
            run.kill()
    assert (run.returncode, err) == (
        130,
        "sdg-dolfinx: interrupted; the same command resumes from run.h5\n",
    )

    run = mpirun(2, *command, cwd=tmp_path)
    assert (run.returncode, run.stderr) == (0, "")
    assert "step  0" not in run.stdout and run.stdout.count("Wrote") == 1
    assert sdg.load(tmp_path / "out" / "solution.h5").converged
    run = mpirun(2, *command, "--kappa", "0.2", cwd=tmp_path)
    ours, _, _ = run.stderr.partition("-" * 20)  # Open MPI adds a ruled notice of the exit code.
    assert (run.returncode, ours.count("\n"), run.stderr.count("sdg-dolfinx:")) == (2, 1, 1)
