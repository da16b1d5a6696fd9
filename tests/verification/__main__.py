"""Print the estimated and the true errors of the verification problems, as Markdown."""

import argparse
from dataclasses import astuple

from .cases import CASES
from .runs import BUDGET, TARGETS, TOLERANCES, run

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


def effectivities(names, solve):
    header("Problem", "Degree", "Converged", *COLUMNS)
    for name in names:
        result = solve(name)
        row(
            name,
            CASES[name].degree,
            "yes" if result.converged else "no",
            *entries(result.steps[-1]),
        )


def steps(names, solve):
    for name in names:
        result = solve(name, every_step=True)
        print(f"\n{name}, {result.target} at {result.rtol:g}: {result.reason}\n")
        header("Step", *COLUMNS, "Estimated mean, std, energy")
        for number, step in enumerate(result.steps):
            row(number, *entries(step), ", ".join(f"{e:.2e}" for e in astuple(step.estimated)))


def stops(names, solve):
    """The true error over the tolerance; a dash where the run said that it did not converge."""
    aims = [{"target": target, "rtol": rtol} for target in TARGETS for rtol in TOLERANCES]
    header("Problem", *("{target} {rtol:g}".format(**aim) for aim in aims))
    for name in names:
        results = [solve(name, **aim) for aim in aims]
        row(name, *(f"{each.achieved:.2f}" if each.converged else "–" for each in results))


def main():
    parser = argparse.ArgumentParser("python -m tests.verification", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}")
    table = parser.add_mutually_exclusive_group()
    table.add_argument("--steps", action="store_true", help="show every step")
    table.add_argument("--stops", action="store_true", help="try each target and tolerance")
    parser.add_argument("--target", choices=TARGETS, default="moments")
    parser.add_argument("--rtol", type=float, default=1e-2)
    parser.add_argument("--max-dofs", type=int, default=BUDGET)
    parser.add_argument("--finer", action="store_true", help="judge by finer references")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in CASES]:
        parser.error(f"unknown problem {unknown[0]!r}; choose from {', '.join(CASES)}")

    def solve(name, target=args.target, rtol=args.rtol, every_step=False):
        return run(
            name, target, rtol, max_dofs=args.max_dofs, every_step=every_step, finer=args.finer
        )

    (steps if args.steps else stops if args.stops else effectivities)(args.names or CASES, solve)


if __name__ == "__main__":
    main()
