"""lvjax forecast"""

import pathlib
from typing import Any

import click

from ...runtime.errors import InputError, listing
from ..fitting import estimator_options, fit_options, is_long
from ..output import emit, json_option, resampling_options, typed_flags
from ..reading import series_source
from ..reporting import plot_option
from ..times import times_option

_EVALUATING = ("holdout", "horizon", "rolling")
_FORECASTING = ("times", "one_step", "abundances", "alpha", "replicates", "seed")


@click.command("forecast")
@series_source
@fit_options
@estimator_options
@times_option("When to forecast; by default the next cycle. Missing counts within the data are filled in.")
@click.option("--one-step", is_flag=True, help="Predict each time from the earlier counts only.")
@click.option("--abundances", is_flag=True, help="The true abundances, free of the errors in the counts.")
@click.option("--alpha", type=float, default=0.05, help="0.05 gives 95% intervals.")
@resampling_options("Of the bootstrap; 0 takes the estimates as exact.", least=0, default=1000)
@plot_option("Save a plot")
@click.option("--holdout", type=int, metavar="N", help="Instead, score forecasts of the last N times.")
@click.option("--horizon", type=int, default=1, help="With --holdout: how many rows ahead.")
@click.option("--rolling", is_flag=True, help="With --holdout: refit before every forecast.")
@json_option
def command(
    data: Any, options: dict[str, Any], plot: pathlib.Path | None, as_json: bool, **rest: Any
) -> None:
    """Fit a model to the counts in FILE and forecast them, or score its forecasts against baselines.

    \b
    lvjax forecast hare_lynx --times 1921:1930 --plot forecast.png
    lvjax forecast hare_lynx --holdout 5 --rolling
    """
    evaluating = {name: rest.pop(name) for name in _EVALUATING}
    forecasting = {name: rest.pop(name) for name in _FORECASTING}
    if evaluating["holdout"] is not None:
        _refuse((*_FORECASTING, "plot"), "with --holdout")

        from ...inference.evaluation import evaluate_forecasts

        scores = evaluate_forecasts(data, **evaluating, **options, **rest, progress=evaluating["rolling"])
        emit(scores, as_json)
        return
    _refuse(_EVALUATING, "without --holdout")

    from ...fitting.fit import fit
    from ...inference.forecast import forecast

    fitted = fit(data, **options, **rest, progress=is_long(data))
    result = forecast(fitted, **forecasting, progress=forecasting["replicates"] > 0)
    if plot is not None:
        from ...report.fit_plots import plot_forecast
        from ...report.style import save_plot

        save_plot(plot_forecast, result, plot)
    emit(result, as_json)


def _refuse(names: tuple[str, ...], when: str) -> None:
    if given := typed_flags(names):
        raise InputError(f"{listing(given)} cannot be used {when}.")
