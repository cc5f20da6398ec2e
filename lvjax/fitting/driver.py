"""Drives the engine over a batch, from starting points to checked maxima."""

import contextlib
from typing import Any

import numpy as np

from ..batching import for_each_block, using_cpu
from ..data.series import Series
from ..engine.problem import Problem
from ..engine.refinement import (
    BATCH,
    MOST_JUMP,
    MOST_WORK,
    PILOT_SHARE,
    TIGHT,
    USUAL_LEVEL,
    Iterates,
    Precision,
    Round,
)
from ..engine.solution import Solution, Status
from ..engine.subspace import nearest
from ..progress import Advance, ignore_progress
from .batches import screen
from .expansion.fits import SharedPath
from .path_counts import count_fits
from .rounds import fit_round, lane_count, refine

MOST_FOR_SCORING = 24  # parameters, where there is a choice; with more, scoring is slow to compile and run
BLOCK = 16384  # series handled together, which bounds the working memory
# So many fits take a CPU a fraction of a second. On an accelerator they would be 100,000 tiny kernels.
_FEW_LEFT = 2048
_LARGE = 4  # chunks: from there on a pilot pays
# A pilot fits one chunk for a few iterations, to find the level at which most of a batch would pass.
_PILOT_ITERATIONS, _PILOT_TRIES = 4, 5


def converge(
    problem: Problem,
    data: Series,
    iterates: Iterates,
    precision: Precision,
    work: int = MOST_WORK,
    look_ahead: bool = False,
) -> Solution:
    """Iterate until each fit has converged on an accurate path, or failed."""

    def next_round(number: int, iterates: Iterates) -> Round:
        return fit_round(problem, data, iterates, precision, work=work, look_ahead=look_ahead and not number)

    solution: Solution = refine(next_round, iterates)
    lost = np.flatnonzero(solution.status == Status.LOST_PATH)
    last = solution.take(lost)
    solution.put(lost, Solution.failed(problem, last.status)._replace(level=last.level))
    if precision == TIGHT and data.replicates is None and len(lost) == 1:
        # A rate that runs to infinity outruns any steps. Its last point stands, if finer steps can follow it.
        last = evaluate(problem, data, last, BATCH)
        last.status[last.converged] = Status.NOT_CONVERGED
        solution.put(lost, last)
    return solution._replace(point=problem.admissible(solution.point))


def evaluate(problem: Problem, data: Series, at: Solution, precision: Precision) -> Solution:
    """The score and the covariance at each series' point, which need be no maximum of this problem."""
    found, rows = Solution.failed(problem, at.status), np.flatnonzero(np.isfinite(at.llf))
    if len(rows):
        iterates = Iterates.at(rows, at.point[rows], np.maximum(np.ceil(at.level[rows]), 0))
        found.put(rows, converge(problem, data, iterates, precision._replace(tolerance=np.inf)))
    return found


def solve(
    problem: Problem,
    data: Series,
    starts: np.ndarray,
    precision: Precision = BATCH,
    advance: Advance = ignore_progress,
) -> Solution:
    """The local maximum for each series, from one start for all or a row of `starts` for each.

    Where the likelihood names a second start, the higher of the two maxima.
    """
    solution, psi = _solve(problem, data, starts, precision, advance), starts[..., problem.psi]
    other = problem.likelihood.second_start(psi, problem.spacing)
    if other is not None and not np.isnan(other).all():
        free = problem.free[problem.psi]
        # Only a start that leaves its bound is new.
        leaves = (problem.on_bounds(starts)[0][..., problem.psi] & (other > psi)).any(axis=-1, keepdims=True)
        psi = np.where(leaves, np.where(free, other, psi), np.nan)
        again = _solve(problem, data, np.concatenate([starts[..., problem.theta], psi], axis=-1), precision)
        better = again.converged & ~(again.llf < solution.llf + solution.converged * BATCH.accuracy)
        solution.put(better, again.take(better))
    return solution


