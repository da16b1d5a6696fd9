"""Reruns the experiments of Çiloğlu and Yücel's section 5 at a chosen budget (docs/paper.md).

    python demos/paper_study.py --max-dofs 50000 --output out/paper
    mpiexec -n 2 python demos/paper_study.py marking kappa --estimators residual printed

For each estimator it writes a folder with a PNG and a CSV for each experiment, and with the history
of each run in `runs/`. Experiments share their runs, which are of degree 1 and end at the budget.
The experiment `tables` writes one CSV for each example, with all three estimators.
"""

import argparse
import csv
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import sdg_dolfinx as sdg
from sdg_dolfinx.parallel import together

COMM = MPI.COMM_WORLD
EXAMPLES = {
    "diffusivity": sdg.examples.diffusivity,
    "convectivity": sdg.examples.convectivity,
    "both": sdg.examples.both,
    "jump-half": partial(sdg.examples.jump, "half"),
    "jump-rectangles": partial(sdg.examples.jump, "rectangles"),
}
ESTIMATORS = ("residual", "printed", "hierarchical")
SYMBOLS = {"viscosity": "ν", "kappa": "κ", "length": "ℓ", "theta_h": "θ_h", "theta_q": "θ_q"}
PARTS = {"eta_h": "η_h", "eta_theta": "η_θ", "eta_q": "η_q", "eta_z": "η_z"}
VISCOSITIES = (1, 1e-1, 1e-2)
THETAS = (0.3, 0.5, 0.8)
LENGTHS = (0.25, 0.5, 1, 5, 10)  # Those of the paper's table of N_∞.
KAPPAS = (0.05, 0.5, 2)  # The paper's text names the first and the last.
SPAN = 8  # Growth in the unknowns over which the last rate of convergence is fitted.
NEGLIGIBLE = 1e-8  # A part this far below the estimate is round-off.
PAPER_MESHES = {"diffusivity": 4884, "convectivity": 13062}  # N_d in its tables for θ = 0.5.
SMALL_THETA = 0.05  # Makes a mesh grow so slowly that it ends near a given size.


@dataclass(frozen=True)
class Case:
    """What sets a run apart. The defaults are the paper's."""

    example: str
    viscosity: float = 1e-2
    kappa: float = 0.05
    length: float = 1
    theta_h: float = 0.5
    theta_q: float = 0.5
    strategy: str = "adaptive"

    @property
    def name(self) -> str:
        default = asdict(Case(self.example))
        changed = [f"{key}={value}" for key, value in asdict(self).items() if value != default[key]]
        return "_".join([self.example, *changed])


@dataclass(frozen=True)
class Run:
    """The last step that was solved, if any, and what was warned of or refused."""

    solution: sdg.Solution | None
    remark: str


@dataclass(frozen=True)
class Panel:
    """One picture: `draw` is given each of the cases' solutions with its label."""

    title: str
    draw: Callable[[Axes, sdg.Solution, str], None]
    cases: dict[str, Case]


def total(ax: Axes, solution: sdg.Solution, label: str) -> None:
    ax.loglog(solution.history.dofs, solution.history.eta, ".-", label=label)
    ax.set(xlabel="unknowns", ylabel="η_T")


def parts(ax: Axes, solution: sdg.Solution, _: str) -> None:
    history = solution.history
    total(ax, solution, "η_T")
    for k, (name, label) in enumerate(PARTS.items(), 1):
        if (shown := history[name] > NEGLIGIBLE * history.eta).any():
            ax.loglog(history.dofs[shown], history[name][shown], f"C{k}--", label=label)
    slope = history.eta[0] * (history.dofs / history.dofs[0]) ** (-1 / 3)
    ax.loglog(history.dofs, slope, "k:", label="slope −1/3")
    ax.set_ylabel("")


def effectivity(ax: Axes, solution: sdg.Solution, label: str) -> None:
    ax.semilogx(solution.history.dofs, solution.history.effectivity, ".-", label=label)
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(xlabel="unknowns", ylabel="η_T / reference error")


def field(name: str, case: Case) -> Panel:
    """Return a panel of the "mesh", the "mean" or the "std"."""

    def draw(ax: Axes, solution: sdg.Solution, _: str) -> None:
        getattr(sdg.plots, name)(solution, ax)

    return Panel(f"{title(case)}: {name}", draw, {"": case})


def title(case: Case) -> str:
    return f"{case.example}, ν = {case.viscosity:g}"


def varying(example: str, name: str, values: tuple[float, ...], draw: Any = total) -> Panel:
    cases = {f"{SYMBOLS[name]} = {v:g}": replace(Case(example), **{name: v}) for v in values}
    return Panel(example, draw, cases)


