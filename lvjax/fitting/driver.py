"""Drives the engine over a batch, from starting points to checked maxima."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from ..data.series import Series
from ..engine.batched import fit_each, for_all, in_precision
from ..engine.parameters.subspace import nearest
from ..engine.paths.solved import SolvedPath
from ..engine.problem import Problem
from ..engine.refinement import BATCH, TIGHT, USUAL_LEVEL, Precision, Rules
from ..engine.scoring import Cultures
from ..engine.solution import Solution, Status
from ..kernels import batching
from ..kernels.compiling import LARGE_BATCH
from ..runtime.progress import Advance, ignore_progress
from .batches import is_regular, log_rows, screen
from .expansion.fits import SharedPath
from .path_counts import count_fits

MOST_FOR_SCORING = 24  # parameters, where there is a choice; with more, scoring is slow to compile and run
# Series that are handled together. That bounds the memory, and lets threads share the host's work too.
_BLOCK, _LEAST_BLOCK, _BLOCK_TIMES = 4096, 512, 2**20
# So many fits take a CPU a fraction of a second. On an accelerator they would be 100,000 tiny kernels.
_FEW_LEFT = 2048
# A large batch first fits a pilot of so many series, to find the level at which this share of them passes.
_PILOTED, _PILOT, _PILOT_SHARE = 384, 48, 0.75
_QUICK_WORK = 24  # iterations, after which a fit is better off in logs

Fitter = Callable[[np.ndarray, np.ndarray], Solution]  # of some rows of a batch, from their starts


class Iterates(NamedTuple):
    """Where fits start, one to a row."""

    series: np.ndarray  # the replicate that each one fits
    point: np.ndarray
    damping: np.ndarray
    level: np.ndarray

    @classmethod
    def at(
        cls, series: np.ndarray, points: np.ndarray, level: Any = USUAL_LEVEL, damping: float = 0.0
    ) -> Self:
        zero = np.zeros(len(series))
        return cls(series, zero[:, None] + points, zero + damping, zero + level)

    def take(self, rows: Any) -> Self:
        return type(self)(*(field[rows] for field in self))


def fit_cultures(
    problem: Problem,
    cultures: Cultures,
    logs: np.ndarray,
    iterates: Iterates,
    precision: Precision,
    look_ahead: bool = False,
    **rules: Any,
) -> tuple[Solution, np.ndarray]:
    """Fits of log counts (fits, cultures, times, species), with a row of points and of results for each
    culture; and their last damping. The rules are those of `Rules.of`."""
    dtype, cultures = batching.current().dtype, for_all(cultures)
    found, end = fit_each(
        problem.likelihood,
        cultures._replace(grid=cultures.grid.with_counts(logs=logs)),
        for_all(Rules.of(precision, dtype, **rules)),
        iterates.point.astype(dtype),
        iterates.level,
        iterates.damping,
        np.array([look_ahead]),
    )
    return in_precision(found, float)._replace(status=found.status), end.ascent.damping


def _fit_series(
    problem: Problem,
    data: Series,
    iterates: Iterates,
    precision: Precision,
    count: int | None = None,
    path: SolvedPath | None = None,
    **rules: Any,
) -> tuple[Solution, np.ndarray]:
    grid = problem.grid if count is None else problem.grid.resized(count)
    culture = Cultures(path or SolvedPath(problem.curve), grid, problem.constraints)
    logs = log_rows(data, [0] if data.replicates is None else iterates.series).mT[:, None, :count]
    iterates = iterates._replace(point=iterates.point[:, None])
    found, damping = fit_cultures(problem, for_all(culture), logs, iterates, precision, **rules)
    return found.take(np.s_[:, 0]), damping


def climb(
    problem: Problem,
    data: Series,
    iterates: Iterates,
    precision: Precision,
    work: int,
    count: int | None = None,
) -> tuple[Iterates, np.ndarray]:
    """So many iterations on the first `count` times, with no check of the path. Also gives the heights."""
    order = np.argsort(-iterates.level, kind="stable")  # neighbours wait for the finest steps among them
    found, damping = _fit_series(
        problem, data, iterates.take(order), precision, count, work=work, checked=False
    )
    back = np.argsort(order)
    return iterates._replace(point=found.point[back], damping=damping[back]), found.llf[back]


def converge(
    problem: Problem, data: Series, iterates: Iterates, precision: Precision, **options: Any
) -> Solution:
    """Iterate until each fit has converged on an accurate path, or failed."""
    solution = _fit_series(problem, data, iterates, precision, **options)[0]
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
    """A large batch goes on a quick path first. The usual one takes all that this cannot vouch for."""
    count, size = data.replicates or 1, _block_size(problem, data.replicates or 1)
    starts = np.broadcast_to(starts, (count, starts.shape[-1]))
    faults = batching.map_chunks(lambda rows: screen(problem, data, rows), np.arange(count), size=size)
    solution = Solution.failed(problem, np.where(faults, faults, Status.LOST_PATH))
    rows = np.flatnonzero((faults == 0) & ~np.isnan(starts).any(axis=1))
    advance(count - len(rows))

    def in_blocks(fit: Fitter, rows: np.ndarray, is_last: bool) -> np.ndarray:
        """Returns the rows that have not converged."""

        def run(block: np.ndarray) -> None:
            found = fit(block, problem.admissible(starts[block]))
            solution.put(_as_slice(block), found)
            advance(len(block) if is_last else int(found.converged.sum()))

        batching.for_each_block(run, rows, size)
        return rows[~solution.converged[rows]]

    left, shared = rows, None
    if len(rows) >= LARGE_BATCH and precision.accuracy >= BATCH.accuracy and not problem.curve.solver:
        if shared := SharedPath.of(problem, data, rows, starts):
            left, starts = in_blocks(shared.fit, rows, False), solution.point
        elif not (batching.uses_xla() or problem.likelihood.random_path or problem.hidden is not None):
            quick = SolvedPath(problem.curve, in_logs=False, regular=is_regular(problem, data))
            left = in_blocks(
                _piloted(problem, data, rows, starts, precision, path=quick, work=_QUICK_WORK), rows, False
            )
    with batching.using_cpu() if shared and len(left) <= _FEW_LEFT else contextlib.nullcontext():
        in_blocks(_piloted(problem, data, left, starts, precision), left, True)
    if precision.accuracy <= BATCH.accuracy:  # a rougher fit is never reported
        expanded = len(rows) - len(left) if shared else 0
        count_fits(expanded=expanded, solved=len(rows) - expanded)
    return solution


def _piloted(
    problem: Problem, data: Series, rows: np.ndarray, starts: np.ndarray, precision: Precision, **options: Any
) -> Fitter:
    """How to fit these rows. If they are many, their first few find the level at which most would pass."""

    def fit(level: float, ahead: bool, block: np.ndarray, points: np.ndarray) -> Solution:
        return converge(
            problem, data, Iterates.at(block, points, level), precision, look_ahead=ahead, **options
        )

    if len(rows) <= _PILOTED or precision.accuracy < BATCH.accuracy:
        return functools.partial(fit, USUAL_LEVEL, False)
    level, few = USUAL_LEVEL, rows[:_PILOT]
    for _ in range(2):
        pilot = fit(level, False, few, problem.admissible(starts[few]))
        if pilot.converged.any():
            level = max(np.ceil(np.quantile(pilot.level[pilot.converged], _PILOT_SHARE)), 0)
        if level:  # a single step is tried too, since the error follows its law only while it is small
            break
    return functools.partial(fit, level, True)


def _block_size(problem: Problem, count: int) -> int:
    """Blocks are equal, and there is one for each thread if they are large enough for that."""
    if batching.uses_xla():
        return min(batching.ACCELERATOR_CHUNK, count)
    most, threads = max(min(_BLOCK, _BLOCK_TIMES // len(problem.times)), 64), batching.thread_count()
    blocks = max(
        -(-count // (most * threads)) * threads if count > most else 1, min(count // _LEAST_BLOCK, threads)
    )
    return -(-count // blocks)


def _as_slice(rows: np.ndarray) -> Any:
    """Increasing rows as a slice if they have no gap, which copies faster."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows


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
