"""Plots of one series' fit: over time, in the phase plane, its residuals, a profile and a forecast."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.concrete import in_64_bit
from ..fitting.batches import counted_times
from ..fitting.paths import log_paths
from ..fitting.result.fit import Fit, estimation_of
from ..inference.forecast import Forecast
from ..inference.prediction import log_quantiles, predict
from ..inference.profile import Profile
from ..process.observation import Poisson
from ..runtime.errors import InputError
from ..runtime.results import number
from . import style
from .style import COLOURS, GUIDE, SPECIES_COLOURS, axes, label, log_scale, name_axes, name_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_PER_GAP, _MOST_POINTS = 12, 4000
_Z = 1.96
_BELOW_ZEROS = 30  # how many times lower the axis may reach
_BAND_LEVELS = 40  # at which the quantiles of Poisson counts are worked out


@in_64_bit
def plot_fit(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """The counts and the fitted path on a log scale, in bands that should hold 95% of the counts.

    The bands show the noise at the estimates, not the uncertainty of the path. With process noise the lines
    are the smoothed abundances, and the bands should hold 95% of the true abundances. A zero is
    an open triangle, at its detection limit or at half an animal.

    Args:
        fit: the fit of one series.
        ax: where to draw; a new figure by default.
    """
    counted = estimation_of(fit, "plot_fit").problem.counted
    ax = axes(ax)
    times, path, spread = _fine_path(fit)
    lower, upper = _band(fit, path, spread)
    for species, colour in enumerate(SPECIES_COLOURS):
        if species in counted:
            ax.fill_between(times, lower[:, species], upper[:, species], color=colour, alpha=0.16, lw=0)
        ax.plot(times, path[:, species], color=colour, lw=1.6, ls="-" if species in counted else "--")
    _draw_counts(ax, fit)
    return name_axes(ax, f"Counts and {_line_name(fit)}, with 95% bands")


@in_64_bit
def plot_phase_plane(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """Predator against prey on log scales: the counts in order, the fitted path and its equilibrium.

    Args:
        fit: the fit of one series.
        ax: where to draw; a new figure by default.
    """
    estimation_of(fit, "plot_phase_plane")
    ax, (_, prey, predator) = axes(ax, style.SQUARE), fit.data.names
    path = _fine_path(fit)[1]
    shown = {
        "counts": ax.plot(*_shown_counts(fit).T, "o-", color="0.7", mfc="0.2", mew=0, ms=4.5, lw=0.7)[0],
        _line_name(fit): ax.plot(*path.T, color=COLOURS[0], lw=1.6)[0],
    }
    if np.isfinite(fit.equilibrium).all():
        shown["equilibrium"] = ax.plot(*fit.equilibrium, "+", color="black", ms=10)[0]
    arrow = {"arrowstyle": "-|>", "color": COLOURS[0], "mutation_scale": 20, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", path[1], path[0], arrowprops=arrow)
    log_scale(ax, "x")
    log_scale(ax, "y")
    name_legend(ax, shown.values(), shown)
    return name_axes(ax, "Phase plane", f"{label(prey)} (prey)", f"{label(predator)} (predator)")


def plot_residuals(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """The whitened residuals over time. If the model holds, they show no pattern and 95% lie in the band.

    Args:
        fit: the fit of one series.
        ax: where to draw; a new figure by default.
    """
    estimation_of(fit, "plot_residuals")
    ax = axes(ax)
    ax.axhspan(-_Z, _Z, color="0.94", lw=0, zorder=0)
    ax.axhline(0, **GUIDE)
    _draw_species(ax, fit, fit.innovations, {}, ls="-", lw=0.6)
    reach = 1.1 * np.nanmax(np.abs(fit.innovations), initial=2.5)
    ax.set(ylim=(-reach, reach), ylabel="standard deviations")
    return name_axes(ax, "Residuals, with the noise's correlation removed")


def plot_profile(profile: Profile, ax: "Axes | None" = None) -> "Axes":
    """Twice the drop in log-likelihood as one parameter moves. The 95% interval is under the dashes.

    Args:
        profile: the result of `profile`.
        ax: where to draw; a new figure by default.
    """
    if not isinstance(profile, Profile):
        raise InputError(f"plot_profile needs the result of lvjax.profile, not {type(profile).__name__}.")
    ax = axes(ax)
    rows = profile.table[profile.table["status"] == "converged"]
    ax.plot(rows["value"], rows["deviance"], "o-", color=COLOURS[0], ms=3, lw=1.6)
    ax.axhline(_Z**2, ls="--", **GUIDE)
    ends = profile.conf_int()
    reached = np.isfinite(ends) & ends.between(rows["value"].min(), rows["value"].max())
    ax.vlines(ends[reached], 0, _Z**2, ls=":", **GUIDE)
    if estimation_of(profile.fit).problem.scale(profile.name).logged:
        log_scale(ax, "x")
    title = f"Profile likelihood: 95% interval {' to '.join(map(number, ends))}"
    return name_axes(ax, title, profile.name, "deviance")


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
    times, path, _ = _fine_path(forecast.fit, until=forecast.times.max())
    for species, colour in enumerate(SPECIES_COLOURS):
        ax.plot(times, path[:, species], color=colour, lw=0.7, alpha=0.6)
        _draw_forecast(ax, forecast, species, colour)
    if forecast.times.max() > data.times[-1]:
        ax.axvline(data.times[-1], color="0.6", lw=0.8, ls=":")
    _draw_counts(ax, forecast.fit)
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


def _line_name(fit: Fit) -> str:
    return "fitted path" if fit.process.process_noise is None else "smoothed abundances"


def _fine_path(fit: Fit, until: float = -np.inf) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times close enough for a smooth line, the fitted path at them, and the spread of the logs around it.

    The path goes on to `until`. With process noise the smoothed abundances take its place, and end with the
    counts.
    """
    (problem, data, solution, _), disturbed = estimation_of(fit), fit.process.process_noise is not None
    first = data.times[0]
    last = data.times[counted_times(data)][-1] if disturbed else max(data.times[-1], until)
    gaps = (last - first) / problem.gap
    times = np.linspace(first, last, int(max(min(_POINTS_PER_GAP * gaps, _MOST_POINTS), gaps)) + 1)
    if disturbed:
        (logs,), (spread,) = predict(problem, solution.point, data, times, of="abundances").pooled()
        return times, np.exp(logs), spread
    noise, known = fit.process.noise, np.median(problem.full_assay.variance, axis=1)
    sigmas = np.sqrt(noise.sigma**2 + (noise.omega or 0) ** 2 + known)[None]
    return times, np.exp(log_paths(problem.at_times(times), solution.point)[0]), sigmas


