"""The counts, the fitted path and a forecast with its intervals."""

from typing import TYPE_CHECKING

import numpy as np

from ..data.concrete import in_64_bit
from ..inference.forecast import Forecast
from ..runtime.errors import InputError
from .fit_plots import draw_counts, fine_path, zero_levels
from .style import SPECIES_COLOURS, axes, name_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@in_64_bit
def plot_forecast(forecast: Forecast, ax: "Axes | None" = None) -> "Axes":
    """Draw both species on a log scale: counts as dots, the fitted path thin, the forecast's median bold.

    Intervals are bands, or bars where the times are few or scattered.

    Args:
        forecast: the result of `forecast`.
        ax: where to draw; a new figure by default.
    """
    if not isinstance(forecast, Forecast):
        raise InputError(f"plot_forecast needs the result of lvjax.forecast, not {type(forecast).__name__}.")
    ax, data = axes(ax), forecast.fit.data
    times, path, _ = fine_path(forecast.fit, until=forecast.times.max())
    for species, colour in enumerate(SPECIES_COLOURS):
        ax.plot(times, path[:, species], color=colour, lw=0.7, alpha=0.6)
        _draw_forecast(ax, forecast, species, colour)
    if forecast.times.max() > data.times[-1]:
        ax.axvline(data.times[-1], color="0.6", lw=0.8, ls=":")
    draw_counts(ax, forecast.fit)
    kind = "One step ahead" if forecast.one_step else "Forecast"
    kind = "Abundances" + ", one step ahead" * forecast.one_step if forecast.abundances else kind
    return name_axes(ax, f"{kind}: median and {100 * (1 - forecast.alpha):g}% interval")


def _draw_forecast(ax: "Axes", forecast: Forecast, species: int, colour: str) -> None:
    times, order = np.unique(forecast.times, return_index=True)
    median, lower, upper = (
        np.where(part == 0, zero_levels(forecast.fit)[-1], part)[order, species]
        for part in (forecast.median, forecast.lower, forecast.upper)
    )
    # A line between distant times would cut across the cycles.
    widest = 1.5 * np.diff(forecast.fit.data.times).max()
    if len(times) > 2 and np.diff(times).max() <= widest:
        ax.fill_between(times, lower, upper, color=colour, alpha=0.2, lw=0)
        ax.plot(times, median, color=colour, lw=2)
    else:
        ax.vlines(times, lower, upper, color=colour, alpha=0.4, lw=4)
        ax.plot(times, median, "D", color=colour, ms=5, mfc="white")
