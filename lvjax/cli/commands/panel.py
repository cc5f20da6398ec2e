"""`lvjax panel`: which sites can be pooled."""

import sys
from typing import TYPE_CHECKING, Any

import click

from ..output import emit, json_option, seed_option
from ..reading import panel_source

if TYPE_CHECKING:
    from ...data.panel import Panel


@click.command("panel")
@panel_source
@click.option("--groups", type=click.IntRange(min=1), help="How many groups; by default the tests decide.")
@click.option(
    "--of",
    type=click.Choice(["coefficients", "variances"]),
    default="coefficients",
    help="What the sites of a group share.",
)
@click.option(
    "--model", type=click.Choice(["threshold", "linear"]), default="threshold", help="The regression."
)
@click.option(
    "--threshold",
    type=click.Choice(["search", "common", "frozen"]),
    default="search",
    help="In the resamples: search again, use one common threshold, or freeze them (rejects too often).",
)
@click.option("--lags", type=click.IntRange(min=1), help="By default 1 for two species and 2 for one.")
@click.option(
    "--standardize/--no-standardize", default=True, help="Give each log series mean 0 and variance 1."
)
@click.option("--replicates", type=int, default=400, help="Resamples for each pair of sites.")
@seed_option
@json_option
def command(panel: "Panel", as_json: bool, **options: Any) -> None:
    """Group the sites of a panel, and fit each group's pooled data.

    FILE has a row for each site and time. Try: lvjax panel simulated_panel
    """
    from ...panel.grouping import group_sites

    emit(group_sites(panel, progress=sys.stderr.isatty(), **options), as_json)
