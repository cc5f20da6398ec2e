"""How an analysis's fits ran: on which back end, and how many ended on each kind of path."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from ..kernels.mapping import noting_backends

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_open: contextvars.ContextVar[tuple[dict[str, int], ...]] = contextvars.ContextVar("path counts", default=())
_lock = threading.Lock()


def no_fits() -> dict[str, int]:
    return {"expanded": 0, "solved": 0}


def count_fits(expanded: int = 0, solved: int = 0) -> None:
    with _lock:
        for counts in _open.get():
            counts["expanded"] += expanded
            counts["solved"] += solved


@contextlib.contextmanager
def counting_paths() -> Iterator[dict[str, Any]]:
    """When the `with` block has ended, a result's fields `path_counts` and `backend` for the fits in it."""
    fields: dict[str, Any] = {"path_counts": no_fits()}
    token = _open.set((*_open.get(), fields["path_counts"]))
    try:
        with noting_backends() as backends:
            yield fields
    finally:
        _open.reset(token)
    fields["backend"] = max(backends, default=None)  # "xla" if any fit needed that


def describe_paths(counts: dict[str, int]) -> str:
    """Nothing where every path was solved, as in all small analyses."""
    words = "{expanded:,} fits ended on the expanded path, and {solved:,} on the solved one."
    return words.format(**counts) if counts["expanded"] else ""


def with_path_counts(analysis: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Fill in the `path_counts` and the `backend` of the analysis's result."""

    @functools.wraps(analysis)
    def counted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with counting_paths() as fields:
            result: Any = analysis(*args, **kwargs)
        return dataclasses.replace(result, **fields)

    return counted
