"""The law of the log counts at any times, given the data: for one point, and for a mixture of many."""

from typing import NamedTuple

import numpy as np

from ..data.series import Series
from ..engine.problem import Problem
from ..fitting.batches import log_rows
from ..fitting.paths import log_paths, predictions
from ..fitting.sampling import Timeline

_BLOCK_VALUES = 2**18
_QUANTILE_ERROR = 1e-9  # in the log count


class Prediction(NamedTuple):
    """Each of shape (points, times, 2), in logs; NaN for a point whose path cannot be followed."""

    path: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def predict(
    problem: Problem, points: np.ndarray, data: Series, times: np.ndarray, one_step: bool = False
) -> Prediction:
    """Given all the data, or with `one_step` those before each time.

    The data start at the problem's first time and may run past its last. No time is earlier.
    """
    line = Timeline.of(data.times, times)
    extended = problem.at_times(line.times)
    logs = line.spread(log_rows(data, [0])).swapaxes(1, 2)

    def of_block(points: np.ndarray) -> Prediction:
        paths = log_paths(extended, points)
        mean, variance = predictions(extended, points, paths, logs, one_step)
        return Prediction(*(field[:, line.wanted] for field in (paths, mean, np.sqrt(variance))))

    size = max(_BLOCK_VALUES // len(line.times), 128)
    blocks = [of_block(points[first : first + size]) for first in range(0, len(points), size)]
    return Prediction(*map(np.concatenate, zip(*blocks, strict=True)))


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
        here, sd = quantile[moving], sds[:, moving]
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
