"""lvjax isoclines"""

from typing import TYPE_CHECKING, Any

import click

from ..output import emit, json_option
from ..reading import series_source

if TYPE_CHECKING:
    from ...data.series import Series


@click.command("isoclines")
@series_source
@click.option(
    "--window",
    type=click.IntRange(min=1),
    multiple=True,
    help="Neighbours on each side that an extremum must beat. Repeatable; by default 1 to 5 and 7.",
)
@click.option(
    "--alpha",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.05,
    help="The level of the tests.",
)
@click.option("--settled-at", type=float, metavar="TIME", help="When the series has reached its cycle.")
@json_option
def command(data: "Series", window: tuple[int, ...], as_json: bool, **settings: Any) -> None:
    """Fit isoclines through the extrema of a series.

    The verdict often changes with the window. `lvjax compare` is the better way to choose a model.
    """
    from ...pairs.isoclines.analysis import isocline_analysis

    emit(isocline_analysis(data, window=window or None, **settings), as_json)
