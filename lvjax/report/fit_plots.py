"""Plots of one series' fit: over time, in the phase plane, its residuals and a profile."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..batching import in_64_bit
from ..data.series import Series
from ..errors import InputError
from ..fitting.batches import counted_times
from ..fitting.paths import log_paths
from ..fitting.result.fit import Fit, estimation_of
from ..inference.prediction import predict
from ..inference.profile import Profile
from ..results import number
from .style import COLOURS, GUIDE, MARKERS, SPECIES_COLOURS, SQUARE, axes, label, log_scale, name_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_PER_GAP, _MOST_POINTS = 12, 4000
_Z = 1.96


@in_64_bit
def plot_fit(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """The counts and the fitted path on a log scale, in bands that should hold 95% of the counts.

    The bands show the noise at the estimates, not the uncertainty of the path. With process noise the lines
    are the smoothed abundances, and the bands should hold 95% of the true abundances.
    """
    estimation_of(fit, "plot_fit")
    ax = axes(ax)
    times, path, spread = fine_path(fit)
    for line, factor, colour in zip(path.T, np.exp(_Z * spread).T, SPECIES_COLOURS, strict=True):
        ax.fill_between(times, line / factor, line * factor, color=colour, alpha=0.16, lw=0)
        ax.plot(times, line, color=colour, lw=1.6)
    draw_counts(ax, fit.data)
    ax.set_title(f"Counts and {_line_name(fit)}, with 95% bands", loc="left")
    return ax


@in_64_bit
def plot_phase_plane(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """Predator against prey on log scales: the counts in order, the fitted path and its equilibrium."""
    estimation_of(fit, "plot_phase_plane")
    ax, data = axes(ax, SQUARE), fit.data
    path = fine_path(fit)[1]
    shown = {
        "counts": ax.plot(data.prey, data.predator, "o-", color="0.7", mfc="0.2", mew=0, ms=4.5, lw=0.7)[0],
        _line_name(fit): ax.plot(*path.T, color=COLOURS[0], lw=1.6)[0],
    }
    if np.isfinite(fit.equilibrium).all():
        shown["equilibrium"] = ax.plot(*fit.equilibrium, "+", color="black", ms=10)[0]
    arrow = {"arrowstyle": "-|>", "color": COLOURS[0], "mutation_scale": 20, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", path[1], path[0], arrowprops=arrow)
    log_scale(ax, "x")
    log_scale(ax, "y")
    ax.set_xlabel(f"{label(data.names[1])} (prey)", parse_math=False)
    ax.set_ylabel(f"{label(data.names[2])} (predator)", parse_math=False)
    ax.set_title("Phase plane", loc="left")
    name_legend(ax, list(shown.values()), list(shown))
    return ax


def plot_residuals(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """The whitened residuals over time. If the model holds, they show no pattern and 95% lie in the band."""
    estimation_of(fit, "plot_residuals")
    ax = axes(ax)
    ax.axhspan(-_Z, _Z, color="0.94", lw=0, zorder=0)
    ax.axhline(0, **GUIDE)
    _draw_species(ax, fit.data, fit.innovations, ls="-", lw=0.6)
    reach = 1.1 * np.nanmax(np.abs(fit.innovations), initial=2.5)
    ax.set(ylim=(-reach, reach), ylabel="standard deviations")
    ax.set_title("Residuals, with the noise's correlation removed", loc="left")
    return ax


def plot_profile(profile: Profile, ax: "Axes | None" = None) -> "Axes":
    """Twice the drop in log-likelihood as one parameter moves. The 95% interval is under the dashes."""
    if not isinstance(profile, Profile):
        raise InputError(f"plot_profile needs the result of lvjax.profile, not {type(profile).__name__}.")
    ax = axes(ax)
    rows = profile.table[profile.table["status"] == "converged"]
    ax.plot(rows["value"], rows["deviance"], "o-", color=COLOURS[0], ms=3, lw=1.6)
    ax.axhline(_Z**2, ls="--", **GUIDE)
    ends = profile.conf_int()
    ax.vlines(
        ends[np.isfinite(ends) & ends.between(rows["value"].min(), rows["value"].max())],
        0,
        _Z**2,
        ls=":",
        **GUIDE,
    )
    if estimation_of(profile.fit).problem.scale(profile.name).logged:
        log_scale(ax, "x")
    ax.set_xlabel(profile.name, parse_math=False)
    ax.set_ylabel("deviance")
    ax.set_title(f"Profile likelihood: 95% interval {' to '.join(map(number, ends))}", loc="left")
    return ax


def _line_name(fit: Fit) -> str:
    return "fitted path" if fit.process.process_noise is None else "smoothed abundances"


def fine_path(fit: Fit, until: float = -np.inf) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times close enough for a smooth line, the fitted path at them, and the spread of the logs around it.

    The path goes on to `until`. With process noise the smoothed abundances take its place, and end with the
    counts.
    """
    (problem, data, solution, _), disturbed = estimation_of(fit), fit.process.process_noise is not None
    first, last = (
        data.times[0],
        data.times[counted_times(data)][-1] if disturbed else max(data.times[-1], until),
    )
    gaps = (last - first) / problem.gap
    times = np.linspace(first, last, int(max(min(_POINTS_PER_GAP * gaps, _MOST_POINTS), gaps)) + 1)
    if disturbed:
        (logs,), (spread,) = predict(problem, solution.point, data, times, of="abundances").pooled()
        return times, np.exp(logs), spread
    sigmas = np.broadcast_to(fit.process.noise.sigma, (1, 2))
    return times, np.exp(log_paths(problem.at_times(times), solution.point)[0]), sigmas


def draw_counts(ax: "Axes", data: Series) -> None:
    """Both species' counts over time, on a log scale. Call it last."""
    _draw_species(ax, data, np.column_stack([data.prey, data.predator]), ls="")
    log_scale(ax, "y")
    ax.set_ylabel("count")


def _draw_species(ax: "Axes", data: Series, values: np.ndarray, **line: Any) -> None:
    dots = [
        ax.plot(data.times, column, marker=marker, color=colour, ms=5.5, mec="white", mew=0.5, **line)[0]
        for column, marker, colour in zip(values.T, MARKERS, SPECIES_COLOURS, strict=False)
    ]
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    ax.set_xlabel(label(data.names[0]), parse_math=False)
    name_legend(ax, dots, data.names[1:])
