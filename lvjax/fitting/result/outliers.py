"""One wild count, and species whose errors differ in size. Both are read off the innovations."""

from typing import NamedTuple

import numpy as np

from ...data.series import Series, with_counts
from ...engine.problem import Problem
from ...engine.refinement import BATCH
from ...engine.solution import Solution
from ...runtime.results import number
from ..batches import log_rows, rough_logs
from ..driver import MOST_FOR_SCORING, solve
from ..paths import innovations, log_paths, predictions
from ..periods import cycle_periods
from ..search.multistart import search
from .estimation import Estimation

_FALSE_ALARMS = 0.001  # the nominal share of clean series with an outlier; scripts/outliers.py measures it
_FAR_BETTER = 8.0  # in log-likelihood, for one more parameter: a nominal chance below 1 in 10,000
_FAR = 3.0  # standard deviations of a count's own prediction
_MOST_SHOWN = 6  # of a model's parameters: all those of a built-in one
_LEAST_FOR_SPREAD = 8  # counts; among fewer, one often lies further out than the rest spread

Cell = tuple[int, int]  # row and species


class _Residuals(NamedTuple):
    """One series' log counts and a fitted log path, each (n, 2), with the point whose noise whitens them."""

    problem: Problem
    point: np.ndarray
    logs: np.ndarray
    path: np.ndarray

    @classmethod
    def of(cls, problem: Problem, data: Series, point: np.ndarray) -> "_Residuals":
        return cls(problem, point, log_rows(data, [0])[0].T, log_paths(problem, point)[0])

    def white(self, without: Cell | None = None) -> np.ndarray:
        logs = self.logs.copy()
        if without is not None:
            logs[without] = np.nan
        return innovations(self.problem, self.point, self.path[None], logs[None])[0]

    def surprise(self, cell: Cell) -> float:
        """How many standard deviations a count lies from what all the others predict: the deletion residual.

        The scale is that of the others, or of the count's own species if that is noisier.
        """
        rest = self.white(without=cell) ** 2
        added = max(np.nansum(self.white() ** 2) - np.nansum(rest), 0)
        count = np.count_nonzero(rest == rest)
        variance = max(np.nanmean(rest), np.nanmean(rest[:, cell[1]])) * count / self.freedom
        return float(np.sqrt(added / max(variance, 1e-300)))

    @property
    def compared(self) -> np.ndarray:
        """Where there is both a count and a path."""
        return ~np.isnan(self.logs - self.path)

    @property
    def freedom(self) -> int:
        return max(int(self.compared.sum() - 1 - self.problem.free.sum()), 1)

    @property
    def limit(self) -> float:
        """Of the surprise: Student's t, with Bonferroni's allowance for the number of counts."""
        from scipy.special import stdtrit

        return -stdtrit(self.freedom, _FALSE_ALARMS / 2 / self.compared.sum())


def error_cautions(fitted: Estimation, starts: np.ndarray | None) -> list[str]:
    """For the fit of one series, from `starts` or by the search. Only a suspect count costs a second fit."""
    problem, data, solution, _ = fitted
    errors = _Residuals.of(problem, data, solution.point)
    if not errors.compared.any():  # the path is too stiff to follow
        return []
    cell = _suspect(errors, data)
    message = "" if cell is None else _outlier(errors, data, cell, starts)
    message = message or _unequal_sigmas(errors, data)
    return [message] if message else []


def _suspect(errors: _Residuals, data: Series) -> Cell | None:
    # A path can bend to meet a wild count, so first look for one further from the rest than they spread.
    for species, values in enumerate(rough_logs(errors.problem, data)[0]):
        ordered = np.sort(values[values == values])
        if species == errors.problem.hidden or len(ordered) < _LEAST_FOR_SPREAD:
            continue
        if ordered[1] - ordered[0] > ordered[-1] - ordered[1]:
            return int(np.nanargmin(values)), species
        if ordered[-1] - ordered[-2] > ordered[-2] - ordered[0]:
            return int(np.nanargmax(values)), species
    # A wild count also disturbs the innovations of the counts just after it.
    row = np.nanargmax(np.abs(errors.white())) // 2
    cells = [
        (int(near), species)
        for species, values in enumerate(errors.logs.T)
        for near in np.flatnonzero(~np.isnan(values[: row + 1]))[-2:]
    ]
    worst = max(cells, key=errors.surprise)
    return worst if errors.surprise(worst) > errors.limit else None


