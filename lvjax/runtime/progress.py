"""The progress bar of long analyses."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

Advance = Callable[[float], None]

_open_bars: list[Any] = []


def ignore_progress(count: float) -> None:
    """The `Advance` of work that shows no bar."""


@contextlib.contextmanager
def progress_bar(shown: bool, description: str, total: int) -> Iterator[Advance]:
    """Yield a thread-safe function that reports finished items, or parts of them, to standard error."""
    if not shown:
        yield ignore_progress
        return
    from rich import console, progress

    columns = [progress.TextColumn("{task.description}", markup=False), progress.BarColumn()]
    if total > 1:
        columns += progress.MofNCompleteColumn(), progress.TimeRemainingColumn(elapsed_when_finished=True)
    else:
        columns += progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        _open_bars.append(bar)
        try:
            yield lambda count: bar.advance(task, count)
        finally:
            _open_bars.remove(bar)


def sign_of_life(seconds: float) -> str | None:
    """A line on the work under way, unless a terminal shows a bar. A file gets a bar only at its end."""
    bars = list(_open_bars)
    if any(bar.console.is_interactive for bar in bars):
        return None
    tasks = "".join(f"; {task.description}: {task.percentage:.0f}%" for bar in bars for task in bar.tasks)
    return f"Still working after {seconds:.0f} s{tasks} ..."
