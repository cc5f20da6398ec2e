"""Intervals from refitting resampled series."""

import dataclasses
import statistics
from typing import Any

import numpy as np
import pandas as pd

from ..batching import in_64_bit
from ..data.series import Series
from ..engine.solution import Solution
from ..errors import InputError, check_choice, check_count, check_probability, check_seed, warn
from ..fitting.batches import causes, count_failures, describe_failures
from ..fitting.path_counts import describe_paths, no_fits, with_path_counts
from ..fitting.result import quantities
from ..fitting.result.fit import Fit, describe_fit, estimation_of
from ..fitting.result.undetermined import undetermined_cautions, working_scales
from ..progress import progress_bar
from ..results import Result, Summary, plain
from .resampling import LEAST_FOR_INTERVAL, MANY_FAILURES, Pool, Source, resample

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
        return "studentised" if estimation_of(self.fit).has_errors else "percentile"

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
        tails = np.array([0.5, -0.5]) * check_probability("alpha", alpha) + [0, 1]
        method = check_choice("interval", method or self._default_interval, INTERVALS)
        if method == "studentised" and self._default_interval != method:
            raise InputError(
                'This estimator has no standard errors to studentise by. Use method="percentile".'
            )
        problem, usable = estimation_of(self.fit).problem, self._refits.converged
        if (usable.sum() + 1) * tails[0] < 1 - 1e-9:
            raise InputError(
                f"{usable.sum()} successful refits are too few for alpha = {alpha:g}, "
                f"which needs {np.ceil(2 / alpha) - 1:.0f}."
            )
        names, (estimate,), (error,) = working_scales(estimation_of(self.fit), derived)
        _, draws, errors = quantities.working(problem, self._refits, derived)
        deviations = draws[usable] - estimate
        if method == "studentised":
            # A refit that leaves a quantity unlimited is 0 standard errors away; one that is held is too.
            errors = errors[usable]
            deviations = np.divide(deviations, errors, out=np.zeros_like(errors), where=errors > 0)
        quantiles = np.quantile(deviations, tails, axis=0, method="weibull")
        if method == "studentised":
            rho = names.index("rho")
            if np.logical_or(*problem.on_bounds(self._refits.point))[usable, rho].mean() > tails[0]:
                # On rho's boundary a refit's error is vast, which hides a tail. The normal one stands in.
                normal = statistics.NormalDist().inv_cdf(tails[1])
                quantiles[:, rho] = min(quantiles[0, rho], -normal), max(quantiles[1, rho], normal)
            with np.errstate(invalid="ignore"):
                quantiles = quantiles * error
        for k, name in enumerate(names):
            if method != "percentile" and problem.scale(name).working_range[0] == 0 < error[k] < np.inf:
                quantiles[0, k] -= _hidden_tail(draws[usable, k] == 0, tails[0]) * error[k]
        # Refits start at the estimate, and stay near it where nothing in the data moves them.
        quantiles = np.where(np.isinf(error), [[-np.inf], [np.inf]], quantiles)
        ends = estimate + quantiles if method == "percentile" else estimate - quantiles[::-1]
        return quantities.interval_table(names, *quantities.natural(problem, names, ends))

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


def _hidden_tail(at_zero: np.ndarray, tail: float) -> float:
    """How many standard errors below 0 the tail's quantile would lie, if phi or a variance could be negative.

    In short series many refits stop at 0. Taken as they are, they would make an estimate near 0 look certain.
    """
    share, quantile = at_zero.sum() / (len(at_zero) + 1), statistics.NormalDist().inv_cdf
    return quantile(share) - quantile(tail) if share > tail else 0.0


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
    problem, data, solution, estimator = fitted = estimation_of(fit, "bootstrap")
    replicates, seed = check_count("replicates", replicates), check_seed(seed)
    pool = Pool.of(fit.innovations) if check_choice("method", method, RESAMPLINGS) == "innovations" else None
    source = Source.at(problem, data, solution.point, seed)._replace(pool=pool)
    if not source.followed[0]:
        raise InputError(
            "The fitted path is too stiff to follow accurately, so nothing can be drawn from it."
        )
    with progress_bar(progress, "Bootstrap refits", replicates) as advance:

        def refit(rows: np.ndarray, batch: Series) -> Solution:
            return estimator(problem, batch, solution.point, advance=advance)

        refits = resample([source], np.zeros(1, int), replicates, refit)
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
