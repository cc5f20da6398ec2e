"""The signed root of the likelihood ratio for a ratio of parameters, and intervals from inverting it."""

import functools
import statistics

import numpy as np

from ..data.series import Series
from ..errors import InputError
from ..fitting.driver import BATCH, constrained_starts, solve
from ..fitting.problem import Problem
from ..fitting.quantities import log_ratio
from ..fitting.solution import Solution
from .nested import Calibration, Fits, Nesting

_MOST_STEPS = 14
_CLOSE = 2e-3  # in the signed root
_FARTHEST = np.log(1e5)  # from the estimate; an end beyond it counts as 0 or infinity


def signed_root(problem: Problem, name: str, fits: Fits) -> np.ndarray:
    """Nearly a normal deviate under the null, and positive where the estimate is above it."""
    return np.sign((fits.free.point - fits.null.point) @ problem.quantities[name]) * np.sqrt(fits.ratio)


def root_quantiles(
    problem: Problem, name: str, data: Series, free: Solution, alpha: float, how: Calibration | None
) -> np.ndarray:
    """(series, 2): the root's upper and lower quantile. A bootstrap draws from each series' own fit, so that
    the interval does not depend on the null that was tested."""
    if how is None:
        return np.tile(statistics.NormalDist().inv_cdf(1 - alpha / 2) * np.array([1, -1]), (len(free.llf), 1))
    if (how.replicates + 1) * alpha / 2 < 1 - 1e-9:
        raise InputError(
            f"An interval at alpha = {alpha:g} needs at least {np.ceil(2 / alpha) - 1:.0f} replicates."
        )
    nesting = Nesting(problem.holding(name), problem)
    roots = nesting.resampled(data, free, functools.partial(signed_root, problem, name), how)
    quantiles, drawn = np.full((len(roots), 2), np.nan), ~np.isnan(roots).all(axis=1)
    quantiles[drawn] = np.nanquantile(roots[drawn], [1 - alpha / 2, alpha / 2], axis=1, method="weibull").T
    return quantiles


def invert_root(problem: Problem, name: str, data: Series, free: Solution, target: np.ndarray) -> np.ndarray:
    """For each series, the log value whose signed root is `target`; NaN where the fits fail on the way."""
    held, (estimate, error) = problem.holding(name), log_ratio(problem, free, name)
    side, wanted = -np.sign(target), np.abs(target)
    # Distances from the estimate that bracket the answer, with the roots found there.
    near, near_root = np.zeros_like(estimate), np.zeros_like(estimate)
    far, far_root = np.full_like(estimate, np.inf), np.full_like(estimate, np.inf)
    distance, answer = wanted * np.minimum(error, 0.5), np.full_like(estimate, np.nan)
    previous, open_rows = free.take(np.arange(len(estimate))), free.converged & ~np.isnan(target)
    for _ in range(_MOST_STEPS):
        if not open_rows.any():
            break
        starts = constrained_starts(
            held, previous._replace(covariance=free.covariance), **{name: estimate + side * distance}
        )
        fit = solve(held, data, np.where(open_rows[:, None], starts, np.nan), BATCH)
        root = Fits(fit, free).ratio ** 0.5
        inside = root < wanted
        previous.put(inside, fit.take(inside))
        near, near_root = np.where(inside, [distance, root], [near, near_root])
        far, far_root = np.where(inside, [far, far_root], [distance, root])
        found, endless = np.abs(root - wanted) < _CLOSE, inside & (distance > _FARTHEST)
        answer = np.where(open_rows & found, distance, np.where(open_rows & endless, np.inf, answer))
        open_rows = open_rows & ~found & ~endless
        with np.errstate(all="ignore"):
            share = np.clip(np.nan_to_num((wanted - near_root) / (far_root - near_root), nan=0.5), 0.01, 0.99)
            onward = near * np.clip(wanted / near_root, 1, 2) * 1.001 + 0.3 * near * (
                wanted - near_root > 0.1 * wanted
            )
            distance = np.where(np.isinf(far), onward, near + share * (far - near))
    # Where the steps ran out within a narrow bracket, its best guess stands.
    answer = np.where(open_rows & (far_root - near_root < 25 * _CLOSE), distance, answer)
    return estimate + side * answer
