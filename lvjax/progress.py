"""The progress bar of long analyses."""

import contextlib
from collections.abc import Callable, Iterator

Advance = Callable[[float], None]


def ignore_progress(count: float) -> None:
    """The `Advance` of work that shows no bar."""


@contextlib.contextmanager
def progress_bar(shown: bool, description: str, total: int) -> Iterator[Advance]:
    """Yield a thread-safe function that reports finished items. The bar goes to standard error."""
    if not shown:
        yield ignore_progress
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda count: bar.advance(task, count)
