"""Counts how many of an analysis's fits ended on the expanded path, and how many on the solved one."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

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
def counting_paths() -> Iterator[dict[str, int]]:
    """The counts of the fits inside the `with` block."""
    counts = no_fits()
    token = _open.set((*_open.get(), counts))
    try:
        yield counts
    finally:
        _open.reset(token)


def describe_paths(counts: dict[str, int]) -> str:
    """Nothing where every path was solved, as in all small analyses."""
    words = "{expanded:,} fits ended on the expanded path, and {solved:,} on the solved one."
    return words.format(**counts) if counts["expanded"] else ""


def with_path_counts(analysis: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Fill in the `path_counts` of the analysis's result."""

    @functools.wraps(analysis)
    def counted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with counting_paths() as counts:
            result: Any = analysis(*args, **kwargs)
        return dataclasses.replace(result, path_counts=counts)

    return counted
