"""What fitted points say of their series, for many points at once: paths, innovations and predictions.

Arrays have the shape (points, n, 2).
"""

import contextlib
import functools
from typing import Any

import jax
import numpy as np

from ..engine.batched import for_all
from ..engine.likelihoods.likelihood import Predicted
from ..engine.paths.solved import SolvedPath
from ..engine.problem import Problem
from ..engine.refinement import checked_path
from ..kernels.batching import chunk_size, computing
from ..kernels.compiling import capacity
from ..kernels.mapping import for_each
from .driver import MOST_FOR_SCORING

_CHUNK_VALUES, _MOST_LANES = 2**16, 64  # a chunk stays in the cache, and one series pays for little padding
_RESIDUAL_SEED = 2**31 - 1  # of the randomised residuals, which are the same in every call


def _backend_for(problem: Problem) -> Any:
    """A network is better off in XLA's matrices."""
    return computing(backend="xla") if problem.curve.size > MOST_FOR_SCORING else contextlib.nullcontext()


def log_paths(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Log abundances; NaN for a path that cannot be followed."""
    paths = np.full((len(points), len(problem.times), len(problem.curve.species)), np.nan)
    if len(rows := np.flatnonzero(~np.isnan(points).any(axis=1))):
        grid = for_all(problem.grid.with_counts(log_limit=None, variance=None))
        with _backend_for(problem):
            found = for_each(checked_path, SolvedPath(problem.curve), grid, points[rows, problem.theta])
        paths[rows] = found[:, : len(problem.times)]
    return paths


def innovations(problem: Problem, points: np.ndarray, paths: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The residuals whitened, so independent with unit variance if the model holds; NaN where unseen."""
    shape = paths.shape[1:]
    draws = np.zeros(shape) if problem.observation is None else _uniform_draws(capacity(shape[0]), shape[1])
    given = for_all(problem.grid.with_counts(logs=draws[: shape[0]]).rows)
    return _for_each_point(problem, problem.likelihood.innovations, points, paths, logs, given)[:, : shape[0]]  # type: ignore[no-any-return]


@functools.cache
def _uniform_draws(*shape: int) -> np.ndarray:
    return np.asarray(jax.random.uniform(jax.random.key(_RESIDUAL_SEED), shape))


def predictions(
    problem: Problem, points: np.ndarray, paths: np.ndarray, logs: np.ndarray, one_step: bool
) -> Predicted:
    """The laws of the log counts and abundances given all counts that were seen, or only the earlier ones."""
    found = _for_each_point(problem, problem.likelihood.predict, points, paths, logs, one_step)
    counts, abundances = jax.tree.map(lambda rows: rows[:, : len(problem.times)], found[:2])
    return Predicted(counts, abundances, found.state)


def log_abundances(problem: Problem, points: np.ndarray, paths: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Their best estimate given all the counts. Without process noise that is the path."""
    if not problem.likelihood.random_path:
        return paths
    return predictions(problem, points, paths, logs, one_step=False).abundances[0]  # type: ignore[no-any-return]


def series_per_chunk(rows: int, count: int) -> int:
    """For light programs of XLA over `rows` series of `count` times."""
    return chunk_size(rows, on_cpu=int(np.clip(_CHUNK_VALUES // capacity(count), 1, _MOST_LANES)))


def _for_each_point(
    problem: Problem, method: Any, points: np.ndarray, paths: np.ndarray, logs: np.ndarray, option: Any
) -> Any:
    grid = for_all(problem.grid).with_counts(logs=logs.reshape(-1, *paths.shape[1:]), path=paths)
    with _backend_for(problem):
        return for_each(
            method.__func__, problem.likelihood, option, grid, points[:, problem.likelihood.reads]
        )
