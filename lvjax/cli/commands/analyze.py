"""lvjax analyze"""

import textwrap
from typing import Any

import click

from ..fitting import fit_options
from ..output import emit_json, json_option, seed_option, tell
from ..reading import series_source


@click.command("analyze")
@series_source
@fit_options
@click.option("--replicates", type=click.IntRange(min=39), default=2000, help="Bootstrap resamples.")
@seed_option
@json_option
def command(data: Any, options: dict[str, Any], replicates: int, seed: int, as_json: bool) -> None:
    """Fit the counts in FILE and give bootstrap intervals.

    FILE is a text table, a workbook, or the name of an example: lvjax analyze hare_lynx
    """
    from ...fitting.fit import fit
    from ...inference.bootstrap import bootstrap
    from ...inference.efficiency import UNITS_NOTE

    tell("Searching for the best fit ...")
    fitted = fit(data, **options)
    intervals = bootstrap(fitted, replicates=replicates, seed=seed, progress=True)
    if as_json:
        emit_json(fitted.to_dict() | {"bootstrap": intervals})
    else:
        click.echo(f"{intervals.summary()}\n\n{textwrap.fill(UNITS_NOTE, 100)}")
