"""lvjax analyze"""

import functools
import pathlib
import textwrap
from typing import Any

import click

from ...runtime.errors import InputError
from ..fitting import fit_options, is_long
from ..output import emit_json, json_option, resampling_options, tell
from ..reading import series_source
from ..reporting import COMMAND, deliver, out_option


@click.command("analyze")
@series_source
@fit_options
@resampling_options("Bootstrap resamples.", least=39, default=2000)
@out_option
@click.option(
    "--no-compare", is_flag=True, help="Leave the comparison of models, the slowest part, out of the report."
)
@json_option
def command(
    data: Any,
    options: dict[str, Any],
    out: pathlib.Path | None,
    no_compare: bool,
    as_json: bool,
    **resampling: Any,
) -> None:
    """Fit the counts in FILE and give bootstrap intervals; with --out, write a full report.

    It takes the cycle to be regular, but checks that, and says so first if the cycle drifts.

    FILE is a text table, a workbook, or the name of an example: lvjax analyze hare_lynx --out report
    """
    if data.replicates is not None:
        raise InputError(
            f"This file holds {data.replicates} replicates, and analyze takes one series. Choose one with "
            "--where replicate=VALUE, or fit them all with lvjax fit."
        )

    from ...fitting.fit import fit
    from ...inference.bootstrap import bootstrap
    from ...inference.drift import Drift, find_drift
    from ...inference.forecast import forecast
    from ...pairs.efficiency import UNITS_NOTE
    from ...report.document import Failure, attempt
    from ...report.folder import check_folder
    from ...report.series_report import TABLES, compare_alike, series_report

    if out is not None:
        check_folder(out, TABLES)
    tell("Searching for the best fit ...")
    fitted = fit(data, **options, progress=is_long(data))
    found = attempt("The check for drift", lambda: find_drift(fitted))
    drift = found if isinstance(found, Drift) else None
    remedy = f"{click.get_current_context().meta[COMMAND]} --process-noise"
    foremost = [f"{drift.verdict} To use it: {remedy}"] if drift else []
    if drift and as_json:
        tell(foremost[0])
    elif drift:
        click.echo(f"{drift.summary()}\n\nTo use it: {remedy}\n")
        click.echo("What follows takes the cycle to be regular.\n")
    resample = functools.partial(bootstrap, fitted, **resampling, progress=True)
    refits = resample() if out is None else attempt("The bootstrap", resample)
    usable = None if isinstance(refits, Failure) else refits
    if as_json:
        emit_json(fitted.to_dict() | {"bootstrap": usable, "drift": drift})
    else:
        click.echo(f"{(usable or fitted).summary()}\n\n{textwrap.fill(UNITS_NOTE, 100)}")
    if out is None:
        return

    tell("Forecasting ...")
    resampling["replicates"] = (resampling["replicates"] + 1) // 2  # each takes two refits
    ahead = attempt("The forecast", lambda: forecast(fitted, **resampling, progress=True))
    ranking = None
    if not no_compare:
        tell("Comparing models, which is slow the first time (--no-compare skips it) ...")
        ranking = attempt("The comparison of models", lambda: compare_alike(data, options))
    deliver(series_report(fitted, refits, ahead, ranking, drift, remedy), out, foremost)
