"""Out-of-sample errors of a model's forecasts, beside three baselines."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.concrete import in_64_bit
from ..data.series import Series, check_series, log_counts, some_rows
from ..fitting.fit import fit
from ..fitting.result.fit import Fit, estimation_of
from ..process.observation import Assay, has_repeats, observation_for
from ..runtime.errors import InputError, LvjaxWarning, check_count, warn
from ..runtime.progress import progress_bar
from ..runtime.results import Result, Summary, plain
from .baselines import baselines
from .forecast import by_species
from .prediction import log_quantiles, log_score, predict

_METHODS = ("model", "persistence", "ar2", "var2")
_LEAST_COUNTS = 6  # of each species: they leave an AR(2) with a mean one degree of freedom
_ROUNDING = 1e-12  # a count at its limit is not below it
_UNEVEN = 1.25  # the longest gap over the shortest; calendar months stay below it


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ForecastEvaluation(Result):
    """The result of `lvjax.evaluate_forecasts`.

    Attributes:
        times: those that were forecast, shape (n,).
        observed: the counts there, shape (n, 2).
        predicted: the medians (n, 2) of "model", "persistence", "ar2" and "var2". They are NaN where the
            model failed, and for a VAR(2) that has too few rows with both species.
        failures: why it failed, by the time that was to be forecast.
        warnings: those of the first fit, and what else to beware of.
        data, horizon, rolling: as given to `evaluate_forecasts`.
    """

    data: Series
    times: np.ndarray
    observed: np.ndarray
    predicted: dict[str, np.ndarray]
    horizon: int
    rolling: bool
    failures: dict[float, str]
    warnings: tuple[str, ...]
    _log_densities: np.ndarray  # (methods, n, 2)
    _limits: np.ndarray  # (n, 2): below which a count is 0

    @property
    def _errors(self) -> np.ndarray:
        predicted, observed = (
            np.where(counts < self._limits, self._limits / 2, counts)
            for counts in (np.stack(list(self.predicted.values())), self.observed)
        )
        return np.log(predicted / observed)

    def _means(self, values: np.ndarray) -> pd.DataFrame:
        """Of values (methods, n, 2), over the counts that every method predicted, if it predicted any."""
        absent = np.isnan(self._errors)
        scored = ~absent[~absent.all(axis=(1, 2))].any(axis=0) & ~absent[0]
        sums, counts = np.where(scored, values, 0).sum(axis=1), scored.sum(axis=0)
        with np.errstate(invalid="ignore"):
            means = np.column_stack([sums / counts, sums.sum(axis=1) / counts.sum()])
        return pd.DataFrame(means, list(self.predicted), ["prey", "predator", "both"])

    @property
    def rmse(self) -> pd.DataFrame:
        """Root mean squared errors of the log counts, over the counts that every method predicted.

        A count or a forecast below the detection limit, or below one animal, stands as half of that.
        """
        return self._means(self._errors**2) ** 0.5

    @property
    def log_score(self) -> pd.DataFrame:
        """The mean log density that each method's forecast gave to a log count. Higher is better.

        A zero or a Poisson count adds its probability. Every method takes its estimates as exact.
        """
        return self._means(self._log_densities)

    def to_frame(self) -> pd.DataFrame:
        """A row per time, with the columns prey_observed, prey_model and so on."""
        return by_species(self.times, {"observed": self.observed} | self.predicted)

    def summary(self) -> Summary:
        time, prey, predator = self.data.names
        design = "refitted at every origin" if self.rolling else "fitted once to the earlier counts"
        return Summary.of(
            f"Forecasts {self.horizon} step{'s' * (self.horizon > 1)} ahead, {design}\n"
            f"{len(self.times)} times, {time} {self.times[0]:.8g} to {self.times[-1]:.8g}",
            self.rmse.set_axis([prey, predator, "both"], axis=1).assign(log_score=self.log_score["both"]),
            f"Root mean squared errors of the log counts. Lowest for both: {self.rmse['both'].idxmin()}.",
            "The log score also judges the intervals, and higher is better. "
            f"Highest: {self.log_score['both'].fillna(-np.inf).idxmax()}.",
            *(f"Warning: {warning}" for warning in self.warnings),
        )

    def to_dict(self) -> dict[str, Any]:
        scores = {"rmse": self.rmse, "log_score": self.log_score}
        fields = {name: value for name, value in vars(self).items() if name[0] != "_" and name != "data"}
        columns = dict(zip(("time", "prey", "predator"), self.data.names, strict=True))
        return plain({"columns": columns} | scores | fields)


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
    """Forecast the last counts from earlier ones, and compare with persistence, an AR(2) and a VAR(2).

    Persistence repeats the last count. The AR(2) regresses each species' log count on a constant and its
    two previous values, and the VAR(2) on those of both species. All are estimated from the same counts as
    the model.

    Args:
        data: one series.
        holdout: how many of the last times are kept from the first fit.
        horizon: each forecast uses the counts up to this many rows before it.
        rolling: estimate again before every forecast, instead of once.
        progress: show a bar on standard error.
        options: for `fit`, such as `model`, `pace` or `method`.

    >>> import lvjax as lv
    >>> list(lv.evaluate_forecasts(lv.example("hare_lynx"), holdout=5).rmse.index)
    ['model', 'persistence', 'ar2', 'var2']
    """
    holdout, horizon = check_count("holdout", holdout), check_count("horizon", horizon)
    logs = _check_design(data, holdout, horizon)
    given = options.get("observation") or getattr(options.get("start"), "observation", None)
    if (observation := observation_for(data, given)) is not None:
        options["observation"] = observation
    limits = Assay.of(data, observation).log_limit.T
    rough = np.where(logs == -np.inf, limits - np.log(2), logs)
    # An origin is the number of rows that a forecast may use.
    origins = np.arange(len(logs) - holdout, len(logs) - horizon + 1)
    targets = origins + horizon - 1
    scored = {name: np.full((2, len(origins), 2), np.nan) for name in _METHODS}  # log medians and densities
    failures, fits = {}, []
    rounds = np.split(np.arange(len(origins)), len(origins) if rolling else 1)
    with progress_bar(progress, "Fitting", len(rounds)) as advance:
        for rows in rounds:
            known, wanted = origins[rows], targets[rows]
            for name, (mean, variance) in baselines(rough, known, wanted).items():
                law = mean[None], np.sqrt(variance)[None]
                density = log_score(observation, *law, logs[wanted], limits[wanted], rounded=True)
                scored[name][:, rows] = mean, density
            try:
                fits.append(_fit_first(data, known[0], options))
                scored["model"][:, rows] = _model_forecasts(fits[-1], data, known, wanted)
            except InputError as error:
                if rows[0] == 0:
                    raise InputError(f"With the first {origins[0]} times to fit: {error}") from None
                failures[float(data.times[wanted[0]])] = str(error)
            advance(1)
    cautions = tuple(_cautions(rough, data.times, fits, failures, len(origins)))
    for caution in cautions:
        warn(caution)
    return ForecastEvaluation(
        data,
        data.times[targets],
        np.column_stack([data.prey, data.predator])[targets],
        {name: np.exp(log_medians) for name, (log_medians, _) in scored.items()},
        horizon,
        bool(rolling),
        failures,
        cautions,
        np.stack([densities for _, densities in scored.values()]),
        np.exp(limits[targets]) * (1 - _ROUNDING),
    )


def _check_design(data: Series, holdout: int, horizon: int) -> np.ndarray:
    if check_series(data).replicates is not None:
        raise InputError(
            "Scoring needs one series, not a batch. Choose one: data[0] (--where replicate=VALUE)."
        )
    if has_repeats(data):
        raise InputError("The baselines need one count at a time. Average the counts at each time first.")
    if horizon > holdout:
        raise InputError(f"A horizon of {horizon} needs a holdout of at least as many times, not {holdout}.")
    logs = log_counts(data)
    counted = ~np.isnan(logs)
    if counted[:-holdout, counted.any(axis=0)].sum(axis=0).min(initial=len(logs)) < _LEAST_COUNTS:
        raise InputError(
            f"Holding out {holdout} of {len(logs)} times leaves fewer than {_LEAST_COUNTS} counts "
            "of a species to fit."
        )
    if np.isnan(logs[horizon - holdout - 1 :]).all():
        raise InputError("Nothing was observed at the times that would be forecast. Hold out more.")
    return logs


def _fit_first(data: Series, count: int, options: dict[str, Any]) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LvjaxWarning)  # the fit keeps them, and they are passed on once
        return fit(some_rows(data, slice(count)), **options)


def _model_forecasts(fitted: Fit, data: Series, origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(2, origins, 2): the log medians, and the log densities of the log counts that came."""
    (problem, _, solution, _), logs = estimation_of(fitted), log_counts(data)
    observation, assay = problem.observation, Assay.of(data, problem.observation)

    def forecast(count: int, rows: np.ndarray) -> np.ndarray:
        """From those of the first `count` rows that come before each target."""
        earlier = some_rows(data, slice(count))
        means, sds = predict(problem, solution.point, earlier, data.times[rows], one_step=True).pooled()
        if not len(means):
            raise InputError("The fitted path cannot be followed through the held-out times.")
        (median,), limits = log_quantiles(observation, means, sds, [0.5]), assay.log_limit.T[rows]
        return np.array([median, log_score(observation, means, sds, logs[rows], limits)])

    if (origins == targets).all():  # one pass serves for all
        return forecast(targets[-1] + 1, targets)
    return np.concatenate(list(map(forecast, origins, targets[:, None])), axis=1)


def _cautions(
    logs: np.ndarray, times: np.ndarray, fits: list[Fit], failures: dict[float, str], total: int
) -> Iterator[str]:
    yield from (f"First fit: {warning}" for warning in fits[0].warnings)
    if unfinished := sum(not later.converged for later in fits[1:]):
        yield f"{unfinished} of the later fits did not converge. Their forecasts are scored too."
    if failures:
        time, cause = next(iter(failures.items()))
        yield (
            f"{len(failures)} of {total} forecasts failed, and no method is scored at their times. "
            f"The first, for time {time:.10g}: {cause}"
        )
    gaps = (np.diff(times[seen]) for seen in np.isfinite(logs).T if seen.any())
    if any(own.max() > _UNEVEN * own.min() for own in gaps):
        yield "The counts are unevenly spaced, which the AR(2) and the VAR(2) ignore to their cost."
