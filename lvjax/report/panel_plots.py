"""Plots of panels. A group of sites has the same colour in all of them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.concrete import in_64_bit
from ..fitting.batches import rough_logs
from ..fitting.paths import log_paths
from ..fitting.result.estimation import Estimation
from ..panel.joint.result import JointFit, stack_of
from ..panel.regressions.grouping import SiteGroups
from ..runtime.errors import InputError
from . import style
from .style import BESIDE, GUIDE, axes, label, log_scale, name_axes, name_legend, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_BETWEEN_GROUPS = "0.55"
_MOST_NAMES, _MOST_NAMES_ON_MAP = 100, 30
_LINE_POINTS = 128
_NAME_ROOM = np.array([0.1, 0.02])  # the width and height of a name, as shares of the map's extent


def plot_similarity(result: SiteGroups, ax: "Axes | None" = None) -> "Axes":
    """A heat map of the sites' similarity, with each group framed. Untested pairs are grey.

    Args:
        result: that of `group_sites`.
        ax: where to draw; a new figure by default.
    """
    from matplotlib import colormaps
    from matplotlib.patches import Rectangle
    from scipy.cluster.hierarchy import leaves_list

    ax = _axes(result, ax, (6.4, 5.6))
    order, numbers = leaves_list(result.linkage), _numbers(result).to_numpy()
    # A named group need not be one branch of the tree, so its sites are brought together.
    order = order[np.argsort(pd.factorize(numbers[order])[0], stable=True)]
    shades = colormaps["Purples"].with_extremes(bad="0.6")
    image = ax.imshow(result.similarity.to_numpy()[np.ix_(order, order)], cmap=shades, vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="similarity", shrink=0.8)
    groups = numbers[order]
    for group, first, size in zip(*np.unique(groups, return_index=True, return_counts=True), strict=True):
        corner = (first - 0.5, first - 0.5)
        ax.add_patch(Rectangle(corner, size, size, fill=False, color=_colour(group), lw=2, clip_on=False))
    _name_sites(ax.xaxis, result, order, rotation=90)
    _name_sites(ax.yaxis, result, order, rotation=0)
    return name_axes(ax, f"Similarity of {result.of}")


def plot_dendrogram(result: SiteGroups, ax: "Axes | None" = None) -> "Axes":
    """The complete-linkage tree: a branch's height is 1 less the similarity of its least similar pair.

    Args:
        result: that of `group_sites`.
        ax: where to draw; a new figure by default.
    """
    from scipy.cluster.hierarchy import leaves_list

    ax = _axes(result, ax, (6.4, 4))
    order = leaves_list(result.linkage)
    # Drawn here, because SciPy's dendrogram would read the sites' names as mathematics.
    places, heights = list(np.argsort(order).astype(float)), [0.0] * len(order)
    groups = list(_numbers(result))
    for (left, right), height in zip(result.linkage[:, :2].astype(int), result.linkage[:, 2], strict=True):
        group = groups[left] if groups[left] == groups[right] else 0
        across = [places[left], places[left], places[right], places[right]]
        up = [heights[left], height, height, heights[right]]
        ax.plot(across, up, color=_colour(group) if group else _BETWEEN_GROUPS)
        places.append((places[left] + places[right]) / 2)
        heights.append(height)
        groups.append(group)
    _name_sites(ax.xaxis, result, order, rotation=90)
    ax.set(ylim=(-0.02, 1.02), ylabel="1 - similarity")
    ax.spines["bottom"].set_visible(False)
    return name_axes(ax, f"Complete linkage by {result.of}")


def plot_site_map(result: SiteGroups, ax: "Axes | None" = None) -> "Axes":
    """The sites by longitude and latitude, marked by group.

    Args:
        result: that of `group_sites`.
        ax: where to draw; a new figure by default.
    """
    if isinstance(result, SiteGroups) and result.sites.reindex(columns=["latitude"]).dropna().empty:
        raise InputError(
            "A map needs coordinates, and the panel has none. Add columns longitude and latitude."
        )
    ax = _axes(result, ax, (6.4, 4))
    placed = result.sites.assign(group=_numbers(result)).dropna()
    names, dots = list(result.groups), {}
    for group, sites in placed.groupby("group"):
        dots[names[group - 1]] = ax.scatter(sites["longitude"], sites["latitude"], **series_style(group - 1))
    if len(placed) <= _MOST_NAMES_ON_MAP:
        _name_places(ax, list(placed.index), placed[["longitude", "latitude"]].to_numpy())
    # A degree of longitude shrinks towards the poles. Larger numbers are a projection's own units.
    in_degrees = placed["latitude"].abs().max() <= 90
    narrowing = max(np.cos(np.radians(placed["latitude"].mean())), 0.1) if in_degrees else 1
    ax.set_aspect(1 / narrowing, adjustable="datalim")
    ax.margins(0.08)
    unplaced = len(result.sites) - len(placed)
    title = "Groups as named" if result._named else f"Groups by {result.of}"
    title += f" ({unplaced} without coordinates)" if unplaced else ""
    _name_groups(ax, dots)
    return name_axes(ax, title, "longitude", "latitude")


def plot_group_fits(result: SiteGroups, ax: "Axes | None" = None) -> "Axes":
    """Each group's pooled fit against the previous prey: a line for each regime, dotted at the threshold.

    The other regressors are held at the group's means. The points are the lines plus the residuals.

    Args:
        result: that of `group_sites`.
        ax: where to draw; a new figure by default.
    """
    ax, lines = _axes(result, ax, (6.4, 4.4)), {}
    table, level, response = result._fitted
    for number, group in enumerate(result.groups, 1):
        rows, look = table[table["group"] == group], series_style(number - 1)
        ax.plot(rows["level"], rows["fitted"] + rows["residual"], ls="", ms=3, mew=0, alpha=0.35, **look)
        regimes = [regime.sort_values("level").iloc[[0, -1]] for _, regime in rows.groupby("upper")]
        for ends in regimes:
            (lines[group],) = ax.plot(ends["level"], ends["fitted"], lw=2, ms=4, zorder=3, **look)
        if len(regimes) == 2:
            ax.axvline(regimes[0]["level"].max(), color=look["color"], ls=":", lw=1)
    _name_groups(ax, lines)
    shown = f"{label(response)}, other terms at their means"
    return name_axes(ax, "Pooled fits, on the regression's log scale", label(level), shown)


def plot_site_estimates(result: JointFit, ax: "Axes | None" = None) -> "Axes":
    """Each site's separate estimates of the rates, as multiples of the values that the joint fit shares.

    Args:
        result: that of `joint_fit`.
        ax: where to draw; a new figure by default.
    """
    if not isinstance(result, JointFit) or np.ndim(result.llf):
        raise InputError("Expected the result of joint_fit for one panel, or the `fit` of a joint_test.")
    sites = result.sites
    ax, rows = axes(ax, (6.4, min(1.8 + 0.2 * len(sites), 9))), np.arange(len(sites))
    problem = stack_of(result).problem
    others = problem.names[problem.curve.model_part.stop :]  # a ratio says little of the noise or the pace
    rates = [name for name in result.params.index if f"{name}_alone" in sites and name not in others]
    for index, name in enumerate(rates):
        ratios = sites[f"{name}_alone"] / result.params[name]
        ax.plot(ratios, rows, ls="", ms=5, label=name, **series_style(index))
    ax.axvline(1, **GUIDE)
    log_scale(ax, "x")
    named = rows if len(sites) <= _MOST_NAMES else rows[:0]
    size = min(9, 480 / len(sites))
    ax.set_yticks(named, [label(site) for site in sites.index[named]], size=size, parse_math=False)
    ax.set(ylim=(len(sites) - 0.5, -0.5), xlabel="the site's own estimate / the shared one")
    ax.legend(frameon=False, **BESIDE)
    return name_axes(ax, "Each site fitted alone")


@in_64_bit
def plot_culture(site: str, fitted: Estimation, ax: "Axes | None" = None) -> "Axes":
    """One site's counts and its abundances in the joint fit. A zero is drawn at half its limit."""
    (problem, data, solution, _), ax = fitted, axes(ax, (6.4, 2.8))
    if problem.likelihood.random_path:
        times, logs = data.times, fitted.log_abundances(log_paths(problem, solution.point))[0]
    else:
        times = np.linspace(data.times[0], data.times[-1], max(_LINE_POINTS, 4 * len(data.times)))
        logs = log_paths(problem.at_times(times), solution.point)[0]
    shown, lines = np.exp(rough_logs(problem, data)[0]), {}
    for species in np.flatnonzero(np.exp(logs[0])).tolist():  # not an absent one
        counts, colour = (data.prey, data.predator)[species], style.SPECIES_COLOURS[species]
        name = data.names[1 + species] + " (not counted)" * (species == problem.hidden)
        lines[name] = ax.plot(times, np.exp(logs[:, species]), color=colour, lw=1.6)[0]
        for rows, marker, face in ((counts > 0, style.MARKERS[species], colour), (counts == 0, "v", "white")):
            ax.plot(data.times[rows], shown[species, rows], marker, color=colour, mfc=face, ms=4)
    log_scale(ax, "y")
    name_legend(ax, lines.values(), lines)
    return name_axes(ax, label(site), label(data.names[0]), "count")


