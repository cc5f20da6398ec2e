"""Forecasts, one-step-ahead predictions and missing values, with intervals."""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data.concrete import in_64_bit
from ..data.series import as_numbers, as_times
from ..engine.solution import Status
from ..fitting.batches import count_failures, describe_failures
from ..fitting.path_counts import no_fits, with_path_counts
from ..fitting.result.estimation import Estimation
from ..fitting.result.fit import Fit, estimation_of, estimation_of_batch
from ..runtime.errors import InputError, check_count, check_probability, check_seed, warn
from ..runtime.progress import ignore_progress, progress_bar
from ..runtime.results import Result, Summary, plain
from .bootstrap import warn_of_failures
from .double_bootstrap import plausible_points
from .prediction import FUTURES, Prediction, log_quantiles, predict
from .resampling import MANY_FAILURES, Calibration

_LEAST_REPLICATES = 20
_FARTHEST_GAPS, _FARTHEST_SPANS = 10_000, 10  # the solver must cross every gap on the way
_BLOCK_VALUES = 2**21
_COLUMNS = ("median", "mean", "lower", "upper")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """The result of `lvjax.forecast`. Counts have shape (n, 2): prey, then predator.

    Attributes:
        times: as they were asked for.
        median, mean: of the count, at the fit's estimates.
        lower, upper: the interval that holds the count with probability 1 - alpha.
        abundances: whether all these are of the true abundance, and not of a count.
        failures: the bootstrap replicates that failed, by cause. Intervals come from the others.
        path_counts: how many of the fits behind it ended on the "expanded" path, and on the "solved" one.
        backend: "fused" or "xla", whichever ran those fits; None if there were none.
        fit, one_step, alpha, replicates, seed: as given to `forecast`.
    """

    fit: Fit
    times: np.ndarray
    median: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    one_step: bool
    alpha: float
    replicates: int
    seed: int
    failures: dict[str, int]
    abundances: bool = False
    path_counts: dict[str, int] = dataclasses.field(default_factory=no_fits)
    backend: str | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row per time, with the columns prey_median, prey_mean, prey_lower and so on."""
        return by_species(self.times, {name: getattr(self, name) for name in _COLUMNS})

    def summary(self) -> Summary:
        time, prey, predator = self.fit.data.names
        table = self.to_frame().set_axis(pd.MultiIndex.from_product([(prey, predator), _COLUMNS]), axis=1)
        table.index = pd.Index([f"{value:.10g}" for value in self.times], name=time)
        source = "take the estimates as exact, so they are too narrow."
        if self.replicates:
            source = f"include the parameters' uncertainty (bootstrap, seed {self.seed}). "
            source += describe_failures(self.failures, self.replicates, "replicates")
        kind = "One-step-ahead predictions" if self.one_step else "Forecast"
        kind = f"{'One-step-ahead' if self.one_step else 'Estimated'} abundances" if self.abundances else kind
        return Summary.of(
            f"{kind} from the {type(self.fit.process.model).__name__} fit ({self.fit.method})",
            table,
            f"{100 * (1 - self.alpha):g}% intervals {source}",
            *(f"Warning about the fit: {warning}" for warning in self.fit.warnings),
        )

    def to_dict(self) -> dict[str, Any]:
        shown = ("times", *_COLUMNS, "one_step", "abundances", "alpha", "replicates", "seed", "failures")
        columns = dict(zip(("time", "prey", "predator"), self.fit.data.names, strict=True))
        values = {name: getattr(self, name) for name in shown}
        return plain({"columns": columns, **values, "warnings": self.fit.warnings})


def by_species(times: np.ndarray, counts: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row per time, and a column for each species of each array (n, 2)."""
    roles = enumerate(("prey", "predator"))
    columns = {f"{role}_{name}": values[:, k] for k, role in roles for name, values in counts.items()}
    return pd.DataFrame(columns, pd.Index(times, name="time"))


