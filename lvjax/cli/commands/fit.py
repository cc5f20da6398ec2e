"""lvjax fit"""

from typing import Any

import click

from ..fitting import fit_options
from ..output import emit, json_option
from ..reading import series_source


@click.command("fit")
@series_source
@fit_options
@click.option(
    "--method",
    type=click.Choice(["maximum-likelihood", "closed-orbit"]),
    default="maximum-likelihood",
    help="The estimator.",
)
@click.option("--period", type=float, help="For closed-orbit: the period, if it is known.")
@click.option("--grouped/--ungrouped", default=True, help="For closed-orbit: group the counts by phase.")
@json_option
def command(data: Any, options: dict[str, Any], as_json: bool, **estimator: Any) -> None:
    """Fit a model to the counts in FILE, with no starting values.

    FILE is a text table, a workbook, or the name of an example: lvjax fit hare_lynx
    """
    from ...fitting.fit import fit

    emit(fit(data, **options, **estimator, progress=data.replicates is not None), as_json)
