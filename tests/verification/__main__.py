"""Print the estimated and the true errors of the verification problems, as Markdown."""

import argparse
from dataclasses import astuple
from itertools import product

from .cases import CASES
from .runs import BUDGETS, TARGETS, TOLERANCES, run, tightening

COLUMNS = ["Cells", "Indices", "Unknowns", "Mean", "Std", "Energy"]


def row(*entries):
    print("|", " | ".join(map(str, entries)), "|", flush=True)


def header(*names):
    row(*names)
    print("|" + "---|" * len(names))


def entries(step):
    """Each true error, with its effectivity in brackets."""
    pairs = zip(astuple(step.true), astuple(step.effectivity), strict=True)
    return step.cells, step.indices, f"{step.dofs:,}", *(f"{e:.1e} ({q:.2f})" for e, q in pairs)


def final_steps(names, target, rtol, **options):
    header("Problem", "Degree", "Converged", *COLUMNS)
    for name in names:
        result = run(name, target, rtol, **options)
        converged = "yes" if result.converged else "no"
        row(f"`{name}`", CASES[name].degree, converged, *entries(result.steps[-1]))


def all_steps(names, target, rtol, **options):
    for name in names:
        result = run(name, target, rtol, every_step=True, **options)
        print(f"\n`{name}`, {target} at {rtol:g}: {result.reason}\n")
        header("Step", *COLUMNS, "Estimated mean, std, energy")
        for number, step in enumerate(result.steps):
            row(number, *entries(step), ", ".join(f"{e:.2e}" for e in astuple(step.estimated)))


def stops(names, **options):
    """The true error over the tolerance; a dash where the run said that it did not converge."""
    header("Problem", *(f"{target} {rtol:g}" for target in TARGETS for rtol in TOLERANCES))
    for name in names:
        achieved = {
            (target, result.rtol): f"{result.achieved:.2f}"
            for target in TARGETS
            for result in tightening(name, target, **options)
            if result.converged
        }
        row(f"`{name}`", *(achieved.get(aim, "–") for aim in product(TARGETS, TOLERANCES)))


def main():
    parser = argparse.ArgumentParser("python -m tests.verification", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}")
    table = parser.add_mutually_exclusive_group()
    table.add_argument("--steps", action="store_true", help="show every step")
    table.add_argument("--stops", action="store_true", help="try each target and tolerance")
    parser.add_argument("--target", choices=TARGETS, default="moments")
    parser.add_argument("--rtol", type=float, default=1e-2)
    parser.add_argument("--max-dofs", type=int, help=f"by default {BUDGETS}")
    parser.add_argument("--finer", action="store_true", help="judge by finer references")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in CASES]:
        parser.error(f"unknown problem {unknown[0]!r}; choose from {', '.join(CASES)}")
    names, options = args.names or CASES, {"max_dofs": args.max_dofs, "finer": args.finer}
    if args.stops:
        stops(names, **options)
    else:
        (all_steps if args.steps else final_steps)(names, args.target, args.rtol, **options)


if __name__ == "__main__":
    main()