@in_64_bit
@with_path_counts
def forecast(
    fit: Fit,
    times: ArrayLike | None = None,
    *,
    one_step: bool = False,
    abundances: bool = False,
    alpha: float = 0.05,
    replicates: int = 1000,
    seed: int = 0,
    progress: bool = False,
) -> Forecast:
    """Predict the counts at any times from the start of the data on.

    After the last counts, log median = log path + phi^(time since) x their residual. Within the data,
    missing counts are filled in from both sides, and observed ones are returned as they are. With process
    noise, the times after the last count come from simulating the disturbed equations.

    The median and the interval of a Poisson count are whole numbers, and below a detection limit they are 0.
    At the time of such a count, or of one with an error of its own, what is predicted is another count.

    Args:
        fit: of one series.
        times: by default one cycle past the data, at their spacing; with `one_step` or `abundances`, the
            data's own times.
        one_step: predict each time from the earlier counts only. The parameters remain those of `fit`.
        abundances: predict the true abundances, free of the errors in the counts. Within the data these are
            the smoothed abundances; without process noise they are the path.
        alpha: 0.05 gives 95% intervals.
        replicates: of the bootstrap, each of two refits. 0 takes the estimates as exact.
        seed: of the bootstrap. The median and the mean do not depend on it.
        progress: show a bar on standard error.

    >>> import lvjax as lv
    >>> result = lv.forecast(lv.fit(lv.example("hare_lynx")), [1921, 1922])
    >>> result.median.round()
    array([[38.,  7.],
           [57.,  9.]])
    """
    estimation_of(fit, "forecast")
    alpha, seed = check_probability("alpha", alpha), check_seed(seed)
    replicates = _check_replicates(replicates)
    if times is None:
        times = np.unique(fit.data.times) if one_step or abundances else _next_cycle(fit)
    times = _check_times(fit, times)
    law = _Law(estimation_of(fit), times, alpha, one_step, "abundances" if abundances else "counts")
    logs, status = law.at_estimates(), np.zeros(0, np.int8)
    if replicates:
        with progress_bar(progress, "Bootstrap refits", 2 * replicates) as advance:
            points, status = plausible_points(fit, replicates, seed, advance)
        logs[2:] = law.interval(points, status, logs[0])
        warn_of_failures(status, "bootstrap replicates")
    with np.errstate(over="ignore"):
        median, mean, lower, upper = np.exp(logs)
    how = bool(one_step), alpha, replicates, seed, count_failures(status), bool(abundances)
    return Forecast(fit, times, median, mean, lower, upper, *how)


