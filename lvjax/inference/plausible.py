"""Parameters that might have produced the data, from a bootstrap after a bootstrap (as in Kilian 1998).

In a short series sigma and phi come out too low, and plain refits would repeat that error. So a first round
measures the error of the noise estimates and turns it the other way. A second round draws a series with each
such noise and refits it, so that the dynamics scatter as widely as that noise implies.
"""

import numpy as np

from ..data.series import Series
from ..fitting.problem import Problem
from ..fitting.result import Fit
from ..fitting.solution import Solution
from ..progress import Advance
from .resampling import resample


def plausible_points(fit: Fit, replicates: int, seed: int, advance: Advance) -> tuple[np.ndarray, np.ndarray]:
    """A point for each replicate, NaN if either of its two refits failed, and the status that says why."""
    problem, data, estimate = fit._problem, fit.data, fit._solution.point
    shape = replicates, len(data.times)
    copies = Series(data.times, np.broadcast_to(data.prey, shape), np.broadcast_to(data.predator, shape))
    paths = np.broadcast_to(fit._log_paths, (*shape, 2))
    status = np.zeros(replicates, np.int8)

    def refit(points: np.ndarray, stream: int) -> Solution:
        """Refit one series drawn from each point that has not failed yet."""
        refits, alive = Solution.failed(problem, status), np.flatnonzero(status == 0)
        advance(replicates - len(alive))
        for rows, batch in resample(
            problem, copies, points, paths, alive, 1, seed, first=stream * replicates
        ):
            refits.put(rows, fit._estimator(problem, batch, points[rows], advance=advance))
        status[:] = refits.status
        return refits

    points = _reflect_noise(problem, estimate, refit(estimate.repeat(replicates, axis=0), 0).point)
    points[:, : problem.size] = refit(points, 1).point[:, : problem.size]
    return np.where(status[:, None] == 0, points, np.nan), status


def _reflect_noise(problem: Problem, estimate: np.ndarray, refits: np.ndarray) -> np.ndarray:
    """The estimate, with its noise moved as far from each refit's as that is from it."""
    sigmas = slice(problem.size, -2)

    def steady(points: np.ndarray) -> np.ndarray:
        """The noise on scales where its error hardly depends on its value: the log of the innovations'
        standard deviation, and Fisher's z of both correlations."""
        memory = problem.memory(points)[:, None]
        log_innovation = points[:, sigmas] + np.log1p(-(memory**2)) / 2
        return np.hstack([log_innovation, np.arctanh(memory), np.arctanh(points[:, -1:])])

    reflected, points = 2 * steady(estimate) - steady(refits), estimate.repeat(len(refits), axis=0)
    points[:, -2] = np.log(-np.log(np.clip(np.tanh(reflected[:, -2]), 1e-300, 1 - 1e-15)))
    points[:, -1] = np.tanh(reflected[:, -1])
    memory = problem.memory(problem.admissible(points))[:, None]
    points[:, sigmas] = reflected[:, :-2] - np.log1p(-(memory**2)) / 2
    return problem.admissible(points)
