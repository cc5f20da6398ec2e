"""Regressions of a series on its own past, and those of all the usable sites of a panel."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.panel import Panel
from ...data.series import log_counts
from ...process.observation import check_plain
from ...runtime.errors import InputError, check_count, listing, warn
from .regression import Groups, Regression, least_squares, stack

# Rows are consecutive if their distance is this near the usual step. Calendar months differ by a tenth.
STEP_TOLERANCE = 0.15
# At 24 rows, independent sites pass this correlation in under 1% of pairs.
STRONG_CORRELATION, SYNCHRONOUS_SHARE, LEAST_OVERLAP = 0.5, 0.25, 10


class Layout(NamedTuple):
    """When a site was counted, and how it is regressed. Sites with equal layouts can share resamples."""

    seen: tuple[tuple[bool, ...], ...]  # by time and species
    consecutive: tuple[bool, ...]
    lags: int
    threshold: bool

    def regression(self, simulated: np.ndarray) -> Regression:
        """Of series (resamples, n, species) that are counted and standardised as the site was."""
        values = standardized(np.where(self.seen, simulated[:, : len(self.seen)], np.nan))
        options = np.array(self.consecutive), self.lags, self.threshold
        complete = complete_rows(lagged(np.where(self.seen, 0, np.nan), *options))[1]
        X, y, level = lagged(values, *options)
        return Regression(X[:, complete], y[:, complete], None if level is None else level[:, complete])


@dataclasses.dataclass(frozen=True, eq=False)
class SiteSeries:
    """The arguments of `lagged` for one site."""

    values: np.ndarray
    consecutive: np.ndarray
    lags: int
    threshold: bool

    def regression(self) -> Regression:
        return lagged(self.values, self.consecutive, self.lags, self.threshold)

    @functools.cached_property
    def layout(self) -> Layout:
        seen = tuple(map(tuple, np.isfinite(self.values).tolist()))
        return Layout(seen, tuple(self.consecutive.tolist()), self.lags, self.threshold)


@dataclasses.dataclass(frozen=True)
class Sites:
    regressions: dict[str, Regression]
    series: list[SiteSeries]
    skipped: dict[str, str]
    terms: list[str]
    response: str
    level: str  # the term that a threshold divides
    equation: str
    correlations: np.ndarray  # of each pair's residuals from a linear fit

    def stacked(self, whole_series: bool) -> Groups:
        groups = stack(list(self.regressions.values()))
        return groups._replace(series=np.array(self.series, object)) if whole_series else groups


def choose_lags(lags: Any, species: int) -> int:
    """One species needs two lags to cycle; with two, each stands in for the other's past."""
    return 3 - species if lags is None else check_count("lags", lags)


def usual_step(gaps: np.ndarray) -> float:
    """The most common distance between successive times; the shortest, if several are as common."""
    if gaps.size == 0:
        return 1.0
    classes, counts = np.unique(np.round(np.log(gaps), 2), return_counts=True)
    return float(np.median(gaps[np.round(np.log(gaps), 2) == classes[counts.argmax()]]))


