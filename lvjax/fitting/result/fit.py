"""`Fit`: the estimates for one series or a batch, and all that follows from them."""

import abc
import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from ...data.concrete import in_64_bit
from ...data.series import Series, log_counts
from ...dynamics.catalogue import model_name
from ...dynamics.model import model_title
from ...engine.problem import Problem
from ...engine.solution import Solution
from ...kernels.batching import current
from ...process.process import Process
from ...runtime.errors import InputError, listing
from ...runtime.results import Result, Summary, number, plain
from ..batches import as_rows, causes, count_failures, describe_failures, per_series
from ..driver import solve
from ..path_counts import describe_paths, no_fits
from ..paths import log_paths
from ..periods import cycle_periods, equilibria
from . import quantities
from .diagnostics import if_short, ljung_box
from .estimation import Estimation, Estimator
from .inversion import profiled_spreads, spread_intervals
from .undetermined import working_scales


class Maximum(Result):
    """What the fit of a series and the joint fit of a panel both say."""

    _problem: Problem
    _solution: Any  # with the `llf` and the `status` of each replicate
    df_model: Any

    @abc.abstractmethod
    def _each(self, values: np.ndarray) -> Any:
        """Without the axis of replicates, unless this is a batch."""

    @property
    def llf(self) -> Any:
        """The log-likelihood of the log counts, constants included."""
        return self._each(self._solution.llf)

    @property
    def aic(self) -> Any:
        """Akaike's information criterion. Lower is better."""
        return 2 * self.df_model - 2 * self.llf

    @property
    def converged(self) -> Any:
        """Whether the fit reached a maximum."""
        return self._each(self._solution.status == 0)

    @property
    def status(self) -> Any:
        """The word "converged", or the cause of failure."""
        return self._each(causes(self._solution.status))

    @property
    def failures(self) -> dict[str, int]:
        """The number of failed fits, by cause."""
        return count_failures(self._solution.status)

    def _standard_errors(self, scales: quantities.Working) -> Any:
        errors = quantities.standard_errors(self._problem, scales)
        return quantities.value_table(scales.names, self._each(errors))

    def _wald_intervals(self, scales: quantities.Working, alpha: float) -> pd.DataFrame:
        names, estimate, error = scales
        reach = quantities.critical_value(alpha) * error
        ends = (quantities.natural(self._problem, names, end) for end in (estimate - reach, estimate + reach))
        return quantities.interval_table(names, *map(self._each, ends))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Maximum):
    """The result of `lvjax.fit`.

    For one series, attributes are numbers and pandas Series. For a batch they gain a leading axis of
    replicates, in which a failed fit is NaN; `fit[i]` is the fit of one replicate.

    Attributes:
        data: the series that was fitted.
        method: the estimator that was used.
        starts, starts_agreed: how many starts were tried, and how many reached the best peak.
        warnings: what to beware of, in plain words.
        preliminary: the closed-orbit method's Step I, as a `Fit`; otherwise None.
        path_counts: how many of the fits behind it ended on the "expanded" path, and on the "solved" one.
        backend: "fused" or "xla", whichever ran those fits; None if there were none.
    """

    data: Series
    _problem: Problem
    _solution: Solution
    _estimator: Estimator = solve
    method: str = "maximum-likelihood"
    starts: int = 1
    starts_agreed: Any = 1
    warnings: tuple[str, ...] = ()
    preliminary: "Fit | None" = None
    path_counts: dict[str, int] = dataclasses.field(default_factory=no_fits)
    backend: str | None = None

    @property
    def _estimation(self) -> Estimation:
        return Estimation(
            self._problem.solved_by(current().solver), self.data, self._solution, self._estimator
        )

    def _each(self, values: np.ndarray) -> Any:
        return per_series(self.data, values)

    def __getitem__(self, replicate: Any) -> "Fit":
        data, count = self.data[replicate], len(self._solution.llf)
        rows = np.atleast_1d(np.arange(count)[replicate])
        return dataclasses.replace(
            self,
            data=data,
            _solution=self._solution.take(rows),
            starts_agreed=per_series(data, np.broadcast_to(self.starts_agreed, count)[rows]),
            warnings=(),
            preliminary=None if self.preliminary is None else self.preliminary[replicate],
        )

    @property
    def params(self) -> Any:
        """The model's parameters, the state at the first time, and the noise."""
        values = self._problem.values(self._solution.point)
        return quantities.value_table(self._problem.names, self._each(values))

    @property
    def bse(self) -> Any:
        """Standard errors from the Fisher information: 0 if fixed, infinite if the data set no limit."""
        return self._standard_errors(working_scales(self._estimation))

    @property
    def fixed(self) -> dict[str, float]:
        """The values that were held, by name."""
        return dict(self._problem.fixed)

    @property
    def nobs(self) -> Any:
        """The number of observed counts, both species together."""
        prey, predator = (np.count_nonzero(rows == rows, axis=1) for rows in as_rows(self.data))
        return self._each(prey + predator)

    @property
    def df_model(self) -> int:
        """The number of estimated parameters, the noise's included."""
        return int(self._problem.free.sum())

    @property
    def aicc(self) -> Any:
        """The AIC with its correction for short series."""
        size = self.df_model
        return self.aic + 2 * size * (size + 1) / np.where(self.nobs > size + 1, self.nobs - size - 1, np.nan)

    @property
    def bic(self) -> Any:
        """Schwarz's Bayesian information criterion."""
        return self.df_model * np.log(np.maximum(self.nobs, 1)) - 2 * self.llf

    @property
    def process(self) -> Process:
        """The fitted process, with its origin at the first time."""
        return self._problem.process(estimation_of(self, "process").solution.point[0])

    @property
    def efficiency(self) -> Any:
        """The conversion efficiency gain/attack, in predators per prey; NaN for a model without them."""
        if not self._problem.has_efficiency:
            return self._each(np.full_like(self._solution.llf, np.nan))
        return self._each(np.exp(quantities.log_ratio(self._problem, self._solution, "efficiency")[0]))

    @functools.cached_property
    @in_64_bit
    def equilibrium(self) -> np.ndarray:
        """(prey, predator); NaN if they cannot coexist, or if the model has an outside force."""
        return self._each(equilibria(self._problem, self._solution.point))

    @functools.cached_property
    @in_64_bit
    def period(self) -> Any:
        """Of the orbit or the limit cycle; without one, of small oscillations; NaN if none, or if forced."""
        return self._each(cycle_periods(self._problem, self._solution.point))

    @functools.cached_property
    @in_64_bit
    def _log_paths(self) -> np.ndarray:
        return log_paths(self._problem, self._solution.point)

    @functools.cached_property
    @in_64_bit
    def _log_abundances(self) -> np.ndarray:
        return self._estimation.log_abundances(self._log_paths)

    @property
    def fittedvalues(self) -> np.ndarray:
        """(n, 2): the path at the times of the data. With process noise, the smoothed abundances."""
        return self._each(np.exp(self._log_abundances))

    @property
    def resid(self) -> np.ndarray:
        """(n, 2): log counts less the log `fittedvalues`; NaN where not observed, and for a zero."""
        residuals = log_counts(self.data) - self._each(self._log_abundances)
        return np.where(np.isfinite(residuals), residuals, np.nan)

    @functools.cached_property
    @in_64_bit
    def innovations(self) -> np.ndarray:
        """(n, 2): the residuals whitened. If the model holds they are independent with variance 1.

        Poisson counts, and those below a limit, have randomised quantile residuals.
        """
        return self._each(self._estimation.innovations(self._log_paths))

    def residual_test(self) -> pd.DataFrame:
        """The Ljung-Box test, for each species, for autocorrelation that the noise has not absorbed."""
        estimation_of(self, "residual_test")
        return ljung_box(self._problem, self.innovations, self.data.names[1:])

    def conf_int(self, alpha: float = 0.05, *, derived: bool = False) -> pd.DataFrame:
        """Wald intervals, formed on the log scale. In short series they are too narrow: use `bootstrap`.

        With process noise, those of tau and sigma come from an adjusted profile likelihood instead.

        Args:
            alpha: 0.05 gives 95% intervals.
            derived: add the efficiency and Lotka-Volterra's period.
        """
        return with_spreads(
            self, self._wald_intervals(working_scales(self._estimation, derived), alpha), alpha
        )

    @functools.cached_property
    def _spread_intervals(self) -> dict[float, dict[str, np.ndarray]]:
        """By alpha, as they are asked for."""
        return {}

    def summary(self) -> Summary:
        if self.data.replicates is None:
            notes = ["For intervals, use the bootstrap."]
            if self._estimation.has_errors:
                advice = "they are too narrow. Use the bootstrap (lvjax.bootstrap, or lvjax analyze)."
                notes = ["95% Wald intervals.", if_short(self._problem, self.data, advice)]
            return describe_fit(self, self.conf_int(derived=True), *notes)
        failures = describe_failures(self.failures, self.data.replicates, "fits")
        return Summary.of(
            _title(self),
            _equations(self),
            spread(self.params[self.converged]),
            failures + " The table is over the others." * bool(self.failures),
            describe_paths(self.path_counts),
        )

    def to_dict(self) -> dict[str, Any]:
        estimates = "method", "params", "bse", "fixed", "llf", "aic", "aicc", "bic", "nobs", "converged"
        outcome = "status", "failures", "efficiency", "equilibrium", "starts", "starts_agreed", "warnings"
        values = {name: getattr(self, name) for name in estimates + outcome}
        if self.data.replicates is None:
            tests = self.residual_test().set_axis(["prey", "predator"])
            values |= {"period": self.period, "conf_int": self.conf_int(derived=True), "residual_test": tests}
        if self.preliminary is not None:
            values["preliminary"] = self.preliminary.params
        columns = dict(zip(("time", "prey", "predator"), self.data.names, strict=True))
        return plain({"model": model_name(self._problem.curve.kind), "columns": columns} | values)


