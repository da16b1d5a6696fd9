"""Imports point back along the flow of the data, and the API page lists the public names."""

import ast
import re
from pathlib import Path

import sdg_dolfinx as sdg

ROOT = Path(__file__).parents[1]
FLOW = [
    *("_environment", "checks", "parallel", "geometry", "random", "problem", "galerkin"),
    *("estimators", "adapt", "results", "driver", "examples", "__init__", "cli", "__main__"),
]


def test_imports_point_back():
    for path in (ROOT / "sdg_dolfinx").rglob("*.py"):
        parts = path.relative_to(ROOT / "sdg_dolfinx").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                for name in (name.split(".")[0] for name in names):
                    assert FLOW.index(name) <= FLOW.index(parts[0]), f"{path} imports {name}"


def test_the_api_page_names_all_that_is_public():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text()))
    assert set(sdg.__all__) <= listed
