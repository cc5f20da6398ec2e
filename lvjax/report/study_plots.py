"""Plots of studies. Bars reach 1.96 Monte Carlo standard errors to each side, unless they show quartiles."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..runtime.errors import InputError, check_choice
from ..runtime.results import printable
from ..studies.power import PowerCurve, SampleSize
from ..studies.result import Study
from .style import BESIDE, COLOURS, GUIDE, SQUARE, WIDE, axes, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = 1.96


def is_of_intervals(study: Study) -> bool:
    """Whether the point of the analysis is its coverage."""
    return study.description["analysis"]["name"] in ("bootstrap", "profile", "forecast")


def plot_power_curve(result: PowerCurve | SampleSize | Study, ax: "Axes | None" = None) -> "Axes":
    """Power against the first varied value, with a curve for each combination of the others.

    The exact power is a line where there is a formula. A sample-size search also shows its target and answer,
    and one that aimed at a width shows the width.

    Args:
        result: that of `power_curve` or `sample_size`.
        ax: where to draw; a new figure by default.
    """
    if isinstance(result, SampleSize) and result.quantity is not None:
        ax = axes(ax)
        _draw_widths(ax, result.table.replace(np.inf, np.nan), "n", [])
        ax.axhline(result.target, ls="--", label=f"width {result.target:g} at n = {result.n}", **GUIDE)
        ax.axvline(result.n, ls="--", **GUIDE)
        return _finish(ax, result.study, "n", f"median width for {result.quantity}")
    if not isinstance(result, PowerCurve | SampleSize | Study) or "power" not in result.table:
        raise InputError("Expected the result of power_curve or sample_size, or the study of a test.")
    study = result if isinstance(result, Study) else result.study
    over, *others = ["n"] if isinstance(result, SampleSize) else study.varied or ["scenario"]
    ax = axes(ax)
    for label, style, rows in _curves(result.table, over, others):
        exact = "exact_power" in rows and rows["exact_power"].notna().any()
        line, reach = "" if exact else "-", _Z * rows["power_se"]
        ax.errorbar(rows[over], rows["power"], reach, ls=line, label=label or "simulated", **style)
        if exact:
            ax.plot(rows[over], rows["exact_power"], color=style["color"], lw=1.2)
        if rows["failed"].any():
            ax.plot(rows[over], rows["power_all"], "x", color=style["color"])
    key: dict[str, Any] = {"color": "0.2" if others else COLOURS[0]}
    if "exact_power" in result.table:
        ax.plot([], [], lw=1.2, label="exact", **key)
    if result.table["failed"].any():
        ax.plot([], [], "x", label="failures counted as not rejecting", **key)
    ax.axhline(study.alpha, ls=":", label=f"level {study.alpha:g}", **GUIDE)
    if isinstance(result, SampleSize):
        ax.axhline(result.target, ls="--", label=f"power {result.target:g} at n = {result.n}", **GUIDE)
        ax.axvline(result.n, ls="--", **GUIDE)
    ax.set_ylim(-0.02, 1.02)
    return _finish(ax, study, over, "power")


def plot_study(result: Study, quantity: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """One result of a study against the first varied value.

    Args:
        result: that of `study` or `load_study`.
        quantity: an estimate, shown by its median and quartiles beside the truth, or a rate in `table`.
            "coverage" shows that of all intervals, and a name such as "death_width" the median width of one.
            By default: the power of a test, the coverage of a bootstrap, profile or forecast, how often each
            model was chosen, or else the first estimate or rate.
        ax: where to draw; a new figure by default.
    """
    if not isinstance(result, Study):
        raise InputError(f"Expected the result of study, not {type(result).__name__}.")
    rates = [name for name in result.table if f"{name}_se" in result.table]
    estimated = list(dict.fromkeys(result.estimates["quantity"]))
    if quantity == "power" or (quantity is None and "power" in rates):
        return plot_power_curve(result, ax)
    with_widths = result.estimates.dropna(subset="median_width")
    widths = {f"{name}_width": rows for name, rows in with_widths.groupby("quantity", sort=False)}
    coverage = ["coverage"] * bool(result.estimates["coverage"].notna().any())
    usual = coverage * is_of_intervals(result)
    chosen = usual or [name for name in rates if name.startswith("chose_")] or (estimated + rates)[:1]
    choices = [*estimated, *rates, *coverage, *widths]
    names = chosen if quantity is None else [check_choice("quantity", quantity, choices)]
    if not names:
        raise InputError("This study has no rate or estimate to plot.")
    over, *others = result.varied or ["scenario"]
    ax = axes(ax, SQUARE if names == coverage else WIDE)
    if names[0] in estimated:
        _draw_estimates(ax, result.estimates[result.estimates["quantity"] == names[0]], over, others)
        return _finish(ax, result, over, f"estimate of {names[0]}")
    if names[0] in widths:
        _draw_widths(ax, widths[names[0]], over, others)
        return _finish(ax, result, over, f"median width for {names[0].removesuffix('_width')}")
    if names[0] not in rates:
        return _draw_coverage(ax, result)
    table = pd.concat(result.table.assign(_of=name) for name in names)
    for label, style, rows in _curves(table, over, ["_of", *others]):
        name = rows["_of"].iloc[0]
        ax.errorbar(rows[over], rows[name], _Z * rows[f"{name}_se"], label=label, **style)
    ax.set_ylim(-0.02, 1.02)
    return _finish(ax, result, over, "share of replicates")


def _draw_estimates(ax: "Axes", table: pd.DataFrame, over: str, others: list[str]) -> None:
    for label, style, rows in _curves(table, over, others):
        reach = rows["median"] - rows["q1"], rows["q3"] - rows["median"]
        ax.errorbar(rows[over], rows["median"], reach, ls="", label=label or "median and quartiles", **style)
        ax.plot(rows[over], rows["truth"], ls="--", marker="_", ms=14, **GUIDE)
    if table["truth"].notna().any():
        ax.plot([], [], ls="--", label="truth", **GUIDE)


def _draw_widths(ax: "Axes", table: pd.DataFrame, over: str, others: list[str]) -> None:
    for label, style, rows in _curves(table, over, others):
        reach = _Z * rows["median_width_se"]
        ax.errorbar(rows[over], rows["median_width"], reach, label=label or "simulated", **style)
    ax.set_ylim(bottom=0)


def _draw_coverage(ax: "Axes", study: Study) -> "Axes":
    """A row for each quantity, with the scenarios one under another."""
    table = study.estimates.dropna(subset="coverage")
    places, names = pd.factorize(table["quantity"])
    count = len(study.table)
    table = table.assign(_place=places + 0.7 * ((table["scenario"] + 0.5) / count - 0.5))
    for label, style, rows in _curves(table, "_place", study.varied):
        reach = _Z * rows["coverage_se"]
        ax.errorbar(rows["coverage"], rows["_place"], xerr=reach, ls="", label=label or "simulated", **style)
    ax.axvline(1 - study.alpha, ls=":", label=f"nominal {1 - study.alpha:g}", **GUIDE)
    for place in range(1, len(names), 2):
        ax.axhspan(place - 0.5, place + 0.5, color="0.95", lw=0, zorder=0)
    ax.set_yticks(range(len(names)), list(map(_text, names)))
    ax.set(xlabel="share of intervals that held the truth", ylim=(len(names) - 0.5, -0.5))
    ax.set_title(_title(study), loc="left")
    ax.legend(frameon=False, fontsize="small", **BESIDE)
    return ax


def _curves(
    table: pd.DataFrame, over: str, others: list[str]
) -> Iterator[tuple[str, dict[str, Any], pd.DataFrame]]:
    if table[over].dtype.kind in "iuf":
        table = table.sort_values(over, kind="stable")
    else:
        table = table.assign(**{over: table[over].map(_text)})
    for index, (values, rows) in enumerate(table.groupby(others, sort=False) if others else [((), table)]):
        named = zip(others, values, strict=True)
        parts = (value if name == "_of" else f"{name} = {value}" for name, value in named)
        yield _text(", ".join(parts)), series_style(index) | {"ms": 4.5, "lw": 1.2, "capsize": 2.5}, rows


def _text(value: Any) -> str:
    """Users' names are not mathematics."""
    return printable(str(value)).replace("$", r"\$")


def _title(study: Study) -> str:
    return _text(f"{study.description['analysis']['name']}, {study.replicates:,} replicates a point")


def _finish(ax: "Axes", study: Study, over: str, shown: str) -> "Axes":
    ax.set(xlabel="number of times, n" if over == "n" else _text(over), ylabel=_text(shown))
    ax.set_title(_title(study), loc="left")
    if over == "scenario":
        ax.set_xticks([0])
    elif over == "n":
        ax.locator_params(axis="x", integer=True)
    elif study.table[over].dtype.kind not in "iuf":
        ax.margins(x=0.25)
    ax.legend(frameon=False, fontsize="small")
    return ax
