"""Fits with no dynamics: the noise around constant means, or around a path that is given."""

import dataclasses
from typing import final

import numpy as np

from ..data.series import Series
from ..dynamics.model import Model, Scalar
from ..engine.parameters.coordinates import Coordinates
from ..engine.parameters.curve import INITIAL, Curve
from ..engine.problem import Problem
from ..engine.refinement import ROUGH, TIGHT
from ..engine.solution import Solution
from ..process.on_demand import LARGEST_LOG
from .batches import rough_logs
from .driver import Iterates, converge, solve


@final
class _Constant(Model):
    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        return 0.0, 0.0


def _without_model(problem: Problem) -> Problem:
    curve = Curve(Coordinates.of(_Constant()))
    counting = {name: getattr(problem, name) for name in ("observation", "assay", "hidden")}
    return Problem(
        curve,
        problem.likelihood,
        problem.times,
        problem.fixed_noise,
        typical_gap=problem.gap,
        still=True,
        **counting,
    )


def constant_means(problem: Problem, data: Series, points: np.ndarray | None = None) -> Solution:
    """The best constant means, with the problem's kind of noise.

    A curve stands still if it takes no steps. With fitted `points` their own does, as it has been compiled.
    """
    logs = rough_logs(problem, data)
    means, psi = (
        np.nanmean(logs, axis=-1),
        problem.likelihood.guess(np.nanstd(logs, axis=-1), problem.spacing),
    )
    if points is None or problem.curve.solver:
        return solve(_without_model(problem), data, np.hstack([means, psi]), ROUGH)
    dynamics = tuple(name for name in problem.curve.names if name not in INITIAL)
    still = dataclasses.replace(problem, fixed=problem.fixed_noise, held=dynamics, still=True)
    starts = np.hstack([points[:, problem.theta], psi])
    starts[:, problem.curve.initial_part] = means
    return solve(still, data, starts, ROUGH)


def best_noise(problem: Problem, residuals: np.ndarray) -> tuple[np.ndarray, Solution]:
    """The psi that best explains each row of residuals (rows, 2, n), and its fit."""
    still, rows = _without_model(problem).holding(*INITIAL), np.arange(len(residuals))
    psi = problem.likelihood.guess(np.sqrt(np.nanmean(residuals**2, axis=-1)), problem.spacing)
    starts = still.admissible(np.hstack([np.zeros((len(rows), 2)), psi]))
    data = Series(problem.times, *np.exp(np.clip(residuals, -LARGEST_LOG, LARGEST_LOG)).swapaxes(0, 1))
    solution = converge(still, data, Iterates.at(rows, starts), TIGHT)
    return solution.point[:, still.psi], solution
