"""The exact tests' arithmetic over a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..batching import map_chunks
from ..compiling import compiled, padded
from ..data.series import Series
from ..engine import known
from ..errors import InputError
from ..fitting.batches import log_rows
from ..fitting.paths import series_per_chunk
from ..noise import Errors, OUNoise


def known_law(noise: OUNoise, times: np.ndarray) -> Errors:
    """Padded, with one row that serves all series."""
    if np.any(noise.sigma == 0):
        raise InputError("An exact test needs noise, but this process has sigma = 0.")
    memory = np.r_[0, noise.phi ** np.diff(times)]
    return Errors(padded(memory, 0)[None], np.broadcast_to(noise.sigma, (1, 2)), np.array([noise.rho]))


def level_difference(data: Series, path: np.ndarray, law: Errors) -> tuple[np.ndarray, np.ndarray]:
    """For each series around the log path (n, 2). The path and the law may have a row for each series."""
    return _for_each_series(known.level_difference, data, path, law)


def projection(data: Series, path: np.ndarray, direction: np.ndarray, law: Errors) -> tuple[np.ndarray, ...]:
    return _for_each_series(known.projection, data, path, law, padded(direction.T, 0))


def each_series(function: Callable[..., Any], shared: tuple[Any, ...], errors: Any, law: Errors) -> Any:
    return jax.vmap(functools.partial(function, *shared))(errors, law)


def _for_each_series(
    function: Callable[..., Any], data: Series, path: np.ndarray, law: Errors, *shared: np.ndarray
) -> Any:
    kernel, count = compiled(each_series, function), data.replicates or 1
    paths = path.reshape(-1, *path.shape[-2:]).swapaxes(1, 2)

    def run(rows: np.ndarray) -> Any:
        own_path, *own_law = (array[rows % len(array)] for array in (paths, *law))
        return kernel(shared, padded(log_rows(data, rows) - own_path, np.nan), Errors(*own_law))

    return map_chunks(run, np.arange(count), size=series_per_chunk(count, len(data.times)))