def estimation_of(fit: Any, what: str = "This") -> Estimation:
    """The only way from outside to what a fit is made of. It must be a usable fit of one series."""
    if not isinstance(fit, Fit):
        raise InputError(f"{what} needs the result of lvjax.fit, not {type(fit).__name__}.")
    if fit.data.replicates is not None:
        raise InputError(f"{what} needs the fit of one series, and this is a batch. Choose one: fit[0].")
    if np.isnan(fit.llf):
        raise InputError(f"{what} needs estimates, but this fit failed: {fit.status}.")
    return fit._estimation


def estimation_of_batch(fit: Fit) -> Estimation:
    """The same for a batch, in which some fits may have failed."""
    return fit._estimation


@in_64_bit
def with_spreads(fit: Fit, intervals: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The intervals, with the profile's in place of any that it has for tau and sigma."""
    if alpha not in fit._spread_intervals:
        fit._spread_intervals[alpha] = spread_intervals(fit._estimation, alpha)
    for name, ends in fit._spread_intervals[alpha].items():
        if name in intervals.index:
            intervals.loc[name] = ends[:, 0]
        elif name in intervals:
            intervals[name] = np.where(intervals[name].isna(), np.nan, ends.T)
    return intervals


def spread(estimates: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"mean": estimates.mean(), "sd": estimates.std(), "median": estimates.median()})


