"""The options that write plots and reports, and the record of the run that a report shows."""

import pathlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from ..runtime.errors import InputError, check_choice
from .output import tell

if TYPE_CHECKING:
    from ..report.document import Report

_PLOT_FORMATS = (".png", ".svg", ".pdf")
# Keys of the context's `meta`: the command as it was typed, and every warning so far, the reader's included.
COMMAND, WARNINGS = "lvjax.command", "lvjax.warnings"

out_option = click.option(
    "--out",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=pathlib.Path),
    help="Write report.html in this folder, with its tables as CSV and JSON.",
)


def plot_option(help: str) -> Callable[[Any], Any]:
    def check(ctx: click.Context, option: click.Parameter, path: pathlib.Path | None) -> pathlib.Path | None:
        if path is not None:
            check_choice("plot format", path.suffix.lower(), _PLOT_FORMATS)
            if not path.parent.is_dir():
                raise InputError(f"There is no folder {path.parent} to save the plot in.")
        return path

    file = click.Path(dir_okay=False, writable=True, path_type=pathlib.Path)
    return click.option("--plot", type=file, callback=check, help=f"{help} ({', '.join(_PLOT_FORMATS)}).")


def deliver(report: "Report", folder: pathlib.Path, foremost: Sequence[str] = ()) -> None:
    """Write the report of the running command. The `foremost` warnings come before its own."""
    from ..report.folder import write_report

    meta = click.get_current_context().meta
    tell(f"The report is {write_report(folder, report, meta[COMMAND], [*foremost, *meta[WARNINGS]])}")
