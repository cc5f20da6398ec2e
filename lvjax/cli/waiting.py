"""Shortens the wait of a command that has a process to itself, and shows that it is alive."""

import pathlib
import threading
from typing import Any, NamedTuple

import click

from ..progress import sign_of_life
from .output import tell

# Work is brief up to so many fits times their length. A search costs about as much as 2,000 refits.
_BRIEF_WORK, _FITS_IN_A_SEARCH = 1_000_000, 2000
_FIRST_SILENCE, _LONGEST_SILENCE = 10, 600  # seconds; between them, half of the time so far


class OwnProcess(NamedTuple):
    """Marks a command that was not called from another program."""

    cache: pathlib.Path | None


def prepare_for(data: Any, replicates: int | None) -> None:
    """The usual work on one series takes less time than compiling it well would."""
    process = click.get_current_context().find_object(OwnProcess)
    work = len(data.times) * max(replicates or 0, _FITS_IN_A_SEARCH)
    if process is not None and data.replicates is None and work <= _BRIEF_WORK:
        from ..compiling import expect_brief_work

        expect_brief_work(process.cache)


def show_signs_of_life() -> None:
    """Until the command ends. It covers the work that has no bar, and a bar that goes to a file."""
    context, ended = click.get_current_context(), threading.Event()

    def report() -> None:
        seconds = 0.0
        while not ended.wait(silence := min(max(seconds / 2, _FIRST_SILENCE), _LONGEST_SILENCE)):
            seconds += silence
            if line := sign_of_life(seconds):
                tell(line)

    if context.find_object(OwnProcess) is not None:
        context.call_on_close(ended.set)
        threading.Thread(target=report, daemon=True).start()
