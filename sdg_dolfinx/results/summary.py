"""A solution in a few lines of text, and as a table for notebooks."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from html import escape
from math import isnan
from typing import Any

from ..estimators.field_budget import Error
from .goals import GoalProbability
from .result import Result
from .samples import Samples


def rows(solution: Result, goals: Sequence[Any], error: Error) -> dict[str, str]:
    """Return the facts of a solution by label, with its goals and error or those of its series."""
    history = solution.history
    mesh = solution.refined_mesh
    status = "converged" if solution.converged else "not converged"
    errors = [f"{name} {e:.2e}" for name, e in asdict(error).items() if not isnan(e)]
    inputs = [f"{s.name} ({counted(len(s.variables), 'variable')})" for s in solution.inputs]
    facts = {
        "status": f"{status}: {solution.reason}" if solution.reason else status,
        **{f"goal {k}": f"{goal.name}: {goal.outcome()}" for k, goal in enumerate(goals)},
        "field error" if solution.goals else "relative error": ", ".join(errors) or "not estimated",
        **({"not counted": "; ".join(solution.uncounted)} if solution.uncounted else {}),
        "unknowns": f"{solution.num_dofs:,}",
        "space": f"{counted(mesh.num_cells, 'cell')} of degree {solution.degree} in {mesh.dim}D",
        **_method(solution),
        "inputs": _listed(inputs) or "none",
    }
    if len(history):
        facts["run"] = f"{counted(len(history), 'step')}, {history.seconds.sum():.1f} s"
    if len(solution.jumps.segments):
        places = [_point(segment.mean(axis=0)) for segment in solution.jumps.segments]
        facts["energy norm"] = (
            f"weighted within {solution.jumps.radius:g} of the jumps of the Dirichlet data at "
            f"{_listed(places)}"
        )
    return facts


def _method(solution: Result) -> dict[str, str]:
    history = solution.history
    if isinstance(solution.basis, Samples):
        samples = counted(len(solution.basis.weights), "sample")
        text = f"sampling: {samples}, held in {counted(len(solution.coefficients), 'mode')}"
        before = int((history.samples == 0).sum())
        return {"method": f"{text}, after {counted(before, 'Galerkin step')}" if before else text}
    indices = solution.indices
    solves = int(history.solves[-1]) if len(history) else 0
    method = "galerkin"
    if any(isinstance(goal, GoalProbability) for goal in solution.goals) and solves:
        method += f", with {solves:,} solves at given ξ for its check and the probabilities"
    elif solves:
        method += f", checked by {solves:,} solves at given ξ"
    return {
        "method": method,
        "chaos": (
            f"{counted(len(indices), 'index', 'indices')} up to degree "
            f"{max(map(len, indices.sparse))} in {counted(len(indices.variables), 'variable')}"
        ),
    }


def as_text(title: str, facts: dict[str, str]) -> str:
    """Return the facts as aligned lines."""
    width = max(map(len, facts))
    return "\n".join([title, *(f"  {k:<{width}}  {v}" for k, v in facts.items())])


def as_html(title: str, facts: dict[str, str]) -> str:
    """Return the facts as a table."""
    left = 'style="text-align: left"'
    lines = (f"<tr><th {left}>{k}</th><td {left}>{escape(v)}</td></tr>" for k, v in facts.items())
    return f"<table><caption>{title}</caption>{''.join(lines)}</table>"


def counted(number: int, one: str, many: str | None = None) -> str:
    """Return a number with its noun."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def _point(coordinates: Iterable[float]) -> str:
    return "(" + ", ".join(f"{x:g}" for x in coordinates) + ")"


def _listed(items: list[str]) -> str:
    listed = 6  # Inputs or jumps that are named before the rest is only counted.
    rest = f" and {len(items) - listed} more" if len(items) > listed else ""
    return ", ".join(items[:listed]) + rest
