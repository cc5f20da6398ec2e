"""Rounds of the engine over any number of lanes: packed into chunks, and repeated for the unfinished."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import batching
from ..compiling import capacity, compiled, is_brief
from ..data.series import Series
from ..dynamics.catalogue import COMPARED, MODELS
from ..engine.coordinates import Coordinates
from ..engine.curve import Curve
from ..engine.exact import ExactLikelihood
from ..engine.problem import Problem
from ..engine.refinement import STRAGGLERS, Iterates, Precision, Round, Rules, checked_fit
from .batches import is_complete, log_rows

_CHUNK_VALUES = 2**26  # in a chunk's paths and tangents: half a gigabyte, and on a CPU a sixteenth of that
LONG = 2000  # times: beyond them the peaks are sharp, and every lane is dear
# Searches spend half their iterations on a few fits. So a program that serves little else is narrow: the one
# that models share, and that for one long series.
_SHARED_LANES, _LONG_LANES = 32, 16


def lane_count(problem: Problem, count: int, on_cpu: int = batching.CPU_CHUNK) -> int:
    """Lanes to a chunk: the usual number, or fewer where the paths and tangents would fill the memory."""
    size = problem.stepped.stop
    room = _CHUNK_VALUES // (capacity(len(problem.times)) * max(size, 8) + size**2 * 16)
    on_cpu = min(on_cpu, problem.likelihood.lanes or on_cpu)
    usual = batching.chunk_size(count, on_cpu=min(on_cpu, max(room // 16, 8)))
    return min(usual, 1 << max(room, 8).bit_length() - 1)


def straggler_count(count: int, width: int) -> int:
    """How many lanes a chunk need not wait for, since they will be gathered into fewer or narrower chunks."""
    gathered = count > 2 * width or batching.chunk_size(count // STRAGGLERS, on_cpu=width) < width
    return gathered * width // STRAGGLERS


def refine(next_round: Callable[[int, Any], Round], state: Any) -> Any:
    """Repeat `next_round(its number, state)` on the lanes that are unfinished. Returns each one's result."""
    rows, results = np.arange(len(jax.tree.leaves(state)[0])), None
    for number in itertools.count():
        state, result, finished = next_round(number, state)
        if results is None:
            results = result
        else:
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(result), strict=True):
                whole[rows] = part
        if finished.all():
            break
        rows, state = jax.tree.map(lambda field, going=~finished: field[going], (rows, state))
    return results


def by_level(kernel: Callable[[Any], Round], state: Any, levels: np.ndarray, width: int) -> Round:
    """One round in chunks of similar levels, since a chunk pays for its finest lane."""
    if levels.min() == levels.max():
        return batching.map_chunks(kernel, state, size=width)
    order = np.argsort(levels, kind="stable")
    end = batching.map_chunks(kernel, jax.tree.map(lambda field: field[order], state), size=width)
    restore = np.argsort(order)
    return jax.tree.map(lambda field: field[restore], end)


def lane_logs(data: Series, series: np.ndarray, dtype: Any = float) -> tuple[np.ndarray, np.ndarray]:
    """Each species' log counts in the engine's layout, (capacity, lanes)."""
    logs = np.zeros((2, capacity(len(data.times)), len(series)), dtype)
    logs[:, : len(data.times)] = np.moveaxis(log_rows(data, series), 0, -1)
    return logs[0], logs[1]


def as_dtype(tree: Any, dtype: Any, keep_single: bool = False) -> Any:
    """NumPy arrays, whose reals have this type; or with `keep_single`, stay in 32 bits if they are."""

    def cast(leaf: np.ndarray) -> np.ndarray:
        changes = leaf.dtype == np.float64 or (leaf.dtype == np.float32 and not keep_single)
        return leaf.astype(dtype, copy=False) if changes else leaf

    return jax.tree.map(lambda leaf: cast(np.asarray(leaf)), tree)


@functools.cache
def _compared_curves(size: int) -> tuple[Curve, ...]:
    curves = (Curve(Coordinates.of_kind(MODELS[name])) for name in COMPARED)
    return tuple(curve for curve in curves if curve.size == size)


def _sharing_a_program(problem: Problem) -> tuple[Curve, ...]:
    """In brief work the compared models of one size share a program. Empty if this one has its own."""
    curves = _compared_curves(problem.curve.size) if is_brief() else ()
    shared = len(curves) > 1 and problem.curve in curves and isinstance(problem.likelihood, ExactLikelihood)
    return curves if shared else ()


def _as_in_usual_chunks(levels: np.ndarray) -> np.ndarray:
    """Each lane's level raised to the finest of its chunk. Some peaks are found only with those spare steps,
    so a narrow program keeps them."""
    order, raised = np.argsort(levels, kind="stable"), np.empty_like(levels)
    ends = np.arange(len(levels)) // batching.CPU_CHUNK * batching.CPU_CHUNK + batching.CPU_CHUNK
    raised[order] = levels[order][np.minimum(ends, len(levels)) - 1]
    return raised


def fit_round(
    problem: Problem,
    data: Series,
    iterates: Iterates,
    precision: Precision,
    *,
    count: int | None = None,
    **options: Any,
) -> Round:
    """One round of iterations on the first `count` times. The options are those of `Rules.of`."""
    curves, dtype = _sharing_a_program(problem), batching.current().dtype
    long = data.replicates is None and len(data.times) > LONG
    usual = _SHARED_LANES if curves else _LONG_LANES if long else batching.CPU_CHUNK
    width = lane_count(problem, len(iterates.series), usual)
    span = slice(iterates.series.min(), iterates.series.max() + 1)
    kernel = compiled(checked_fit, curves or problem.curve, problem.likelihood, is_complete(data, span))
    stragglers = options.get("checked", True) * straggler_count(len(iterates.series), width)
    rules = Rules.of(problem.constraints, precision, dtype, stragglers=stragglers, **options)
    if curves:
        rules = rules._replace(chosen=np.int32(curves.index(problem.curve)))
        iterates = iterates._replace(level=_as_in_usual_chunks(iterates.level))
    shared = as_dtype((problem.grid._replace(count=np.int64(count or len(problem.times))), rules), dtype)

    def run(chunk: Iterates) -> Round:
        return kernel(*shared, lane_logs(data, chunk.series, dtype), chunk)

    return as_dtype(by_level(run, as_dtype(iterates, dtype), iterates.level, width), float)
