"""Intervals from refitting resampled series."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.concrete import in_64_bit
from ..data.series import Series
from ..engine.solution import Solution, Status
from ..fitting.batches import causes, count_failures, describe_failures
from ..fitting.path_counts import describe_paths, no_fits, with_path_counts
from ..fitting.result import quantities
from ..fitting.result.diagnostics import if_short
from ..fitting.result.estimation import Estimation
from ..fitting.result.fit import Fit, describe_fit, estimation_of, estimation_of_batch, with_spreads
from ..fitting.result.undetermined import undetermined_cautions, working_scales
from ..runtime.errors import InputError, check_choice, check_probability, warn
from ..runtime.progress import progress_bar
from ..runtime.results import Result, Summary, plain
from .matching import has_free_noise, matched_points, unbounded_noise, working_noise
from .resampling import LEAST_FOR_INTERVAL, MANY_FAILURES, Calibration, Pool, Source, in_blocks, resample

RESAMPLINGS = ("parametric", "innovations")
INTERVALS = ("studentised", "basic", "percentile")
_MOST_MATCHED = 20_000  # resamples, which place the end of a 95% interval to 0.02 standard errors


class _Matched(NamedTuple):
    """The second round, in which each resample is drawn again with its matched noise; see `matching`."""

    deviations: np.ndarray  # (series, resamples, names): studentised, from what each was drawn from
    status: np.ndarray  # (series, resamples)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Result):
    """The result of `lvjax.bootstrap`: the fit, and its refits to resampled series.

    Attributes:
        fit, method, seed: as given to `bootstrap`.
        path_counts, backend: as in `Fit`.
    """

    fit: Fit
    method: str
    seed: int
    _refits: Solution
    _matched: _Matched | None = None
    path_counts: dict[str, int] = dataclasses.field(default_factory=no_fits)
    backend: str | None = None

    @property
    def replicates(self) -> int:
        """The number of resamples."""
        return len(self._refits.llf)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates from each resample; NaN where the refit failed."""
        problem = estimation_of(self.fit).problem
        values = np.where(self._refits.converged[:, None], problem.values(self._refits.point), np.nan)
        return quantities.value_table(problem.names, values)

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the refitted estimates; infinite where the data set no limit."""
        return self.params.std().mask(np.isinf(self.fit.bse), np.inf)

    @property
    def status(self) -> np.ndarray:
        """For each resample, "converged" or the cause of failure."""
        return causes(self._refits.status)

    @property
    def failures(self) -> dict[str, int]:
        """The number of failed refits, by cause. Intervals come from the others."""
        return count_failures(self._refits.status)

    @property
    def _default_interval(self) -> str:
        return _interval_method(estimation_of(self.fit), None)

    def conf_int(
        self, alpha: float = 0.05, *, method: str | None = None, derived: bool = False
    ) -> pd.DataFrame:
        """Equal-tailed intervals, formed on the log scale.

        Args:
            alpha: 0.05 gives 95% intervals.
            method: "studentised", "basic" or "percentile". The default is studentised, which alone holds
                its level in short series, or percentile for an estimator without standard errors.
                With process noise it leaves tau and sigma to `Fit.conf_int`, which holds their level better.
            derived: add the efficiency and Lotka-Volterra's period.
        """
        fitted = estimation_of(self.fit)
        method = _interval_method(fitted, method)
        if (usable := self._refits.converged.sum()) < (least := least_refits(alpha)):
            raise InputError(
                f"{usable} successful refits are too few for alpha = {alpha:g}, which needs {least}."
            )
        names, lower, upper = _ends(fitted, self._refits, self._matched, alpha, method, derived)
        table = quantities.interval_table(names, lower[0], upper[0])
        return with_spreads(self.fit, table, alpha) if method == "studentised" else table

    def summary(self) -> Summary:
        source = f"{self.replicates} {self.method.removesuffix('s')} resamples, seed {self.seed}"
        failures = describe_failures(self.failures, self.replicates, "refits")
        if self._refits.converged.sum() < LEAST_FOR_INTERVAL:
            return Summary.of(f"Bootstrap: {source}", failures, "That is too few for 95% intervals.")
        note = f"95% {self._default_interval} bootstrap intervals from {source}."
        notes = [note, failures, describe_paths(self.path_counts)]
        if self._matched is not None and (again := count_failures(self._matched.status)):
            notes.insert(2, describe_failures(again, self._matched.status.size, "refits with matched noise"))
        if self._default_interval == "percentile":
            advice = "they are too narrow, and too low for sigma and phi. Use a maximum-likelihood fit."
            notes.insert(1, if_short(*estimation_of(self.fit)[:2], advice))
        return describe_fit(self.fit, self.conf_int(derived=True), *notes)

    def to_dict(self) -> dict[str, Any]:
        enough = self._refits.converged.sum() >= LEAST_FOR_INTERVAL
        shown = {name: getattr(self, name) for name in ("method", "replicates", "seed", "failures", "bse")}
        intervals = self.conf_int(derived=True) if enough else None
        return plain(shown | {"interval": self._default_interval, "conf_int": intervals})


def least_refits(alpha: float) -> int:
    """With fewer, none lies in a tail."""
    return int(np.ceil(2 / check_probability("alpha", alpha) * (1 - 1e-9))) - 1


def check_replicates(replicates: int, alpha: float) -> None:
    if replicates < (least := least_refits(alpha)):
        raise InputError(f"An interval at alpha = {alpha:g} needs at least {least} replicates.")


def warn_of_failures(status: np.ndarray, what: str) -> bool:
    """Says whether so many resamples failed that it warned."""
    if many := np.count_nonzero(status) > MANY_FAILURES * status.size:
        warn(f"{describe_failures(count_failures(status), status.size, what)} Intervals may be too narrow.")
    return bool(many)


def _interval_method(fitted: Estimation, method: str | None) -> str:
    # A batch whose fits have all failed has no errors either, whatever its estimator.
    has_errors = fitted.has_errors or np.isnan(fitted.solution.llf).all()
    if method == "studentised" and not has_errors:
        raise InputError('This estimator has no standard errors to studentise by. Use method="percentile".')
    return check_choice("interval", method or ("studentised" if has_errors else "percentile"), INTERVALS)


def _ends(
    fitted: Estimation, refits: Solution, matched: _Matched | None, alpha: float, method: str, derived: bool
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, and the lower and upper ends (series, names). `refits` holds each series' in turn."""
    from scipy.special import ndtri

    problem, tails = fitted.problem, np.array([alpha / 2, 1 - alpha / 2])
    names, estimate, error = working_scales(fitted, derived)

    def by_series(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(estimate), -1, *values.shape[1:])

    usable = by_series(refits.converged)
    draws, errors = map(by_series, quantities.working(problem, refits, derived)[1:])
    deviations, counts = draws - estimate[:, None], usable.sum(axis=1)
    if method == "studentised":
        deviations = _studentised(deviations, errors)
    quantiles = _quantiles(deviations, usable, tails)
    with np.errstate(invalid="ignore"):
        if method == "studentised":
            # On rho's boundary a refit's error is vast, which hides a tail. The normal one stands in.
            rho, normal = names.index("rho"), ndtri(tails[1])
            bounded = by_series(np.logical_or(*problem.on_bounds(refits.point))[:, rho]) & usable
            hidden = bounded.sum(axis=1) > tails[0] * counts
            quantiles[0, hidden, rho] = np.minimum(quantiles[0, hidden, rho], -normal)
            quantiles[1, hidden, rho] = np.maximum(quantiles[1, hidden, rho], normal)
            quantiles = quantiles * error
        for k, name in enumerate(names):
            if method != "percentile" and problem.scale(name).working_range[0] == 0:
                # In short series many refits of phi or a variance stop at 0, which would make an estimate
                # near 0 look certain. The tail's quantile goes where it would lie if they could be negative.
                share = np.sum((draws[..., k] == 0) & usable, axis=1) / (counts + 1)
                below = ndtri(np.maximum(share, tails[0])) - ndtri(tails[0])
                quantiles[0, :, k] -= below * np.nan_to_num(error[:, k], posinf=0)
        if method == "studentised" and matched is not None:
            # Each end comes from the round that puts it further out. The second alone averages over values
            # of phi at which the period and the rates are easier to estimate, and covers 93% for some.
            second = _quantiles(matched.deviations[..., : len(names)], matched.status == 0, tails) * error
            quantiles = np.stack([np.fmin(quantiles[0], second[0]), np.fmax(quantiles[1], second[1])])
    # Refits start at the estimate, and stay near it where nothing in the data moves them.
    quantiles = np.where(np.isinf(error), np.array([-np.inf, np.inf])[:, None, None], quantiles)
    ends = estimate + quantiles if method == "percentile" else estimate - quantiles[::-1]
    lower, upper = quantities.natural(problem, names, ends)
    return names, lower, upper


