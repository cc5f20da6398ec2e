"""Resamples of whole series, for the tests on standardised counts.

Standardising moves a site's threshold, coefficients and error variance by the mean and the size that its
cycle happened to have. Resamples with fixed regressors cannot show that. So both species are simulated from
autoregressions, standardised again and fitted again.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .autoregression import Layout, SiteSeries, complete_rows, lagged
from .refits import Sums, likelihood_ratio, own_squares, running_sums
from .regression import least_squares, parameter_count
from .resampling import BLOCK

BURN_IN = 15
# Two regimes are simulated only if each added parameter raises twice the log-likelihood this much. Regimes
# fitted to noise make the resamples too varied, and a line through real ones makes them too alike.
CLEAR_REGIMES = 5
CYCLING = -0.5  # two lags make a clear cycle if their discriminant is below this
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
    equations = _equations(site)
    simulated = _simulate(site, equations, len(site.values), BLOCK, seed)
    parts = _sums([site.layout], simulated[None, :wanted])
    squares = [own_squares(sums, lower_rows) / sums.rows for (sums,) in parts]
    return np.concatenate(squares) * simulated[..., -1].var() / np.nanvar(equations[-1].residuals)


def resampled_ratios(
    site: SiteSeries, seed: int, wanted: int, layouts: tuple[Layout, ...], common: bool
) -> np.ndarray:
    """The statistic for the coefficients, in panels whose sites all follow this one's equations."""
    count, longest = len(layouts), max(len(layout.seen) for layout in layouts)
    simulated = _simulate(site, _unbiased(_equations(site)), longest, count * wanted, seed)
    panels = simulated.reshape(count, wanted, *simulated.shape[1:])
    return np.concatenate([likelihood_ratio(sums, common) for sums in _sums(layouts, panels)])


def on_one_scale(ratios: list[np.ndarray]) -> np.ndarray:
    """Interleave the statistics from each site's equations, rescaled to the geometric mean of their means.

    Under the hypothesis the means differ only by errors of estimation. Left in, those would widen the law.
    """
    fitted = np.ma.masked_invalid(ratios)
    means = fitted.mean(axis=1, keepdims=True)
    return np.ma.filled(fitted / means * np.exp(np.ma.log(means).mean()), np.nan).ravel("F")


def _sums(layouts: Sequence[Layout], simulated: np.ndarray) -> Iterator[list[Sums]]:
    """Count and standardise (sites, resamples, n, species) as the data were, some resamples at a time."""
    sites, resamples, n, species = simulated.shape
    held = sites * n * (2 + species * layouts[0].lags) ** 2 * (sites if layouts[0].threshold else 1)
    size = max(1, _NUMBERS_HELD // held)
    for first in range(0, resamples, size):
        parts = zip(layouts, simulated[:, first : first + size], strict=True)
        yield [running_sums(layout.regression(values)) for layout, values in parts]


def _by_time(residuals: np.ndarray, complete: np.ndarray, lags: int) -> np.ndarray:
    placed = np.full(lags + len(complete), np.nan)
    placed[lags:][complete] = residuals - residuals.mean()
    return placed


def _equations(site: SiteSeries) -> list[_Equation]:
    return [_prey_equation(site)] * (site.values.shape[1] - 1) + [_response_equation(site)]


def _unbiased(equations: list[_Equation]) -> list[_Equation]:
    """A short fit understates its errors, and the memory of counts that wander. Both shape the statistic."""
    corrected = []
    for k, (coefficients, threshold, lags, residuals) in enumerate(equations):
        rows, from_last = np.isfinite(residuals).sum(), len(equations) - 1 - k
        coefficients, (regimes, columns) = coefficients.copy(), coefficients.shape
        if from_last == 0:
            residuals = residuals * np.sqrt(rows / (rows - parameter_count(columns, regimes == 2)))
        own = coefficients[0, 1 + from_last * lags :][:lags]
        # Least squares' first-order bias in an autoregression, as far as a random walk.
        if regimes == 1 and (lags == 1 or (lags == 2 and own[0] ** 2 + 4 * own[1] > CYCLING)):
            bias = (1 + 3 * own if lags == 1 else np.array([1 + own.sum(), 2 + 4 * own[1]])) / rows
            own += bias * np.clip((1 - own.sum()) / abs(bias.sum()), 0, 1)
        corrected.append(_Equation(coefficients, threshold, lags, residuals))
    return corrected


def _response_equation(site: SiteSeries) -> _Equation:
    regression, complete = complete_rows(site.regression())
    fit = least_squares(regression._replace(level=None))
    if regression.level is not None:
        split = least_squares(regression)
        gain = len(regression.y) * np.log(fit.residuals.var() / split.residuals.var())
        fit = split if gain > CLEAR_REGIMES * (regression.X.shape[1] + 1) else fit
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


def _simulate(site: SiteSeries, equations: list[_Equation], n: int, count: int, seed: int) -> np.ndarray:
    """Shape (count, n, species). Both species' errors come from one time, which keeps their correlation."""
    species, generator = site.values.shape[1], np.random.default_rng(seed)
    errors = np.array([equation.residuals for equation in equations])
    errors = errors[:, np.isfinite(errors[-1])]
    for row, equation in zip(errors, equations, strict=True):
        own = equation.residuals[np.isfinite(equation.residuals)]
        row[np.isnan(row)] = generator.choice(own, np.isnan(row).sum())

    lags = max(equation.lags for equation in equations)
    # The lower regime's weights, then the upper's, on the last `lags` times of every species, oldest first.
    weights, intercepts = np.zeros((2, species, lags, species)), np.zeros((2, species, 1))
    for k, (coefficients, _, own_lags, _) in enumerate(equations):
        intercepts[:, k] = coefficients[:, :1]
        slopes = coefficients[:, 1:].reshape(len(coefficients), species, own_lags)
        weights[:, k, lags - own_lags :] = slopes[:, ::-1, ::-1].swapaxes(1, 2)

    picks = generator.integers(errors.shape[1], size=(lags + BURN_IN + n, count))
    path = np.ascontiguousarray(errors[:, picks].swapaxes(0, 1))
    windows = np.lib.stride_tricks.sliding_window_view(site.values, lags, axis=0)
    path[:lags] = windows[np.isfinite(windows).all(axis=(1, 2)).argmax()].T[..., None]
    least, most = np.nanmin(site.values, 0)[:, None] - MARGIN, np.nanmax(site.values, 0)[:, None] + MARGIN
    for t in range(lags, len(path)):
        lower, upper = intercepts + weights.reshape(2, species, -1) @ path[t - lags : t].reshape(-1, count)
        path[t] += np.where(path[t - 1, 0] <= equations[-1].threshold, lower, upper).clip(least, most)
    return path[-n:].transpose(2, 0, 1)
