"""The code of the README and the manual runs, and their links lead somewhere."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import sdg_dolfinx as sdg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def check_the_readme(names):
    # u = f t along the characteristic, which has come 1.5 in each direction.
    assert names["value"].mean == pytest.approx(0.75, abs=0.06)
    assert 0 < names["value"].error.std <= 0.1
    assert 0.01 < names["risk"].value < 0.3
    assert 0 < names["risk"].error <= 0.1
    assert names["solution"].converged


def check_the_guide(names):
    # In the duct u = exp(-λx), where λ + 0.02 λ² is the decay rate.
    assert names["value"].mean == pytest.approx(np.exp(-1.5 * 0.495), rel=0.02)
    slope = np.log(2) / 1.5
    assert names["fit"].x[0] == pytest.approx(slope + 0.02 * slope**2, rel=0.01)
    # All of the spill of 100 days passes the well.
    assert np.trapezoid(names["curve"].mean, names["series"].times) == pytest.approx(100, rel=0.02)
    # The water takes up a heat of 100, at a rate of flow from 40 to 60.
    assert names["outlet"].mean == pytest.approx(300 + 5 * np.log(1.5), abs=0.05)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.stem != "README" else ())
        for page in PAGES
        if code_of(page)
    ],
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("error", sdg.ConvergenceWarning)
    names = {}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), names)
    if page.stem == "README":
        check_the_readme(names)
    if page.stem == "guide":
        check_the_guide(names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors_of(linked), anchor
