"""Studies of the size and power of tests, with a caution where a test does not look for the change."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.series import Series, log_counts
from ...dynamics.model import parameter_units
from ...engine.known import normal_power
from ...inference.change import change_test, rate_change_test
from ...inference.hypothesis import HypothesisTest, extremity
from ...inference.nested import likelihood_ratio_test
from ...pairs.efficiency import efficiency_test
from ...panel.joint.fit import joint_test
from ...panel.regressions.batch import common_structure_batch
from ...panel.regressions.resampling import Status as PanelStatus
from ...process.process import Process
from ...process.specification import departure
from ...runtime.errors import InputError, check_count, listing
from ..scenario import Scenario
from ..values import with_values
from .analysis import OK, Analysis, Columns, fit_cost, fit_options, fit_status, refit_cost, start_note

_RESAMPLES, _PANEL_RESAMPLES = 999, 400  # the tests' own defaults
# The other methods' intervals take many more fits than the test does.
_FREE_INTERVALS = ("wald", "plug-in", "closed-orbit", "exact")
_SHORTCUT_NOTE = (
    "Each replicate drew one resample, and was tested against those of its whole scenario. This approximates "
    "the power of the full bootstrap; the standard errors include the error of the pooled critical value."
)
_NO_POWER = "so the study does not measure its power to find that change."


def _regular(process: Process) -> Process:
    """As an exact test must take it. A study can then show what the test does when that is wrong."""
    return dataclasses.replace(process, process_noise=None)


def _method(scenario: Scenario) -> str:
    return scenario.options.get("method", "exact" if "known" in scenario.options else "bootstrap")


def _resamples(scenario: Scenario) -> int:
    """For each replicate."""
    options, resamples = scenario.options, _method(scenario) == "bootstrap"
    shortcut = options.get("shortcut")
    if shortcut and not resamples and "method" not in scenario.values:
        raise InputError('shortcut goes with method = "bootstrap".')
    if shortcut and "replicates" in options and "shortcut" not in scenario.values:
        raise InputError("The shortcut draws one resample, so the test takes no replicates of its own.")
    return resamples * (1 if shortcut else check_count("replicates", options.get("replicates", _RESAMPLES)))


def _options(scenario: Scenario, numbers: np.ndarray) -> dict[str, Any]:
    options = scenario.analysis_options if _method(scenario) == "exact" else fit_options(scenario)
    options["replicates"] = max(_resamples(scenario), 1)
    options.pop("shortcut", None)
    if _method(scenario) == "closed-orbit" and scenario.start == "truth":
        options |= {"model": scenario.fitted_kind, "start": None}
    return options | {"seed": scenario.seed, "first_replicate": int(numbers[0])}


def _columns(scenario: Scenario, test: HypothesisTest) -> Columns:
    columns = {"status": fit_status(test.status), "statistic": test.statistic, "pvalue": test.pvalue}
    if test.resampled is not None and scenario.options.get("shortcut"):
        # The p-value waits for the whole scenario; see `summaries.pooled_pvalue`.
        del columns["pvalue"]
        columns["extremity"] = extremity(test.statistic, test.alternative)
        columns["resampled_extremity"] = extremity(test.resampled[:, 0], test.alternative)
    elif test.resampled is not None:
        columns["failed_resamples"] = test.failed_resamples
    if isinstance(test.estimate, pd.DataFrame):
        columns |= {str(name): values.to_numpy() for name, values in test.estimate.items()}
    return columns


def _normal_power(scenario: Scenario, assumed: Process, test: Callable[[Series], Any]) -> float | None:
    """An exact statistic is linear in the log counts, so its mean is its value on the noise-free path. Its
    variance is 1 if the test assumes the true noise."""
    if departure(scenario.process) or scenario.missing or scenario.hidden is not None:
        return None
    noises = scenario.process.noise, assumed.noise
    ours, theirs = ([*np.broadcast_to(noise.sigma, 2), noise.phi, noise.rho] for noise in noises)
    result = test(Series(scenario.times, *np.exp(scenario.log_path()).T))
    power = float(normal_power(result.statistic, result.alternative, scenario.alpha))
    return power if ours == theirs else None


def _changed(scenario: Scenario) -> dict[str, float]:
    """A factor of 1, or a change at no site, is the usual way to study a test's size."""
    if (change := scenario.change) is None or change.sites == 0:
        return {}
    return {name: factor for name, factor in change.factors.items() if factor != 1}


def _strikes_all_sites(scenario: Scenario) -> str | None:
    if not _changed(scenario) or scenario.change is None or scenario.change.time is None:
        return None
    return (
        f"The test compares sites, and a change at a time strikes them all alike, {_NO_POWER} Give the "
        "change a number of sites in place of its time."
    )


class _FittingTest(Analysis):
    also: tuple[str, ...] = ("shortcut",)

    def cost(self, scenario: Scenario) -> float:
        return fit_cost(scenario) + refit_cost(scenario) * _resamples(scenario) // 4

    def note(self, scenario: Scenario) -> str:
        if _method(scenario) == "exact":
            known = "the given process" if "known" in scenario.options else "each scenario's own process"
            ignored = " It ignored the process noise." * (scenario.process.process_noise is not None)
            return f"The exact test took {known} as known.{ignored}"
        if _method(scenario) == "closed-orbit":
            return "The closed-orbit method needs no start."
        pooled = scenario.options.get("shortcut") and _resamples(scenario)
        return start_note(scenario) + f" {_SHORTCUT_NOTE}" * bool(pooled)


