"""What every test returns, and p-values from a normal law or from resamples."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.series import Series
from ..engine.problem import Problem
from ..engine.solution import Status
from ..fitting.batches import causes, count_failures, describe_failures, per_series
from ..fitting.path_counts import describe_paths, no_fits
from ..fitting.result.diagnostics import if_short
from ..runtime.errors import warn
from ..runtime.results import Result, Summary, number, plain
from .resampling import MANY_FAILURES


class Resampled(NamedTuple):
    """A statistic's law under the null, by the bootstrap."""

    statistics: np.ndarray  # (series, resamples); NaN where a resample could not be fitted
    seed: int


# That, or the chi-square law with so many degrees of freedom; None is the standard normal law.
Law = Resampled | int | None


def extremity(statistic: np.ndarray, alternative: str) -> np.ndarray:
    """The statistic turned so that larger values speak against the null."""
    if alternative == "two-sided":
        return np.abs(statistic)
    return statistic if alternative == "greater" else -statistic


def _pvalue(statistic: np.ndarray, alternative: str, law: Law) -> np.ndarray:
    """From resamples it is (1 + count)/(1 + resamples), over those that could be fitted."""
    from scipy.special import chdtrc, ndtr

    observed = extremity(statistic, alternative)
    if law is None:
        return ndtr(-observed) * (2 if alternative == "two-sided" else 1)
    if not isinstance(law, Resampled):
        return chdtrc(law, observed)
    count = np.sum(extremity(law.statistics, alternative) >= observed[:, None], axis=1)
    fitted = np.count_nonzero(~np.isnan(law.statistics), axis=1)
    return np.where(np.isnan(statistic) | (fitted == 0), np.nan, (1 + count) / (1 + fitted))


def level_notes(problem: Problem, data: Series, method: str) -> tuple[str, ...]:
    """A note where a test's large-sample law cannot be trusted."""
    advice = (
        "this method does not hold its level, and its p-value is often too small. "
        'Use method="bootstrap" (--method bootstrap).'
    )
    note = if_short(problem, data, advice) if method in ("likelihood-ratio", "wald") else ""
    return (note,) if note else ()


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HypothesisTest(Result):
    """The result of a test. For a batch, numbers become arrays with an entry per replicate, NaN if it failed.

    Attributes:
        title, hypothesis, method: what was tested and how, in words.
        statistic, pvalue: the test statistic and its p-value.
        estimate: of what was tested, where there is one.
        alternative: which values of the statistic speak against the null.
        status: "converged", or the cause of failure.
        resampled: a bootstrap's statistics, NaN where a resample could not be fitted; otherwise None.
        seed: of the bootstrap.
        path_counts: how many of the fits behind it ended on the "expanded" path, and on the "solved" one.
        backend: "fused" or "xla", whichever ran those fits; None if there were none.
        failures: the number of series that failed, by cause.
        notes: what to beware of, in plain words.
    """

    title: str
    hypothesis: str
    method: str
    alternative: str
    statistic: Any
    pvalue: Any
    estimate: Any
    status: Any
    failures: dict[str, int]
    resampled: np.ndarray | None = None
    seed: int | None = None
    notes: tuple[str, ...] = ()
    path_counts: dict[str, int] = dataclasses.field(default_factory=no_fits)
    backend: str | None = None

    @property
    def replicates(self) -> int:
        """The number of resamples for each series."""
        return 0 if self.resampled is None else self.resampled.shape[-1]

    @property
    def failed_resamples(self) -> Any:
        """For each series, how many resamples could not be fitted. The p-value is over the others."""
        if self.resampled is None:
            return np.zeros(np.shape(self.statistic), int)[()]
        return np.isnan(self.resampled).sum(axis=-1) * ~np.isnan(self.statistic)

    def to_frame(self) -> pd.DataFrame:
        """A row per replicate."""
        names = ("statistic", "pvalue", "status", "failed_resamples")
        table = pd.DataFrame({name: np.atleast_1d(getattr(self, name)) for name in names})
        if isinstance(self.estimate, pd.Series | pd.DataFrame):
            table = table.join(pd.DataFrame(np.atleast_2d(self.estimate), columns=self.estimate.keys()))
        elif self.estimate is not None:
            table["estimate"] = self.estimate
        return table.rename_axis("replicate")

    def _details(self) -> list[str | pd.DataFrame]:
        return [self.estimate.to_frame("estimate")] if isinstance(self.estimate, pd.Series) else []

    def summary(self) -> Summary:
        resamples = ""
        if self.replicates:
            failed = np.sum(self.failed_resamples)
            resamples = f" {self.replicates} resamples (seed {self.seed}); {failed} could not be fitted."
        title = f"{self.title} ({self.method})"
        if np.ndim(self.statistic) == 0:
            verdict = f"Statistic {number(self.statistic)}, p = {number(self.pvalue)}.{resamples}"
            return Summary.of(title, self.hypothesis, verdict, *self._details(), *self.notes)
        done, count = int(np.sum(~np.isnan(self.pvalue))), len(self.pvalue)
        rate = np.count_nonzero(self.pvalue <= 0.05) / done if done else np.nan
        error = np.sqrt(rate * (1 - rate) / max(done, 1))
        verdict = f"Rejected at 5% in {rate:.1%} (standard error {error:.1%}) of {done} series.{resamples}"
        failures, paths = describe_failures(self.failures, count, "series"), describe_paths(self.path_counts)
        return Summary.of(title, self.hypothesis, verdict, failures, paths, *self.notes)

    def to_dict(self) -> dict[str, Any]:
        fields = (field.name for field in dataclasses.fields(self) if field.name[0] != "_")
        names = [name for name in fields if name not in ("resampled", "path_counts", "backend")]
        return plain({name: getattr(self, name) for name in [*names, "replicates", "failed_resamples"]})


def outcome(
    data: Series, statistic: np.ndarray, status: np.ndarray, alternative: str, law: Law = None
) -> dict[str, Any]:
    """The fields of a `HypothesisTest` that follow from its statistic, with a warning for any failures."""
    pvalue = _pvalue(statistic, alternative, law)
    status = np.where((status == 0) & np.isnan(pvalue), Status.NO_RESAMPLES, status)
    if failures := count_failures(status):
        warn(describe_failures(failures, len(status), "series") + " Their p-values are NaN.")
    statistic, pvalue = np.where(status == 0, [statistic, pvalue], np.nan)
    each = {"statistic": statistic, "pvalue": pvalue, "status": causes(status)}
    fields = {name: per_series(data, values) for name, values in each.items()}
    if isinstance(law, Resampled):
        fields |= {"resampled": per_series(data, law.statistics), "seed": law.seed}
        failed = np.isnan(law.statistics[status == 0])
        if failed.sum() > MANY_FAILURES * failed.size:
            warn(f"{failed.sum()} of {failed.size} resamples could not be fitted; p-values use the others.")
    return fields | {"alternative": alternative, "failures": failures}
