"""Counts how many of an analysis's fits ended on the expanded path, and how many on the solved one."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_open: contextvars.ContextVar[tuple[dict[str, int], ...]] = contextvars.ContextVar("path counts", default=())


def count_fits(expanded: int = 0, solved: int = 0) -> None:
    for counts in _open.get():
        counts["expanded"] += expanded
        counts["solved"] += solved


@contextlib.contextmanager
def counting_paths() -> Iterator[dict[str, int]]:
    """The counts of the fits inside the `with` block."""
    counts = {"expanded": 0, "solved": 0}
    token = _open.set((*_open.get(), counts))
    try:
        yield counts
    finally:
        _open.reset(token)


def with_path_counts(analysis: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Fill in the `path_counts` of the analysis's result."""

    @functools.wraps(analysis)
    def counted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with counting_paths() as counts:
            result: Any = analysis(*args, **kwargs)
        return dataclasses.replace(result, path_counts=counts)

    return counted
