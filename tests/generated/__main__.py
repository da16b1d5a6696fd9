"""`python -m tests.generated FIRST COUNT`: a line for each generated problem, and their summary."""

import argparse

from .families import CASES, FAMILIES
from .trials import summary, trial

parser = argparse.ArgumentParser(prog="python -m tests.generated", description=__doc__)
parser.add_argument("first", type=int, help="the first seed")
parser.add_argument("count", type=int)
parser.add_argument("--kind", choices=[*FAMILIES, "sites", *CASES], default="affine")
parser.add_argument("--method", help="by default auto; for time and wells, that of the seed")
parser.add_argument("--max-dofs", type=int, default=10**7)
parser.add_argument("--goal", action="store_true", help="put the tolerance on one number")
parser.add_argument(
    "--seconds", type=float, help="end a run after so long, or its step after twice that"
)
parser.add_argument("--progress", action="store_true")
arguments = vars(parser.parse_args())
first = arguments.pop("first")
trials = []
for seed in range(first, first + arguments.pop("count")):
    trials.append(trial(seed, **arguments))
    print(trials[-1], flush=True)
print(summary(trials))
