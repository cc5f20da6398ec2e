"""lvjax analyze"""

import functools
import pathlib
import textwrap
from typing import Any

import click

from ...runtime.errors import InputError
from ..fitting import fit_options, is_long
from ..output import emit_json, json_option, replicates_type, seed_option, tell
from ..reading import series_source
from ..reporting import ReportingCommand, deliver, out_option, typed_command


@click.command("analyze", cls=ReportingCommand)
@series_source
@fit_options
@click.option("--replicates", type=replicates_type(39), default=2000, help="Bootstrap resamples.")
@seed_option
@out_option
@click.option(
    "--no-compare", is_flag=True, help="Leave the comparison of models, the slowest part, out of the report."
)
@json_option
def command(
    data: Any,
    options: dict[str, Any],
    replicates: int,
    seed: int,
    out: pathlib.Path | None,
    no_compare: bool,
    as_json: bool,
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
    drift, remedy = found if isinstance(found, Drift) else None, f"{typed_command()} --process-noise"
    foremost = [f"{drift.verdict} To use it: {remedy}"] if drift else []
    if drift and as_json:
        tell(foremost[0])
    elif drift:
        click.echo(
            f"{drift.summary()}\n\nTo use it: {remedy}\n\nWhat follows takes the cycle to be regular.\n"
        )
    resampling: dict[str, Any] = {"replicates": replicates, "seed": seed, "progress": True}
    resample = functools.partial(bootstrap, fitted, **resampling)
    refits = resample() if out is None else attempt("The bootstrap", resample)
    if as_json:
        emit_json(
            fitted.to_dict() | {"bootstrap": None if isinstance(refits, Failure) else refits, "drift": drift}
        )
    else:
        shown = fitted if isinstance(refits, Failure) else refits
        click.echo(f"{shown.summary()}\n\n{textwrap.fill(UNITS_NOTE, 100)}")
    if out is None:
        return

    tell("Forecasting ...")
    resampling["replicates"] = (replicates + 1) // 2  # each takes two refits
    ahead = attempt("The forecast", lambda: forecast(fitted, **resampling))
    ranking = None
    if not no_compare:
        tell("Comparing models, which is slow the first time (--no-compare skips it) ...")
        ranking = attempt("The comparison of models", lambda: compare_alike(data, options, progress=True))
    deliver(series_report(fitted, refits, ahead, ranking, drift, remedy), out, foremost)