def _axes(result: SiteGroups, ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if not isinstance(result, SiteGroups):
        raise InputError(f"Expected the result of group_sites, not {type(result).__name__}.")
    return axes(ax, size)


def _numbers(result: SiteGroups) -> pd.Series:
    """Each site's group as a number from 1, even if the groups have names."""
    return result.sites["group"].map({group: number for number, group in enumerate(result.groups, 1)})


def _name_groups(ax: "Axes", handles: dict[Any, Any]) -> None:
    names = [group if isinstance(group, str) else f"Group {group}" for group in handles]
    name_legend(ax, handles.values(), names, ncols=1 + len(names) // 16, **BESIDE)


def _colour(group: int) -> str:
    return series_style(group - 1)["color"]


def _name_places(ax: "Axes", sites: list[str], places: np.ndarray) -> None:
    """Leave out a name that would cover an earlier one."""
    room, named = np.ptp(places, axis=0).max() * _NAME_ROOM, np.empty((0, 2))
    for site, place in zip(sites, places, strict=True):
        if not (abs(named - place) < room).all(axis=1).any():
            named = np.vstack([named, place])
            ax.annotate(
                label(site), place, (0, 5), textcoords="offset points", ha="center", size=7, parse_math=False
            )


def _name_sites(axis: "Axis", result: SiteGroups, order: np.ndarray, rotation: float) -> None:
    if len(order) > _MOST_NAMES:
        axis.set_ticks([])
        return
    names, size = list(map(label, result.sites.index[order])), min(9, 280 / len(order))
    axis.set_ticks(range(len(order)), names, rotation=rotation, size=size, parse_math=False)
    for name, group in zip(axis.get_ticklabels(), _numbers(result).iloc[order], strict=True):
        name.set_color(_colour(group))
