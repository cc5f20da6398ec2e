"""What fitted points say of their series, for many points at once: paths, innovations and predictions.

Arrays have the shape (points, n, 2).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..batching import chunk_size, map_chunks
from ..compiling import capacity, compiled, is_brief, padded
from ..engine.curve import Grid
from ..engine.likelihood import Likelihood, Predicted
from ..engine.problem import Problem
from ..engine.refinement import USUAL_LEVEL, Round, checked_path
from .rounds import by_level, lane_count, refine

_FIRST_LEVEL = USUAL_LEVEL + 2  # a path is wanted more exactly than a fit needs it
_CHUNK_VALUES, _MOST_LANES = 2**16, 64  # a chunk stays in the cache, and one series pays for little padding


def log_paths(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Log abundances; NaN for a path that cannot be followed."""
    kernel = functools.partial(compiled(checked_path, problem.curve), problem.grid)
    paths = np.full((len(points), len(problem.times), 2), np.nan)
    # Short series share one program with the refits. A plot's many times have their own, which can be narrow.
    alone = is_brief() and len(points) == 1 and capacity(len(problem.times)) > capacity(1)
    width = 1 if alone else lane_count(problem, len(points))

    def next_round(number: int, state: tuple[np.ndarray, np.ndarray]) -> Round:
        return by_level(lambda chunk: kernel(*chunk), state, state[1], width)

    if len(rows := np.flatnonzero(~np.isnan(points).any(axis=1))):
        first = points[rows, problem.theta], np.full(len(rows), _FIRST_LEVEL)
        paths[rows] = refine(next_round, first)[:, : len(problem.times)]
    return paths


def innovations(problem: Problem, points: np.ndarray, paths: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The residuals whitened, so independent with unit variance if the model holds; NaN where unseen."""
    return _for_each_point(problem, compiled(_innovations, problem.likelihood), points, paths, logs)


def predictions(
    problem: Problem, points: np.ndarray, paths: np.ndarray, logs: np.ndarray, one_step: bool
) -> Predicted:
    """The laws of the log counts and abundances given all counts that were seen, or only the earlier ones."""
    return _for_each_point(problem, compiled(_predictions, problem.likelihood, one_step), points, paths, logs)


def log_abundances(problem: Problem, points: np.ndarray, paths: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Their best estimate given all the counts. Without process noise that is the path."""
    if not problem.likelihood.random_path:
        return paths
    return predictions(problem, points, paths, logs, one_step=False).abundances[0]


def _innovations(likelihood: Likelihood, grid: Grid, *arrays: Any) -> Any:
    return jax.vmap(functools.partial(likelihood.innovations, grid))(*arrays)


def _predictions(likelihood: Likelihood, one_step: bool, grid: Grid, *arrays: Any) -> Any:
    return jax.vmap(functools.partial(likelihood.predict, one_step, grid))(*arrays)


def series_per_chunk(rows: int, count: int) -> int:
    """For light kernels over `rows` series of `count` times."""
    return chunk_size(rows, on_cpu=int(np.clip(_CHUNK_VALUES // capacity(count), 1, _MOST_LANES)))


def _for_each_point(
    problem: Problem, kernel: Callable[..., Any], points: np.ndarray, paths: np.ndarray, logs: np.ndarray
) -> Any:
    def in_time(values: np.ndarray) -> np.ndarray:
        return values[..., : len(problem.times)].swapaxes(1, 2)

    def run(chunk: tuple[np.ndarray, ...]) -> Any:
        read, *series = chunk
        return kernel(problem.grid, read, *(padded(one.swapaxes(1, 2), np.nan) for one in series))

    batch = points[:, problem.likelihood.reads], paths, np.broadcast_to(logs, paths.shape)
    size = series_per_chunk(len(points), len(problem.times))
    if problem.likelihood.departure:  # every lane solves the equations, so none is cheap
        size = 1 if len(points) == 1 else lane_count(problem, len(points), size)
    found = map_chunks(run, batch, size=size)
    if isinstance(found, Predicted):
        counts, abundances = jax.tree.map(in_time, (found.counts, found.abundances))
        return Predicted(counts, abundances, found.state)
    return in_time(found)
