"""Summaries over replicates, each with its Monte Carlo standard error."""

import numpy as np

WIDTHS = ("median_width", "median_width_se")
ESTIMATE_COLUMNS = (
    *("count", "truth", "mean", "mean_se", "sd", "bias", "bias_se", "rmse", "rmse_se"),
    *("coverage", "coverage_se", "q1", "q1_se", "median", "median_se", "q3", "q3_se", *WIDTHS),
)
_QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
_Z = 1.96


def rate(name: str, hits: int, count: int) -> dict[str, float]:
    share = hits / count if count else np.nan
    return {name: share, f"{name}_se": float(np.sqrt(share * (1 - share) / max(count, 1)))}


def power(pvalue: np.ndarray, replicates: int, alpha: float) -> dict[str, float]:
    """Among the replicates that have a p-value; and among all, a failure counting as no rejection."""
    rejected = int(np.count_nonzero(pvalue <= alpha))
    return rate("power", rejected, len(pvalue)) | rate("power_all", rejected, replicates)


def pooled_pvalue(extremity: np.ndarray, pool: np.ndarray) -> np.ndarray:
    """The bootstrap p-value against one sorted pool of resampled statistics; NaN stays NaN."""
    reached = len(pool) - np.searchsorted(pool, extremity)
    return np.where(np.isnan(extremity), np.nan, (1 + reached) / (1 + len(pool)))


def pooled_power(
    extremity: np.ndarray, resampled: np.ndarray, replicates: int, alpha: float
) -> dict[str, float]:
    """`power` for the one-resample shortcut. Its critical value is estimated too, which adds to the error:
    a share of the pool too many beyond it costs that share times the slope of power against level."""
    pool = np.sort(resampled)
    pvalue = pooled_pvalue(extremity, pool)
    result = power(pvalue, replicates, alpha)
    if len(pool):
        reach = min(alpha, 1 - alpha) / 2
        slope = np.mean(np.abs(pvalue - alpha) <= reach) / (2 * reach)
        influence = (pvalue <= alpha) - slope * (pooled_pvalue(resampled, pool) <= alpha)
        variance, succeeded = influence.var() / len(pool), len(pool) / replicates
        result["power_se"] = float(np.sqrt(variance))
        failing = result["power"] ** 2 * succeeded * (1 - succeeded) / replicates
        result["power_all_se"] = float(np.sqrt(succeeded**2 * variance + failing))
    return result


def coverage(lower: np.ndarray, upper: np.ndarray, truth: float) -> dict[str, float]:
    """A missing interval does not cover."""
    if np.isnan(truth):
        return {}
    return rate("coverage", int(np.count_nonzero((lower <= truth) & (truth <= upper))), len(lower))


def width(lower: np.ndarray, upper: np.ndarray) -> dict[str, float]:
    """The median, since a single interval without an end would make the mean infinite."""
    with np.errstate(invalid="ignore"):
        found = spread(upper - lower, np.nan)
    return {name: found.get(name.replace("_width", ""), np.nan) for name in WIDTHS}


def spread(values: np.ndarray, truth: float) -> dict[str, float]:
    """Of the values that are not NaN. Bias and RMSE are NaN without a true value."""
    values = values[~np.isnan(values)].astype(float)
    count = len(values)
    result = {"count": count, "truth": truth}
    if not count:
        return result
    with np.errstate(all="ignore"):
        freedom = np.float64(count - 1)
        mean, squares = values.mean(), (values - truth) ** 2
        error, rmse = values.std() / np.sqrt(freedom), np.sqrt(squares.mean())
        result |= {"mean": mean, "mean_se": error, "sd": error * np.sqrt(count)}
        result |= {"bias": mean - truth, "bias_se": error + 0 * truth, "rmse": rmse}
        result["rmse_se"] = squares.std() / np.sqrt(freedom) / (2 * rmse) if rmse else 0.0
        # From the order statistics that bound each quartile with 95% confidence, whatever the law.
        levels = np.array(list(_QUARTILES.values()))
        reach = _Z * np.sqrt(levels * (1 - levels) / count)
        below, at, above = np.quantile(values, np.clip([levels - reach, levels, levels + reach], 0, 1))
        errors = (above - below) / (2 * _Z) if count > 1 else np.full(len(levels), np.nan)
    for name, quartile, quartile_error in zip(_QUARTILES, at, errors, strict=True):
        result |= {name: quartile, f"{name}_se": quartile_error}
    return result
