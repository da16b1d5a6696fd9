"""Imports point one way, each folder has one job, and the API page lists the public names."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sdg_dolfinx as sdg

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "sdg_dolfinx"
FILES = sorted(PACKAGE.rglob("*.py"))
MOST_FILES = 14
# From the bottom up: each may import only those before it.
ROOMS = [
    *(
        "_environment",
        "_internals",
        "policy",
        "checks",
        "ratios",
        "progress",
        "parallel",
        "mesh",
        "chaos",
        "fields",
        "linalg",
    ),
    *("problem", "galerkin", "sampling", "estimators", "targets", "adapt", "flux"),
    *("transient", "multilevel", "staged", "results"),
    *("plots", "io", "solution", "driver", "forward", "examples", "__init__", "cli", "__main__"),
]


def nodes_of(path):
    return ast.walk(ast.parse(path.read_text()))


def imported_by(path):
    """The files of the package that one imports anywhere, also in functions or for types only."""
    found = set()
    for node in nodes_of(path):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found |= {file_of(module / alias.name) or file_of(module) for alias in node.names}
    return found


def file_of(module):
    files = module.with_suffix(".py"), module / "__init__.py"
    return next((file for file in files if file in FILES), None)


def floor_of(path):
    return ROOMS.index(path.relative_to(PACKAGE).with_suffix("").parts[0])


def test_imports_point_downwards():
    upwards = [(a, b) for a in FILES for b in imported_by(a) if floor_of(b) > floor_of(a)]
    assert not upwards


def test_no_files_import_each_other_in_a_circle():
    order = TopologicalSorter({path: imported_by(path) for path in FILES}).static_order()
    assert sorted(order) == FILES


@pytest.mark.parametrize("banned", ["ctypes", "sdg_dolfinx"])
def test_nothing_imports_ctypes_or_the_package_by_its_name(banned):
    for path in FILES:
        for node in nodes_of(path):
            if isinstance(node, ast.Import):
                assert banned not in {alias.name.split(".")[0] for alias in node.names}, path
            if isinstance(node, ast.ImportFrom) and not node.level:
                assert node.module.split(".")[0] != banned, path


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in FILES if path.name != "__init__.py")
    assert not [name for name, count in names.items() if count > 1]


def test_no_folder_is_crowded():
    folders = Counter(path.parent for path in FILES)
    assert not [folder for folder, count in folders.items() if count > MOST_FILES]


def test_the_api_page_names_all_that_is_public():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text()))
    assert set(sdg.__all__) <= listed
