"""Tells the user that a run is compiling, as that takes far longer than a small solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

# Events that numba hands to their listeners.
KERNEL = "numba:compile"
FORM = "sdg_dolfinx:compile"


def announce_form() -> None:
    """Tell any `Notice` that a form is not in the cache."""
    event.start_event(FORM)
    event.end_event(FORM)


class Notice(event.Listener):
    """Prints a line when a form or a kernel has to be compiled.

    Attributes:
        is_due: Whether the line is still to be printed; set it to have it printed again.
    """

    def __init__(self, is_due: bool) -> None:
        self.is_due = is_due

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Notice what the block compiles."""
        with event.install_listener(KERNEL, self), event.install_listener(FORM, self):
            yield

    def on_start(self, _: Any) -> None:
        """Print the line if it is due."""
        if self.is_due:
            print("compiling (later runs reuse the code) ...", flush=True)
        self.is_due = False

    def on_end(self, _: Any) -> None:
        """Do nothing: the next line of progress shows that it is over."""
