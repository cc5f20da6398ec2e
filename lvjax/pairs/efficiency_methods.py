"""The ways of testing the efficiency. Each gives the fields of an `EfficiencyTest`."""

import functools
import statistics
from typing import Any

import numpy as np

from ..data.series import Series
from ..dynamics.models.lotka_volterra import LotkaVolterra
from ..engine.known import check_exact_model
from ..engine.problem import Problem, check_steady
from ..engine.solution import Solution, Status
from ..fitting.batches import counted_times, per_series
from ..fitting.paths import log_paths
from ..fitting.result.diagnostics import cautions, chance_evidence, cycle_evidence, if_short
from ..fitting.result.estimation import Estimation
from ..fitting.result.quantities import log_ratio
from ..fitting.setup import maximum
from ..inference.hypothesis import bootstrap_pvalue, normal_pvalue, outcome
from ..inference.inversion import invert
from ..inference.known import known_law, level_difference
from ..inference.nested import Nesting, usable_null
from ..inference.resampling import Calibration
from ..inference.signed_root import root_quantiles, signed_root
from ..process.observation import check_plain
from ..process.process import Process
from ..process.specification import solved_log_path
from ..runtime.errors import InputError, warn

_KNOWN_NOTE = (
    "This test is exact only if growth, death, the noise and the scaled initial state are truly known."
)
_PLUG_IN_WARNING, _CLOSED_ORBIT_WARNING = (
    f"The {name} test takes the estimated growth and death as known, so it rejects a true null far too "
    'often, even in a long series. Use the default, method="bootstrap" (--method bootstrap).'
    for name in ("plug-in", "closed-orbit")
)
_WEAK_CYCLE_NOTE = (
    "and a cycle that hardly stands out from the noise, the p-value may be too small. "
    "A longer series would help."
)
_WEAK = 1.5  # times the evidence that chance gives; it separates the manual's weak and strong cycles
_MANY_SEARCHES = 5000  # several minutes of work
METHOD_NOTES = {"exact": _KNOWN_NOTE, "plug-in": _PLUG_IN_WARNING, "closed-orbit": _CLOSED_ORBIT_WARNING}


def _normal_interval(estimate: np.ndarray, error: np.ndarray, alpha: float) -> np.ndarray:
    return estimate[:, None] + np.outer(error, [-1, 1]) * statistics.NormalDist().inv_cdf(1 - alpha / 2)


def _normal_test(
    data: Series, estimate: np.ndarray, error: np.ndarray, status: np.ndarray, null: float, alternative: str
) -> dict[str, Any]:
    if data.replicates is None and status[0]:
        raise InputError("The test needs a converged fit, and counts of both species.")
    estimate = np.where(status == 0, estimate, np.nan)
    statistic = (estimate - np.log(null)) / error
    return outcome(data, statistic, normal_pvalue(statistic, alternative), status) | {
        "estimate": per_series(data, np.exp(estimate)),
        "_interval": functools.partial(_normal_interval, estimate, error),
    }


def by_known_process(data: Series, known: Process, of: str, null: float, alternative: str) -> dict[str, Any]:
    model = check_exact_model(known)
    check_plain(data, "An exact test")
    if of == "mean_ratio":
        check_steady(of, known.pace)
    # The path with gain = attack = 1; the data lie -log gain and -log attack above it.
    scaled = solved_log_path(known, data.times) + np.log([model.gain, model.attack])
    estimate, error = level_difference(data, scaled, known_law(known.noise, data.times))
    estimate += np.log(model.growth / model.death) * (of == "mean_ratio")
    status = np.where(np.isnan(error), Status.TOO_FEW, 0)
    return _normal_test(data, estimate, error, status, null, alternative) | {
        "_known_error": per_series(data, error)
    }


