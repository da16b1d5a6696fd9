"""Keeps a long step from falling silent: its loops over samples say how far they are."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

PATIENCE = 10.0  # Seconds of silence.

_last_line: ContextVar[float | None] = ContextVar("last_line", default=None)


@contextmanager
def reporting(is_shown: bool) -> Iterator[None]:
    """Let the block `report`, if progress is shown on this rank."""
    token = _last_line.set(monotonic() if is_shown else None)
    try:
        yield
    finally:
        _last_line.reset(token)


def report(done: int, wanted: int, cells: int) -> None:
    """Print how many samples on a mesh are done, if nothing has been printed for long."""
    last = _last_line.get()
    if last is not None and monotonic() - last >= PATIENCE:
        print(f"         {done:,} of {wanted:,} samples on {cells:,} cells ...", flush=True)
        _last_line.set(monotonic())