class Efficiency(_FittingTest):
    name = "efficiency-test"
    function = staticmethod(efficiency_test)
    required = ("null",)

    def _test(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Any:
        options = _options(scenario, numbers)
        if _method(scenario) == "exact":
            options.setdefault("known", _regular(scenario.process))
        return efficiency_test(data, **options)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        test, name = self._test(scenario, data, numbers), scenario.options.get("of", "efficiency")
        columns = _columns(scenario, test) | {name: test.estimate}
        if test.method in _FREE_INTERVALS:
            for end, ends in test.conf_int(scenario.alpha).items():
                columns[f"{name}_{end}"] = ends.to_numpy()
        return columns

    def exact_power(self, scenario: Scenario) -> float | None:
        if _method(scenario) != "exact":
            return None
        known = scenario.options.get("known", scenario.process)
        return _normal_power(scenario, known, lambda data: self._test(scenario, data, np.zeros(1)))


class LikelihoodRatio(_FittingTest):
    name = "likelihood-ratio-test"
    function = staticmethod(likelihood_ratio_test)
    required = ("null",)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        return _columns(scenario, likelihood_ratio_test(data, **_options(scenario, numbers)))


class RateChange(_FittingTest):
    name = "rate-change-test"
    function = staticmethod(rate_change_test)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        time = scenario.options.get("time", scenario.change and scenario.change.time)
        if time is None:
            raise InputError("A rate-change-test needs a time: its own, or that of the simulated change.")
        if not isinstance(scenario.options.get("rates", ""), str | list | tuple | None):
            raise InputError(f"rates must be a list of names, not {scenario.options['rates']!r}.")
        return _columns(scenario, rate_change_test(data, **_options(scenario, numbers) | {"time": time}))

    def caution(self, scenario: Scenario) -> str | None:
        tested, changed = scenario.options.get("rates"), _changed(scenario)
        if tested is None or not changed or changed.keys() & set(np.atleast_1d(tested)):
            return None
        return f"The test's rates do not include {listing(changed)}, {_NO_POWER} Leave out rates."


def _hypotheses(scenario: Scenario) -> tuple[Process, Process]:
    """Each is a process, or values that replace others. The null keeps the study's model and initial state
    while the truth is varied."""

    def process(name: str, base: Process) -> Process:
        given = scenario.options.get(name, {})
        if not isinstance(given, Process | Mapping):
            raise InputError(f"{name} must be a process, or values by name such as {{growth = 0.6}}.")
        return given if isinstance(given, Process) else with_values(base, given)

    stated, regular = scenario.stated, _regular(scenario.process)
    null = process("null", dataclasses.replace(regular, model=stated.model, initial=stated.initial))
    return null, process("alternative", null)


class Change(Analysis):
    name = "change-test"
    function = staticmethod(change_test)
    required = ("alternative",)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        return _columns(scenario, change_test(data, *_hypotheses(scenario)))

    def exact_power(self, scenario: Scenario) -> float | None:
        null, alternative = _hypotheses(scenario)
        return _normal_power(scenario, null, lambda data: change_test(data, null, alternative))

    def note(self, scenario: Scenario) -> str | None:
        return None if scenario.process.process_noise is None else "The exact test ignored the process noise."


class PanelStructure(Analysis):
    name = "panel-test"
    function = staticmethod(common_structure_batch)
    also = required = ("sites",)
    without = ("log_abundances", "numbers", "times")
    caution = staticmethod(_strikes_all_sites)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        options = {name: value for name, value in scenario.options.items() if name != "sites"}
        logs = log_counts(data).reshape(-1, len(numbers), len(data.times), 2).swapaxes(0, 1)
        tests = common_structure_batch(logs, scenario.seed, numbers, times=data.times, **options)
        return {
            "status": np.array([status.message or OK for status in PanelStatus], object)[tests.status],
            "statistic": tests.statistic,
            "pvalue": tests.pvalue,
            "failed_resamples": tests.failed * (tests.status == PanelStatus.OK),
        }

    def cost(self, scenario: Scenario) -> float:
        resamples = check_count("replicates", scenario.options.get("replicates", _PANEL_RESAMPLES))
        return scenario.options["sites"] * (1 + resamples // 50)


class Joint(_FittingTest):
    name = "joint-test"
    function = staticmethod(joint_test)
    also = ("sites", "shortcut")
    without = ("panel",)
    required = ("sites",)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        options, size = _options(scenario, numbers), len(numbers)
        panel = {f"site {k + 1}": data[k * size : (k + 1) * size] for k in range(options.pop("sites"))}
        return _columns(scenario, joint_test(panel, **options))

    def cost(self, scenario: Scenario) -> float:
        return 8 * scenario.options["sites"] * super().cost(scenario)

    def caution(self, scenario: Scenario) -> str | None:
        if (words := _strikes_all_sites(scenario)) or scenario.options.get("share") == "all":
            return words
        changed, model = _changed(scenario), scenario.process.model
        unseen = [name for name in changed if name == "sigma"]
        units = parameter_units(type(model))
        if units is not None and not model.signed and scenario.fitted_kind is type(model):
            scales = np.array(list(units.values()), float)[:, :2]

            def is_rescaling(names: list[str]) -> bool:
                with np.errstate(all="ignore"):
                    logs = np.log([changed[name] if name in names else 1 for name in units])
                return np.allclose(scales @ np.linalg.pinv(scales) @ logs, logs)

            whole = is_rescaling(list(changed))
            unseen = [name for name in changed if whole or is_rescaling([name])]
        if not unseen:
            return None
        return (
            "By default the joint test gives each site its own noise and its own scale for each species. "
            f"They absorb the change of {listing(unseen)}, {_NO_POWER} To compare every parameter, set "
            'share = "all" in the analysis.'
        )
