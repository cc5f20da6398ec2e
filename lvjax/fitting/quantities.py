"""Estimates on the scales where they are nearly normal, and the way back.

Positive quantities are in logs, rho in Fisher's z, and phi is the correlation over a typical gap, so that
no interval depends on the unit of time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..dynamics.lotka_volterra import LotkaVolterra
from ..dynamics.orbit import orbit_energy, orbit_period
from .core.iteration import RIDGE
from .periods import SHOWN_NODES, equilibria
from .problem import Problem
from .solution import Solution

# The ridge alone allows a standard error of RIDGE^-1/2. Anywhere near that, the data set no limit.
_UNLIMITED = 0.1 / RIDGE**0.5
_WIDE_ORBIT = 5  # energy over the smaller rate; below it 48 nodes give the period as well as more would


class Working(NamedTuple):
    names: list[str]
    estimate: np.ndarray  # (fits, names)
    error: np.ndarray


def working(problem: Problem, solution: Solution, derived: bool = False) -> Working:
    """The parameters; with `derived`, also the efficiency and Lotka-Volterra's period."""
    estimate = solution.point.copy()
    variance = np.column_stack([np.einsum("rii->ri", solution.covariance), solution.noise_variance])
    error = _root(variance)
    error[:, :-2][error[:, :-2] > _UNLIMITED] = np.inf

    rate, memory, rho = np.exp(estimate[:, -2]), problem.memory(estimate), estimate[:, -1].copy()
    # At phi = 0 with uneven gaps the delta method gives nothing, so an autoregression's error stands in.
    least = np.where((memory == 0) & problem.free[-2], (2 * len(problem.times)) ** -0.5, 0)
    estimate[:, -2], error[:, -2] = memory, np.maximum(error[:, -2] * rate * np.exp(-rate), least)
    estimate[:, -1], error[:, -1] = np.arctanh(rho), error[:, -1] / (1 - rho**2)

    extra = {}
    if derived and problem.has_efficiency:
        extra["efficiency"] = log_ratio(problem, solution, "efficiency")
    if derived and problem.curve.coordinates.kind is LotkaVolterra and not problem.curve.changes:
        extra["period"] = _log_period(problem, solution)
    columns = [
        np.column_stack([known, *(pair[k] for pair in extra.values())])
        for k, known in enumerate((estimate, error))
    ]
    return Working([*problem.names, *extra], *columns)


def _root(variance: np.ndarray) -> np.ndarray:
    """A variance below zero is rounding in a singular matrix: the quantity is not determined."""
    return np.where(variance < -1e-14, np.inf, np.sqrt(np.abs(variance)))


def _along(solution: Solution, gradient: np.ndarray) -> np.ndarray:
    size = gradient.shape[-1]
    error = _root(np.einsum("...i,...ij,...j->...", gradient, solution.covariance[:, :size, :size], gradient))
    return np.where(error > _UNLIMITED, np.inf, error)


def log_ratio(problem: Problem, solution: Solution, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The log of the efficiency or the mean ratio, and its standard error."""
    weights = problem.quantities[name][: problem.size]
    return solution.point[:, : problem.size] @ weights, _along(solution, weights)


def _log_period(problem: Problem, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    points, step = solution.point, 1e-6
    growth, death = np.exp(points[:, [0, 3]].T)
    with np.errstate(all="ignore"):
        prey, predator = (points[:, 4:6] - np.log(equilibria(problem, points))).T
        energy = orbit_energy(growth, death, prey, predator)
        here, more_growth, more_death = (
            np.log(orbit_period(growth * np.exp(a), death * np.exp(b), energy, nodes=48))
            for a, b in ((0, 0), (step, 0), (0, step))
        )
        by_growth, by_death = (more_growth - here) / step, (more_death - here) / step
        # Doubling both rates and the energy halves the period, which gives the third derivative.
        by_energy = (-1 - by_growth - by_death) / (energy + 1e-9 * death)
        push = by_energy * death * np.expm1(prey), by_energy * growth * np.expm1(predator)
        by_growth, by_death = by_growth - by_energy * growth * predator, by_death - by_energy * death * prey
        wide = energy > _WIDE_ORBIT * np.minimum(growth, death)
        here[wide] = np.log(orbit_period(growth[wide], death[wide], energy[wide], SHOWN_NODES))
    return here, _along(solution, np.column_stack([by_growth, push[1], push[0], by_death, *push]))


def natural(problem: Problem, names: list[str], values: np.ndarray) -> np.ndarray:
    """Working values (..., names) as users see them, kept inside each parameter's range."""
    shown = np.array(values, float)
    for index, name in enumerate(names):
        column = values[..., index]
        if name == "phi":
            shown[..., index] = np.clip(column, 0, 1) ** (1 / problem.gap)
        elif name == "rho":
            shown[..., index] = np.tanh(column)
        elif name == "pace_amplitude":
            shown[..., index] = np.clip(column, -1, 1)
        elif name == "pace_phase":
            shown[..., index] = np.where(np.isinf(column), np.sign(column) * np.pi, column)
        elif problem.is_logged(name):
            with np.errstate(over="ignore"):
                shown[..., index] = np.exp(column)
    return shown


def standard_errors(problem: Problem, scales: Working) -> np.ndarray:
    """On the users' scale, by the delta method."""
    step = 1e-6
    ahead, behind = (natural(problem, scales.names, scales.estimate + move) for move in (step, -step))
    slope = (ahead - behind) / (2 * step)
    memory = scales.estimate[:, len(problem.names) - 2]
    # phi = memory^(1/gap) has no useful slope at 0; there, take the value one error away.
    phi = len(problem.names) - 2
    with np.errstate(invalid="ignore"):
        errors = slope * scales.error
    errors[:, phi] = np.where(
        memory == 0, np.minimum(scales.error[:, phi], 1) ** (1 / problem.gap), errors[:, phi]
    )
    errors[(memory > 0) & (ahead[:, phi] == 0), phi] = np.nan  # phi has underflowed
    return np.where(np.isinf(scales.error), np.inf, errors)


def interval_table(names: list[str], lower: np.ndarray, upper: np.ndarray) -> pd.DataFrame:
    """A row per name; for a batch, a row per replicate under columns (name, end)."""
    ends = ["lower", "upper"]
    if lower.ndim == 1:
        return pd.DataFrame(np.column_stack([lower, upper]), names, ends)
    table = np.stack([lower, upper], axis=-1).reshape(len(lower), -1)
    return pd.DataFrame(table, columns=pd.MultiIndex.from_product([names, ends])).rename_axis("replicate")
