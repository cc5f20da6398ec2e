"""Out-of-sample errors of a model's forecasts, beside two baselines."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..batching import in_64_bit
from ..data.series import Series, check_series, log_counts
from ..errors import InputError, LvjaxWarning, check_count, warn
from ..fitting.fit import fit
from ..fitting.result.fit import Fit, estimation_of
from ..fitting.result.quantities import working_of
from ..progress import progress_bar
from ..results import Result, Summary, plain
from .prediction import predict

_METHODS = ("model", "persistence", "ar2")
_LEAST_COUNTS = 6  # of each species: they leave an AR(2) with a mean one degree of freedom
_UNEVEN = 1.25  # the longest gap over the shortest; calendar months stay below it


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ForecastEvaluation(Result):
    """The result of `lvjax.evaluate_forecasts`.

    Attributes:
        times: those that were forecast, shape (n,).
        observed: the counts there, shape (n, 2).
        predicted: the medians (n, 2) of "model", "persistence" and "ar2"; NaN where the model failed.
        failures: why it failed, by the time that was to be forecast.
        warnings: those of the first fit, and what else to beware of.
    """

    data: Series
    times: np.ndarray
    observed: np.ndarray
    predicted: dict[str, np.ndarray]
    horizon: int
    rolling: bool
    failures: dict[float, str]
    warnings: tuple[str, ...]

    @property
    def rmse(self) -> pd.DataFrame:
        """Root mean squared errors of the log counts, over the counts that every method predicted."""
        squares = np.log(np.stack(list(self.predicted.values())) / self.observed) ** 2
        scored = ~np.isnan(squares).any(axis=0)
        sums, counts = np.where(scored, squares, 0).sum(axis=1), scored.sum(axis=0)
        with np.errstate(invalid="ignore"):
            means = np.column_stack([sums / counts, sums.sum(axis=1) / counts.sum()])
        return pd.DataFrame(np.sqrt(means), list(self.predicted), ["prey", "predator", "both"])

    def to_frame(self) -> pd.DataFrame:
        """A row per time, with the columns prey_observed, prey_model and so on."""
        columns = {
            f"{role}_{name}": counts[:, species]
            for species, role in enumerate(("prey", "predator"))
            for name, counts in ({"observed": self.observed} | self.predicted).items()
        }
        return pd.DataFrame(columns, pd.Index(self.times, name="time"))

    def summary(self) -> Summary:
        time, prey, predator = self.data.names
        design = "refitted at every origin" if self.rolling else "fitted once to the earlier counts"
        return Summary.of(
            f"Forecasts {self.horizon} step{'s' * (self.horizon > 1)} ahead, {design}\n"
            f"{len(self.times)} times, {time} {self.times[0]:.8g} to {self.times[-1]:.8g}",
            self.rmse.set_axis([prey, predator, "both"], axis=1),
            f"Root mean squared errors of the log counts. Lowest for both: {self.rmse['both'].idxmin()}.",
            *(f"Warning: {warning}" for warning in self.warnings),
        )

    def to_dict(self) -> dict[str, Any]:
        shown = ("rmse", "times", "observed", "predicted", "horizon", "rolling", "failures", "warnings")
        columns = dict(zip(("time", "prey", "predator"), self.data.names, strict=True))
        return plain({"columns": columns} | {name: getattr(self, name) for name in shown})


@in_64_bit
def evaluate_forecasts(
    data: Series,
    *,
    holdout: int = 10,
    horizon: int = 1,
    rolling: bool = False,
    progress: bool = False,
    **options: Any,
) -> ForecastEvaluation:
    """Forecast the last counts from earlier ones, and compare with persistence and an AR(2).

    Persistence repeats the last count. The AR(2) regresses each species' log count on a constant and its
    two previous values, and is estimated from the same counts as the model.

    Args:
        data: one series.
        holdout: how many of the last times are kept from the first fit.
        horizon: each forecast uses the counts up to this many rows before it.
        rolling: estimate again before every forecast, instead of once.
        progress: show a bar on standard error.
        **options: for `fit`, such as `model`, `pace` or `method`.

    >>> import lvjax as lv
    >>> list(lv.evaluate_forecasts(lv.example("hare_lynx"), holdout=5).rmse.index)
    ['model', 'persistence', 'ar2']
    """
    holdout, horizon = check_count("holdout", holdout), check_count("horizon", horizon)
    logs = _check_design(data, holdout, horizon)
    # An origin is the number of rows that a forecast may use.
    origins = np.arange(len(logs) - holdout, len(logs) - horizon + 1)
    targets = origins + horizon - 1
    predicted = np.full((len(_METHODS), len(origins), 2), np.nan)
    failures, fits = {}, []
    rounds = np.split(np.arange(len(origins)), len(origins) if rolling else 1)
    with progress_bar(progress, "Fitting", len(rounds)) as advance:
        for rows in rounds:
            for species, values in enumerate(logs.T):
                predicted[1:, rows, species] = _baselines(values, origins[rows], targets[rows])
            try:
                fits.append(_fit_first(data, origins[rows[0]], options))
                predicted[0, rows] = _model_forecasts(fits[-1], data, origins[rows], targets[rows])
            except InputError as error:
                if rows[0] == 0:
                    raise InputError(f"With the first {origins[0]} times to fit: {error}") from None
                failures[float(data.times[targets[rows[0]]])] = str(error)
            advance(1)
    cautions = _cautions(logs, data.times, fits, failures, len(origins))
    for caution in cautions:
        warn(caution)
    observed = np.column_stack([data.prey, data.predator])[targets]
    medians = dict(zip(_METHODS, np.exp(predicted), strict=True))
    return ForecastEvaluation(
        data, data.times[targets], observed, medians, horizon, bool(rolling), failures, cautions
    )


def _check_design(data: Series, holdout: int, horizon: int) -> np.ndarray:
    if check_series(data).replicates is not None:
        raise InputError("evaluate_forecasts needs one series, and this is a batch. Choose one: data[0].")
    if horizon > holdout:
        raise InputError(f"A horizon of {horizon} needs a holdout of at least as many times, not {holdout}.")
    logs = log_counts(data)
    if np.isfinite(logs[:-holdout]).sum(axis=0).min() < _LEAST_COUNTS:
        raise InputError(
            f"Holding out {holdout} of {len(logs)} times leaves fewer than {_LEAST_COUNTS} counts "
            "of a species to fit."
        )
    if np.isnan(logs[horizon - holdout - 1 :]).all():
        raise InputError("Nothing was observed at the times that would be forecast. Hold out more.")
    return logs


def _first(data: Series, count: int) -> Series:
    return Series(data.times[:count], data.prey[:count], data.predator[:count], names=data.names)


def _fit_first(data: Series, count: int, options: dict[str, Any]) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LvjaxWarning)  # the fit keeps them, and they are passed on once
        return fit(_first(data, count), **options)


def _model_forecasts(fitted: Fit, data: Series, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Log medians (origins, 2). The error expected one row past an origin only decays from there on."""
    (problem, _, solution, _), data = estimation_of(fitted), _first(data, targets[-1] + 1)
    (path,), (one_step,), _ = predict(problem, solution.point, data, data.times, one_step=True)
    if np.isnan(path).any():
        raise InputError("The fitted path cannot be followed through the held-out times.")
    memory = working_of(problem, solution, "phi")[0] ** (
        (data.times[targets] - data.times[origins]) / problem.gap
    )
    return path[targets] + memory[:, None] * (one_step - path)[origins]