def _solve(
    problem: Problem,
    data: Series,
    starts: np.ndarray,
    precision: Precision,
    advance: Advance = ignore_progress,
) -> Solution:
    """A large batch goes on the expanded path first. The solved path takes all that this cannot vouch for."""
    count = data.replicates or 1
    starts = np.broadcast_to(starts, (count, starts.shape[-1]))
    faults = np.concatenate([screen(problem, data, slice(k, k + BLOCK)) for k in range(0, count, BLOCK)])
    solution = Solution.failed(problem, np.where(faults, faults, Status.LOST_PATH))
    rows = np.flatnonzero((faults == 0) & ~np.isnan(starts).any(axis=1))
    advance(count - len(rows))
    left, level = rows, USUAL_LEVEL
    if shared := precision.accuracy >= BATCH.accuracy and SharedPath.of(problem, data, rows, starts):

        def on_expanded_path(block: np.ndarray) -> None:
            found = shared.fit(block, problem.admissible(starts[block]))
            solution.put(_as_slice(block), found)
            advance(int(found.converged.sum()))

        for_each_block(on_expanded_path, rows, BLOCK)
        # What every block has left over is pooled.
        left, starts, level = rows[~solution.converged[rows]], solution.point, int(shared.expansion.level)

    def on_solved_path(block: np.ndarray) -> None:
        iterates = Iterates.at(block, problem.admissible(starts[block]), level)
        solution.put(
            _as_slice(block), converge(problem, data, iterates, precision, look_ahead=large or bool(shared))
        )
        advance(len(block))

    with using_cpu() if shared and len(left) <= _FEW_LEFT else contextlib.nullcontext():
        width = lane_count(problem, len(left))
        if large := len(left) > _LARGE * width and precision.accuracy >= BATCH.accuracy:
            level = _pilot_level(
                problem, data, left[:width], problem.admissible(starts[left[:width]]), precision
            )
        for_each_block(on_solved_path, left, max(BLOCK, 2 * _LARGE * width))
    if precision.accuracy <= BATCH.accuracy:  # a rougher fit is never reported
        count_fits(expanded=len(rows) - len(left), solved=len(left))
    return solution


def _as_slice(rows: np.ndarray) -> Any:
    """Increasing rows as a slice if they have no gap, which copies faster."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows


def _pilot_level(
    problem: Problem, data: Series, rows: np.ndarray, points: np.ndarray, precision: Precision
) -> int:
    iterations = _PILOT_ITERATIONS * (
        1 + problem.likelihood.learns_curvature
    )  # far from a peak errors look large
    for level in USUAL_LEVEL + MOST_JUMP * np.arange(_PILOT_TRIES):
        iterates = Iterates.at(rows, points, level)
        needed = fit_round(problem, data, iterates, precision, iterations=iterations).result.level
        known = needed < level + MOST_JUMP
        if known.mean() > 0.5:
            return int(np.ceil(np.quantile(needed[known], PILOT_SHARE)))
    return USUAL_LEVEL


def constrained_starts(problem: Problem, solution: Solution, **held: np.ndarray) -> np.ndarray:
    """Move fits onto the problem's fixed values, and onto the coordinates in `held` (one for each fit)."""
    points, stepped = solution.point.copy(), problem.stepped
    equations: list[tuple[np.ndarray, Any]] = [
        *problem.equations.values(),
        *((problem.quantities[name], held[name]) for name in held),
    ]
    if linked := [(weights[stepped], value) for weights, value in equations if weights[stepped].any()]:
        values = np.column_stack([np.broadcast_to(value, len(points)) for _, value in linked])
        weights = np.array([weights for weights, _ in linked])
        points[:, stepped] = nearest(points[:, stepped], solution.covariance, weights, values)
    for name in held.keys() & problem.names:
        points[:, problem.index(name)] = held[name]
    return points
