"""Intervals from refitting resampled series."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..batching import in_64_bit
from ..data.series import Series
from ..engine.solution import Solution, Status
from ..errors import InputError, check_choice, check_count, check_probability, check_seed, warn
from ..fitting.batches import causes, count_failures, describe_failures
from ..fitting.path_counts import describe_paths, no_fits, with_path_counts
from ..fitting.result import quantities
from ..fitting.result.estimation import Estimation
from ..fitting.result.fit import Fit, describe_fit, estimation_of, estimation_of_batch
from ..fitting.result.undetermined import undetermined_cautions, working_scales
from ..progress import progress_bar
from ..results import Result, Summary, plain
from .resampling import LEAST_FOR_INTERVAL, MANY_FAILURES, Calibration, Pool, Source, resample

RESAMPLINGS = ("parametric", "innovations")
INTERVALS = ("studentised", "basic", "percentile")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Result):
    """The result of `lvjax.bootstrap`: the fit, and its refits to resampled series."""

    fit: Fit
    method: str
    seed: int
    _refits: Solution
    path_counts: dict[str, int] = dataclasses.field(default_factory=no_fits)

    @property
    def replicates(self) -> int:
        return len(self._refits.llf)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates from each resample; NaN where the refit failed."""
        problem = estimation_of(self.fit).problem
        values = np.where(self._refits.converged[:, None], problem.values(self._refits.point), np.nan)
        return pd.DataFrame(values, columns=problem.names).rename_axis("replicate")

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the refitted estimates; infinite where the data set no limit."""
        return self.params.std().mask(np.isinf(self.fit.bse), np.inf)

    @property
    def status(self) -> np.ndarray:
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
            method: "studentised", "basic" or "percentile". The default is studentised, whose coverage is
                best, or percentile for an estimator without standard errors.
            derived: add the efficiency and Lotka-Volterra's period.
        """
        fitted = estimation_of(self.fit)
        method = _interval_method(fitted, method)
        if (usable := self._refits.converged.sum()) < (least := least_refits(alpha)):
            raise InputError(
                f"{usable} successful refits are too few for alpha = {alpha:g}, which needs {least}."
            )
        names, lower, upper = _ends(fitted, self._refits, alpha, method, derived)
        return quantities.interval_table(names, lower[0], upper[0])

    def summary(self) -> Summary:
        source = (
            f"{self.replicates} {'parametric' if self.method == 'parametric' else 'innovation'} resamples"
        )
        failures = describe_failures(self.failures, self.replicates, "refits")
        if self._refits.converged.sum() < LEAST_FOR_INTERVAL:
            return Summary.of(
                f"Bootstrap: {source}, seed {self.seed}", failures, "That is too few for 95% intervals."
            )
        note = f"95% {self._default_interval} bootstrap intervals from {source}, seed {self.seed}."
        if self.fit.process.process_noise is not None:
            note += " Those of tau often end too low."
        return describe_fit(
            self.fit, self.conf_int(derived=True), note, failures, describe_paths(self.path_counts)
        )

    def to_dict(self) -> dict[str, Any]:
        enough = self._refits.converged.sum() >= LEAST_FOR_INTERVAL
        shown = {name: getattr(self, name) for name in ("method", "replicates", "seed", "failures", "bse")}
        return plain(
            shown
            | {
                "interval": self._default_interval,
                "conf_int": self.conf_int(derived=True) if enough else None,
            }
        )


def least_refits(alpha: float) -> int:
    """With fewer, none lies in a tail."""
    return int(np.ceil(2 / check_probability("alpha", alpha) * (1 - 1e-9))) - 1


def _interval_method(fitted: Estimation, method: str | None) -> str:
    # A batch whose fits have all failed has no errors either, whatever its estimator.
    has_errors = fitted.has_errors or np.isnan(fitted.solution.llf).all()
    if method == "studentised" and not has_errors:
        raise InputError('This estimator has no standard errors to studentise by. Use method="percentile".')
    return check_choice("interval", method or ("studentised" if has_errors else "percentile"), INTERVALS)