def _band(fit: Fit, path: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Its lower and upper ends around the path."""
    observation = fit.process.observation
    if not isinstance(observation, Poisson) or fit.process.process_noise is not None:
        return path * np.exp(np.multiply.outer([-_Z, _Z], spread))
    logs = np.log(path)
    levels = np.linspace(logs.min(axis=0).clip(-np.log(_BELOW_ZEROS**2)), logs.max(axis=0), _BAND_LEVELS)
    ends = log_quantiles(observation, levels[None], spread + 0 * levels[None], [0.025, 0.975])
    ends = ends.clip(np.log(0.5))
    along = [[np.interp(logs[:, k], levels[:, k], end[:, k]) for k in (0, 1)] for end in ends]
    return np.exp(along).swapaxes(1, 2)


def zero_levels(fit: Fit) -> np.ndarray:
    """(n, 2): where a zero is drawn on a log scale."""
    problem = estimation_of(fit).problem
    return np.exp(problem.full_assay.log_limit.T) / (1 + isinstance(problem.observation, Poisson))


def _shown_counts(fit: Fit) -> np.ndarray:
    counts = np.column_stack([fit.data.prey, fit.data.predator])
    return np.where(counts == 0, zero_levels(fit), counts)


def _draw_counts(ax: "Axes", fit: Fit) -> None:
    """Both species' counts over time, on a log scale. Call it last."""
    data, levels = fit.data, zero_levels(fit)
    counts, whole = np.column_stack([data.prey, data.predator]), isinstance(fit.process.observation, Poisson)
    more = {}
    for species in np.flatnonzero((counts == 0).any(axis=0)):
        zero, colour = counts[:, species] == 0, SPECIES_COLOURS[species]
        ax.plot(data.times[zero], levels[zero, species], "v", color=colour, mfc="white", ms=5.5, zorder=3)
        if not whole:
            limits = np.where(levels > 0, levels, np.nan)[:, species]
            ax.step(data.times, limits, where="mid", color=colour, ls=":", lw=0.8)
        (key,) = ax.plot([], [], "v", color="0.3", mfc="white", ms=5.5)
        more["zero" if whole else "below the limit"] = key
    if data.relative_errors is not None:
        factors = np.exp(np.sqrt(estimation_of(fit).problem.full_assay.variance))
        for column, factor, colour in zip(counts.T, factors, SPECIES_COLOURS, strict=True):
            ax.vlines(data.times, column / factor, column * factor, color=colour, lw=0.8)
    _draw_species(ax, fit, np.where(counts == 0, np.nan, counts), more, ls="")
    log_scale(ax, "y")
    if more:  # the path can go far below the zeros, where no count can follow it
        ax.set_ylim(bottom=max(ax.get_ylim()[0], np.nanmin(_shown_counts(fit)) / _BELOW_ZEROS))
    ax.set_ylabel("count")


def _draw_species(ax: "Axes", fit: Fit, values: np.ndarray, more: dict[str, Any], **line: Any) -> None:
    data, hidden = fit.data, estimation_of(fit).problem.hidden
    dots = [
        ax.plot(data.times, column, marker=marker, color=colour, ms=5.5, mec="white", mew=0.5, **line)[0]
        for column, marker, colour in zip(values.T, style.MARKERS, SPECIES_COLOURS, strict=False)
    ]
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    ax.set_xlabel(label(data.names[0]), parse_math=False)
    names = [name + " (not counted)" * (species == hidden) for species, name in enumerate(data.names[1:])]
    name_legend(ax, [*dots, *more.values()], [*names, *more])