def against_uniform(case: Case) -> Panel:
    cases = {strategy: replace(case, strategy=strategy) for strategy in ("adaptive", "uniform")}
    return Panel(title(case), total, cases)


def experiments() -> dict[str, list[list[Panel]]]:
    """Return the rows of panels of each experiment."""
    first_two, both = ("diffusivity", "convectivity"), Case("both")
    viscous = [[Case(example, nu) for nu in VISCOSITIES] for example in first_two]
    return {
        "baseline": [[Panel(title(row[-1]), parts, {"": row[-1]}) for row in viscous]],
        "meshes": [[field("mesh", case) for case in row] for row in viscous]
        + [[field("mean", case) for case in viscous[1]]]
        + [[field(name, both) for name in ("mesh", "mean", "std")]],
        "uniform": [[against_uniform(case) for case in row] for row in [*viscous, [both]]],
        "viscosity": [[Panel(title(case), parts, {"": case}) for case in row] for row in viscous],
        "marking": [[varying(e, n, THETAS) for n in ("theta_q", "theta_h")] for e in first_two],
        "length": [[varying(example, "length", LENGTHS) for example in first_two]],
        "kappa": [[varying(example, "kappa", KAPPAS) for example in first_two]],
        "effectivity": [
            [varying(example, "viscosity", VISCOSITIES, effectivity) for example in first_two]
            + [varying("both", "viscosity", (both.viscosity,), effectivity)]
        ],
        "partitions": [
            [field("mesh", case), field("mean", case), against_uniform(case)]
            for case in (Case("jump-half"), Case("jump-rectangles"))
        ],
    }


def run(case: Case, folder: Path, **options: Any) -> Run:
    """Solve a case, and keep its history on disk up to date (collective)."""
    example = EXAMPLES[case.example](viscosity=case.viscosity, kappa=case.kappa, length=case.length)
    solution, refusal = None, ""

    def keep(step: sdg.Solution) -> None:
        nonlocal solution
        solution, names = step, step.history.dtype.names
        rows = [dict(zip(names, row, strict=True)) for row in step.history.tolist()]
        write_table(folder / "runs" / f"{case.name}.csv", rows)

    options |= {key: getattr(case, key) for key in ("theta_h", "theta_q", "strategy")}
    options["refinement"] = "isotropic"  # As in the paper.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sdg.PositivityWarning)
        try:
            last = sdg.solve(example, degree=1, rtol=0, target="energy", callback=keep, **options)
            with together(COMM):
                keep(last)
        except (ValueError, sdg.LinearSolveError) as error:
            if case.kappa == Case.kappa:  # Only a large κ can make the problem ill-posed.
                raise
            refusal = f"refused: {error}"
    remarks = [*dict.fromkeys(f"warned: {warning.message}" for warning in caught), refusal]
    return Run(solution, " | ".join(filter(None, remarks)))


def summary(case: Case, result: Run) -> dict[str, Any]:
    """Return a row of the paper's tables, with the rate of η_T in the unknowns."""
    row = asdict(case)
    if result.solution:
        history = result.solution.history
        row |= {"steps": len(history), "cost": history.dofs.sum(), "rate": rate(history)}
        sizes = ("dofs", "num_indices", "num_variables", "spatial_dofs")
        errors = ("eta", *PARTS, "reference_error", "effectivity")
        row |= {name: history[-1][name] for name in (*sizes, *errors)}
        row |= {"reason": result.solution.reason}
    return row | {"remark": result.remark}


def rate(history: np.recarray) -> float:
    """Return the slope of log η_T over log unknowns, fitted to the last steps."""
    if len(history) < 2:
        return np.nan
    last = history[-max(2, np.count_nonzero(SPAN * history.dofs >= history.dofs[-1])) :]
    return np.polyfit(np.log(last.dofs), np.log(last.eta), 1)[0]


def picture(rows: list[list[Panel]], runs: dict[Case, Run]) -> Figure:
    """Draw an experiment (collective)."""
    columns = max(map(len, rows))
    figure = Figure(figsize=(3.7 * columns, 3.1 * len(rows)), layout="constrained")
    for i, row in enumerate(rows):
        for j, panel in enumerate(row):
            ax = figure.add_subplot(len(rows), columns, i * columns + j + 1)
            for label, case in panel.cases.items():
                result = runs[case]
                ending = [word for word in ("warned", "refused") if f"{word}:" in result.remark]
                label = ", ".join([label, *ending])
                if result.solution:
                    panel.draw(ax, result.solution, label)
                else:
                    ax.plot([], [], ".-", label=label)
            ax.set_title(panel.title, fontsize="medium")
            if ax.lines:
                ax.legend(fontsize="x-small", ncols=2 if panel.draw is parts else 1)
                ax.grid(alpha=0.3)
                ax.tick_params(axis="x", which="minor", labelbottom=False)
    return figure


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(max(rows, key=len)))
            writer.writeheader()
            writer.writerows(rows)


