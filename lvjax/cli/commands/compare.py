"""lvjax compare"""

from typing import Any

import click

from ...dynamics.catalogue import COMPARED
from ...runtime.errors import InputError
from ..fitting import noise_and_pace_options
from ..models import MODEL_CHOICE
from ..output import choice_option, emit_json, json_option
from ..reading import series_source


@click.command("compare")
@series_source
@click.option(
    "--model",
    "models",
    type=MODEL_CHOICE,
    multiple=True,
    help="A model to include. May be repeated; by default all but logistic.",
)
@choice_option("--criterion", ["aicc", "aic", "bic"], "What to rank by.")
@noise_and_pace_options
@json_option
def command(
    data: Any, models: tuple[str, ...], criterion: str, options: dict[str, Any], as_json: bool
) -> None:
    """Fit several models to FILE and rank them by their likelihood."""
    from ...inference.comparison import compare
    from ...runtime.results import Summary

    if data.replicates is not None:
        raise InputError("This file holds several replicates. Choose one with --where replicate=VALUE.")
    table = compare(data, models or COMPARED, criterion=criterion, progress=True, **options)
    if as_json:
        emit_json({"criterion": criterion, "best": table.index[0], "models": table})
        return
    notes = [f"{model}: {note}." for model, note in table["note"].items() if note]
    shown = table.drop(columns="note").rename_axis(None)
    click.echo(Summary.of(f"Models ranked by {criterion}", shown, *notes))