def _title(fit: Fit) -> str:
    kind, (time, prey, predator), times = fit._problem.curve.kind, fit.data.names, fit.data.times
    batch = "" if fit.data.replicates is None else f"{fit.data.replicates} replicates of "
    span = f"{len(np.unique(times))} times, {time} {times[0]:.8g} to {times[-1]:.8g}"
    return f"{model_title(kind)} fit ({fit.method})\nprey: {prey}, predator: {predator}; {batch}{span}"


def _equations(fit: Fit) -> str:
    paced = ["Every rate is multiplied by the pace."] * (fit._problem.pace is not None)
    return "\n".join([*fit._problem.curve.kind.equations, *paced, fit._problem.likelihood.equation])


def estimates_table(fit: Fit, intervals: pd.DataFrame) -> pd.DataFrame:
    """Estimates and standard errors beside the given intervals, for one series."""
    scales = working_scales(fit._estimation, derived=True)
    estimate = quantities.natural(fit._problem, scales.names, scales.estimate)[0]
    return pd.DataFrame({"estimate": estimate, "std_error": fit._standard_errors(scales)}).join(intervals)


def describe_fit(fit: Fit, intervals: pd.DataFrame, *notes: str) -> Summary:
    """The summary of one series' fit around the given intervals; `notes` say where those come from."""
    if np.isnan(fit.llf):
        return Summary.of(_title(fit), f"The fit failed: {fit.status}.")
    table = estimates_table(fit, intervals)
    if fit.preliminary is not None:
        table.insert(0, "step_1", fit.preliminary.params)
    if spreads := profiled_spreads(fit._estimation):
        notes += (f"For {listing(spreads)}, the interval is from the adjusted profile likelihood.",)
    fixed = f"Fixed: {', '.join(fit.fixed)}. " if fit.fixed else ""
    prey, predator = map(number, fit.equilibrium)
    pvalues = fit.residual_test()["pvalue"].set_axis(["prey", "predator"]).iloc[fit._problem.counted]
    facts = [
        f"log-likelihood {fit.llf:.4f}, AIC {fit.aic:.2f} ({fit.df_model} parameters, {fit.nobs} counts)",
        "the rates depend on the time, so there is no fixed period or equilibrium"
        if fit._problem.curve.forced
        else f"period {number(fit.period)}; equilibrium: prey {prey}, predator {predator}",
        "leftover autocorrelation (Ljung-Box): "
        + ", ".join(f"{role} p = {p:.2g}" for role, p in pvalues.items()),
    ]
    if fit.starts > 1:
        facts.append(f"{fit.starts_agreed} of {fit.starts} starts reached this maximum")
    cautions = [f"Warning: {warning}" for warning in fit.warnings]
    return Summary.of(
        _title(fit),
        _equations(fit),
        table.dropna(axis=1, how="all"),
        fixed + " ".join(filter(None, notes)),
        "\n".join(facts),
        *cautions,
    )
