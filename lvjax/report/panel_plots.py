"""Plots of `SiteGroups`. A group has the same colour in all of them."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..panel.grouping import SiteGroups
from ..results import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv"
_BETWEEN_GROUPS = "0.55"
_MOST_NAMES, _MOST_NAMES_ON_MAP, _LONGEST_NAME = 100, 30, 28


def plot_similarity(result: SiteGroups, ax: "Axes | None" = None) -> "Axes":
    """A heat map of the sites' similarity, with each group framed. Untested pairs are grey."""
    from matplotlib import colormaps
    from matplotlib.patches import Rectangle
    from scipy.cluster.hierarchy import leaves_list

    ax = _axes(result, ax, (7.5, 6.5))
    order = leaves_list(result.linkage)
    shades = colormaps["Purples"].with_extremes(bad="0.6")
    image = ax.imshow(result.similarity.to_numpy()[np.ix_(order, order)], cmap=shades, vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="similarity", shrink=0.8)
    groups = result.sites["group"].to_numpy()[order]
    for group, first, size in zip(*np.unique(groups, return_index=True, return_counts=True), strict=True):
        corner = (first - 0.5, first - 0.5)
        ax.add_patch(Rectangle(corner, size, size, fill=False, color=_colour(group), lw=2, clip_on=False))
    _name_sites(ax.xaxis, result, order, rotation=90)
    _name_sites(ax.yaxis, result, order, rotation=0)
    ax.set_title(f"Similarity of {result.of}")
    return ax


def plot_dendrogram(result: SiteGroups, ax: "Axes | None" = None) -> "Axes":
    """The complete-linkage tree: a branch's height is 1 less the similarity of its least similar pair."""
    from scipy.cluster.hierarchy import leaves_list

    ax = _axes(result, ax, (8, 4.5))
    order = leaves_list(result.linkage)
    # Drawn here, because SciPy's dendrogram would read the sites' names as mathematics.
    places, heights = list(np.argsort(order).astype(float)), [0.0] * len(order)
    groups = list(result.sites["group"])
    for (left, right), height in zip(result.linkage[:, :2].astype(int), result.linkage[:, 2], strict=True):
        group = groups[left] if groups[left] == groups[right] else 0
        ax.plot(
            [places[left], places[left], places[right], places[right]],
            [heights[left], height, height, heights[right]],
            color=_colour(group) if group else _BETWEEN_GROUPS,
        )
        places.append((places[left] + places[right]) / 2)
        heights.append(height)
        groups.append(group)
    _name_sites(ax.xaxis, result, order, rotation=90)
    ax.set(ylim=(-0.02, 1.02), ylabel="1 - similarity", title=f"Complete linkage by {result.of}")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    return ax


def plot_site_map(result: SiteGroups, ax: "Axes | None" = None) -> "Axes":
    """The sites by longitude and latitude, marked by group."""
    if isinstance(result, SiteGroups) and result.sites.reindex(columns=["latitude"]).dropna().empty:
        raise InputError(
            "A map needs coordinates, and the panel has none. Add columns longitude and latitude."
        )
    ax = _axes(result, ax, (8, 4.5))
    placed = result.sites.dropna()
    for group, sites in placed.groupby("group"):
        marker = _MARKERS[(group - 1) % len(_MARKERS)]
        ax.scatter(
            sites["longitude"], sites["latitude"], c=_colour(group), marker=marker, label=f"Group {group}"
        )
    if len(placed) <= _MOST_NAMES_ON_MAP:
        for site, place in zip(placed.index, placed[["longitude", "latitude"]].to_numpy(), strict=True):
            ax.annotate(
                _label(site), place, (0, 5), textcoords="offset points", ha="center", size=7, parse_math=False
            )
    # A degree of longitude shrinks towards the poles. Larger numbers are a projection's own units.
    in_degrees = placed["latitude"].abs().max() <= 90
    narrowing = max(np.cos(np.radians(placed["latitude"].mean())), 0.1) if in_degrees else 1
    ax.set_aspect(1 / narrowing, adjustable="datalim")
    ax.margins(0.08)
    unplaced = len(result.sites) - len(placed)
    title = f"Groups by {result.of}" + (f" ({unplaced} without coordinates)" if unplaced else "")
    ax.set(xlabel="longitude", ylabel="latitude", title=title)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=1 + len(result.groups) // 16)
    return ax


def _axes(result: SiteGroups, ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if not isinstance(result, SiteGroups):
        raise InputError(f"Expected the result of group_sites, not {type(result).__name__}.")
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _colour(group: int) -> str:
    return _COLOURS[(group - 1) % len(_COLOURS)]


def _label(site: str) -> str:
    text = printable(" ".join(site.split()))
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def _name_sites(axis: "Axis", result: SiteGroups, order: np.ndarray, rotation: float) -> None:
    if len(order) > _MOST_NAMES:
        axis.set_ticks([])
        return
    sites = result.sites.iloc[order]
    size = min(9, 330 / len(order))
    axis.set_ticks(
        range(len(order)),
        [_label(site) for site in sites.index],
        rotation=rotation,
        size=size,
        parse_math=False,
    )
    for label, group in zip(axis.get_ticklabels(), sites["group"], strict=True):
        label.set_color(_colour(group))