def cases_of(rows: list[list[Panel]]) -> list[Case]:
    return list(dict.fromkeys(c for row in rows for panel in row for c in panel.cases.values()))


def study(chosen: dict[str, list[list[Panel]]], folder: Path, **options: Any) -> None:
    """Run and draw some experiments with one estimator (collective)."""
    referenced = set(cases_of(chosen.get("effectivity", [])))
    runs: dict[Case, Run] = {}
    for name, rows in chosen.items():
        for case in (case for case in cases_of(rows) if case not in runs):
            runs[case] = run(case, folder, reference=case in referenced, **options)
            if COMM.rank == 0:
                print(f"{folder.name}: {case.name}  {runs[case].remark}", flush=True)
        figure = picture(rows, runs)
        with together(COMM):
            write_table(folder / f"{name}.csv", [summary(c, runs[c]) for c in cases_of(rows)])
            if COMM.rank == 0:
                figure.savefig(folder / f"{name}.png", dpi=90, bbox_inches="tight")


def at_paper_size(example: str, max_dofs: int) -> Iterator[dict[str, Any]]:
    """Yield every estimate on a mesh of the paper's size, before and after indices fill the budget.

    Algorithm 1 spends no budget that way, so this loop has each part marked as if it were alone.
    """

    def marks(u: Any, **hidden: float) -> sdg.Marking:
        found = sdg.estimate(u, estimator="residual")
        found = replace(found, indicators=replace(found.indicators, **hidden))
        return sdg.mark(found, theta_h=SMALL_THETA)

    def rows(u: Any) -> Iterator[dict[str, Any]]:
        sizes = {"dofs": u.num_dofs, "num_indices": len(u.indices)}
        sizes |= {"num_variables": len(u.indices.variables)}
        for estimator in ESTIMATORS:
            found = sdg.estimate(u, estimator=estimator, target="energy")
            errors = {name: getattr(found, name) for name in ("eta", *PARTS)}
            yield {"example": example, "estimator": estimator} | sizes | errors

    u = sdg.solve_galerkin(sdg.discretise(EXAMPLES[example](), degree=1))
    while u.num_dofs < min(len(u.indices) * PAPER_MESHES[example], max_dofs):
        u = sdg.solve_galerkin(sdg.refine(u, marks(u, stochastic=0)))
    yield from rows(u)
    while (room := ceil(len(u.indices) * (max_dofs - u.num_dofs) / u.num_dofs)) > 0:
        marking = marks(u, spatial=0)
        u = sdg.solve_galerkin(sdg.refine(u, replace(marking, indices=marking.indices[:room])))
    yield from rows(u)


def main() -> None:
    known = experiments() | {"tables": []}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add(
        "experiments", nargs="*", metavar="EXPERIMENT", help=f"of {', '.join(known)} (default: all)"
    )
    add("--estimators", nargs="+", choices=ESTIMATORS, default=["residual"])
    add("--examples", nargs="+", choices=EXAMPLES, default=EXAMPLES, help="leave out the others")
    add("--max-dofs", type=int, default=50_000, help="of each run; the paper's is 10000000")
    add("--output", type=Path, default=Path("out/paper"), help="default: %(default)s")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - known.keys():
        parser.error(f"there is no experiment {min(unknown)!r}; choose from {', '.join(known)}")

    def is_wanted(panel: Panel) -> bool:
        return all(case.example in arguments.examples for case in panel.cases.values())

    names, chosen = arguments.experiments or list(known), {}
    for name in names:
        rows = [[panel for panel in row if is_wanted(panel)] for row in known[name]]
        if any(rows):
            chosen[name] = [row for row in rows if row]
    tabled = [e for e in PAPER_MESHES if e in arguments.examples] if "tables" in names else []
    if not chosen and not tabled:
        parser.error("those experiments hold none of those examples")
    for estimator in arguments.estimators:
        study(
            chosen, arguments.output / estimator, estimator=estimator, max_dofs=arguments.max_dofs
        )
    for example in tabled:
        table = list(at_paper_size(example, arguments.max_dofs))
        with together(COMM):
            write_table(arguments.output / f"tables_{example}.csv", table)


if __name__ == "__main__":
    main()