def _studentised(deviations: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """A refit that leaves a quantity unlimited is 0 standard errors away; one that is held is too."""
    return np.divide(deviations, errors, out=np.zeros_like(errors), where=errors > 0)


def _quantiles(values: np.ndarray, usable: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(levels, series, names), of each series' usable values (series, resamples, names)."""
    found, counts = np.full((len(levels), *values.shape[::2]), np.nan), usable.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        rows = counts == count
        kept = values[rows][usable[rows]].reshape(rows.sum(), count, -1)
        found[:, rows] = np.quantile(kept, levels, axis=1, method="weibull")
    return found


def _resampled_fits(
    fit: Fit, method: str, interval: str, how: Calibration
) -> tuple[Solution, _Matched | None, np.ndarray]:
    """Each series' refits in turn, the second round if the interval has one, and which series could be
    resampled. The others' refits have failed."""
    problem, data, solution, estimator = estimation_of_batch(fit)
    pool = Pool.of(fit.innovations) if check_choice("method", method, RESAMPLINGS) == "innovations" else None
    source = Source.at(problem, data, solution.point, how.seed)._replace(pool=pool)
    drawn = source.followed & (solution.converged | (data.replicates is None))
    series, again = np.flatnonzero(drawn), min(how.replicates, _MOST_MATCHED)
    again *= interval == "studentised" and has_free_noise(problem)
    undrawn = np.broadcast_to(Status.NO_RESAMPLES, len(drawn) * how.replicates)
    if not drawn.any():
        return Solution.failed(problem, undrawn), None, drawn
    with progress_bar(how.progress, "Bootstrap refits", len(series) * (how.replicates + again)) as advance:

        def refit(rows: np.ndarray, batch: Series) -> Solution:
            return estimator(problem, batch, solution.point[rows], advance=advance)

        refits = resample([source], series, how.replicates, refit, how.first_replicate)
        if not drawn.all():
            found, refits = refits, Solution.failed(problem, undrawn)
            refits.put(drawn.repeat(how.replicates), found)
        if not again:
            return refits, None, drawn
        estimates = quantities.working(problem, solution, derived=True).estimate

        def refit_matched(rows: np.ndarray, resamples: np.ndarray) -> _Matched:
            draw = functools.partial(source.draw, rows, resamples, how.first_replicate)
            first = refits.take(rows * how.replicates + resamples)
            points = matched_points(problem, solution.point[rows], draw(), first)
            second = refit(rows, batch := draw(points))
            _, values, errors = quantities.working(problem, second, derived=True)
            deviations = values - estimates[rows]
            noise = unbounded_noise(problem, batch, second) - working_noise(problem, points)
            deviations[:, problem.curve.size : len(problem.names)] = noise
            return _Matched(_studentised(deviations, errors), second.status)

        deviations, status = in_blocks([source], series, again, refit_matched)
    shape = len(drawn), again
    matched = _Matched(np.full((*shape, deviations.shape[-1]), np.nan), np.full(shape, Status.NO_RESAMPLES))
    matched.deviations[drawn] = deviations.reshape(len(series), again, -1)
    matched.status[drawn] = status.reshape(len(series), again)
    return refits, matched, drawn


class BatchIntervals(NamedTuple):
    table: pd.DataFrame  # as a batch's `Fit.conf_int(derived=True)`; NaN where `status` is a failure
    method: str
    status: np.ndarray
    failed_resamples: np.ndarray


def batch_intervals(
    fit: Fit, alpha: float, method: str, interval: str | None, how: Calibration
) -> BatchIntervals:
    """`bootstrap(...).conf_int(alpha, method=interval, derived=True)` for all fits of a batch at once."""
    fitted = estimation_of_batch(fit)
    interval = _interval_method(fitted, interval)
    check_replicates(how.replicates, alpha)
    refits, matched, drawn = _resampled_fits(fit, method, interval, how)
    failed = ~refits.converged.reshape(len(drawn), -1)
    faults = [~fitted.solution.converged, ~drawn, np.sum(~failed, axis=1) < least_refits(alpha)]
    status = np.select(faults, [fitted.solution.status, Status.LOST_PATH, Status.NO_RESAMPLES])
    names, lower, upper = _ends(fitted, refits, matched, alpha, interval, derived=True)
    lower[status != 0] = upper[status != 0] = np.nan
    table = quantities.interval_table(names, lower, upper)
    if interval == "studentised":
        table = with_spreads(fit, table, alpha)
    if matched is not None:
        failed[:, :_MOST_MATCHED] |= matched.status != 0
    return BatchIntervals(table, interval, status, failed.sum(axis=1) * drawn)


@in_64_bit
@with_path_counts
def bootstrap(
    fit: Fit, *, replicates: int = 2000, seed: int = 0, method: str = "parametric", progress: bool = False
) -> Bootstrap:
    """Refit series drawn from the fitted process, at the data's times and with its missing values.

    Each refit uses the fit's own options and starts at its estimates. For the studentised intervals, the
    first 20,000 resamples are then drawn and refitted once more, with noise that allows for the bias and the
    uncertainty of its estimate. `params`, `bse` and `failures` describe the first round.

    Args:
        fit: of one series.
        replicates: the number of resamples.
        seed: resample i depends on the seed and on i alone.
        method: "parametric" draws normal innovations; "innovations" draws from the fit's own, so it does
            not assume normal errors.
        progress: show a bar on standard error.

    >>> import lvjax as lv
    >>> intervals = lv.bootstrap(lv.fit(lv.example("hare_lynx")), replicates=999, seed=0).conf_int()
    >>> bool(intervals.loc["death", "lower"] < 0.79 < intervals.loc["death", "upper"])
    True
    """
    fitted = estimation_of(fit, "bootstrap")
    how = Calibration(replicates, seed, 0, progress).checked()
    refits, matched, drawn = _resampled_fits(fit, method, _interval_method(fitted, None), how)
    if not drawn[0]:
        raise InputError(
            "The fitted path is too stiff to follow accurately, so nothing can be drawn from it."
        )
    for message in undetermined_cautions(fitted):
        if message not in fit.warnings:  # one replicate of a batch has none
            warn(message)
    if not warn_of_failures(refits.status, "bootstrap refits") and matched is not None:
        warn_of_failures(matched.status, "refits with matched noise")
    return Bootstrap(fit, method, how.seed, refits, matched)
