"""The warning filter that keeps blocks from announcing failures, which the study counts and reports once."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

from ..runtime.errors import LvjaxWarning

_COUNTED_OR_ASKED_FOR = r"(A population collapses in )?\d+ of \d+ |The \w+ is never counted"


class _SharedFilter:
    """Warning filters belong to the process, so the first thread in sets them and the last out restores."""

    def __init__(self) -> None:
        self._lock, self._inside, self._restore = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._inside:
                self._restore.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", _COUNTED_OR_ASKED_FOR, LvjaxWarning)
            self._inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside:
                    self._restore.close()


failures_unannounced = _SharedFilter()
