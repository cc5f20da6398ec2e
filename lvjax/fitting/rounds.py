"""Rounds of the engine over any number of lanes: packed into chunks, and repeated for the unfinished."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import batching
from ..compiling import capacity, compiled
from ..data.series import Series
from ..engine.problem import Problem
from ..engine.refinement import STRAGGLERS, Iterates, Precision, Round, Rules, checked_fit
from .batches import as_rows

_CHUNK_VALUES = 2**26  # in a chunk's paths and tangents: half a gigabyte, and on a CPU a sixteenth of that


def lane_count(problem: Problem, count: int) -> int:
    """Lanes to a chunk: the usual number, or fewer where the paths and tangents would fill the memory."""
    size = problem.stepped.stop
    room = _CHUNK_VALUES // (capacity(len(problem.times)) * max(size, 8) + size**2 * 16)
    usual = batching.chunk_size(count, on_cpu=min(batching.CPU_CHUNK, max(room // 16, 8)))
    return min(usual, 1 << max(room, 8).bit_length() - 1)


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
    for target, counts in zip(logs, as_rows(data), strict=True):
        target[: len(data.times)] = np.log(counts[series]).T
    return logs[0], logs[1]


def as_dtype(tree: Any, dtype: Any) -> Any:
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf, arrays
    )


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
    width, dtype = lane_count(problem, len(iterates.series)), batching.current().dtype
    span = slice(iterates.series.min(), iterates.series.max() + 1)
    complete = not any(np.isnan(rows[span].sum()) for rows in as_rows(data))
    kernel = compiled(checked_fit, problem.curve, problem.likelihood, complete)
    pooled = options.get("checked", True) and len(iterates.series) > 2 * width
    rules = Rules.of(
        problem.constraints, precision, dtype, stragglers=pooled * width // STRAGGLERS, **options
    )
    shared = as_dtype((problem.grid._replace(count=np.int64(count or len(problem.times))), rules), dtype)

    def run(chunk: Iterates) -> Round:
        return kernel(*shared, lane_logs(data, chunk.series, dtype), chunk)

    return as_dtype(by_level(run, as_dtype(iterates, dtype), iterates.level, width), float)