def _ends(
    fitted: Estimation, refits: Solution, alpha: float, method: str, derived: bool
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
        # A refit that leaves a quantity unlimited is 0 standard errors away; one that is held is too.
        deviations = np.divide(deviations, errors, out=np.zeros_like(errors), where=errors > 0)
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
    # Refits start at the estimate, and stay near it where nothing in the data moves them.
    quantiles = np.where(np.isinf(error), np.array([-np.inf, np.inf])[:, None, None], quantiles)
    ends = estimate + quantiles if method == "percentile" else estimate - quantiles[::-1]
    lower, upper = quantities.natural(problem, names, ends)
    return names, lower, upper


def _quantiles(values: np.ndarray, usable: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(levels, series, names), of each series' usable values (series, resamples, names)."""
    found, counts = np.full((len(levels), *values.shape[::2]), np.nan), usable.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        rows = counts == count
        kept = values[rows][usable[rows]].reshape(rows.sum(), count, -1)
        found[:, rows] = np.quantile(kept, levels, axis=1, method="weibull")
    return found


def _resampled_fits(fit: Fit, method: str, how: Calibration) -> tuple[Solution, np.ndarray]:
    """Each series' refits in turn, and which series could be resampled. The others' refits have failed."""
    problem, data, solution, estimator = estimation_of_batch(fit)
    pool = Pool.of(fit.innovations) if check_choice("method", method, RESAMPLINGS) == "innovations" else None
    source = Source.at(problem, data, solution.point, how.seed)._replace(pool=pool)
    drawn = source.followed & (solution.converged | (data.replicates is None))
    if not drawn.any():
        return Solution.failed(problem, np.full(len(drawn) * how.replicates, Status.NO_RESAMPLES)), drawn
    with progress_bar(how.progress, "Bootstrap refits", int(drawn.sum()) * how.replicates) as advance:

        def refit(rows: np.ndarray, batch: Series) -> Solution:
            return estimator(problem, batch, solution.point[rows], advance=advance)

        found = resample([source], np.flatnonzero(drawn), how.replicates, refit, how.first_replicate)
    if drawn.all():
        return found, drawn
    refits = Solution.failed(problem, np.full(len(drawn) * how.replicates, Status.NO_RESAMPLES))
    refits.put(drawn.repeat(how.replicates), found)
    return refits, drawn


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
    if how.replicates < (least := least_refits(alpha)):
        raise InputError(f"An interval at alpha = {alpha:g} needs at least {least} replicates.")
    refits, drawn = _resampled_fits(fit, method, how)
    usable = refits.converged.reshape(len(drawn), -1).sum(axis=1)
    faults = [~fitted.solution.converged, ~drawn, usable < least]
    status = np.select(faults, [fitted.solution.status, Status.LOST_PATH, Status.NO_RESAMPLES])
    names, lower, upper = _ends(fitted, refits, alpha, interval, derived=True)
    lower[status != 0] = upper[status != 0] = np.nan
    table = quantities.interval_table(names, lower, upper)
    return BatchIntervals(table, interval, status, (how.replicates - usable) * drawn)


@in_64_bit
@with_path_counts
def bootstrap(
    fit: Fit, *, replicates: int = 2000, seed: int = 0, method: str = "parametric", progress: bool = False
) -> Bootstrap:
    """Refit series drawn from the fitted process, at the data's times and with its missing values.

    Each refit uses the fit's own options and starts at its estimates.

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
    replicates, seed = check_count("replicates", replicates), check_seed(seed)
    refits, drawn = _resampled_fits(fit, method, Calibration(replicates, seed, 0, progress))
    if not drawn[0]:
        raise InputError(
            "The fitted path is too stiff to follow accurately, so nothing can be drawn from it."
        )
    result = Bootstrap(fit, method, seed, refits)
    for message in undetermined_cautions(fitted):
        if message not in fit.warnings:  # one replicate of a batch has none
            warn(message)
    if sum(result.failures.values()) > MANY_FAILURES * replicates:
        warn(
            describe_failures(result.failures, replicates, "bootstrap refits")
            + " Intervals may be too narrow."
        )
    return result