def _outlier(errors: _Residuals, data: Series, cell: Cell, starts: np.ndarray | None) -> str:
    """The warning, unless the fit without the suspect count finds it ordinary."""
    problem, (row, species) = errors.problem, cell
    counts = np.column_stack([data.prey, data.predator])
    count, counts[cell] = counts[cell], np.nan
    found = (
        f"The count of {data.names[1 + species]} at {data.names[0]} {data.times[row]:.10g} (row {row + 1} "
        f"in order of time), {number(count)}, is an outlier."
    )
    advice = (
        "If it is a mistake, correct it or leave its cell empty. If the jump is real, as after a restocking, "
        "the model lacks its cause: fit only the times before it, or those from it on."
    )
    refit = _refit(problem, with_counts(data, *counts.T), starts)
    if refit is None:
        return f"{found} {advice}" if errors.surprise(cell) > errors.limit else ""
    clean = _Residuals.of(problem, data, refit.point)
    if not (clean.compared[cell] and clean.surprise(cell) > clean.limit):
        return ""
    others = np.where(np.isnan(counts), np.nan, errors.logs)[None]
    predicted = predictions(problem, refit.point, clean.path[None], others, False).counts
    mean, variance = (part[0][cell] for part in predicted)
    if not abs(errors.logs[cell] - mean) > _FAR * np.sqrt(variance):  # it only upsets its neighbours
        return ""
    points = np.vstack([refit.point, errors.point])
    values = dict(zip(problem.names, problem.values(points).T, strict=True))
    values.setdefault("period", cycle_periods(problem, points))
    sizes = (name for name, scale in problem.likelihood.scales.items() if scale.is_spread)
    shown = ["period", *problem.names[problem.curve.model_part][:_MOST_SHOWN], *sizes]
    changes = ", ".join(
        f"{name} {number(values[name][0])} (now {number(values[name][1])})"
        for name in shown
        if name not in problem.fixed and np.isfinite(values[name]).all()
    )
    return f"{found} The others predict {number(np.exp(mean))}. Without it the fit has {changes}. {advice}"


def _refit(problem: Problem, data: Series, starts: np.ndarray | None) -> Solution | None:
    if problem.curve.size > MOST_FOR_SCORING:
        return None
    starts = starts if problem.guess is None else None
    refit = search(problem, data, BATCH).solution if starts is None else solve(problem, data, starts, BATCH)
    return None if np.isnan(refit.llf[0]) else refit


def _unequal_sigmas(errors: _Residuals, data: Series) -> str:
    """Rescaling each species' innovations gains about what a fit with two sigmas would, or less."""
    if not errors.problem.is_free("sigma") or errors.problem.hidden is not None:
        return ""
    squares = errors.white() ** 2
    counts, variances = np.count_nonzero(squares == squares, axis=0), np.nanmean(squares, axis=0)
    # Each species has spent about half of the path's parameters.
    spent = errors.problem.free[errors.problem.theta].sum() / 2
    freedom = np.maximum(counts - spent, 1)
    variances = np.maximum(variances * counts / freedom, 1e-300)
    increase = freedom @ np.log(np.average(variances, weights=freedom) / variances) / 2
    if not increase > _FAR_BETTER:
        return ""
    quiet, noisy = (data.names[1 + species] for species in np.argsort(variances))
    return (
        f"The errors of {noisy} are about {np.sqrt(variances.max() / variances.min()):.1f} times as large as "
        f"those of {quiet}, so a sigma per species fits far better. Use sigma_per_species=True "
        "(--sigma-per-species)."
    )