def _baselines(logs: np.ndarray, origins: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Persistence, and an AR(2) estimated at the first origin, on one species' counts in the order seen."""
    seen = np.flatnonzero(logs == logs)
    known = np.searchsorted(seen, origins)
    centre = logs[seen[: known[0]]].mean()
    values = logs[seen] - centre
    training = values[: known[0]]
    design = np.column_stack([np.ones(len(training) - 2), training[1:-1], training[:-2]])
    constant, first, second = np.linalg.lstsq(design, training[2:])[0]
    steps = np.searchsorted(seen, targets) - known + 1
    last, before = values[known - 1], values[known - 2]
    for step in range(steps.max()):
        last, before = np.where(
            step < steps, (constant + first * last + second * before, last), (last, before)
        )
    return centre + values[known - 1], centre + last


def _cautions(
    logs: np.ndarray, times: np.ndarray, fits: list[Fit], failures: dict[float, str], total: int
) -> tuple[str, ...]:
    cautions = [f"First fit: {warning}" for warning in fits[0].warnings]
    if unfinished := sum(not later.converged for later in fits[1:]):
        cautions.append(f"{unfinished} of the later fits did not converge. Their forecasts are scored too.")
    if failures:
        time, cause = next(iter(failures.items()))
        cautions.append(
            f"{len(failures)} of {total} forecasts failed, and no method is scored at their times. "
            f"The first, for time {time:.10g}: {cause}"
        )
    if any(
        gaps.max() > _UNEVEN * gaps.min() for gaps in (np.diff(times[seen]) for seen in np.isfinite(logs).T)
    ):
        cautions.append("The counts are unevenly spaced, which the AR(2) ignores, so it is a weaker rival.")
    return tuple(cautions)
