"""Studies of the coverage and width of intervals: bootstrap, profile and forecast."""

import dataclasses
from typing import Any

import numpy as np

from ...data.series import Series, log_counts
from ...engine.solution import Status
from ...fitting.batches import causes
from ...fitting.fit import METHODS, fit
from ...inference.bootstrap import RESAMPLINGS, batch_intervals
from ...inference.forecast import batch_forecasts
from ...inference.profile import batch_profiles
from ...inference.resampling import Calibration
from ...process.observation import Assay
from ...runtime.errors import InputError, check_count, listing
from ..scenario import Scenario
from ..values import check_number
from .analysis import Analysis, Columns, fit_status, refit_cost, start_note
from .estimators import Fits, estimate_columns, fitted, own_estimator_cost

_PROFILE_COST, _PREDICTION_COST = 32, 64


def _for_fit(scenario: Scenario) -> Scenario:
    """With only the options that `fit` takes."""
    options = {name: value for name, value in scenario.options.items() if name in Fits().arguments}
    return dataclasses.replace(scenario, options=options | {"method": _methods(scenario)[0]})


def _methods(scenario: Scenario) -> tuple[str, str]:
    """Of the fit and of the resampling. Both functions call theirs `method`, so it may name either."""
    given = scenario.options.get("method", [])
    given = list(given) if isinstance(given, list | tuple) else [given]
    found = [[name for name in given if name in choices] for choices in (METHODS, RESAMPLINGS)]
    if sum(map(bool, found)) != len(given):
        raise InputError(
            f"method must be one of the fit's ({listing(METHODS)}), one of the bootstrap's "
            f"({listing(RESAMPLINGS)}), or a list with one of each, not {scenario.options['method']!r}."
        )
    return (found[0] or METHODS)[0], (found[1] or RESAMPLINGS)[0]


def _fit_alone(scenario: Scenario) -> Scenario:
    if _methods(scenario)[1] != RESAMPLINGS[0]:
        raise InputError("Only the bootstrap analysis can resample innovations.")
    return _for_fit(scenario)


def _listed(scenario: Scenario, name: str) -> list[Any] | None:
    """An option that is one value or several."""
    if name not in scenario.options:
        return None
    values = np.asarray(scenario.options[name], object).ravel().tolist()
    if not values:
        raise InputError(f"The list in {name} is empty.")
    return values


class _Intervals(Analysis):
    function = staticmethod(fit)
    usual_resamples: int  # the function's own default

    def resamples(self, scenario: Scenario) -> int:
        return check_count("replicates", scenario.options.get("replicates", self.usual_resamples), least=0)

    def how(self, scenario: Scenario, numbers: np.ndarray) -> Calibration:
        return Calibration(self.resamples(scenario), scenario.seed, int(numbers[0]), False)


def _resampling_cost(scenario: Scenario, refits: int) -> float:
    scenario = _for_fit(scenario)
    return Fits().cost(scenario) + (refit_cost(scenario) + own_estimator_cost(scenario)) * refits // 4


def _note(scenario: Scenario, intervals: str) -> str:
    start = "" if _methods(scenario)[0] == "closed-orbit" else f"{start_note(scenario)} "
    return f"{start}Coverage is that of {100 * (1 - scenario.alpha):g}% {intervals}."


class Bootstraps(_Intervals):
    name = "bootstrap"
    also = ("replicates", "interval")
    usual_resamples = 2000

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        (method, resampling), interval = _methods(scenario), scenario.options.get("interval")
        if method == "closed-orbit" and interval == "studentised":
            raise InputError("The closed-orbit method has no standard errors to studentise by.")
        fits = fitted(_for_fit(scenario), data)
        found = batch_intervals(fits, scenario.alpha, resampling, interval, self.how(scenario, numbers))
        columns = {"status": fit_status(causes(found.status)), "failed_resamples": found.failed_resamples}
        return columns | estimate_columns(fits, found.table)

    def cost(self, scenario: Scenario) -> float:
        return _resampling_cost(scenario, self.resamples(scenario))

    def note(self, scenario: Scenario) -> str:
        return _note(scenario, "bootstrap intervals")


class Profiles(_Intervals):
    name = "profile"
    also = ("of",)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        fits = fitted(_fit_alone(scenario), data)
        estimates, intervals, status = batch_profiles(fits, _listed(scenario, "of"), scenario.alpha)
        columns = {"status": fit_status(causes(status))}
        for name, values in estimates.items():
            ends = {f"{name}_{end}": intervals[name, end].to_numpy() for end in ("lower", "upper")}
            columns |= {name: values} | ends
        return columns

    def cost(self, scenario: Scenario) -> float:
        return _resampling_cost(scenario, _PROFILE_COST * len(_listed(scenario, "of") or range(10)))

    def note(self, scenario: Scenario) -> str:
        return _note(scenario, "profile-likelihood intervals")


def _horizons(scenario: Scenario) -> np.ndarray:
    """How long after the last time each forecast is for."""
    if (given := _listed(scenario, "ahead")) is None:
        return np.median(np.diff(np.unique(scenario.times)))[None]
    ahead = np.unique([check_number("ahead", value) for value in given])
    if ahead[0] <= 0:
        raise InputError(
            f"ahead counts time from the last observation, so it must be positive, not {ahead[0]:g}."
        )
    return ahead


def _forecast_names(scenario: Scenario) -> list[str]:
    return [f"{role}_ahead_{ahead:.10g}" for ahead in _horizons(scenario) for role in ("prey", "predator")]


class Forecasts(_Intervals):
    name = "forecast"
    also = ("replicates", "ahead")
    usual_resamples = 1000

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        """Each replicate has a future of its own, so the results are logs of their ratios to it."""
        fits, times = fitted(_fit_alone(scenario), data), scenario.times[-1] + _horizons(scenario)
        logs, status, failed = batch_forecasts(fits, times, scenario.alpha, self.how(scenario, numbers))
        # A longer series begins with the draws of a shorter one.
        whole = dataclasses.replace(scenario, times=np.r_[scenario.times, times], missing=0, options={})
        future = log_counts(whole.simulate(numbers))[:, len(scenario.times) :]
        status = np.where((status == 0) & np.isnan(future).any(axis=(1, 2)), Status.COLLAPSED, status)
        columns = {"status": fit_status(causes(status)), "failed_resamples": failed}
        # Where counts can be 0, the least visible one is added. Rounding lets an end equal a whole count.
        least = Assay.blank(1, scenario.process.observation).log_limit[:, 0]
        with np.errstate(invalid="ignore"):
            errors = np.logaddexp(logs, least) - np.logaddexp(future, least)
        errors = np.moveaxis(errors.round(12).reshape(len(logs), len(numbers), -1), -1, 0)
        for name, (median, lower, upper) in zip(_forecast_names(scenario), errors, strict=True):
            columns |= {name: median, f"{name}_lower": lower, f"{name}_upper": upper}
        return columns

    def cost(self, scenario: Scenario) -> float:
        return _PREDICTION_COST + _resampling_cost(scenario, 2 * self.resamples(scenario))

    def truth(self, scenario: Scenario) -> dict[str, float]:
        return dict.fromkeys(_forecast_names(scenario), 0.0)

    def note(self, scenario: Scenario) -> str:
        exact = "" if self.resamples(scenario) else " that take the estimates as exact"
        added = " The least visible count is first added to each." if scenario.process.observation else ""
        return (
            f"{_note(scenario, f'forecast intervals{exact}')} Each quantity is log(forecast / the count that "
            f"followed), so its truth is 0 and the width of its interval is log(upper / lower).{added}"
        )