def batch_forecasts(
    fit: Fit, times: np.ndarray, alpha: float, how: Calibration
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For all fits of a batch: the logs of `forecast`'s median, lower and upper (3, series, times, 2), a
    status, and the number of failed replicates. The refits of all series run together."""
    replicates, times = _check_replicates(how.replicates), _check_times(fit, times)
    status = estimation_of_batch(fit).solution.status.copy()
    found, failed = np.full((4, len(status), len(times), 2), np.nan), np.zeros(len(status), int)
    if replicates:
        points, statuses = plausible_points(fit, replicates, how.seed, ignore_progress, how.first_replicate)
    for row in np.flatnonzero(status == 0):
        law = _Law(estimation_of(fit[row]), times, alpha)
        own = slice(row * replicates, (row + 1) * replicates)
        status[row] = Status.LOST_PATH  # the cause, should the next step refuse
        with contextlib.suppress(InputError):
            logs = law.at_estimates()
            if replicates:
                status[row] = Status.NO_RESAMPLES
                logs[2:] = law.interval(points[own], statuses[own], logs[0])
                failed[row] = np.count_nonzero(statuses[own])
            found[:, row], status[row] = logs, Status.CONVERGED
    return found[[0, 2, 3]], status, failed


def _check_replicates(replicates: Any) -> int:
    if 0 < (count := check_count("replicates", replicates, least=0)) < _LEAST_REPLICATES:
        raise InputError(f"replicates must be at least {_LEAST_REPLICATES}, or 0 for no bootstrap.")
    return count


def _next_cycle(fit: Fit) -> np.ndarray:
    """No further than the data are long, which also serves for a model that does not oscillate."""
    times, gap = fit.data.times, estimation_of(fit).problem.gap
    return times[-1] + gap * np.arange(1, math.ceil(np.fmin(fit.period / gap - 1e-6, len(times))) + 1)


def _check_times(fit: Fit, times: Any) -> np.ndarray:
    times, gap = as_times(np.atleast_1d(as_numbers("times", times))), estimation_of_batch(fit).problem.gap
    first, last = fit.data.times[[0, -1]]
    if times.min() < first:
        raise InputError(
            f"Time {times.min():.10g} is before the data, which run from {first:.10g} to {last:.10g}. "
            "Give times on the data's own scale, not steps ahead."
        )
    if times.max() > (farthest := last + max(_FARTHEST_GAPS * gap, _FARTHEST_SPANS * (last - first))):
        raise InputError(
            f"Time {times.max():.10g} is too far ahead: the data end at {last:.10g}, and forecasts reach "
            f"to {farthest:.10g}."
        )
    return times


class _Law(NamedTuple):
    """What is forecast from a fit. Its results are logs, with the axes (..., times, 2)."""

    fitted: Estimation
    times: np.ndarray
    alpha: float
    one_step: bool = False
    of: str = "counts"

    def at_estimates(self) -> np.ndarray:
        """The median, the mean and the two tails."""
        from scipy.special import logsumexp

        found = np.empty((4, len(self.times), 2))
        for number, block in enumerate(self._blocks(1)):
            prediction = self._at(self.fitted.solution.point, block)
            (means, sds), total = prediction.pooled(), prediction.followed.size
            if len(means) <= total / 2:
                last = max(self.times.max(), self.fitted.data.times[-1])
                raise InputError(
                    f"The fitted path cannot be followed to time {last:g}: a species collapses or explodes, "
                    "or the equations are too stiff."
                )
            if not number and (lost := total - len(means)) > MANY_FAILURES * total:
                warn(f"A population collapses in {lost} of {total} simulated futures. The others are used.")
            lower, upper, median = self._tails(prediction, 0.5)
            found[:, block] = median, logsumexp(means + sds**2 / 2, 0, 1 / len(means)), lower, upper
        return found

    def interval(self, points: np.ndarray, status: np.ndarray, median: np.ndarray) -> np.ndarray:
        """The tails of the points' pooled predictions. Lost paths are marked in `status`."""
        ends = np.empty((2, len(self.times), 2))
        for block in self._blocks(len(points)):
            rows = _usable(status)
            prediction = self._at(points[rows], block)
            status[rows[~prediction.followed.any(axis=1)]] = Status.LOST_PATH
            _usable(status)
            ends[:, block] = self._tails(prediction)
        # Once the phase is lost, a peak of the fitted path can stand outside the bulk of the others.
        return np.array([np.minimum(ends[0], median), np.maximum(ends[1], median)])

    def _blocks(self, points: int) -> list[np.ndarray]:
        """Each passes over all the data, so none is shorter. The furthest loses most, and goes first."""
        components = max(points, FUTURES * self.fitted.problem.likelihood.random_path)
        size = max(_BLOCK_VALUES // components, len(self.fitted.data.times))
        return np.split(np.argsort(-self.times), range(size, len(self.times), size))

    def _at(self, points: np.ndarray, block: np.ndarray) -> Prediction:
        problem, data, _, _ = self.fitted
        return predict(problem, points, data, self.times[block], self.one_step, self.of)

    def _tails(self, prediction: Prediction, *more: float) -> np.ndarray:
        """The two ends of the interval, then any more quantiles."""
        observation = self.fitted.problem.observation if self.of == "counts" else None
        return log_quantiles(observation, *prediction.pooled(), [self.alpha / 2, 1 - self.alpha / 2, *more])


def _usable(status: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(status == 0)
    if len(rows) < min(len(status), _LEAST_REPLICATES / 2):
        raise InputError(
            describe_failures(count_failures(status), len(status), "bootstrap replicates")
            + " That leaves too few for intervals. With replicates=0 (--replicates 0) the estimates are "
            "taken as exact."
        )
    return rows
