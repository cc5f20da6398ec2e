"""What is wrong with a fit, in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...data.series import Series
from ...dynamics.orbit import SHOWN_NODES
from ...engine.likelihoods.filtered import TAUS
from ...engine.problem import Problem
from ...engine.solution import Solution
from ...runtime.errors import listing
from ...runtime.results import number
from ..batches import counted_species, counted_times
from ..driver import MOST_FOR_SCORING
from ..no_dynamics import constant_means
from ..periods import cycle_periods, has_closed_orbits, natural_period
from ..sampling import stray_time_cautions
from .estimation import Estimation
from .limits import describe_limits, runaways
from .outliers import error_cautions
from .quantities import working
from .seasons import season_cautions
from .undetermined import hidden_cautions, undetermined, undetermined_cautions, without_errors

VAGUE = 0.5  # standard error of a log: the 95% interval then spans a factor of seven
_RIVAL = 3.0  # in log-likelihood
_COUNTS_PER_LAG, _MOST_LAGS = 5, 10  # the usual rule for Ljung-Box; with more lags its p-values are off
_COUNTS_PER_PARAMETER = 25  # with 14, Wald's 95% intervals cover 93% for the rates and 85% for sigma
_LEAST_RUN = 3  # of zeros, that can suggest an absence
_TO_SEPARATE = 40  # counts of each species; `scripts/process_noise.py short` shows what fewer give


def ljung_box(problem: Problem, white: np.ndarray, species: tuple[str, str]) -> pd.DataFrame:
    """The Ljung-Box test on each species' innovations (n, 2), taken in the order they were seen."""
    from scipy.special import chdtrc

    rows = []
    for column in white.T:
        seen = column[~np.isnan(column)]
        count, centred = len(seen), seen - (seen.mean() if len(seen) else 0)
        lags = np.arange(1, min(max(count // _COUNTS_PER_LAG, 2), _MOST_LAGS) + 1)
        with np.errstate(all="ignore"):
            correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
            statistic = count * (count + 2) * np.sum(correlations**2 / (count - lags))
        # The species share one phi, so each has spent half a degree of freedom on it.
        freedom = len(lags) - 0.5 * problem.is_free("phi")
        rows.append((correlations[0], len(lags), statistic, chdtrc(freedom, statistic)))
    return pd.DataFrame(rows, list(species), ["lag_1_correlation", "lags", "statistic", "pvalue"])


def cycle_evidence(fitted: Estimation) -> np.ndarray:
    """Twice the log-likelihood that the dynamics gain over constant means with the same kind of noise."""
    problem, data, solution, _ = fitted
    points = solution.point if problem.curve.size <= MOST_FOR_SCORING else None
    return 2 * (solution.llf - constant_means(problem, data, points).llf)


def chance_evidence(count: int) -> float:
    """The search finds more than this in 0-3% of series without a cycle (scripts/no_cycle.py)."""
    return 12.5 + 2 * np.log(count) + 110 / count


def if_short(problem: Problem, data: Series, consequence: str) -> str:
    """A sentence with what follows if the series is too short for large-sample laws; otherwise nothing."""
    return if_few_counts(counted_species(data).sum(), problem.free.sum(), consequence)


def if_few_counts(counts: int, free: int, consequence: str) -> str:
    short = counts < _COUNTS_PER_PARAMETER * free
    return f"With only {counts} counts for {free} parameters, {consequence}" if short else ""


def cautions(fitted: Estimation, peaks: Solution | None, starts: np.ndarray | None) -> Iterator[str]:
    """For the fit of one series, from `starts` or by a search whose rival maxima are `peaks`."""
    problem, data, solution, _ = fitted
    yield from stray_time_cautions(data)
    yield from hidden_cautions(fitted)
    yield from absences(data)
    if not solution.converged[0]:
        yield "The fit did not converge: these are the best values found, not a maximum."
    if fitted.is_exact[0]:
        yield "The path meets the counts exactly: sigma is on its boundary, and phi and rho mean nothing."
        return
    yield from error_cautions(fitted, starts)
    yield from undetermined_cautions(fitted)
    if limits := runaways(fitted, starts):
        yield f"The fit ran to a boundary: {describe_limits(problem.curve.kind, limits)}."
    yield from _boundaries(fitted)
    yield from _confounded_noises(fitted)
    yield from _vagueness(problem, solution, limits, peaks)
    yield from season_cautions(fitted)

    period = natural_period(problem, solution.point)[0]
    span = problem.times[-1] - problem.times[0]
    if period < 2 * problem.gap or period > span:  # worth the dearer period that `Fit.period` gives
        period = cycle_periods(problem, solution.point)[0]
    if period < 2 * problem.gap:
        yield f"The period, {number(period)}, is under two sampling gaps: it may be an alias of a longer one."
    elif period > span:
        yield (
            f"The data show no cycle in full: they span {number(span)}, and the fitted period is "
            f"{number(period)}."
        )
    if cycle_evidence(fitted)[0] < chance_evidence(len(np.unique(data.times[counted_times(data)]))):
        yield (
            "The data show no cycle that stands out from the noise: constant means fit about as well. "
            "The rates may describe chance wiggles." + if_regular(problem)
        )


def if_regular(problem: Problem) -> str:
    """What to add where a fit without process noise finds no cycle."""
    return (not problem.likelihood.random_path) * (
        " A cycle whose timing drifts can look the same: try process_noise=True (--process-noise), and "
        "compare the AIC."
    )


def absences(data: Series) -> Iterator[str]:
    """A run of zeros at either end that is over twice as long as any other."""
    for name, counts in zip(data.names[1:], (data.prey, data.predator), strict=True):
        times, present = np.unique(data.times[counts == counts]), np.unique(data.times[counts > 0])
        if not len(present):
            continue
        runs = np.diff(np.r_[-1, np.searchsorted(times, present), len(times)]) - 1
        telling = max(_LEAST_RUN, 2 * runs[1:-1].max(initial=0) + 1)
        if runs[-1] >= telling:
            yield (
                f"{name} is zero at all {runs[-1]} times after {data.names[0]} {present[-1]:.10g}, and "
                "may have died out. The model knows no extinction, so it bends its rates to keep that "
                "species rare. If it died out, leave those times out."
            )
        if runs[0] >= telling:
            yield (
                f"{name} is zero at all {runs[0]} times before {data.names[0]} {present[0]:.10g}. The model "
                "takes it as present but rare. If it was only added then, leave those times out."
            )


def _boundaries(fitted: Estimation) -> Iterator[str]:
    problem, _, solution, _ = fitted
    low, high = (dict(zip(problem.names, side, strict=True)) for side in problem.on_bounds(solution.point[0]))
    sigmas = [name for name in ("sigma", "sigma_prey", "sigma_predator") if low.get(name)]
    taus = [name for name in TAUS if low.get(name)]
    if len(taus) > 1:
        yield f"{listing(taus)} are on the boundary, 0: the counts show no drift."
    elif taus:
        yield f"{taus[0]} is on the boundary, 0: that species shows no process noise of its own."
    if sigmas and problem.likelihood.departure:
        yield f"{listing(sigmas)} is on the boundary, 0: the other kinds of noise explain all the scatter."
    if low.get("omega"):
        yield "omega is on the boundary, 0: the counts show no further error of their own."
    if without_errors(problem, solution)[0]:
        return
    if high["phi"]:
        yield "phi is on its boundary, 0: the errors show no memory. Its interval is only a guide."
    if low["phi"]:
        yield "phi is on its boundary, near 1: the errors drift instead of returning to the path."
    for name in ("rho", "pace_amplitude"):
        if (low.get(name) or high.get(name)) and not undetermined(fitted)[name][0]:
            yield f"{name} is on its boundary, near 1 or -1. Its interval is not reliable."


def _confounded_noises(fitted: Estimation) -> Iterator[str]:
    problem, data = fitted[:2]
    spreads = [name for name in problem.names if problem.scale(name).is_spread and problem.is_free(name)]
    counts = min(len(np.unique(data.times[seen])) for seen in counted_species(data)[problem.counted])
    if set(spreads) & set(TAUS) and set(spreads) - {*TAUS, "omega"} and counts < _TO_SEPARATE:
        yield (
            f"{counts} counts of a species are too few to tell process noise (tau) from errors in the counts "
            f"(sigma); that takes {_TO_SEPARATE} or more. Either may stand in for the other. If sigma is "
            "known, fix it."
        )


def _vagueness(
    problem: Problem, solution: Solution, limits: dict[str, str], peaks: Solution | None
) -> Iterator[str]:
    errors = dict(zip(problem.names, working(problem, solution).error[0], strict=True))
    logged = [name for name, scale in problem.curve.scales.items() if scale.logged]
    if vague := [name for name in logged if errors[name] > VAGUE and name not in limits]:
        yield (
            f"Some parameters are poorly determined: {listing(vague)}. Their 95% intervals span more than "
            "a factor of seven. A longer series, or fixing what is known, would help."
        )
    signed = (name for name in problem.curve.coordinates.names if name not in logged)
    if unlimited := [name for name in signed if np.isinf(errors[name])]:
        yield f"The data leave {listing(unlimited)} undetermined: any value fits, as the intervals show."
    if peaks is not None and has_closed_orbits(problem):
        best = cycle_periods(problem, solution.point)[0]
        periods = natural_period(problem, peaks.point, SHOWN_NODES)
        apart = np.abs(1 / periods - 1 / best) * (problem.times[-1] - problem.times[0]) > 0.5
        if (rivals := apart & (peaks.llf > solution.llf[0] - _RIVAL)).any():
            yield (
                f"The period is poorly determined: {number(periods[rivals][0])} fits nearly as well as "
                f"{number(best)}, and the intervals do not allow for that."
            )
