"""While a command that has a process to itself is busy: it shows signs of life, and Ctrl-C ends it."""

import os
import signal
import socket
import sys
import threading
import time

import click

from ..runtime.progress import sign_of_life
from .output import tell

INTERRUPTED = 130  # the exit status that shells give to Ctrl-C
_GRACE_SECONDS = 2  # for the command to end in good order; files are whole or absent in any case
_SHOW_CURSOR = "\x1b[?25h"  # a progress bar hides it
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


def watch_for_interrupt() -> None:
    """Make Ctrl-C end a command even while XLA compiles or runs a program, which Python cannot interrupt."""
    # Python's handler waits for the main thread, but a signal's number is sent to a socket at once.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())

    def watch() -> None:
        while signal.SIGINT not in reader.recv(16):
            pass
        time.sleep(_GRACE_SECONDS)
        try:
            print(_SHOW_CURSOR * sys.stderr.isatty() + "Stopped.", file=sys.stderr, flush=True)
        finally:
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
