"""The options that write plots and reports, and the record of the run that a report shows."""

import pathlib
import shlex
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from ..runtime.errors import InputError, LvjaxWarning, check_choice
from .output import tell

if TYPE_CHECKING:
    from ..report.document import Report

_PLOT_FORMATS = (".png", ".svg", ".pdf")
_COMMAND, _WARNINGS = "lvjax.command", "lvjax.warnings"

out_option = click.option(
    "--out",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=pathlib.Path),
    help="Write report.html in this folder, with its tables as CSV and JSON.",
)


def plot_option(help: str) -> Callable[[Any], Any]:
    return click.option(
        "--plot",
        type=click.Path(dir_okay=False, writable=True, path_type=pathlib.Path),
        callback=_check_plot,
        help=f"{help} ({', '.join(_PLOT_FORMATS)}).",
    )


def _check_plot(
    ctx: click.Context, option: click.Parameter, path: pathlib.Path | None
) -> pathlib.Path | None:
    if path is not None:
        check_choice("plot format", path.suffix.lower(), _PLOT_FORMATS)
        if not path.parent.is_dir():
            raise InputError(f"There is no folder {path.parent} to save the plot in.")
    return path


class ReportingCommand(click.Command):
    """Remembers how it was typed and every warning on the way, the reader's included, for `deliver`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_COMMAND] = shlex.join(["lvjax", str(self.name), *map(str, args)])
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        heard = ctx.meta[_WARNINGS] = []
        show = warnings.showwarning

        def note_and_show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if issubclass(category, LvjaxWarning):
                heard.append(str(message))
            show(message, category, *rest, **named)

        with warnings.catch_warnings():
            warnings.showwarning = note_and_show
            return super().invoke(ctx)


def typed_command() -> str:
    return str(click.get_current_context().meta[_COMMAND])


def deliver(report: "Report", folder: pathlib.Path, foremost: Sequence[str] = ()) -> None:
    """Write the report of the running `ReportingCommand`. The `foremost` warnings come before its own."""
    from ..report.folder import write_report

    meta = click.get_current_context().meta
    tell(f"The report is {write_report(folder, report, meta[_COMMAND], [*foremost, *meta[_WARNINGS]])}")
