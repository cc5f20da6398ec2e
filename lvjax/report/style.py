"""What all plots share: colours, axes, users' names as text, and saving."""

import os
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..runtime.results import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct for colour-blind readers. The markers serve in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv"
SPECIES_COLOURS = COLOURS[2], COLOURS[1]
GUIDE: dict[str, Any] = {"color": "0.45", "lw": 0.9, "zorder": 1}
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}  # a legend right of the axes
WIDE, SQUARE = (6.4, 3.6), (6.4, 4.6)
DOTS_PER_INCH = 200
_LONGEST_NAME = 28

Plot = Callable[..., "Axes"]  # (result, ax=None)


def axes(ax: "Axes | None", size: tuple[float, float] = WIDE) -> "Axes":
    """The given axes or those of a new figure, without the frame's top and right."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif ax.figure.get_label() == __name__:  # from `draw`, which leaves the size to the plot
        ax.figure.figure.set_size_inches(size)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def draw(plot: Plot, result: Any) -> "Figure":
    """A plot on a figure of its own, without pyplot: no window opens, and no display is needed."""
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    figure.set_label(__name__)
    plot(result, ax=figure.subplots())
    return figure


def save_plot(plot: Plot, result: Any, path: str | os.PathLike[str]) -> None:
    draw(plot, result).savefig(path, dpi=DOTS_PER_INCH)


def series_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def label(name: str) -> str:
    """A user's name, on one short line. Draw it with `name_axes`, or with `parse_math=False`."""
    text = printable(" ".join(name.split()))
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def name_axes(ax: "Axes", title: str, x: str | None = None, y: str | None = None) -> "Axes":
    """Give a plot its title and labels, in which users' names are not mathematics."""
    ax.set_title(title, loc="left", parse_math=False)
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        if name is not None:
            axis.set_label_text(name, parse_math=False)
    return ax


def name_legend(ax: "Axes", handles: Iterable[Any], names: Collection[str], **place: Any) -> None:
    """A legend of users' names. Unless placed, it is a row under the axes, where it covers no data."""
    from matplotlib.transforms import offset_copy

    if not place:
        below = offset_copy(ax.transAxes, ax.figure.figure, y=-32, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        place |= {"ncols": len(names), "handletextpad": 0.4}
    # Blank labels first, since Matplotlib drops or typesets names that start with _ or hold $.
    legend = ax.legend(list(handles), [""] * len(names), frameon=False, **place)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=label(name), parse_math=False)


def log_scale(ax: "Axes", which: Literal["x", "y"]) -> None:
    """A log scale with plain numbers on it. Call it once everything is drawn."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis, limits = (ax.xaxis, ax.get_xlim()) if which == "x" else (ax.yaxis, ax.get_ylim())
    decades = np.ptp(np.log10(limits))
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif decades < 3:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
