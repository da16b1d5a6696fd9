"""The command `sdg-dolfinx`, which solves the paper's examples, also under `mpiexec`."""

import argparse
import contextlib
import csv
import inspect
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI
from mpi4py.run import set_abort_status

from . import examples
from .adapt.history import COLUMNS
from .driver import ConvergenceWarning, solve
from .io.files import as_path, require_writable, writing
from .linalg.failures import LinearSolveError
from .problem.equation import ConvectionDiffusion
from .solution import Solution

PROGRAM = "sdg-dolfinx"
# Exit codes, as shells and argparse use them.
FAILED = 1
MISUSED = 2
INTERRUPTED = 130

EXAMPLES: dict[str, Callable[..., ConvectionDiffusion]] = {
    "diffusivity": examples.diffusivity,
    "convectivity": examples.convectivity,
    "both": examples.both,
    "jump-half": partial(examples.jump, "half"),
    "jump-rectangles": partial(examples.jump, "rectangles"),
}
PROBLEM_OPTIONS = {
    "viscosity": "the factor ν of the diffusion",
    "kappa": "the size κ of the random field's variation",
    "length": "its correlation length",
    "terms": "its number of KL terms, if not all",
}
SOLVE_OPTIONS = {
    "degree": "the polynomial degree in space: 1 to 5",
    "method": "galerkin, sampling, or auto to change from the first to the second where that pays",
    "seed": "fixes the points of the check and of sampling",
    "rtol": "the relative error to reach",
    "estimator": "hierarchical, or the paper's residual or printed",
    "refinement": "auto stretches cells where that pays; isotropic does not",
    "theta_h": "the share of the squared spatial error that a step refines",
    "theta_q": "the share of the squared stochastic error that a step adds indices for",
    "max_dofs": "start no step with more unknowns",
    "checkpoint": "save each step in this file, and resume from it if it exists",
}
TEXT_OPTIONS = {
    "method": "NAME",
    "estimator": "NAME",
    "refinement": "NAME",
    "checkpoint": "FILE",
}  # All others are numbers.
OUTPUTS = ("solution.pvd", "solution.h5", "history.csv", "overview.png")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code (collective)."""
    comm = MPI.COMM_WORLD
    with contextlib.ExitStack() as stack:
        if comm.rank:  # All ranks have the same to say.
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            _run_example(arguments, comm)
        except (ValueError, TypeError, OSError, LinearSolveError) as error:
            _say(f"error: {getattr(error, 'strerror', None) or error}")
            return MISUSED if isinstance(error, ValueError | TypeError) else FAILED
        except KeyboardInterrupt:
            return _interrupted(arguments.checkpoint, comm)
        except Exception as error:  # It may be on this rank alone, which must then end them all.
            set_abort_status(FAILED if comm.size > 1 else 0)
            if not isinstance(error, MemoryError):
                raise
            _say(f"error: out of memory: {error}")
            return FAILED
    return 0


def _run_example(arguments: argparse.Namespace, comm: MPI.Comm) -> None:
    given = vars(arguments)
    problem_options = {key: given[key] for key in PROBLEM_OPTIONS}
    solve_options = {key: given[key] for key in SOLVE_OPTIONS}
    problem = EXAMPLES[arguments.name](**problem_options, comm=comm)
    folder = as_path(arguments.output, comm)
    for name in OUTPUTS:
        require_writable(folder / name, comm)
    solution = solve(problem, **solve_options, progress=True)
    print(solution, flush=True)
    checkpoint = arguments.checkpoint and as_path(arguments.checkpoint, comm)
    _write(solution, folder, checkpoint, comm)
    print(f"Wrote {', '.join(OUTPUTS)} in {arguments.output}")


def _write(solution: Solution, folder: Path, checkpoint: Path | None, comm: MPI.Comm) -> None:
    import matplotlib

    fields, saved, table, picture = (folder / name for name in OUTPUTS)
    if saved != checkpoint:  # That holds the same, and could not be resumed from afterwards.
        solution.save(saved)
    solution.write(fields)
    matplotlib.use("Agg")  # No window opens, and there may be no display.
    figure = solution.plot()
    with writing(table, comm):
        if comm.rank == 0:
            with table.open("w", newline="") as file:
                writer = csv.writer(file)
                writer.writerow(COLUMNS)
                writer.writerows(solution.history.tolist())
    with writing(picture, comm):
        if comm.rank == 0:
            figure.savefig(picture, dpi=150)


def _interrupted(checkpoint: str | None, comm: MPI.Comm) -> int:
    kept = checkpoint and os.path.exists(checkpoint)
    _say("interrupted" + (f"; the same command resumes from {checkpoint}" if kept else ""))
    if comm.size > 1:  # Other ranks may be waiting for this one, so MPI could never be finalised.
        os._exit(INTERRUPTED)
    return INTERRUPTED


def _say(message: str) -> None:
    print(f"{PROGRAM}: {' '.join(message.split())}", file=sys.stderr, flush=True)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say(f"error: {message}; see `{self.prog} --help`")
        sys.exit(MISUSED)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Adaptive stochastic Galerkin for convection-diffusion with random data.",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {version(PROGRAM)}")
    commands = parser.add_subparsers(dest="command", required=True)
    example = commands.add_parser(
        "example",
        help="solve one of the paper's examples",
        description="Solve one of the examples of Çiloğlu and Yücel. Runs under mpiexec too.",
    )
    example.add_argument("name", choices=EXAMPLES, metavar="NAME", help=", ".join(EXAMPLES))
    _add_options(example, examples.convectivity, PROBLEM_OPTIONS)
    _add_options(example, solve, SOLVE_OPTIONS)
    example.add_argument(
        "--output", default="out", metavar="DIR", help=f"gets {', '.join(OUTPUTS)} (default: out)"
    )
    return parser


def _add_options(parser: argparse.ArgumentParser, function: Any, options: dict[str, str]) -> None:
    """Offer keywords of a function, which has their defaults and checks their values."""
    for name, text in options.items():
        default = inspect.signature(function).parameters[name].default
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=str if name in TEXT_OPTIONS else number,
            default=default,
            metavar=TEXT_OPTIONS.get(name, "X"),
            help=text if default is None else f"{text} (default: {default})",
        )


def number(text: str) -> float:
    """Read a number; argparse shows this function's name when it cannot."""
    return int(text) if text.isdecimal() else float(text)
