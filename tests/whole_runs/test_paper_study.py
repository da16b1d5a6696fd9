"""demos/paper_study.py, at a budget that allows only a few steps."""

import csv
from pathlib import Path

import matplotlib.image
import pytest

SCRIPT = Path(__file__).parents[2] / "demos" / "paper_study.py"
FIGURES = "baseline meshes uniform viscosity marking length kappa effectivity partitions"

pytestmark = pytest.mark.slow


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_experiment_is_written(mpirun, tmp_path):
    result = mpirun(1, SCRIPT, "--max-dofs", 1200, "--output", tmp_path)
    assert result.returncode == 0, result.stderr
    folder = tmp_path / "residual"
    for name in FIGURES.split():
        assert matplotlib.image.imread(folder / f"{name}.png").std() > 0.05
        assert all(int(row["dofs"] or 0) <= 1200 for row in table(folder / f"{name}.csv"))
    assert all(float(row["effectivity"]) > 1 for row in table(folder / "effectivity.csv"))
    for row in table(folder / "kappa.csv"):
        can_be_negative = row["example"] == "diffusivity" and row["kappa"] == "2"
        assert ("diffusion" in row["remark"]) == can_be_negative
    assert len(table(tmp_path / "tables_convectivity.csv")) == 6


def test_two_ranks_find_what_one_does(mpirun, tmp_path):
    options = ["kappa", "tables", "--examples", "diffusivity", "--max-dofs", 1200]
    for ranks in (1, 2):
        result = mpirun(ranks, SCRIPT, *options, "--output", tmp_path / str(ranks))
        assert result.returncode == 0, result.stderr
    for path in ("residual/runs/diffusivity.csv", "tables_diffusivity.csv"):
        one, two = ([float(row["eta"]) for row in table(tmp_path / n / path)] for n in "12")
        assert two == pytest.approx(one, rel=1e-4)
