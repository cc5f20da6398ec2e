"""Noise for each resample, chosen so that its refit estimates the noise that the data gave.

A fitted path takes up part of the errors, so in a short series sigma and phi come out too low. Resamples from
those estimates are too tame, and most so for the very series whose intervals miss. So each resample is drawn
again from the same random numbers, with the noise moved by the error that its first refit made. This is one
step of indirect inference for every resample.

The noise is on its working scales here, with a column for each parameter.
"""

import numpy as np

from ..data.series import Series
from ..engine.parameters.scales import Memory, Sigma
from ..engine.problem import Problem
from ..engine.solution import Solution
from ..fitting.batches import log_rows
from ..fitting.paths import innovations, log_paths

_LONGEST_STEP = 0.99  # a refit that ran to a bound of phi or rho would otherwise give a degenerate draw


def has_free_noise(problem: Problem) -> bool:
    return bool(problem.free[problem.psi].any())


def working_noise(problem: Problem, points: np.ndarray) -> np.ndarray:
    scales = zip(problem.likelihood.scales.values(), points[:, problem.psi].T, strict=True)
    return np.column_stack([scale.working(coordinate, problem.spacing) for scale, coordinate in scales])


def unbounded_noise(problem: Problem, batch: Series, refits: Solution) -> np.ndarray:
    """The refits' noise, as if phi and the variances could be negative.

    In a short series many refits stop at 0. That hides their worst errors, which are the ones that matter.
    """
    noise = working_noise(problem, refits.point)
    for column, (name, scale) in enumerate(problem.likelihood.scales.items()):
        rows, index = np.flatnonzero((noise[:, column] == 0) & refits.converged), problem.index(name)
        if scale.working_range[0] != 0 or not problem.is_free(name) or not len(rows):
            continue
        stopped = refits.take(rows)
        if index < problem.stepped.stop:  # by a scoring step
            slope = scale.working_slope(stopped.point[:, index], problem.spacing)
            beyond = np.abs(stopped.score[:, index] * stopped.variance[:, index] * slope)
        else:  # a profiled phi has no score on record
            paths, logs = log_paths(problem, stopped.point), log_rows(batch, rows).swapaxes(1, 2)
            beyond = np.maximum(-_autocorrelation(innovations(problem, stopped.point, paths, logs)), 0)
        noise[rows, column] = -np.minimum(np.nan_to_num(beyond), _LONGEST_STEP)
    return noise


def _autocorrelation(white: np.ndarray) -> np.ndarray:
    """Between a species' successive innovations (series, n, 2), however far apart they were seen."""
    packed = np.nan_to_num(np.take_along_axis(white, np.argsort(np.isnan(white), 1, kind="stable"), 1))
    squares = np.maximum(np.sum(packed**2, axis=(1, 2)), np.finfo(float).tiny)
    return np.sum(packed[:, 1:] * packed[:, :-1], axis=(1, 2)) / squares


def matched_points(problem: Problem, points: np.ndarray, batch: Series, refits: Solution) -> np.ndarray:
    """The points that `batch` was drawn from, with the noise moved against the error of each refit. Where a
    refit failed, the point stays."""
    scales, drawn = problem.likelihood.scales.values(), working_noise(problem, points)
    found = np.where(refits.converged[:, None], unbounded_noise(problem, batch, refits), drawn)
    memory, sigmas = ([isinstance(scale, kind) for scale in scales] for kind in (Memory, Sigma))

    def log_innovations(noise: np.ndarray) -> np.ndarray:
        """What turns log sigma into the log of the innovations' size, whose error hardly depends on phi."""
        return np.log1p(-(np.maximum(noise[:, memory], 0) ** 2)).sum(axis=1, keepdims=True) / 2

    def reflected(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return ours + np.clip(ours - theirs, -_LONGEST_STEP, _LONGEST_STEP)

    moved = np.clip(reflected(drawn, found), *np.transpose([scale.working_range for scale in scales]))
    moved[:, memory] = np.tanh(reflected(*np.arctanh([drawn[:, memory], found[:, memory]]))).clip(0)
    moved[:, sigmas] += 2 * log_innovations(drawn) - log_innovations(found) - log_innovations(moved)
    psi = [scale.coordinate_of_working(moved[:, k], problem.spacing) for k, scale in enumerate(scales)]
    return problem.admissible(np.column_stack([points[:, problem.theta], *psi]))
