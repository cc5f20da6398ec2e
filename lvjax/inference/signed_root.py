"""The signed root of the likelihood ratio for a ratio of parameters, and its quantiles."""

import functools
import statistics

import numpy as np

from ..data.series import Series
from ..engine.problem import Problem
from ..engine.solution import Solution
from ..runtime.errors import InputError
from .nested import Fits, Nesting
from .resampling import Calibration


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