def standardized(values: np.ndarray) -> np.ndarray:
    """Mean 0 and variance 1 along the time axis of (..., n, species). A constant series becomes NaN."""
    seen = np.isfinite(values)
    count = seen.sum(axis=-2, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.where(seen, values, 0).sum(axis=-2, keepdims=True) / count
        spread = np.sqrt(np.where(seen, (values - mean) ** 2, 0).sum(axis=-2, keepdims=True) / (count - 1))
        return (values - mean) / np.where(spread > 1e-12 * np.abs(mean), spread, np.nan)


def lagged(values: np.ndarray, consecutive: np.ndarray, lags: int, threshold: bool) -> Regression:
    """Regress the last species of (..., n, species) on an intercept, its own lags, then the other's.

    The threshold divides the first species at lag 1. `consecutive` says which of the n - 1 steps may be
    crossed; a row that would reach over any other holds NaN.
    """
    rows = max(values.shape[-2] - lags, 0)
    windows = [slice(lags - lag, lags - lag + rows) for lag in range(1, lags + 1)]
    unbroken = np.all([consecutive[window] for window in windows], axis=0)
    y = np.where(unbroken, values[..., lags:, -1], np.nan)
    past = [values[..., window, species] for species in range(values.shape[-1])[::-1] for window in windows]
    return Regression(np.stack([np.ones_like(y), *past], axis=-1), y, past[-lags] if threshold else None)


def complete_rows(regression: Regression) -> tuple[Regression, np.ndarray]:
    X, y, level = regression
    complete = np.isfinite(y) & np.isfinite(X).all(axis=1)
    return Regression(X[complete], y[complete], None if level is None else level[complete]), complete


def is_consecutive(times: np.ndarray, step: float) -> np.ndarray:
    return np.abs(np.diff(times) / step - 1) <= STEP_TOLERANCE


def site_regressions(panel: Panel, *, threshold: bool, lags: int | None, standardize: bool) -> Sites:
    """Prepare every site that can be fitted. Warns of those that cannot, and of synchrony."""
    check_count("sites", len(panel.sites), least=0)  # the work and the memory grow with their square
    plain = (check_plain(series, "A panel regression") for series in panel.sites.values())
    logs = dict(zip(panel.sites, map(log_counts, plain), strict=True))
    observed = np.any([np.isfinite(values).any(axis=0) for values in logs.values()], axis=0)
    if not observed.any():
        raise InputError("The panel holds no counts.")
    names = [name for name, seen in zip(panel.names[1:], observed, strict=True) if seen]
    lags = choose_lags(lags, len(names))
    step = usual_step(np.concatenate([np.diff(series.times) for series in panel.sites.values()]))

    regressions, usable, residuals, skipped = {}, [], {}, dict(panel.skipped)
    for site, series in panel.sites.items():
        values = logs[site][:, observed]
        try:
            _refuse_flat(values, names)
            values = standardized(values) if standardize else values
            prepared = SiteSeries(values, is_consecutive(series.times, step), lags, threshold)
            regression, complete = complete_rows(prepared.regression())
            least_squares(regression)
        except InputError as error:
            skipped[site] = str(error)
            continue
        regressions[site] = regression
        usable.append(prepared)
        off_line = least_squares(regression._replace(level=None)).residuals
        residuals[site] = pd.Series(off_line, series.times[lags:][complete])

    need_two_sites(regressions, skipped)
    # The reader has warned of the sites that it skipped.
    if unfitted := {site: reason for site, reason in skipped.items() if site not in panel.skipped}:
        warn(left_out(unfitted).strip())

    terms = ["intercept", *(f"{name}[t-{lag}]" for name in names[::-1] for lag in range(1, lags + 1))]
    response, level = f"{names[-1]}[t]", terms[-lags]
    equation = (
        f"{response} on {', '.join(terms[1:])}"
        + (f", in two regimes divided by {level}" if threshold else "")
        + f" ({'standardised ' * bool(standardize)}log counts, time step {step:.4g})"
    )
    correlations = pair_correlations(residuals, LEAST_OVERLAP)
    if note := synchrony_note(correlations):
        warn(note)
    return Sites(regressions, usable, skipped, terms, response, level, equation, correlations)


def need_two_sites(usable: Collection[str], skipped: dict[str, str]) -> None:
    if len(usable) < 2:
        found = f"only {listing(usable)} is" if usable else "none is"
        raise InputError(f"Two usable sites are needed, but {found} usable.{left_out(skipped)}")


def left_out(skipped: dict[str, str]) -> str:
    if not skipped:
        return ""
    site, reason = next(iter(skipped.items()))
    return f" Left out {listing(map(repr, skipped))}. At {site!r}: {reason.rstrip('.')}."


def _refuse_flat(values: np.ndarray, names: list[str]) -> None:
    for name, column in zip(names, values.T, strict=True):
        seen = column[np.isfinite(column)]
        if seen.size == 0:
            raise InputError(f"it has no counts of {name}")
        if seen.size > 1 and np.ptp(seen) == 0:
            raise InputError(f"{name} is constant")


def pair_correlations(residuals: dict[str, pd.Series], least_overlap: int) -> np.ndarray:
    """For each pair of sites, over the times that they share."""
    matrix = pd.DataFrame(residuals).corr(min_periods=least_overlap).to_numpy()
    return matrix[np.triu_indices(len(residuals), 1)]


def synchrony_note(correlations: np.ndarray) -> str:
    """A caution if many pairs of sites share their errors, else the empty string."""
    known = correlations[np.isfinite(correlations)]
    strong = int((known > STRONG_CORRELATION).sum())
    if strong <= SYNCHRONOUS_SHARE * len(known):
        return ""
    return (
        f"The sites are strongly synchronous: residuals correlate above {STRONG_CORRELATION} in {strong} of "
        f"{len(known)} pairs. The tests assume independent sites and will see too little difference."
    )
