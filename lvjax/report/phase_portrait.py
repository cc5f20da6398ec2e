"""The phase portrait: flow, isoclines, equilibria and the limit cycle."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.concrete import in_64_bit
from ..data.series import Series, as_numbers, check_series
from ..dynamics.model import Model
from ..dynamics.phase_plane import linearise
from ..dynamics.stability import Stability, stability
from ..dynamics.stepping import log_path
from ..runtime.errors import InputError
from .style import COLOURS, SPECIES_COLOURS, SQUARE, axes, label, name_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TURNS, _POINTS_PER_TURN, _GRID = 8, 256, 256


@in_64_bit
def plot_phase_portrait(
    model: Model | Stability,
    ax: "Axes | None" = None,
    *,
    initial: ArrayLike | None = None,
    data: Series | None = None,
) -> "Axes":
    """Draw predator against prey. Filled markers are stable equilibria, and open ones are not.

    Args:
        model: a model with its values, or its `stability`.
        ax: where to draw; a new figure by default.
        initial: (prey, predator), or several such pairs, from which to follow a path for about 8 turns.
        data: one series, drawn as points. Its names label the axes.
    """
    starts = np.empty((0, 2)) if initial is None else np.atleast_2d(as_numbers("initial", initial))
    if starts.shape[1:] != (2,) or not np.all(np.isfinite(starts) & (starts > 0)):
        raise InputError(f"initial must be one or more pairs of positive numbers, not {initial!r}.")
    if data is not None and check_series(data).replicates is not None:
        raise InputError("A phase portrait shows one series. Pick one replicate, as in data[0].")
    result = model if isinstance(model, Stability) else stability(model)
    ax = axes(ax, SQUARE)

    paths = [_path(result, start) for start in starts]
    observed = np.empty((0, 2)) if data is None else np.column_stack([data.prey, data.predator])
    corner = _corner(result, [*paths, observed])
    _draw_field(ax, result.model, corner)
    for number, path in enumerate(paths):
        name = None if number else "path"
        ax.plot(*path.T, color=COLOURS[0], lw=0.9, marker=".", markevery=[0], label=name)
    if result.cycle is not None:
        ax.plot(*result.cycle.path.T, color="black", lw=2, label=f"cycle, period {result.cycle.period:.4g}")
    if data is not None:
        ax.plot(*observed.T, ".", color="0.25", label="data")
    _mark(ax, result.equilibrium, result.kind, marker="o", label=result.kind)
    for prey, predator, kind in result.boundary.itertuples(index=False):
        if prey <= corner[0] and predator <= corner[1]:
            _mark(ax, (prey, predator), kind, marker="s")

    names = ("prey", "predator") if data is None else data.names[1:]
    ax.set(xlim=(0, corner[0]), ylim=(0, corner[1]))
    ax.legend(loc="upper right", fontsize="small", framealpha=0.9)
    return name_axes(ax, type(result.model).__name__, *map(label, names))


def _path(result: Stability, start: np.ndarray) -> np.ndarray:
    turn = result.cycle.period if result.cycle else 2 * np.pi / np.sqrt(abs(result.determinant))
    elapsed = np.linspace(0, _TURNS * turn, _TURNS * _POINTS_PER_TURN)
    logs = np.asarray(log_path(result.model, np.log(start), elapsed))
    return np.exp(np.where(logs < 700, logs, np.nan))


def _corner(result: Stability, points: list[np.ndarray]) -> np.ndarray:
    """The upper limits of the axes."""
    shown = [2 * result.equilibrium[None], *points, *([result.cycle.path] if result.cycle else [])]
    corner = np.nanmax(np.concatenate(shown), axis=0)
    # A distant carrying capacity would squeeze everything else against an axis.
    boundary = result.boundary[["prey", "predator"]].to_numpy()
    return 1.15 * np.vstack([corner, boundary[(boundary < 4 * corner).all(axis=1)]]).max(axis=0)


def _draw_field(ax: "Axes", model: Model, corner: np.ndarray) -> None:
    prey, predator = np.linspace(1e-6 * corner, corner, _GRID).T
    points = np.stack(np.meshgrid(prey, predator), axis=-1)
    rates = np.ma.masked_invalid(linearise(model, points)[0])
    across, up = np.moveaxis(points * rates, -1, 0)
    ax.streamplot(prey, predator, across, up, color="0.78", linewidth=0.6, arrowsize=0.8, zorder=1)
    # Contours show every branch of an isocline, whatever its shape.
    for species, (name, colour) in enumerate(zip(("prey", "predator"), SPECIES_COLOURS, strict=True)):
        ax.contour(prey, predator, rates[..., species], [0], colors=colour, linewidths=1.6)
        ax.plot([], [], color=colour, lw=1.6, label=f"{name} isocline")


def _mark(ax: "Axes", point: Sequence[float] | np.ndarray, kind: str, **style: Any) -> None:
    fill = "black" if kind.startswith("stable") else "white"
    ax.plot(*point, ls="", color="black", markerfacecolor=fill, zorder=5, clip_on=False, **style)
