"""Drives the core over a batch: rounds for stragglers, and the guard on the fixed steps.

A chunk stops when most of its lanes have; the rest are packed together for the next round. Every result is
evaluated again with twice the steps, and is redone more finely unless the two agree.
"""

from typing import Any, NamedTuple

import numpy as np

from .. import batching
from ..data.series import Series
from ..progress import Advance, ignore_progress
from .constraints import nearest
from .problem import LEAST_SIGMA, Problem
from .rounds import USUAL_LEVEL, Check, Climbers, Round, climb, lane_count
from .solution import Solution, Status, screen


class Precision(NamedTuple):
    """Both in units of log-likelihood: a loss of x moves the estimates by sqrt(2x) standard errors."""

    tolerance: float  # left to gain when the iteration stops
    accuracy: float  # lost to the solver's steps


ROUGH = Precision(1e-3, 3e-2)  # for telling peaks apart
BATCH = Precision(5e-6, 1e-4)
TIGHT = Precision(1e-10, 1e-9)
_SINGLE_PRECISION = Precision(1e-3, 1e-2)

_MOST_LEVEL = 16
_ROUND, _MOST_WORK = 40, 600  # iterations; those above level 6 count for more
_PILOT = 4  # iterations, on one chunk, to find how many steps a large batch needs
_FLAT = 1e-3  # a whole round that gains less has nowhere left to go
_SHORT_STEP = 0.01
MOST_FOR_CORE = 24  # parameters, where there is a choice; with more, the core is slow to compile and run
BLOCK = 16384  # series handled together, which bounds the working memory


def _limited(precision: Precision) -> Precision:
    single = batching.current().dtype == "float32"
    return Precision(*np.maximum(precision, _SINGLE_PRECISION)) if single else precision


def _checked_solution(problem: Problem, check: Check, status: np.ndarray) -> Solution:
    """The check's point, and its last step too where that is so short that it needs no evaluation."""
    point, theta = check.point.copy(), slice(problem.size)
    with np.errstate(invalid="ignore"):
        short = (check.gain < BATCH.accuracy) & (
            np.abs(check.onward - point[:, theta]).max(axis=1) < _SHORT_STEP
        )
    point[short, theta] = check.onward[short]
    llf = check.llf + np.where(short, check.gain, 0)
    return Solution(problem.admissible(point), llf, status, check.covariance, check.noise_variance)


def dash(
    problem: Problem, data: Series, climbers: Climbers, precision: Precision
) -> tuple[Solution, Climbers]:
    """One hurried round, which settles most ordinary fits. The rest come back as not converged."""
    tolerance, accuracy = _limited(precision)
    end = climb(problem, data, climbers, tolerance, _ROUND, checked=True, hurried=True)
    with np.errstate(invalid="ignore"):
        # The finer path must give the likelihood that the coarse one promised, and have its peak there.
        agreed = (end.check.llf - end.llf - end.gain) ** 2 / 4 <= accuracy
        status = np.where(agreed & (end.check.gain <= accuracy), Status.CONVERGED, Status.NOT_CONVERGED)
    point = np.where(agreed[:, None], end.check.point, end.climbers.point)
    return _checked_solution(problem, end.check, status), end.climbers._replace(point=point)


def settle(
    problem: Problem, data: Series, climbers: Climbers, precision: Precision, work: int = _MOST_WORK
) -> tuple[Solution, np.ndarray]:
    """Climb until each fit has converged on an accurate path, or failed. Also the level each one needs."""
    tolerance, accuracy = _limited(precision)
    count = len(climbers.series)
    solution = Solution.failed(problem, np.full(count, Status.LOST_PATH))
    needed = np.full(count, float(USUAL_LEVEL))
    rows, spent, previous = np.arange(count), np.zeros(count), np.full(count, -np.inf)
    while len(rows):
        end = climb(problem, data, climbers, tolerance, min(_ROUND, work), checked=True)
        check, level = end.check, end.climbers.level
        spent += end.iterations * np.maximum(1, 2 ** (level / 2 - 3))
        error = _step_error(end)
        shortfall = _shortfall(error, accuracy)
        with np.errstate(invalid="ignore"):
            flat = (end.iterations >= _ROUND) & (np.abs(end.llf - previous) < max(_FLAT, 10 * tolerance))
        exact = np.isfinite(check.llf) & (
            check.point[:, problem.size : -2].min(axis=1) < np.log(LEAST_SIGMA * 1.01)
        )
        accurate = (error <= accuracy) | exact
        arrived = end.stopped | flat
        converged = flat | (end.stopped & ((end.gain < max(1e-2, 10 * tolerance)) | exact))
        exhausted = (spent >= work) | (~accurate & (level >= _MOST_LEVEL))
        # Out of time, a result stands if its error is within the usual limit, or it is flagged anyway.
        usable = accurate | (error <= BATCH.accuracy) | (~arrived & (error <= ROUGH.accuracy))
        done = (arrived & accurate) | exhausted
        status = np.where(converged, Status.CONVERGED, Status.NOT_CONVERGED)
        kept = done & usable
        solution.put(rows[kept], _checked_solution(problem, check, status).take(kept))
        needed[rows] = level + shortfall

        refine = ~accurate & (arrived | (error > ROUGH.accuracy))
        level = np.minimum(level + refine * np.maximum(np.ceil(shortfall), 1).astype(int), _MOST_LEVEL)
        damping = np.where(arrived, 0, end.climbers.damping)
        climbers = end.climbers._replace(level=level, damping=damping).take(~done)
        rows, spent, previous = rows[~done], spent[~done], np.where(refine, -np.inf, end.llf)[~done]
    return solution, needed


