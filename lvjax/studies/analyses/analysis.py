"""What a study needs to know of an analysis, and the arguments that those which fit have in common."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...data.series import Series
from ...dynamics.model import ClosedOrbits
from ...engine.parameters.curve import INITIAL
from ...engine.solution import CAUSES, Status
from ...fitting.setup import pose
from ..scenario import READING, Scenario
from ..values import cosine_pace, model_truth, shared_truth, stated_observation

# An entry for each replicate. "status" holds words: OK, or the cause of failure. The others hold numbers,
# and their names and types decide how `summaries` treats them.
Columns = dict[str, np.ndarray]
OK = "ok"
ENDS = ("_lower", "_upper")  # of the names of an interval's columns

# The study sets these itself.
_RESERVED = ("data", "seed", "first_replicate", "progress", "options")
_SEARCH_COST, _RICHER_SEARCH_COST = 256, 1024
_FILTER_COST = 16


class Analysis(abc.ABC):
    """An analysis as a study sees it."""

    name: str
    function: Callable[..., Any]  # the public analysis, whose arguments are the options
    also: tuple[str, ...] = ()  # further options
    without: tuple[str, ...] = ()  # arguments that are no options
    required: tuple[str, ...] = ()
    unsummarised: tuple[str, ...] = ("statistic", "llf")  # kept for each replicate, but no estimates

    @property
    def arguments(self) -> tuple[str, ...]:
        """The names that a study passes on to the function, with those that it passes on to `pose`."""
        names = list(inspect.signature(self.function).parameters)
        if "options" in names:
            names += inspect.signature(pose).parameters
        names += READING * ("observation" in names)
        return (*(name for name in names if name not in (*_RESERVED, *self.without)), *self.also)

    @abc.abstractmethod
    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        """The results of a batch, whose replicates have these numbers."""

    def cost(self, scenario: Scenario) -> float:
        """Of one replicate, very roughly in refits. Stored studies rely on the blocks it sizes."""
        return 1

    def truth(self, scenario: Scenario) -> dict[str, float]:
        """By the estimates' names. Another model's parameters have no true value, whatever their names."""
        truth = shared_truth(scenario.process, scenario.times[0])
        if scenario.fitted_kind is not type(scenario.process.model):
            return truth
        rates = model_truth(scenario.process)
        factors = scenario.change.factors if scenario.change else {}
        signed = scenario.process.model.signed  # their change is a difference
        changes = {
            f"{name}_change": value * (factors.get(name, 1) - 1) if name in signed else factors.get(name, 1.0)
            for name, value in rates.items()
        }
        return truth | changes | rates

    def exact_power(self, scenario: Scenario) -> float | None:
        return None

    def note(self, scenario: Scenario) -> str | None:
        """What a reader of the results must know."""
        return None

    def caution(self, scenario: Scenario) -> str | None:
        """What is worth a warning before the run."""
        return None


def fit_status(status: np.ndarray) -> np.ndarray:
    return np.where(status == CAUSES[Status.CONVERGED], OK, status)


def fit_options(scenario: Scenario) -> dict[str, Any]:
    """The options with the start filled in. Unless told otherwise, a fit knows the true form of the noise and
    the true pace, wherever it starts."""
    options, process = scenario.analysis_options, scenario.process
    if not scenario.keeps_zeros:
        process = dataclasses.replace(process, observation=None)
    if scenario.hidden is not None and isinstance(fixed := options.get("fixed", {}), Mapping):
        # Unless the user sets a hidden species' unit, it is the true one, so that estimates have a truth.
        start = INITIAL[scenario.hidden]
        if not fixed.keys() & {*model_truth(process), start}:
            options["fixed"] = {**fixed, start: shared_truth(process, scenario.times[0])[start]}
    pace = options.get("pace", True)
    if isinstance(pace, bool):
        pace = process.pace if pace else None
    options["pace"] = cosine_pace(pace) if isinstance(pace, Mapping) else pace
    options.setdefault("sigma_per_species", np.ndim(process.noise.sigma) == 1)
    if process.process_noise is not None:
        options.setdefault("process_noise", True)
    if observation := stated_observation(options.get("observation", process.observation)):
        options["observation"] = observation
    match scenario.start:
        case "truth":
            options["start"] = dataclasses.replace(process, pace=options["pace"])
        case "search":
            options = {"model": type(process.model)} | options | {"start": None}
    return options


def search_cost(kind: Any) -> float:
    return _SEARCH_COST if isinstance(kind, type) and issubclass(kind, ClosedOrbits) else _RICHER_SEARCH_COST


def fit_cost(scenario: Scenario) -> float:
    return search_cost(scenario.fitted_kind) if scenario.start == "search" else refit_cost(scenario)


def refit_cost(scenario: Scenario) -> int:
    options = fit_options(scenario)
    is_filtered = options.get("process_noise") or "observation" in options
    return _FILTER_COST if is_filtered or scenario.process.noise.omega is not None else 1


def start_note(scenario: Scenario) -> str:
    return {
        "truth": 'Fits started at the true values, which real data do not offer; start = "search" runs the '
        "full search.",
        "search": "Fits used the full search for starting values.",
        "given": "Fits started at the given values.",
    }[scenario.start]
