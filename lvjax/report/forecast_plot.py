"""The counts, the fitted path and a forecast with its intervals."""

from typing import TYPE_CHECKING

import numpy as np

from ..batching import in_64_bit
from ..errors import InputError
from ..inference.forecast import Forecast
from ..inference.prediction import predict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = "#009E73", "#D55E00"
_POINTS_PER_GAP, _MOST_POINTS = 8, 4000


@in_64_bit
def plot_forecast(forecast: Forecast, ax: "Axes | None" = None) -> "Axes":
    """Draw both species on a log scale: counts as dots, the fitted path thin, the forecast's median bold.

    Intervals are bands, or bars where the times are few or scattered.
    """
    from matplotlib import ticker

    if not isinstance(forecast, Forecast):
        raise InputError(f"plot_forecast needs the result of lvjax.forecast, not {type(forecast).__name__}.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, 4.5), layout="constrained")[1]
    fit, data = forecast.fit, forecast.fit.data
    first, last = data.times[0], max(data.times[-1], forecast.times.max())
    gaps = (last - first) / fit._problem.gap
    fine = np.linspace(first, last, int(max(min(_POINTS_PER_GAP * gaps, _MOST_POINTS), gaps)) + 1)
    path = np.exp(predict(fit._problem, fit._solution.point, data, fine).path[0])

    dots = []
    for species, (counts, colour) in enumerate(zip((data.prey, data.predator), _COLOURS, strict=True)):
        ax.plot(fine, path[:, species], color=colour, lw=0.7, alpha=0.6)
        _draw_forecast(ax, forecast, species, colour)
        dots += ax.plot(data.times, counts, "o", color=colour, ms=4, mec="white", mew=0.5)
    if last > data.times[-1]:
        ax.axvline(data.times[-1], color="0.6", lw=0.8, ls=":")

    ax.set_yscale("log")
    if np.ptp(np.log10(ax.get_ylim())) < 3:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel(data.names[0], parse_math=False)
    ax.set_ylabel("count")
    kind = "One step ahead" if forecast.one_step else "Forecast"
    ax.set_title(f"{kind}: median and {100 * (1 - forecast.alpha):g}% interval", loc="left")
    # Blank labels first, since Matplotlib drops or typesets names that start with _ or hold $.
    legend = ax.legend(
        dots, ["", ""], loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0
    )
    for text, name in zip(legend.get_texts(), data.names[1:], strict=True):
        text.set(text=name, parse_math=False)
    return ax


def _draw_forecast(ax: "Axes", forecast: Forecast, species: int, colour: str) -> None:
    times, order = np.unique(forecast.times, return_index=True)
    median, lower, upper = (
        part[order, species] for part in (forecast.median, forecast.lower, forecast.upper)
    )
    # A line between distant times would cut across the cycles.
    widest = 1.5 * np.diff(forecast.fit.data.times).max()
    if len(times) > 2 and np.diff(times).max() <= widest:
        ax.fill_between(times, lower, upper, color=colour, alpha=0.2, lw=0)
        ax.plot(times, median, color=colour, lw=2)
    else:
        ax.vlines(times, lower, upper, color=colour, alpha=0.4, lw=4)
        ax.plot(times, median, "D", color=colour, ms=5, mfc="white")
