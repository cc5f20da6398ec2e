"""What a study needs to know of an analysis, and the arguments that those which fit have in common."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...data.series import Series
from ...dynamics.catalogue import MODELS
from ...dynamics.model import ClosedOrbits, Model
from ...engine.parameters.curve import INITIAL
from ...engine.solution import CAUSES, Status
from ...fitting.setup import pose
from ...process.process import Process
from ...runtime.errors import check_choice
from ..scenario import Scenario
from ..values import cosine_pace, model_truth, shared_truth, stated_observation

# An entry for each replicate. "status" holds words: OK, or the cause of failure. The others hold numbers,
# and their names and types decide how `summaries` treats them.
Columns = dict[str, np.ndarray]
OK = "ok"

# The study sets these itself.
_RESERVED = ("data", "seed", "first_replicate", "progress", "options")
READING = ("zeros", "only")  # options of the reader, which every analysis that fits takes too
_SEARCH_COST, _RICHER_SEARCH_COST = 256, 1024
_FILTER_COST = 16


def _unit_cost(scenario: Scenario) -> float:
    return 1


def _nothing(scenario: Scenario) -> None:
    return None


def true_values(scenario: Scenario) -> dict[str, float]:
    """By the names of the estimates. Another model's parameters have no true value, whatever their names."""
    truth = shared_truth(scenario.process, scenario.times[0])
    if fitted_kind(scenario) is not type(scenario.process.model):
        return truth
    rates = model_truth(scenario.process)
    factors = scenario.change.factors if scenario.change else {}
    signed = scenario.process.model.signed  # their change is a difference
    changes = {
        f"{name}_change": value * (factors.get(name, 1) - 1) if name in signed else factors.get(name, 1.0)
        for name, value in rates.items()
    }
    return truth | changes | rates


@dataclasses.dataclass(frozen=True)
class Analysis:
    """An analysis as a study sees it.

    Attributes:
        arguments, required: the options that it takes, and those that it needs.
        run: (scenario, a batch, the batch's replicate numbers) -> the results.
        cost: of one replicate, very roughly in refits. It sets the size of a block, so changing it changes
            the rounding of stored studies.
        truth: the true values of its estimates, by name.
        exact_power: from a formula, where there is one.
        note, caution: what a reader of the results must know; and what is worth a warning before the run.
        unsummarised: results that are kept for each replicate, but are no estimates.
    """

    name: str
    arguments: tuple[str, ...]
    run: Callable[[Scenario, Series, np.ndarray], Columns]
    required: tuple[str, ...] = ()
    cost: Callable[[Scenario], float] = _unit_cost
    truth: Callable[[Scenario], dict[str, float]] = true_values
    exact_power: Callable[[Scenario], float | None] = _nothing
    note: Callable[[Scenario], str | None] = _nothing
    caution: Callable[[Scenario], str | None] = _nothing
    unsummarised: tuple[str, ...] = ("statistic", "llf")


def arguments_of(function: Callable[..., Any], *more: str, without: tuple[str, ...] = ()) -> tuple[str, ...]:
    """The names that a study passes on to a public analysis, with those that it passes on to `pose`."""
    names = list(inspect.signature(function).parameters)
    if "options" in names:
        names += inspect.signature(pose).parameters
    names += READING * ("observation" in names)
    return (*(name for name in names if name not in (*_RESERVED, *without)), *more)


def fit_status(status: np.ndarray) -> np.ndarray:
    return np.where(status == CAUSES[Status.CONVERGED], OK, status)


def fitted_kind(scenario: Scenario) -> Any:
    model, start = scenario.options.get("model"), scenario.options.get("start")
    if isinstance(start, Process | Model):
        return type(start.model if isinstance(start, Process) else start)
    if isinstance(model, str):
        return MODELS.get(model.lower())
    return model or type(scenario.process.model)


def start_of(scenario: Scenario) -> str:
    """Where fits start: "truth", "search", or "given" for a user's own start."""
    start = scenario.options.get("start", "truth")
    if isinstance(start, Process | Model):
        return "given"
    check_choice("start", start, ("truth", "search"))
    return start if fitted_kind(scenario) is type(scenario.process.model) else "search"


def fit_options(scenario: Scenario) -> dict[str, Any]:
    """The options with the start filled in. Unless told otherwise, a fit knows the true form of the noise and
    the true pace, wherever it starts."""
    options = {name: value for name, value in scenario.options.items() if name not in READING}
    process = (
        scenario.process if scenario.keeps_zeros else dataclasses.replace(scenario.process, observation=None)
    )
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
    match start_of(scenario):
        case "truth":
            options["start"] = dataclasses.replace(process, pace=options["pace"])
        case "search":
            options = {"model": type(process.model)} | options | {"start": None}
    return options


def search_cost(kind: Any) -> float:
    return _SEARCH_COST if isinstance(kind, type) and issubclass(kind, ClosedOrbits) else _RICHER_SEARCH_COST


def fit_cost(scenario: Scenario) -> float:
    return search_cost(fitted_kind(scenario)) if start_of(scenario) == "search" else refit_cost(scenario)


def refit_cost(scenario: Scenario) -> int:
    options = fit_options(scenario)
    filtered = (
        options.get("process_noise") or "observation" in options or scenario.process.noise.omega is not None
    )
    return _FILTER_COST if filtered else 1


def start_note(scenario: Scenario) -> str:
    return {
        "truth": 'Fits started at the true values, which real data do not offer; start = "search" runs the '
        "full search.",
        "search": "Fits used the full search for starting values.",
        "given": "Fits started at the given values.",
    }[start_of(scenario)]
