"""The law of the log counts at any times, given the data: for one point, and for a mixture of many."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.series import Series
from ..engine.grid import Grid
from ..engine.likelihoods.filtered import FilterLikelihood
from ..engine.likelihoods.likelihood import Predicted
from ..engine.problem import Problem
from ..fitting.batches import counted_times, log_rows
from ..fitting.paths import log_paths, predictions, series_per_chunk
from ..fitting.sampling import Timeline
from ..kernels.batching import map_chunks
from ..kernels.compiling import capacity, compiled
from ..process.noise import replicate_key
from ..process.observation import Assay, Observation, Poisson
from ..statespace.rules import poisson_rule

_BLOCK_VALUES = 2**18
_QUANTILE_ERROR = 1e-9  # in the log count
_POISSON_DRAWS, _LARGEST_LOG_MEAN = 20_000, 40  # a tail's chance is then right to 0.001
_GOLDEN = (5**0.5 - 1) / 2
FUTURES = 2048  # of a drifting process. The end of a 95% interval is then right to 0.06 standard deviations.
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

    Under an observation model, the law of a count is that of the density which it measures.
    The data start at the problem's first time and may run past its last. No time is earlier.
    """
    last_row, futures = np.flatnonzero(counted_times(data))[-1], FUTURES * problem.likelihood.random_path
    last = data.times[last_row]
    # Futures are drawn a typical gap at a time.
    stages = np.arange(last, times.max(), problem.gap) if futures else np.empty(0)
    line = Timeline.of(data.times, np.r_[times, stages])
    assay = Assay.of(data, problem.observation).take(line.latest_rows)
    extended, wanted = problem.at_times(line.times, assay), line.wanted[: len(times)]
    logs = line.spread(log_rows(data, [0])).swapaxes(1, 2)
    ahead = line.times[wanted] > last
    each = 2 * -(-futures // (2 * len(points))) if futures and ahead.any() else 1

    def simulated(rows: np.ndarray, states: Any) -> np.ndarray:
        """(mean and variance, rows, each, times ahead, 2), from each row's state at the last count."""
        grid = extended.grid.resized(capacity(len(line.times)))
        kernel = compiled(_future_kernel, extended.likelihood)

        def run(members: np.ndarray) -> np.ndarray:
            own, numbers = members // each, (rows[0] * each + members).astype(np.uint32)
            read = points[rows[own], extended.likelihood.reads]
            state = jax.tree.map(lambda part: part[own], states)
            found = kernel(grid, line.observed[last_row], read, state, numbers)
            return np.stack(getattr(found, of), axis=1)[:, :, wanted[ahead]]

        count = len(rows) * each
        drawn = map_chunks(run, np.arange(count), size=series_per_chunk(count, len(line.times)))
        return drawn.reshape(len(rows), each, 2, -1, 2).transpose(2, 0, 1, 3, 4)

    def of_block(rows: np.ndarray) -> Prediction:
        found = predictions(extended, points[rows], log_paths(extended, points[rows]), logs, one_step)
        law = np.stack([part[:, None, wanted].repeat(each, axis=1) for part in getattr(found, of)])
        if each > 1:
            law[:, :, :, ahead] = simulated(rows, found.state)
        return Prediction(law[0], np.sqrt(law[1]))

    size = max(_BLOCK_VALUES // len(line.times), 128)
    blocks = map(of_block, np.split(np.arange(len(points)), range(size, len(points), size)))
    return Prediction(*map(np.concatenate, zip(*blocks, strict=True)))


def _future_kernel(likelihood: FilterLikelihood, grid: Grid, last: Array, *lanes: Any) -> Predicted:
    def one(point: Array, state: Any, number: Array) -> Predicted:
        """Futures come in mirrored pairs, which takes most of the sampling error out of the median."""
        key, sign = replicate_key(np.uint64(_FUTURES_SEED), number // 2), jnp.where(number % 2, -1, 1)
        return likelihood.future(grid, point, state, last, key, sign)

    return jax.vmap(one)(*lanes)


def log_score(
    observation: Observation,
    means: np.ndarray,
    sds: np.ndarray,
    logs: np.ndarray,
    log_limits: np.ndarray,
    rounded: bool = False,
) -> np.ndarray:
    """The log density or probability of log counts, under an equal mixture of normals along the first axis.

    `rounded` is for a law of the counts themselves, which gives a whole number the values nearest to it.
    """
    from scipy.special import log_ndtr, ndtr

    sds, whole = np.maximum(sds, _QUANTILE_ERROR), isinstance(observation, Poisson)
    with np.errstate(all="ignore"):
        if whole and rounded:
            low, high = ((np.log(np.maximum(np.exp(logs) + side, 0)) - means) / sds for side in (-0.5, 0.5))
            each = np.log(np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low)))
        elif whole:
            inputs = np.broadcast_arrays(logs, log_limits, means, sds**2)
            each = np.asarray(compiled(poisson_rule)(*inputs).log_density)
        else:
            each = -(((logs - means) / sds) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * sds)
            each = np.where(logs == -np.inf, log_ndtr((log_limits - means) / sds), each)
        return np.logaddexp.reduce(each, axis=0) - np.log(len(means))


def log_quantiles(
    observation: Observation, means: np.ndarray, sds: np.ndarray, shares: list[float]
) -> np.ndarray:
    """(shares, ..., 2): of the counts whose log densities are this mixture. A zero is minus infinity."""
    if isinstance(observation, Poisson):
        return _poisson_quantiles(means, sds, shares)
    logs = np.array([mixture_quantile(means, sds, share) for share in shares])
    return np.where(logs < Assay.blank(1, observation).log_limit[:, 0], -np.inf, logs)


def _poisson_quantiles(means: np.ndarray, sds: np.ndarray, shares: list[float]) -> np.ndarray:
    """From draws that are the same in every call, with evenly spread normal scores."""
    from scipy.special import ndtri

    draws, found = np.arange(_POISSON_DRAWS), np.empty((len(shares), *means.shape[1:]))
    components, scores = draws * len(means) // _POISSON_DRAWS, ndtri((0.5 + _GOLDEN * draws) % 1)
    for cell in np.ndindex(means.shape[1:]):
        logs = np.minimum(means[components, *cell] + sds[components, *cell] * scores, _LARGEST_LOG_MEAN)
        counts = np.random.default_rng(0).poisson(np.exp(logs))
        found[:, *cell] = np.quantile(counts, shares, method="inverted_cdf")
    with np.errstate(divide="ignore"):
        return np.log(found)


def mixture_quantile(means: np.ndarray, sds: np.ndarray, share: float) -> np.ndarray:
    """The quantile of an equal mixture of normals, which lie along the first axis.

    Newton's method, with bisection wherever it would leave the bracket or not halve it.
    """
    from scipy.special import ndtr, ndtri

    if share > 0.5:  # only the lower tail is precise
        return -mixture_quantile(-means, sds, 1 - share)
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
        inside = (low[moving] <= newton) & (newton <= high[moving])
        useful = inside & (abs(newton - here) < stride[moving] / 2)
        quantile[moving] = np.where(useful, newton, (low[moving] + high[moving]) / 2)
        stride[moving] = abs(quantile[moving] - here)
    return quantile.reshape(shape)
