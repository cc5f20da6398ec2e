"""Estimates on the scales where they are nearly normal, and the way back.

Positive quantities are in logs, rho in Fisher's z, and phi is the correlation over a typical gap, so that
no interval depends on the unit of time.
"""

import statistics
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...engine.parameters.scales import MEMORY, Memory, Variance
from ...engine.problem import Problem
from ...engine.scoring import RIDGE
from ...engine.solution import Solution
from ...runtime.errors import check_probability
from ..periods import has_closed_orbits, models_at

# The ridge alone allows a standard error of RIDGE^-1/2. Anywhere near that, the data set no limit.
UNLIMITED = 0.1 / RIDGE**0.5


class Working(NamedTuple):
    names: list[str]
    estimate: np.ndarray  # (fits, names)
    error: np.ndarray


def working(problem: Problem, solution: Solution, derived: bool = False) -> Working:
    """The parameters; with `derived`, also the efficiency and the period of a closed orbit."""
    errors = _root(solution.variance)
    pairs = {name: _parameter(problem, solution, name, errors[:, k]) for k, name in enumerate(problem.names)}
    if derived and problem.has_efficiency:
        pairs["efficiency"] = log_ratio(problem, solution, "efficiency")
    if derived and has_closed_orbits(problem) and not problem.curve.changes:
        pairs["period"] = _log_period(problem, solution)
    return Working(list(pairs), *(np.column_stack(columns) for columns in zip(*pairs.values(), strict=True)))


def working_of(problem: Problem, solution: Solution, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and the standard error of one of the problem's `quantities`."""
    if name not in problem.names:
        return log_ratio(problem, solution, name)
    return _parameter(problem, solution, name, _root(solution.variance[:, problem.index(name)]))


def _parameter(
    problem: Problem, solution: Solution, name: str, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    scale, coordinate = problem.scale(name), solution.point[:, problem.index(name)]
    estimate = scale.working(coordinate, problem.spacing)
    error = error * scale.working_slope(coordinate, problem.spacing)
    if isinstance(scale, Memory) and problem.is_free(name):
        # Near 0 with uneven gaps the delta method gives too little, so an autoregression's error stands in.
        usual, uneven = (2 * len(problem.times)) ** -0.5, (problem.gaps != 1).any()
        error = np.maximum(error, np.where(estimate <= usual * uneven, usual, 0))
    return estimate, np.where(np.isinf(scale.working_range[1]) & (error > UNLIMITED), np.inf, error)


def _root(variance: np.ndarray) -> np.ndarray:
    """A variance below zero is rounding in a singular matrix: the quantity is not determined."""
    return np.where(variance < -1e-14, np.inf, np.sqrt(np.abs(variance)))


def _along(solution: Solution, gradient: np.ndarray) -> np.ndarray:
    size = gradient.shape[-1]
    error = _root(np.einsum("...i,...ij,...j->...", gradient, solution.covariance[:, :size, :size], gradient))
    return np.where(error > UNLIMITED, np.inf, error)


def log_ratio(problem: Problem, solution: Solution, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The log of the efficiency or the mean ratio, and its standard error."""
    weights = problem.quantities[name][problem.theta]
    return solution.point[:, problem.theta] @ weights, _along(solution, weights)


def _log_period(problem: Problem, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    models, initial = models_at(problem, solution.point)
    with np.errstate(all="ignore"):
        log_period, slopes = models._log_period(*initial)
    names = problem.names[: problem.curve.initial_part.stop]
    return log_period, _along(solution, np.column_stack([slopes[name] for name in names]))


def natural(problem: Problem, names: list[str], values: np.ndarray) -> np.ndarray:
    """Working values (..., names) as users see them, kept inside each parameter's range."""
    columns = [
        problem.scale(name).from_working(values[..., k], problem.spacing) for k, name in enumerate(names)
    ]
    return np.stack(columns, axis=-1)


def standard_errors(problem: Problem, scales: Working) -> np.ndarray:
    """On the users' scale, by the delta method."""
    step = 1e-6
    ahead, behind = (natural(problem, scales.names, scales.estimate + move) for move in (step, -step))
    with np.errstate(invalid="ignore"):
        errors = (ahead - behind) / (2 * step) * scales.error
    for k, scale in enumerate(map(problem.scale, scales.names)):
        estimate, one_away = scales.estimate[:, k], scale.from_working(scales.error[:, k], problem.spacing)
        if isinstance(scale, Memory):
            # phi = memory^(1/gap) has no useful slope at 0; there, take the value one error away.
            errors[:, k] = np.where(estimate == 0, one_away, np.where(ahead[:, k] == 0, np.nan, errors[:, k]))
        elif isinstance(scale, Variance):  # its root has no slope at 0 either
            value = scale.from_working(estimate, problem.spacing)
            errors[:, k] = one_away**2 / np.maximum(np.maximum(2 * value, one_away), 1e-300)
    return np.where(np.isinf(scales.error), np.inf, errors)


def phi_underflows(problem: Problem, solution: Solution) -> np.ndarray:
    """Where the errors have memory, but a unit of time is so long that phi rounds to 0."""
    memory = working_of(problem, solution, "phi")[0]
    return (memory > 0) & (MEMORY.from_working(memory, problem.spacing) == 0)


def values_of(problem: Problem, points: np.ndarray, names: Iterable[str]) -> np.ndarray:
    """(..., names): some of the problem's `quantities`, as users see them."""
    columns = [
        problem.fixed[name] + 0 * points[..., 0]  # to the last digit
        if name in problem.fixed
        else problem.scale(name).value(points @ problem.quantities[name], problem.spacing)
        for name in names
    ]
    return np.stack(columns, axis=-1)


def critical_value(alpha: float) -> float:
    """The standard errors from an estimate to either end of its interval."""
    return statistics.NormalDist().inv_cdf(1 - check_probability("alpha", alpha) / 2)


def value_table(names: Iterable[str], values: np.ndarray) -> Any:
    """A pandas Series; for a batch, a row per replicate."""
    if values.ndim == 1:
        return pd.Series(values, list(names))
    return pd.DataFrame(values, columns=list(names)).rename_axis("replicate")


def interval_table(names: list[str], lower: np.ndarray, upper: np.ndarray) -> pd.DataFrame:
    """A row per name; for a batch, a row per replicate under columns (name, end)."""
    ends = ["lower", "upper"]
    if lower.ndim == 1:
        return pd.DataFrame(np.column_stack([lower, upper]), names, ends)
    table = np.stack([lower, upper], axis=-1).reshape(len(lower), -1)
    return pd.DataFrame(table, columns=pd.MultiIndex.from_product([names, ends])).rename_axis("replicate")
