"""The exact tests' arithmetic over a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.series import Series
from ..engine import known
from ..fitting.batches import log_rows
from ..kernels.batching import map_chunks
from ..kernels.mapping import for_each
from ..process.noise import Errors, OUNoise
from ..runtime.errors import InputError

_BLOCK_TIMES = 2**18  # of the series that are handled together


def known_law(noise: OUNoise, times: np.ndarray) -> Errors:
    """With one row that serves all series."""
    if np.any(noise.sigma == 0):
        raise InputError("An exact test needs noise, but this process has sigma = 0.")
    memory = np.r_[0, noise.phi ** np.diff(times)]
    return Errors(memory[None], np.broadcast_to(noise.sigma, (1, 2)), np.array([noise.rho]))


def level_difference(data: Series, path: np.ndarray, law: Errors) -> tuple[np.ndarray, np.ndarray]:
    """For each series around the log path (n, 2). The path and the law may have a row for each series."""
    return _for_each_series(known.level_difference, data, path, law)


def projection(data: Series, path: np.ndarray, direction: np.ndarray, law: Errors) -> tuple[np.ndarray, ...]:
    return _for_each_series(known.projection, data, path, law, direction[None])


def _for_each_series(
    function: Callable[..., Any], data: Series, path: np.ndarray, law: Errors, direction: Any = None
) -> Any:
    count, used = data.replicates or 1, np.ones((1, len(data.times)), bool)

    def run(rows: np.ndarray) -> Any:
        given = path.reshape(-1, *path.shape[-2:]), *law
        own_path, memory, sigma, rho = (array if len(array) == 1 else array[rows] for array in given)
        errors = known.ErrorRows(log_rows(data, rows).mT - own_path, memory, used, direction)
        return for_each(function, errors, sigma, rho)

    return map_chunks(run, np.arange(count), size=min(count, max(_BLOCK_TIMES // len(data.times), 1)))
