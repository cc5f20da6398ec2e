"""Resamples of whole series, for the test of variances on standardised counts.

A standardised site's error variance is the share of its variance that the regression leaves. That share
moves with the size that the cycle happened to have, which resamples with fixed regressors cannot show. So
both species are simulated from autoregressions, standardised again and fitted again.
"""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .autoregression import SiteSeries, complete_rows, lagged, standardized
from .regression import EXACT_SPLIT, SINGULAR, Regression, inner_ranks, least_squares
from .resampling import BLOCK

BURN_IN = 15
# Two regimes are simulated only if each added parameter raises twice the log-likelihood this much. Regimes
# fitted to noise make the resamples too varied, and a line through real ones makes them too alike.
CLEAR_REGIMES = 5
MARGIN = 1  # predictions stay this many standard deviations from the observed range, so none explodes
_NUMBERS_HELD = 2**18


class _Equation(NamedTuple):
    """One species given the past, with the columns of `lagged`."""

    coefficients: np.ndarray  # (regimes, columns)
    threshold: float
    lags: int
    residuals: np.ndarray  # by time; NaN where there is none


def resampled_variances(site: SiteSeries, seed: int, wanted: int, lower_rows: int | None) -> np.ndarray:
    """The error variance of each resample, over the true one of the simulation. NaN where a fit fails.

    The threshold is searched again, unless `lower_rows` gives the size of the lower regime.
    """
    try:
        equations = [_prey_equation(site)] * (site.values.shape[1] - 1) + [_response_equation(site)]
    except InputError:
        return np.full(wanted, np.nan)
    simulated = _simulate(site, equations, np.random.default_rng(seed))
    truth = np.nanvar(equations[-1].residuals) / simulated[..., -1].var()

    values = standardized(np.where(np.isfinite(site.values)[None], simulated[:wanted], np.nan))
    complete = complete_rows(site.regression())[1]
    size = max(1, _NUMBERS_HELD // (complete.sum() * equations[-1].coefficients.shape[1] ** 2))

    def fit(part: np.ndarray) -> np.ndarray:
        X, y, level = lagged(part, site.consecutive, site.lags, site.threshold)
        table = np.concatenate([X, y[..., None]], axis=-1)[:, complete]
        return _least_squares(table, None if level is None else level[:, complete], lower_rows)

    squares = np.concatenate([fit(values[first : first + size]) for first in range(0, wanted, size)])
    return squares / complete.sum() / truth


def has_clear_regimes(regression: Regression) -> bool:
    if regression.level is None:
        return False
    line, split = (
        least_squares(each).residuals.var() for each in (regression._replace(level=None), regression)
    )
    return len(regression.y) * np.log(line / split) > CLEAR_REGIMES * (regression.X.shape[1] + 1)


def _by_time(residuals: np.ndarray, complete: np.ndarray, lags: int) -> np.ndarray:
    placed = np.full(lags + len(complete), np.nan)
    placed[lags:][complete] = residuals - residuals.mean()
    return placed


def _response_equation(site: SiteSeries) -> _Equation:
    regression, complete = complete_rows(site.regression())
    fit = least_squares(regression if has_clear_regimes(regression) else regression._replace(level=None))
    return _Equation(fit.coefficients, fit.threshold, site.lags, _by_time(fit.residuals, complete, site.lags))


def _prey_equation(site: SiteSeries) -> _Equation:
    """Two lags let the prey cycle by itself. A short or broken series gets as many as it can bear."""
    for lags in range(max(site.lags, 2), 0, -1):
        X = lagged(site.values, site.consecutive, lags, False).X
        prey = lagged(site.values[:, :1], site.consecutive, lags, False)
        (X, y, _), complete = complete_rows(prey._replace(X=X))
        if len(y) >= 2 * X.shape[1]:
            coefficients = np.linalg.lstsq(X, y)[0]
            return _Equation(coefficients[None], np.nan, lags, _by_time(y - X @ coefficients, complete, lags))
    return _Equation(np.zeros((1, 1)), np.nan, 0, site.values[:, 0])


def _simulate(site: SiteSeries, equations: list[_Equation], generator: np.random.Generator) -> np.ndarray:
    """Shape (BLOCK, n, species). Both species' errors come from one time, which keeps their correlation."""
    n, species = site.values.shape
    errors = np.array([equation.residuals for equation in equations])
    errors = errors[:, np.isfinite(errors[-1])]
    for row, equation in zip(errors, equations, strict=True):
        row[np.isnan(row)] = generator.choice(
            equation.residuals[np.isfinite(equation.residuals)], np.isnan(row).sum()
        )

    lags = max(equation.lags for equation in equations)
    # The lower regime's weights, then the upper's, on the last `lags` times of every species, oldest first.
    weights, intercepts = np.zeros((2, species, lags, species)), np.zeros((2, species, 1))
    for k, (coefficients, _, own_lags, _) in enumerate(equations):
        intercepts[:, k] = coefficients[:, :1]
        slopes = coefficients[:, 1:].reshape(len(coefficients), species, own_lags)
        weights[:, k, lags - own_lags :] = slopes[:, ::-1, ::-1].swapaxes(1, 2)

    picks = generator.integers(errors.shape[1], size=(lags + BURN_IN + n, BLOCK))
    path = np.ascontiguousarray(errors[:, picks].swapaxes(0, 1))
    windows = np.lib.stride_tricks.sliding_window_view(site.values, lags, axis=0)
    path[:lags] = windows[np.isfinite(windows).all(axis=(1, 2)).argmax()].T[..., None]
    least, most = np.nanmin(site.values, 0)[:, None] - MARGIN, np.nanmax(site.values, 0)[:, None] + MARGIN
    for t in range(lags, len(path)):
        lower, upper = intercepts + weights.reshape(2, species, -1) @ path[t - lags : t].reshape(-1, BLOCK)
        path[t] += np.where(path[t - 1, 0] <= equations[-1].threshold, lower, upper).clip(least, most)
    return path[-n:].transpose(2, 0, 1)


def _least_squares(table: np.ndarray, level: np.ndarray | None, lower_rows: int | None) -> np.ndarray:
    """The least sum of squares of each resample's last column on its others: (resamples, rows, columns)."""
    if level is None:
        return _left_over((table.mT @ table).T)
    count, rows, width = table.shape
    order = np.argsort(level, axis=1)
    table, level = (part[np.arange(count)[:, None], order].T for part in (table, level))
    first, last = inner_ranks(rows) if lower_rows is None else (lower_rows - 1, lower_rows - 1)
    splits = np.arange(max(first, width - 1), min(last, rows - width - 1) + 1)
    table = np.ascontiguousarray(table)
    sums = np.cumsum(table[:, None] * table[None], axis=2)
    lower = sums[:, :, splits]
    squares = _left_over(lower) + _left_over(sums[:, :, -1:] - lower)
    return np.fmin.reduce(np.where(level[splits] < level[splits + 1], squares, np.nan), initial=np.nan)


def _left_over(products: np.ndarray) -> np.ndarray:
    """Eliminate the regressors from [X y]'[X y], on the first two axes. NaN if collinear or exact."""
    size = np.trace(products)
    while len(products) > 1:
        pivot = np.where(products[0, 0] > SINGULAR * size, products[0, 0], np.nan)
        products = products[1:, 1:] - products[1:, :1] / pivot * products[:1, 1:]
    return np.where(products[0, 0] > EXACT_SPLIT * size, products[0, 0], np.nan)