def solve(
    problem: Problem,
    data: Series,
    starts: np.ndarray,
    precision: Precision = BATCH,
    advance: Advance = ignore_progress,
) -> Solution:
    """The local maximum for each series, from one start for all or a row of `starts` for each."""
    count = data.replicates or 1
    starts = np.broadcast_to(starts, (count, starts.shape[-1]))
    solution = Solution.failed(problem, np.full(count, Status.LOST_PATH))
    width = lane_count(problem, count)
    large = count > 4 * width and precision.accuracy >= BATCH.accuracy
    level = None
    for block in (
        slice(first, first + max(BLOCK, 8 * width)) for first in range(0, count, max(BLOCK, 8 * width))
    ):
        faults = screen(problem, data, block)
        solution.status[block] = np.where(faults, faults, Status.LOST_PATH)
        rows = block.start + np.flatnonzero((faults == 0) & ~np.isnan(starts[block]).any(axis=1))
        if len(rows):
            climbers = Climbers.at(rows, problem.admissible(starts[rows]))
            if large:
                level = (
                    _pilot_level(problem, data, climbers.take(slice(width)), precision)
                    if level is None
                    else level
                )
                quick, climbers = dash(
                    problem, data, climbers._replace(level=np.full(len(rows), level)), precision
                )
                solution.put(rows, quick)
                rows, climbers = rows[~quick.converged], climbers.take(~quick.converged)
            solution.put(rows, settle(problem, data, climbers, precision)[0])
        advance(len(faults))
    return solution


def _pilot_level(problem: Problem, data: Series, climbers: Climbers, precision: Precision) -> int:
    """The level at which nine in ten of these fits would pass the check."""
    for level in range(USUAL_LEVEL, _MOST_LEVEL, 3):
        climbers = climbers._replace(level=np.full(len(climbers.level), level))
        end = climb(problem, data, climbers, _limited(precision).tolerance, _PILOT, checked=True)
        error = _step_error(end)
        if np.median(error) < 1:
            shortfall = _shortfall(np.quantile(error[error < 1], 0.9), _limited(precision).accuracy)
            return level + int(np.ceil(shortfall))
    return USUAL_LEVEL


def _step_error(end: Round) -> np.ndarray:
    """What the coarse steps cost: by where the best point moves to, and by the finer path's likelihood."""
    with np.errstate(invalid="ignore"):
        moved = (np.sqrt(np.abs(end.check.gain)) - np.sqrt(np.abs(end.gain))) ** 2
        error = np.maximum(moved, (end.check.llf - end.llf) ** 2 / 4)
        return np.where(np.isfinite(end.check.llf + end.llf + error), error, np.inf)


def _shortfall(error: Any, accuracy: float) -> Any:
    """In levels. The error goes as the tenth power of the step, though far from small it says little."""
    return np.clip(np.log2(2 * error / accuracy + 1e-30) / 5, -2, 3)


def constrained_starts(problem: Problem, solution: Solution, **held: np.ndarray) -> np.ndarray:
    """Move fits onto the problem's fixed values, and onto the coordinates in `held` (one for each fit)."""
    points, size = solution.point.copy(), problem.size
    equations: list[tuple[np.ndarray, Any]] = [
        *problem.equations.values(),
        *((problem.quantities[name], held[name]) for name in held),
    ]
    if dynamic := [(weights[:size], value) for weights, value in equations if weights[:size].any()]:
        values = np.column_stack([np.broadcast_to(value, len(points)) for _, value in dynamic])
        weights = np.array([weights for weights, _ in dynamic])
        points[:, :size] = nearest(points[:, :size], solution.covariance, weights, values)
    return points
