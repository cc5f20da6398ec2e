"""Forecasts that know no ecology. Each is estimated from the counts before the first origin.

An origin is the number of rows that a forecast may use. Each baseline returns the means and the variances of
the log counts at the target rows, (2, origins, 2).
"""

import numpy as np


def baselines(logs: np.ndarray, origins: np.ndarray, targets: np.ndarray) -> dict[str, np.ndarray]:
    walk, alone = np.stack([_one_species(values, origins, targets) for values in logs.T], axis=-1)
    return {"persistence": walk, "ar2": alone, "var2": _autoregressive(logs, origins, targets)}


def _autoregression(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Least squares of rows (n, k) on a constant and two lags, for the state (this row, the one before).

    Returns the state's constant, its transition and the covariance of its shock; NaN if rows are too few.
    """
    size = values.shape[1]
    table = np.column_stack([values[2:], np.ones(len(values) - 2), values[1:-1], values[:-2]])
    now, design = np.hsplit(table[~np.isnan(table).any(axis=1)], [size])
    constant, transition, shock = np.zeros(2 * size), np.eye(2 * size, k=-size), np.zeros((2 * size,) * 2)
    if len(now) <= design.shape[1]:
        return constant + np.nan, transition, shock + np.nan
    coefficients = np.linalg.lstsq(design, now)[0]
    residuals = now - design @ coefficients
    constant[:size], transition[:size] = coefficients[0], coefficients[1:].T
    shock[:size, :size] = residuals.T @ residuals / (len(now) - design.shape[1])
    return constant, transition, shock


def _one_species(logs: np.ndarray, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Persistence and an AR(2), on the counts in the order seen."""
    if not len(seen := np.flatnonzero(logs == logs)):
        return np.full((2, 2, len(origins)), np.nan)
    values, known, wanted = logs[seen], np.searchsorted(seen, origins), np.searchsorted(seen, targets)
    walk = values[known - 1], (wanted - known + 1) * np.mean(np.diff(values[: known[0]]) ** 2)
    # The added row is for forecasts from after the last count.
    return np.array([walk, _autoregressive(np.r_[values, np.nan][:, None], known, wanted)[..., 0]])


def _autoregressive(logs: np.ndarray, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A VAR(2) of the columns. A missing count is replaced by its prediction, whose error is carried on."""
    centre, size = np.ma.masked_invalid(logs[: origins[0]]).mean(axis=0).filled(np.nan), logs.shape[1]
    values, found = logs - centre, np.full((2, len(origins), size), np.nan)
    constant, transition, shock = _autoregression(values[: origins[0]])
    if np.isnan(constant).any():
        return found

    def onward(mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return constant + transition @ mean, transition @ covariance @ transition.T + shock

    complete = ~np.isnan(values[: origins[0]]).any(axis=1)
    first = np.flatnonzero(complete[1:] & complete[:-1])[-1]
    mean, covariance = np.r_[values[first + 1], values[first]], np.zeros_like(shock)
    for row in range(first + 2, origins[-1] + 1):
        mean, covariance = onward(mean, covariance)
        for place in np.flatnonzero(origins == row):
            ahead = mean, covariance
            for _ in range(targets[place] - row):
                ahead = onward(*ahead)
            found[:, place] = centre + ahead[0][:size], np.diag(ahead[1])[:size]
        seen = np.flatnonzero(values[row] == values[row])
        regression = covariance[:, seen] @ np.linalg.pinv(covariance[np.ix_(seen, seen)])
        mean = mean + regression @ (values[row, seen] - mean[seen])
        covariance = covariance - regression @ covariance[seen]
        mean[seen] = values[row, seen]  # exactly, even if the shocks of the two species are collinear
    return found
