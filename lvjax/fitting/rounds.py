"""One round of the core over any number of fits: packed into chunks, and checked with twice the steps."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .. import batching
from ..compiling import capacity, compiled
from ..data.series import Series
from .core.iteration import Lanes, Outcome, Rules, maximise
from .problem import Problem
from .solution import as_rows

# A level stands for 2^(level/2) solver steps to a typical gap.
USUAL_LEVEL = 2
_NEAR = 3e-3  # a fit that promises less log-likelihood is, as a rule, one step from the peak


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


class Check(NamedTuple):
    """One evaluation with twice the steps."""

    llf: Any
    gain: Any
    point: Any
    onward: Any  # theta after one more step
    covariance: Any
    noise_variance: Any


class Round(NamedTuple):
    climbers: Climbers
    llf: Any
    gain: Any
    stopped: Any
    iterations: Any
    check: Any  # a `Check`, if asked for


def rules_for(
    problem: Problem, tolerance: float, iterations: int, stragglers: int = 0, near: float = 0.0
) -> Rules:
    theta = slice(problem.size)
    lower, upper = (bound[theta, None] for bound in problem.bounds)
    numbers: Any = np.float64(tolerance), np.int64(iterations), np.float64(near), np.int64(stragglers)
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
    hurried: bool = False,
) -> Round:
    """One round of iterations on the first `count` times.

    A hurried round stops one step short and lets the check evaluate that step, which saves an iteration.
    """
    size, width, dtype = problem.size, lane_count(problem, len(climbers.series)), batching.current().dtype
    order = np.argsort(climbers.level, kind="stable")  # a chunk pays for its finest lane
    span = slice(climbers.series.min(), climbers.series.max() + 1)
    kernel = compiled(maximise, problem.curve, not any(np.isnan(rows[span].sum()) for rows in as_rows(data)))

    def cast(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)

    stragglers = width // 8 if checked and len(order) > 2 * width else 0
    rules = cast(rules_for(problem, tolerance, iterations, stragglers, _NEAR * hurried))
    once = rules._replace(iterations=np.int64(1))
    grids = {level: cast(problem.grid(2 ** (level / 2), count)) for level in np.unique(climbers.level)}

    def run(chunk: Climbers) -> Round:
        level, points = chunk.level.max(), chunk.point.T.astype(dtype)
        logs, grid = lane_logs(data, chunk.series, dtype), grids[level]
        end: Outcome = kernel(
            grid, rules, Lanes(logs, points[:size], points[size:], chunk.damping.astype(dtype))
        )
        theta, psi, damping = (np.asarray(field) for field in (end.theta, end.psi, end.damping))
        check = None
        if checked:
            ahead = np.where(np.asarray(end.gain) < 30 * _NEAR, end.onward, theta) if hurried else theta
            fine: Outcome = kernel(
                grid._replace(steps=2 * grid.steps), once, Lanes(logs, ahead, psi, damping)
            )
            fields = (
                fine.llf,
                fine.gain,
                np.vstack([ahead, fine.psi]),
                fine.onward,
                fine.covariance,
                fine.noise_variance,
            )
            check = Check(*(np.moveaxis(np.asarray(field, float), -1, 0) for field in fields))
        moved = Climbers(chunk.series, np.vstack([theta, psi], dtype=float).T, damping, np.full(width, level))
        return Round(moved, end.llf, end.gain, end.stopped, end.iterations, check)

    end = batching.map_chunks(run, climbers.take(order), size=width)
    if len(grids) == 1:
        return end
    restore = np.argsort(order)
    return jax.tree.map(lambda field: field[restore], end)
