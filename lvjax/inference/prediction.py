"""The law of the log counts at any times, given the data: for one point, and for a mixture of many."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching import map_chunks
from ..compiling import compiled
from ..data.series import Series
from ..engine.curve import Grid
from ..engine.likelihood import Likelihood, Predicted
from ..engine.problem import Problem
from ..fitting.batches import counted_times, log_rows
from ..fitting.paths import log_paths, predictions, series_per_chunk
from ..fitting.sampling import Timeline
from ..noise import replicate_key

_BLOCK_VALUES = 2**18
_QUANTILE_ERROR = 1e-9  # in the log count
_FUTURES_SEED = 2**63  # beyond any seed of a user's, so that futures share no draw with a series


class Prediction(NamedTuple):
    """For each point, an equal mixture of normal laws: (points, components, times, 2), in logs.

    A component is NaN if its path cannot be followed. There is only one, except for times after the last
    count under process noise: as the phase grows uncertain, the law is far from normal.
    """

    mean: np.ndarray
    sd: np.ndarray

    @property
    def followed(self) -> np.ndarray:
        return ~np.isnan(self.mean).any(axis=(2, 3))

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of all components that were followed, along one first axis."""
        return self.mean[self.followed], self.sd[self.followed]


def predict(
    problem: Problem,
    points: np.ndarray,
    data: Series,
    times: np.ndarray,
    one_step: bool = False,
    of: str = "counts",
) -> Prediction:
    """Of the "counts" or the "abundances", given all the data, or with `one_step` those before each time.

    The data start at the problem's first time and may run past its last. No time is earlier.
    """
    last, futures = data.times[counted_times(data)][-1], problem.likelihood.futures
    # Futures are drawn a typical gap at a time.
    stages = np.arange(last, times.max(), problem.gap) if futures else np.empty(0)
    line = Timeline.of(data.times, np.r_[times, stages])
    extended, wanted = problem.at_times(line.times), line.wanted[: len(times)]
    logs = line.spread(log_rows(data, [0])).swapaxes(1, 2)
    ahead = line.times[wanted] > last
    each = 2 * -(-futures // (2 * len(points))) if futures and ahead.any() else 1

    def of_block(rows: np.ndarray) -> Prediction:
        found = predictions(extended, points[rows], log_paths(extended, points[rows]), logs, one_step)
        law = np.stack([part[:, None, wanted].repeat(each, axis=1) for part in getattr(found, of)])
        if each > 1:
            place = np.searchsorted(line.times, last)
            law[:, :, :, ahead] = _futures(
                extended, points, rows, found.state, each, place, wanted[ahead], of
            )
        return Prediction(law[0], np.sqrt(law[1]))

    size = max(_BLOCK_VALUES // len(line.times), 128)
    blocks = map(of_block, np.split(np.arange(len(points)), range(size, len(points), size)))
    return Prediction(*map(np.concatenate, zip(*blocks, strict=True)))


def _futures(
    problem: Problem,
    points: np.ndarray,
    rows: np.ndarray,
    states: Any,
    each: int,
    last: Any,
    wanted: np.ndarray,
    of: str,
) -> np.ndarray:
    """(mean and variance, rows, each, wanted times, 2), from each row's state at time number `last`."""
    kernel = functools.partial(compiled(_future_kernel, problem.likelihood), problem.grid, last)

    def run(members: np.ndarray) -> np.ndarray:
        own, numbers = members // each, (rows[0] * each + members).astype(np.uint32)
        read = points[rows[own], problem.likelihood.reads]
        found = kernel(read, jax.tree.map(lambda part: part[own], states), numbers)
        return np.stack(getattr(found, of), axis=1)[..., wanted]

    count = len(rows) * each
    drawn = map_chunks(run, np.arange(count), size=series_per_chunk(count, len(problem.times)))
    return drawn.reshape(len(rows), each, 2, 2, -1).transpose(2, 0, 1, 4, 3)


def _future_kernel(likelihood: Likelihood, grid: Grid, last: Array, *lanes: Any) -> Predicted:
    def one(point: Array, state: Any, number: Array) -> Predicted:
        """Futures come in mirrored pairs, which takes most of the sampling error out of the median."""
        key, sign = replicate_key(np.uint64(_FUTURES_SEED), number // 2), jnp.where(number % 2, -1, 1)
        return likelihood.future(grid, point, state, last, key, sign)

    return jax.vmap(one)(*lanes)


def log_density(means: np.ndarray, sds: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of an equal mixture of normals, which lie along the first axis."""
    sds = np.maximum(sds, _QUANTILE_ERROR)
    each = -(((values - means) / sds) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * sds)
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(each, axis=0) - np.log(len(means))


def mixture_quantile(means: np.ndarray, sds: np.ndarray, share: float) -> np.ndarray:
    """The quantile of an equal mixture of normals, which lie along the first axis. Precise in the lower tail.

    Newton's method, with bisection wherever it would leave the bracket or not halve it.
    """
    from scipy.special import ndtr, ndtri

    shape = means.shape[1:]
    means, sds = means.reshape(len(means), -1), sds.reshape(len(sds), -1)
    own = means + ndtri(share) * sds
    low, high, quantile = own.min(axis=0), own.max(axis=0), np.median(own, axis=0)
    stride = high - low
    while len(moving := np.flatnonzero(stride > _QUANTILE_ERROR)):
        here, sd = quantile[moving], np.maximum(sds[:, moving], _QUANTILE_ERROR)
        z = (here - means[:, moving]) / sd
        excess = ndtr(z).mean(axis=0) - share
        density = np.mean(np.exp(-(z**2) / 2) / sd, axis=0) / np.sqrt(2 * np.pi)
        low[moving], high[moving] = np.where(excess < 0, (here, high[moving]), (low[moving], here))
        newton = here - excess / (density + 1e-300)
        useful = (
            (low[moving] <= newton) & (newton <= high[moving]) & (abs(newton - here) < stride[moving] / 2)
        )
        quantile[moving] = np.where(useful, newton, (low[moving] + high[moving]) / 2)
        stride[moving] = abs(quantile[moving] - here)
    return quantile.reshape(shape)
