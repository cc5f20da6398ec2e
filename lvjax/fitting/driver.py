"""Drives the core over a batch: rounds for stragglers, and the guard on the fixed steps.

A chunk stops when most of its lanes have; the rest are packed together for the next round. Every result is
evaluated again with twice the steps, and is redone more finely unless the two agree.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import batching
from ..compiling import compiled
from ..data.series import Series
from ..progress import Advance, ignore_progress
from .constraints import nearest
from .core.iteration import Lanes, Outcome, Rules, maximise
from .problem import LEAST_SIGMA, Problem, capacity
from .solution import Solution, Status, as_rows, screen


class Precision(NamedTuple):
    """Both in units of log-likelihood: a loss of x moves the estimates by sqrt(2x) standard errors."""

    tolerance: float  # left to gain when the iteration stops
    accuracy: float  # lost to the solver's steps


ROUGH = Precision(1e-3, 3e-2)  # for telling peaks apart
BATCH = Precision(5e-6, 1e-4)
TIGHT = Precision(1e-10, 1e-9)
_SINGLE_PRECISION = Precision(1e-3, 1e-2)

# A level stands for 2^(level/2) solver steps to a typical gap.
USUAL_LEVEL, _LEAST_LEVEL, _MOST_LEVEL = 2, -8, 16
_ROUND, _MOST_WORK = 40, 600  # iterations; those above level 6 count for more
BLOCK = 16384  # series handled together, which bounds the working memory


def lane_count(problem: Problem, count: int) -> int:
    """Lanes to a chunk: the usual number, or fewer where the paths and tangents would fill the memory."""
    room = 2**26 // (capacity(len(problem.times)) * max(problem.size, 8) + problem.size**2 * 16)
    usual = batching.chunk_size(count, on_cpu=min(batching.CPU_CHUNK, max(room // 16, 8)))
    return min(usual, 1 << max(room, 8).bit_length() - 1)


class Climbers(NamedTuple):
    """Fits under way, one to a row."""

    series: np.ndarray  # the replicate that each one fits
    point: np.ndarray
    damping: np.ndarray
    level: np.ndarray

    @classmethod
    def at(
        cls, series: np.ndarray, points: np.ndarray, level: Any = USUAL_LEVEL, damping: float = 0.0
    ) -> "Climbers":
        count = len(series)
        points = np.array(np.broadcast_to(points, (count, points.shape[-1])))
        return cls(series, points, np.full(count, damping), np.array(np.broadcast_to(level, count), int))

    def take(self, rows: Any) -> "Climbers":
        return Climbers(*(field[rows] for field in self))


class Round(NamedTuple):
    climbers: Climbers
    llf: Any
    gain: Any
    stopped: Any
    iterations: Any
    check: Any  # (llf, gain, covariance, noise variance) with twice the steps, if asked for


def rules_for(problem: Problem, tolerance: float, iterations: int, stragglers: int = 0) -> Rules:
    theta = slice(problem.size)
    lower, upper = (bound[theta, None] for bound in problem.bounds)
    numbers: Any = np.float64(tolerance), np.int64(iterations), np.int64(stragglers)
    return Rules(problem.ties[theta, theta], lower, upper, problem.noise_limits(), *numbers)


def lane_logs(data: Series, series: np.ndarray, dtype: Any = float) -> tuple[np.ndarray, np.ndarray]:
    """Each species' log counts in the core's layout, (capacity, lanes)."""
    logs = np.zeros((2, capacity(len(data.times)), len(series)), dtype)
    for target, counts in zip(logs, as_rows(data), strict=True):
        target[: len(data.times)] = np.log(counts[series]).T
    return logs[0], logs[1]


def climb(
    problem: Problem,
    data: Series,
    climbers: Climbers,
    tolerance: float,
    iterations: int,
    *,
    count: int | None = None,
    checked: bool = False,
) -> Round:
    """One round of iterations on the first `count` times."""
    size, width, dtype = problem.size, lane_count(problem, len(climbers.series)), batching.current().dtype
    order = np.argsort(climbers.level, kind="stable")  # a chunk pays for its finest lane
    used = np.unique(climbers.series)
    complete = not any(np.isnan(counts[used]).any() for counts in as_rows(data))
    kernel = compiled(maximise, problem.curve, complete)

    def cast(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)

    stragglers = width // 5 if checked and len(order) > 2 * width else 0
    rules = cast(rules_for(problem, tolerance, iterations, stragglers))
    once = rules._replace(iterations=np.int64(1), stragglers=np.int64(0))
    grids = {level: cast(problem.grid(2 ** (level / 2), count)) for level in np.unique(climbers.level)}

    def run(chunk: Climbers) -> Round:
        level, points = chunk.level.max(), chunk.point.T.astype(dtype)
        logs = jax.device_put(lane_logs(data, chunk.series, dtype))
        grid = grids[level]
        end: Outcome = kernel(
            grid, rules, Lanes(logs, points[:size], points[size:], chunk.damping.astype(dtype))
        )
        theta, psi, damping = (np.asarray(field) for field in (end.theta, end.psi, end.damping))
        check = None
        if checked:
            fine: Outcome = kernel(
                grid._replace(steps=2 * grid.steps), once, Lanes(logs, theta, psi, damping)
            )
            psi = np.asarray(fine.psi)
            check = (
                fine.llf,
                fine.gain,
                np.moveaxis(np.asarray(fine.covariance), -1, 0),
                np.asarray(fine.noise_variance).T,
            )
        moved = Climbers(chunk.series, np.vstack([theta, psi], dtype=float).T, damping, np.full(width, level))
        return Round(moved, end.llf, end.gain, end.stopped, end.iterations, check)

    restore = np.argsort(order)
    return jax.tree.map(
        lambda field: field[restore], batching.map_chunks(run, climbers.take(order), size=width)
    )


def settle(
    problem: Problem, data: Series, climbers: Climbers, precision: Precision, work: int = _MOST_WORK
) -> tuple[Solution, np.ndarray]:
    """Climb until each fit has converged on an accurate path, or failed. Also the level each one needs."""
    if batching.current().dtype == "float32":
        precision = Precision(*np.maximum(precision, _SINGLE_PRECISION))
    tolerance, accuracy = precision
    count = len(climbers.series)
    solution = Solution.failed(problem, np.full(count, Status.LOST_PATH))
    needed = np.full(count, float(USUAL_LEVEL))
    rows, spent, previous = np.arange(count), np.zeros(count), np.full(count, -np.inf)
    while len(rows):
        end = climb(problem, data, climbers, tolerance, min(_ROUND, work), checked=True)
        llf, gain, covariance, noise_variance = end.check
        level, point = end.climbers.level, end.climbers.point
        spent += end.iterations * np.maximum(1, 2 ** (level / 2 - 3))
        with np.errstate(invalid="ignore", divide="ignore"):
            # Where the best point moves to, and what the likelihood makes of the finer path.
            error = np.maximum(
                (np.sqrt(np.abs(gain)) - np.sqrt(np.abs(end.gain))) ** 2, (llf - end.llf) ** 2 / 4
            )
            error = np.where(np.isfinite(llf + end.llf + error), error, np.inf)
            # The error goes as the tenth power of the step; far from small, it says little.
            shortfall = np.clip(np.log2(2 * error / accuracy) / 5, -2, 3)
            flat = (end.iterations >= _ROUND) & (np.abs(end.llf - previous) < max(1e-4, 10 * tolerance))
        exact = np.isfinite(llf) & (point[:, problem.size : -2].min(axis=1) < np.log(LEAST_SIGMA * 1.01))
        accurate = (error <= accuracy) | exact
        arrived = end.stopped | flat
        converged = flat | (end.stopped & ((end.gain < max(1e-2, 10 * tolerance)) | exact))
        exhausted = (spent >= work) | (~accurate & (level >= _MOST_LEVEL))
        # Out of time, a result stands if its error is within the usual limit, or it is flagged anyway.
        usable = accurate | (error <= BATCH.accuracy) | (~arrived & (error <= ROUGH.accuracy))
        done = (arrived & accurate) | exhausted
        status = np.where(converged, Status.CONVERGED, Status.NOT_CONVERGED)
        kept = done & usable
        solution.put(rows[kept], Solution(point, llf, status, covariance, noise_variance).take(kept))
        needed[rows] = level + shortfall

        refine = ~accurate & (arrived | (error > ROUGH.accuracy))
        level = np.minimum(level + refine * np.maximum(np.ceil(shortfall), 1).astype(int), _MOST_LEVEL)
        damping = np.where(arrived, 0, end.climbers.damping)
        climbers = end.climbers._replace(level=level, damping=damping).take(~done)
        rows, spent, previous = rows[~done], spent[~done], np.where(refine, -np.inf, end.llf)[~done]
    solution.point[:] = problem.admissible(solution.point) + 0 * solution.llf[:, None]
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
    # The first few fits find how many steps the rest should begin with.
    width = lane_count(problem, count)
    pilot = 2 * width if count > 4 * width else count
    edges = [0, *range(pilot, count, max(BLOCK, 8 * width)), count]
    level = USUAL_LEVEL
    for first, last in itertools.pairwise(edges):
        faults = screen(problem, data, slice(first, last))
        solution.status[first:last] = np.where(faults, faults, Status.LOST_PATH)
        rows = first + np.flatnonzero((faults == 0) & ~np.isnan(starts[first:last]).any(axis=1))
        if len(rows):
            part, needed = settle(
                problem, data, Climbers.at(rows, problem.admissible(starts[rows]), level), precision
            )
            solution.put(rows, part)
            if first == 0 and part.converged.any():
                level = max(int(np.ceil(np.quantile(needed[part.converged], 0.7) - 0.2)), _LEAST_LEVEL)
        advance(last - first)
    return solution


def constrained_starts(problem: Problem, solution: Solution, **held: np.ndarray) -> np.ndarray:
    """Move fits onto the problem's fixed values, and onto the coordinates in `held` (one for each fit)."""
    points, size = solution.point.copy(), problem.size
    equations = [*problem.equations.values(), *((problem.quantities[name], held[name]) for name in held)]
    if dynamic := [(weights[:size], value) for weights, value in equations if weights[:size].any()]:
        values = np.column_stack([np.broadcast_to(value, len(points)) for _, value in dynamic])
        weights = np.array([weights for weights, _ in dynamic])
        points[:, :size] = nearest(points[:, :size], solution.covariance, weights, values)
    return points