def by_estimate(
    problem: Problem,
    data: Series,
    starts: np.ndarray | None,
    of: str,
    null: float,
    alternative: str,
    plug_in: bool,
) -> dict[str, Any]:
    if plug_in and problem.curve.kind is not LotkaVolterra:
        raise InputError("The plug-in test is defined for Lotka-Volterra only. Use the default test.")
    if plug_in and (cause := problem.likelihood.departure):
        raise InputError(
            f"The plug-in test needs a known path with normal errors around it, so it cannot take {cause}. "
            "Use the default test."
        )
    found = maximum(problem, data, starts)
    estimate, error = log_ratio(problem, found.solution, of)
    messages = (
        []
        if data.replicates
        else list(cautions(Estimation(problem, data, found.solution), found.peaks, starts))
    )
    if plug_in:
        messages.append(_PLUG_IN_WARNING)
        error = level_difference(
            data,
            np.zeros((len(data.times), 2)),
            problem.likelihood.error_law(problem.grid, found.solution.point[:, problem.psi]),
        )[1]
    for message in messages:
        warn(message)
    return _normal_test(data, estimate, error, found.solution.status, null, alternative)


def by_closed_orbit(
    problem: Problem, data: Series, starts: np.ndarray | None, of: str, null: float, alternative: str
) -> dict[str, Any]:
    """The paper's (4.2): the exact test, with the closed-orbit estimates of all that it needs to know."""
    from ..fitting.estimators.closed_orbit import closed_orbit_fit

    if starts is not None:
        raise InputError("The closed-orbit method takes no start.")
    fit, solution = closed_orbit_fit(problem, data, period=None, grouped=True)
    for message in (*fit.warnings, _CLOSED_ORBIT_WARNING):
        warn(message)
    law = problem.likelihood.error_law(problem.grid, solution.point[:, problem.psi])
    shift, error = level_difference(data, log_paths(problem, solution.point), law)
    estimate = log_ratio(problem, solution, of)[0] + shift
    return _normal_test(data, estimate, error, solution.status, null, alternative)


def by_root(
    nesting: Nesting,
    data: Series,
    starts: np.ndarray | None,
    of: str,
    alternative: str,
    how: Calibration | None,
) -> dict[str, Any]:
    problem, fits = nesting.free, nesting.observed(data, starts)
    root = signed_root(problem, of, fits)
    if how is None:
        fields = outcome(data, root, normal_pvalue(root, alternative), fits.status)
    else:
        searched, notes = _care_for_weak_cycles(Estimation(problem, data, fits.free), starts, how)
        statistic = functools.partial(signed_root, problem, of)
        resampled = nesting.resampled(data, usable_null(fits), statistic, how, searched)
        fields = outcome(data, root, bootstrap_pvalue(root, resampled, alternative), fits.status, resampled)
        fields |= {"seed": how.seed, "notes": notes}
    estimate = np.where(fits.free.converged, log_ratio(problem, fits.free, of)[0], np.nan)
    interval = functools.partial(
        _root_interval, problem, of, data, fits.free, how and how._replace(progress=False)
    )
    return fields | {"estimate": per_series(data, np.exp(estimate)), "_interval": interval}


def _care_for_weak_cycles(
    fitted: Estimation, starts: np.ndarray | None, how: Calibration
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """The series whose resamples are searched, or else a note.

    In a short series with a weak cycle the search can find a chance cycle, so the resamples must have that
    chance too. Only the plainest search is quick enough for that.
    """
    problem, data = fitted[:2]
    is_plain = problem.curve.kind is LotkaVolterra and not (
        problem.curve.paced or problem.likelihood.departure
    )
    searchable, note = starts is None and is_plain, if_short(problem, data, _WEAK_CYCLE_NOTE)
    if not note or (data.replicates and not searchable):
        return None, ()
    weak = cycle_evidence(fitted) < _WEAK * chance_evidence(counted_times(data).sum())
    if not searchable:
        return None, (note,) if weak[0] else ()
    if (searches := weak.sum() * how.replicates) > _MANY_SEARCHES:
        warn(
            f"The cycle is weak in {weak.sum()} short series, so {searches:,} resamples will be searched, "
            "which is slow. Use fewer replicates, or in Python give start= to skip the searches."
        )
    return weak, ()


def _root_interval(
    problem: Problem, of: str, data: Series, free: Solution, how: Calibration | None, alpha: float
) -> np.ndarray:
    targets = root_quantiles(problem, of, data, free, alpha, how)
    return np.column_stack([invert(problem, of, data, free, target)[0] for target in targets.T])
