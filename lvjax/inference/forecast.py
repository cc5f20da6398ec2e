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
from ..fitting.result.fit import Fit, estimation_of, estimation_of_batch
from ..runtime.errors import InputError, check_count, check_probability, check_seed, warn
from ..runtime.progress import ignore_progress, progress_bar
from ..runtime.results import Result, Summary, plain
from .plausible import plausible_points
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
        columns = {
            f"{role}_{name}": getattr(self, name)[:, species]
            for species, role in enumerate(("prey", "predator"))
            for name in _COLUMNS
        }
        return pd.DataFrame(columns, pd.Index(self.times, name="time"))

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
    alpha, seed, replicates = (
        check_probability("alpha", alpha),
        check_seed(seed),
        _check_replicates(replicates),
    )
    if times is None:
        times = np.unique(fit.data.times) if one_step or abundances else _next_cycle(fit)
    times = _check_times(fit, times)
    law = _Law(fit, one_step=one_step, of="abundances" if abundances else "counts")
    logs, status = _at_estimates(fit, law, times, alpha), np.zeros(1, np.int8)
    if replicates:
        with progress_bar(progress, "Bootstrap refits", 2 * replicates) as advance:
            points, status = plausible_points(fit, replicates, seed, advance)
        logs[2:] = _interval(fit, law, points, status, times, alpha, logs[0])
    failures = count_failures(status)
    if sum(failures.values()) > MANY_FAILURES * replicates:
        warn(
            describe_failures(failures, replicates, "bootstrap replicates") + " Intervals may be too narrow."
        )
    with np.errstate(over="ignore"):
        median, mean, lower, upper = np.exp(logs)
    how = bool(one_step), alpha, replicates, seed, failures, bool(abundances)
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
        one, own = fit[row], slice(row * replicates, (row + 1) * replicates)
        law, status[row] = _Law(one), Status.LOST_PATH  # the cause, should the next step refuse
        with contextlib.suppress(InputError):
            logs = _at_estimates(one, law, times, alpha)
            if replicates:
                status[row] = Status.NO_RESAMPLES
                logs[2:] = _interval(one, law, points[own], statuses[own], times, alpha, logs[0])
                failed[row] = np.count_nonzero(statuses[own])
            found[:, row], status[row] = logs, Status.CONVERGED
    return found[[0, 2, 3]], status, failed


def _check_replicates(replicates: Any) -> int:
    if 0 < (count := check_count("replicates", replicates, least=0)) < _LEAST_REPLICATES:
        raise InputError(f"replicates must be at least {_LEAST_REPLICATES}, or 0 for no bootstrap.")
    return count


class _Law(NamedTuple):
    """What is forecast from a fit."""

    fit: Fit
    one_step: bool = False
    of: str = "counts"

    def at(self, points: np.ndarray, times: np.ndarray) -> Prediction:
        return predict(estimation_of(self.fit).problem, points, self.fit.data, times, self.one_step, self.of)

    def log_quantiles(self, prediction: Prediction, *shares: float) -> np.ndarray:
        observation = estimation_of(self.fit).problem.observation if self.of == "counts" else None
        return log_quantiles(observation, *prediction.pooled(), list(shares))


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


def _blocks(fit: Fit, points: int, times: np.ndarray) -> list[np.ndarray]:
    """Every block passes over all the data, so none is shorter. The furthest loses most, and goes first."""
    components = max(points, FUTURES * estimation_of(fit).problem.likelihood.random_path)
    size = max(_BLOCK_VALUES // components, len(fit.data.times))
    return np.split(np.argsort(-times), range(size, len(times), size))


def _at_estimates(fit: Fit, law: _Law, times: np.ndarray, alpha: float) -> np.ndarray:
    """(4, n, 2): the logs of the median, the mean and the two tails."""
    from scipy.special import logsumexp

    found = np.empty((4, len(times), 2))
    for number, block in enumerate(_blocks(fit, 1, times)):
        prediction = law.at(estimation_of(fit).solution.point, times[block])
        (means, sds), total = prediction.pooled(), prediction.followed.size
        if len(means) <= total / 2:
            raise InputError(
                f"The fitted path cannot be followed to time {max(times.max(), fit.data.times[-1]):g}: a "
                "species collapses or explodes, or the equations are too stiff."
            )
        if not number and (lost := total - len(means)) > MANY_FAILURES * total:
            warn(f"A population collapses in {lost} of {total} simulated futures. The others are used.")
        log_mean = logsumexp(means + sds**2 / 2, 0, 1 / len(means))
        median, lower, upper = law.log_quantiles(prediction, 0.5, alpha / 2, 1 - alpha / 2)
        found[:, block] = median, log_mean, lower, upper
    return found


def _interval(
    fit: Fit,
    law: _Law,
    points: np.ndarray,
    status: np.ndarray,
    times: np.ndarray,
    alpha: float,
    median: np.ndarray,
) -> np.ndarray:
    """(2, n, 2): the tails of the points' pooled predictions, in logs. Lost paths are marked in `status`."""
    ends = np.empty((2, len(times), 2))
    for block in _blocks(fit, len(points), times):
        rows = _usable(status)
        prediction = law.at(points[rows], times[block])
        status[rows[~prediction.followed.any(axis=1)]] = Status.LOST_PATH
        _usable(status)
        ends[:, block] = law.log_quantiles(prediction, alpha / 2, 1 - alpha / 2)
    # Once the phase is lost, a peak of the fitted path can stand outside the bulk of the others.
    return np.array([np.minimum(ends[0], median), np.maximum(ends[1], median)])


def _usable(status: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(status == 0)
    if len(rows) < min(len(status), _LEAST_REPLICATES / 2):
        raise InputError(
            describe_failures(count_failures(status), len(status), "bootstrap replicates")
            + " That leaves too few for intervals. With replicates=0 (--replicates 0) the estimates are "
            "taken as exact."
        )
    return rows
