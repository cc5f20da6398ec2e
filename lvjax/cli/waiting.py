"""Shortens the wait of a command that has a process to itself."""

import pathlib
from typing import Any, NamedTuple

import click

# Work is brief up to so many fits times their length. A search costs about as much as 2,000 refits.
_BRIEF_WORK, _FITS_IN_A_SEARCH = 1_000_000, 2000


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
