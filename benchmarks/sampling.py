"""Galerkin against sparse grids, quasi-Monte Carlo and Monte Carlo, at equal error."""

import numpy as np
from matplotlib.figure import Figure

from .cases import Case
from .deterministic import DIRECT_SOLVERS
from .measure import OUTPUT, REPEATS, Row, at_least, figure, isolated
from .study import Study

PLOT = OUTPUT / "error-against-time.png"
TIGHT = 1e-3
LOOSE = 5e-2
ROUGH = 0.1
TARGETS = {"Sobol quasi-Monte Carlo": 20, "sparse grid": 5, "Monte Carlo (extrapolated)": 1000}
SOBOL, GRID, RANDOM = TARGETS
STUDIES = {
    "paper": {"case": Case(), "ranked": 900},
    "wide": {"case": Case(24, deviation=0.3), "ranked": 2048, "samples": 4096},
}


def rows():
    found = isolated(compare, "paper", [TIGHT, LOOSE])
    plot(found["curves"])
    tight, loose = found["results"]
    targeted = [
        at_least(
            f"Variance to 0.1 %: speed over {name}",
            tight["direct"][name]["seconds"] / tight["galerkin"]["seconds"],
            target,
            _cost(tight["galerkin"], "indices") + " against " + _cost(tight["direct"][name]),
        )
        for name, target in TARGETS.items()
    ]
    return [
        *targeted,
        _summary("The same, if samples iterate with the mean's factors", tight, "mean"),
        _summary("Variance to 5 %", loose, "direct"),
        _summary("The same, if samples iterate with the mean's factors", loose, "mean"),
        _reference("a Galerkin solution with 900 indices", found),
    ]


def wide_rows():
    found = isolated(compare, "wide", [ROUGH])
    (loose,) = found["results"]
    return [
        _summary("Variance to 10 % at 30 % input deviation", loose, "direct"),
        _summary("The same, if samples iterate with the mean's factors", loose, "mean"),
        _reference("4,096 Sobol points", found),
    ]


def compare(name, tolerances):
    """Return each method's cost for each tolerance, and its error against time for the first."""
    study = Study(**STUDIES[name])
    solvers = {"direct": study.direct_solver, "mean": "mean"}
    repeats = {"direct": REPEATS, "mean": 1}  # Of the sparse grid; only a target needs several.
    sobol = study.sobol(tolerances[0])
    constant = study.monte_carlo_constant()
    least = [(study.least_galerkin(t), study.least_sparse_grid(t)) for t in tolerances]
    results = [
        {"galerkin": study.galerkin(indices, tolerance), "tolerance": tolerance}
        | {
            kind: {
                SOBOL: _crossing(sobol[solver], tolerance),
                GRID: study.sparse_grid(grid, solver, repeats[kind] if tolerance == TIGHT else 1),
                RANDOM: _extrapolated(sobol[solver], constant, tolerance),
            }
            for kind, solver in solvers.items()
        }
        for tolerance, (indices, grid) in zip(tolerances, least, strict=True)
    ]
    found = {"results": results, "reference": study.reference[1], "solver": study.direct_solver}
    if len(tolerances) > 1:
        indices, grid = least[0]
        solver = study.direct_solver
        tight = tolerances[0]
        found["curves"] = {
            "stochastic Galerkin": [r["galerkin"] for r in results]
            + [study.galerkin(int(share * indices), tight, 1) for share in (0.15, 0.4, 2)],
            SOBOL: sobol[solver],
            GRID: [r["direct"][GRID] for r in results]
            + [study.sparse_grid(int(share * grid), solver, 1) for share in (0.15, 0.4)],
            RANDOM: [_extrapolated(sobol[solver], constant, e) for e in (0.3, 0.1, 0.01, tight)],
        }
    return found


def plot(curves):
    axes = Figure(figsize=(7, 4.2), layout="constrained").subplots()
    for (name, results), style in zip(curves.items(), ["o-", "s-", "^-", "--"], strict=True):
        ordered = sorted(results, key=lambda result: result["work"])
        points = [(result["seconds"], 100 * result["error"]) for result in ordered]
        axes.loglog(*zip(*points, strict=True), style, label=name)
    axes.axhline(100 * TIGHT, color="grey", linewidth=0.8)
    axes.set(xlabel="seconds on one core, assembly included", ylabel="L² error of the variance (%)")
    axes.set_title("Example 2 with 154 terms, on one mesh")
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(PLOT, dpi=130)


def _crossing(results, tolerance):
    """Return where a curve first reaches a tolerance, interpolated in logarithms; else its end."""
    after = next((i for i, result in enumerate(results) if result["error"] <= tolerance), -1)
    if after <= 0:
        return results[after]
    a = results[after - 1]
    b = results[after]
    share = np.log(tolerance / a["error"]) / np.log(b["error"] / a["error"])
    return {key: a[key] ** (1 - share) * b[key] ** share for key in a} | {"error": tolerance}


def _extrapolated(timings, constant, error):
    """Return the cost of plain Monte Carlo, from the time of a run with as costly samples."""
    first = timings[0]
    last = timings[-1]
    count = (constant / error) ** 2
    each = (last["seconds"] - first["seconds"]) / (last["work"] - first["work"])
    seconds = first["seconds"] + each * (count - first["work"])
    return {"work": count, "seconds": seconds, "error": error}


def _cost(result, unit="solves"):
    work = f"{result['work']:,.0f} {unit}"
    error = f"{100 * result['error']:.2g} %"
    return f"{figure(result['seconds'])} s ({work}, error {error})"


def _ratio(ours, other, tolerance):
    """Return the speed-up, which is only a bound if a method stopped short of the tolerance."""
    short = (ours["error"] > tolerance, other["error"] > tolerance)
    if all(short):
        return "neither reached it"
    bound = "under " if short[0] else "over " if short[1] else ""
    return f"{bound}{figure(other['seconds'] / ours['seconds'])}×"


def _summary(what, result, kind):
    ours = result["galerkin"]
    others = result[kind]
    ratios = [_ratio(ours, other, result["tolerance"]) for other in others.values()]
    costs = ", ".join(_cost(other) for other in others.values())
    what += ": speed over Sobol, sparse grid, Monte Carlo"
    return Row(what, ", ".join(ratios), f"{_cost(ours, 'indices')} against {costs}")


def _reference(source, found):
    return Row(
        "The reference for these: its distance from one of half the size",
        f"{100 * found['reference']:.2g} %",
        f"{source}; the quicker direct solver was {DIRECT_SOLVERS[found['solver']]}",
    )
