"""Studies of estimates and of the choice of model: fit, compare and isoclines."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.series import Series
from ...dynamics.catalogue import COMPARED, MODELS, model_name
from ...fitting.fit import fit
from ...fitting.result.fit import Fit
from ...inference.comparison import compare
from ...pairs.isoclines.analysis import isocline_analysis
from ...runtime.errors import InputError
from ..scenario import Scenario
from ..values import model_truth, shared_truth
from .analysis import OK, Analysis, Columns, fit_cost, fit_options, fit_status, search_cost, start_note

_CLOSED_ORBIT_COST, _OPTIMIZER_COST = 4, 64
_UNRANKED = "too few observations for the criterion"


def _closed_orbit(scenario: Scenario) -> bool:
    return scenario.options.get("method") == "closed-orbit"


def fitted(scenario: Scenario, data: Series) -> Fit:
    options = fit_options(scenario)
    if _closed_orbit(scenario) and isinstance(scenario.options.get("start", ""), str):
        options = {"model": type(scenario.process.model)} | options | {"start": None}
    return fit(data, **options)


def estimate_columns(
    fits: Fit, intervals: pd.DataFrame, ends: tuple[str, ...] = ("lower", "upper")
) -> Columns:
    """Each quantity of `intervals` that was estimated, with these ends of its interval."""
    params, columns = fits.params, {}
    for name in intervals.columns.unique(level=0):
        if name not in fits.fixed:
            columns[name] = np.asarray(params[name] if name in params else getattr(fits, name))
            columns |= {f"{name}_{end}": intervals[name, end].to_numpy() for end in ends}
    return columns


def own_estimator_cost(scenario: Scenario) -> float:
    """Of an estimator other than scoring."""
    if _closed_orbit(scenario):
        return _CLOSED_ORBIT_COST
    return _OPTIMIZER_COST * ("optimizer" in scenario.options)


class Fits(Analysis):
    name = "fit"
    function = staticmethod(fit)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        fits = fitted(scenario, data)
        columns = {"status": fit_status(fits.status), "llf": fits.llf}
        intervals = fits.conf_int(scenario.alpha, derived=True)
        if fits.preliminary is None:
            return columns | estimate_columns(fits, intervals)
        final, first = (estimate_columns(step, intervals, ends=()) for step in (fits, fits.preliminary))
        return columns | final | {f"preliminary_{name}": values for name, values in first.items()}

    def cost(self, scenario: Scenario) -> float:
        return own_estimator_cost(scenario) + (0 if _closed_orbit(scenario) else fit_cost(scenario))

    def truth(self, scenario: Scenario) -> dict[str, float]:
        truth = super().truth(scenario)
        return truth | {f"preliminary_{name}": value for name, value in truth.items()}

    def note(self, scenario: Scenario) -> str:
        if _closed_orbit(scenario):
            return "The closed-orbit method needs no start and gives no intervals."
        return f"{start_note(scenario)} Coverage is that of {100 * (1 - scenario.alpha):g}% Wald intervals."


def _candidates(scenario: Scenario) -> Any:
    """The models to compare. The true one, if it is named and not given a start, starts at the truth."""
    kind, truth = type(scenario.process.model), fit_options(scenario)["start"]
    models = scenario.options.get("models", list(dict.fromkeys([*(MODELS[name] for name in COMPARED), kind])))
    if not isinstance(models, list | tuple | Mapping):
        raise InputError(f"models must be a list of at least two models, not {models!r}.")

    def started(entry: Any) -> Any:
        named = entry is kind or (isinstance(entry, str) and entry.lower() == model_name(kind))
        return truth if named and truth is not None else entry

    if isinstance(models, Mapping):
        return {label: started(entry) for label, entry in models.items()}
    return [started(entry) for entry in models]


class Comparisons(Analysis):
    name = "compare"
    function = staticmethod(compare)
    without = ("model",)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        options = fit_options(scenario) | {"models": _candidates(scenario)}
        table = compare(data, **{name: options[name] for name in options if name not in ("start", "model")})
        best = table["weight"].fillna(-1).to_numpy().argmax(axis=1)
        chosen = np.arange(len(best)), best
        # As with real data, a model that cannot be fitted drops out; only a doubtful winner is a failure.
        converged = table["converged"].to_numpy(bool)[chosen]
        ranked = table["weight"].notna().to_numpy()[chosen]
        cause = np.where(converged, _UNRANKED, table["note"].to_numpy(object)[chosen])
        columns = {"status": np.where(converged & ranked, OK, cause)}
        labels = list(table["weight"].columns)
        columns |= {f"chose_{label}": best == index for index, label in enumerate(labels)}
        for name in ("converged", "weight", "llf"):
            columns |= {f"{name}_{label}": table[name, label].to_numpy() for label in labels}
        return columns

    def cost(self, scenario: Scenario) -> float:
        entries = _candidates(scenario)
        entries = entries.values() if isinstance(entries, Mapping) else entries
        kinds = (MODELS.get(entry.lower()) if isinstance(entry, str) else entry for entry in entries)
        return sum(search_cost(kind) if isinstance(kind, type) else 1 for kind in kinds)

    def note(self, scenario: Scenario) -> str:
        if scenario.options.get("start", "truth") != "truth":
            return start_note(scenario)
        return 'The true model started at the true values; start = "search" searches it like the others.'


class Isoclines(Analysis):
    name = "isoclines"
    function = staticmethod(isocline_analysis)
    without = ("alpha",)

    def run(self, scenario: Scenario, data: Series, numbers: np.ndarray) -> Columns:
        result = isocline_analysis(data, alpha=scenario.alpha, **scenario.options)
        table = result.table
        columns = {"status": table["failure"].astype(object).fillna(OK).to_numpy()}
        for name in table["choice"].cat.categories:
            columns[f"chose_{name}"] = (table["choice"] == name).to_numpy()
        for name, values in table.drop(columns=["choice", "failure"]).items():
            columns[name] = values.to_numpy()
            if name.startswith("p_"):
                columns[f"rejected_{name.removeprefix('p_')}"] = columns[name] <= scenario.alpha
        for model, estimates in result.estimates.items():
            columns |= {f"{model}_{name}": values.to_numpy() for name, values in estimates.items()}
        return columns

    def truth(self, scenario: Scenario) -> dict[str, float]:
        """The isocline method names its estimates by model, and most are ratios."""
        rates, model = model_truth(scenario.process), model_name(type(scenario.process.model))
        rates |= {f"{a}/{b}": rates[a] / rates[b] for a in rates for b in rates if rates[b]}
        sigma = shared_truth(scenario.process, scenario.times[0]).get("sigma", np.nan)
        return {f"{model}_{name}": value for name, value in rates.items()} | {"variance": sigma**2}
