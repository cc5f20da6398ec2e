"""Makes Ctrl-C end a command even while XLA compiles or runs a program, which Python cannot interrupt."""

import os
import signal
import socket
import sys
import threading
import time

INTERRUPTED = 130  # the exit status that shells give to Ctrl-C
_GRACE_SECONDS = 2  # for the command to end in good order; files are whole or absent in any case
_SHOW_CURSOR = "\x1b[?25h"  # a progress bar hides it


def watch_for_interrupt() -> None:
    """Python's handler waits for the main thread, but a signal's number is sent to a socket at once."""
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
