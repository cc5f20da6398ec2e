"""Shows that a command which has a process to itself is alive."""

import threading

import click

from ..runtime.progress import sign_of_life
from .output import tell

_FIRST_SILENCE, _LONGEST_SILENCE = 10, 600  # seconds; between them, half of the time so far


class OwnProcess:
    """Marks a command that was not called from another program."""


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
