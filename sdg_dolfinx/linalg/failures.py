"""The ways in which a linear solve fails."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

DIVERGED_USER = -12  # In petscksp.h, but not in petsc4py 3.25.


class LinearSolveError(RuntimeError):
    """A linear system could not be solved."""


def reason_name(reason: int) -> str:
    """Return PETSc's name for why a KSP stopped."""
    reasons = {"DIVERGED_USER": DIVERGED_USER, **vars(PETSc.KSP.ConvergedReason)}
    names = {value: name for name, value in reasons.items() if name.isupper()}
    return names.get(reason, f"the reason {reason}")


@contextmanager
def plain_errors(message: str) -> Iterator[None]:
    """Raise PETSc's own errors as a `LinearSolveError`, and those that it wraps as they were.

    It wraps all that our callbacks raise, Ctrl-C too.
    """
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__ is not None:
            raise error.__cause__ from None
        raise LinearSolveError(f"{message}\n{error}") from None
