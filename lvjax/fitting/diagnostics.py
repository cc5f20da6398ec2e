"""What is wrong with a fit, in plain words."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..data.series import Series
from ..dynamics.lotka_volterra import LotkaVolterra
from ..errors import listing
from ..results import number
from .core.coordinates import Coordinates
from .core.curve import Curve
from .driver import MOST_FOR_CORE, ROUGH, solve
from .limits import describe_limits, runaways
from .outliers import error_cautions
from .periods import SHOWN_NODES, cycle_periods, natural_period
from .problem import LEAST_SIGMA, Problem
from .quantities import working
from .sampling import stray_time_cautions
from .solution import Solution, counted_times, log_rows
from .undetermined import undetermined_cautions

VAGUE = 0.5  # standard error of a log: the 95% interval then spans a factor of seven
_NEAR_REST = np.array([[0, 0, -1, 0, 1, 0], [0, -1, 0, 0, 0, 1]])  # Lotka-Volterra's theta from log means
_RIVAL = 3.0  # in log-likelihood


def ljung_box(problem: Problem, white: np.ndarray, species: tuple[str, str]) -> pd.DataFrame:
    """The Ljung-Box test on each species' innovations (n, 2), taken in the order they were seen."""
    from scipy.special import chdtrc

    rows = []
    for column in white.T:
        seen = column[~np.isnan(column)]
        count, centred = len(seen), seen - (seen.mean() if len(seen) else 0)
        lags = np.arange(1, min(max(count // 5, 2), 10) + 1)
        with np.errstate(all="ignore"):
            correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
            statistic = count * (count + 2) * np.sum(correlations**2 / (count - lags))
        # The species share one phi, so each has spent half a degree of freedom on it.
        freedom = len(lags) - 0.5 * problem.free[-2]
        rows.append((correlations[0], len(lags), statistic, chdtrc(freedom, statistic)))
    return pd.DataFrame(rows, list(species), ["lag_1_correlation", "lags", "statistic", "pvalue"])


def cycle_evidence(problem: Problem, data: Series, solution: Solution) -> np.ndarray:
    """Twice the log-likelihood that the dynamics gain over constant means with the same kind of noise."""
    noise = {name: value for name, value in problem.fixed.items() if name in problem.names[problem.size :]}
    # Any curve can stand still. The fit's own is compiled already, unless it is too large for the core.
    own = problem.size <= MOST_FOR_CORE
    curve = problem.curve if own else Curve(Coordinates.of_kind(LotkaVolterra))
    dynamics = tuple(name for name in curve.names if name not in ("prey0", "predator0"))
    still = dataclasses.replace(
        problem,
        curve=curve,
        fixed=noise,
        held=dynamics,
        still=True,
        change_time=problem.change_time if own else None,
    )
    means = np.nanmean(log_rows(data, slice(None)), axis=-1)
    theta = solution.point[:, : problem.size].copy() if own else means @ _NEAR_REST + [0.1, 0, 0, 0, 0, 0]
    theta[:, curve.model_size : curve.model_size + 2] = means
    starts = np.column_stack(
        [theta, solution.point[:, problem.size : -2], np.tile([np.log(np.log(2)), 0], (len(means), 1))]
    )
    return 2 * (solution.llf - solve(still, data, starts, ROUGH).llf)


def chance_evidence(count: int) -> float:
    """The search finds more than this in 0-3% of series without a cycle (scripts/no_cycle.py)."""
    return 12.5 + 2 * np.log(count) + 110 / count


def cautions(
    problem: Problem, data: Series, solution: Solution, peaks: Solution | None, starts: np.ndarray | None
) -> Iterator[str]:
    """For the fit of one series, from `starts` or by a search whose rival maxima are `peaks`."""
    point = solution.point[0]
    yield from stray_time_cautions(data)
    if not solution.converged[0]:
        yield "The fit did not converge: these are the best values found, not a maximum."
    if point[problem.size : -2].min() < np.log(2 * LEAST_SIGMA) and problem.free[problem.size]:
        yield "The path meets the counts exactly: sigma is on its boundary, and phi and rho mean nothing."
        return
    yield from error_cautions(problem, data, solution, starts)
    yield from undetermined_cautions(problem, data, solution)
    yield from _boundaries(problem, data, solution)
    yield from _vagueness(problem, data, solution, peaks)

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
    if cycle_evidence(problem, data, solution)[0] < chance_evidence(int(counted_times(data).sum())):
        yield (
            "The data show no cycle that stands out from the noise: constant means fit about as well. "
            "The rates may describe chance wiggles."
        )


def _boundaries(problem: Problem, data: Series, solution: Solution) -> Iterator[str]:
    if limits := runaways(problem, data, solution):
        yield f"The fit ran to a boundary: {describe_limits(problem, limits)}."
    point, (lower, upper) = solution.point[0], problem.bounds
    low, high = (
        dict(zip(problem.names, side & problem.free, strict=True))
        for side in (point <= lower + 1e-6, point >= upper - 1e-6)
    )
    if high["phi"]:
        yield "phi is on its boundary, 0: the errors show no memory. Its interval is only a guide."
    if low["phi"]:
        yield "phi is on its boundary, near 1: the errors drift instead of returning to the path."
    for name in ("rho", "pace_amplitude"):
        if low.get(name) or high.get(name):
            yield f"{name} is on its boundary, near 1 or -1. Its interval is not reliable."


def _vagueness(problem: Problem, data: Series, solution: Solution, peaks: Solution | None) -> Iterator[str]:
    limits, errors = runaways(problem, data, solution), working(problem, solution).error[0]
    dynamics = zip(problem.curve.names, problem.curve.logged, errors, strict=False)
    if vague := [name for name, logged, error in dynamics if logged and error > VAGUE and name not in limits]:
        yield (
            f"Some parameters are poorly determined: {listing(vague)}. Their 95% intervals span more than "
            "a factor of seven. A longer series, or fixing what is known, would help."
        )
    signed = zip(problem.curve.names[: problem.curve.model_size], problem.curve.logged, errors, strict=False)
    if unlimited := [name for name, logged, error in signed if not logged and np.isinf(error)]:
        yield f"The data leave {listing(unlimited)} undetermined: any value fits, as the intervals show."
    if peaks is not None and problem.curve.coordinates.kind is LotkaVolterra:
        best, periods = (
            cycle_periods(problem, solution.point)[0],
            natural_period(problem, peaks.point, SHOWN_NODES),
        )
        apart = np.abs(1 / periods - 1 / best) * (problem.times[-1] - problem.times[0]) > 0.5
        if (rivals := apart & (peaks.llf > solution.llf[0] - _RIVAL)).any():
            yield (
                f"The period is poorly determined: {number(periods[rivals][0])} fits nearly as well as "
                f"{number(best)}, and the intervals do not allow for that."
            )
