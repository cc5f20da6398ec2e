"""A quick check on a fit that takes the cycle to be regular: does it drift?

The filter takes seconds to compile, so it is fitted only if the regular fit's residuals give cause.
`scripts/process_noise.py check` measures both stages.
"""

import dataclasses
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from ..data.concrete import in_64_bit
from ..engine.likelihoods.selection import with_process_noise
from ..engine.refinement import TIGHT
from ..engine.solution import least_observations
from ..fitting.paths import innovations, log_paths
from ..fitting.result.fit import Fit, estimates_table, estimation_of
from ..fitting.result.quantities import working_of
from ..fitting.search.multistart import search
from ..runtime.results import Result, Summary, plain

# Cause for a closer look: this much `_wandering`, a Ljung-Box p-value below this, or errors with so much
# memory over a typical gap that they may be standing in for disturbances.
_WANDERING, _PATTERN, _LONG_MEMORY = 0.08, 0.05, 0.8
# Twice the gain in log-likelihood. With two variances on their boundary, large samples exceed it by chance in
# at most 1% of series: the mean of the chi-square tails on one and two degrees of freedom.
_CLEAR = 8.3


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Drift(Result):
    """A regular fit, and the far better one with process noise."""

    regular: Fit
    fit: Fit

    @property
    def verdict(self) -> str:
        return (
            "The cycle drifts: it does not keep its timing and size, as the regular model assumes. Letting "
            "the populations themselves be disturbed (process noise) raises the log-likelihood by "
            f"{self.fit.llf - self.regular.llf:.1f}, far more than chance would. Prefer that fit's rates, "
            "intervals and forecasts."
        )

    @property
    def table(self) -> pd.DataFrame:
        """Both fits' estimates, with intervals for the one with process noise."""
        fits = self.regular, self.fit
        regular, disturbed = (estimates_table(fit, fit.conf_int(derived=True)) for fit in fits)
        table = disturbed.drop(columns="std_error").rename(columns={"estimate": "process_noise"})
        table.insert(0, "regular", regular["estimate"])
        for name in ("llf", "aic"):
            table.loc[name, ["regular", "process_noise"]] = [getattr(fit, name) for fit in fits]
        return table

    def summary(self) -> Summary:
        note = "95% intervals, for the fit with process noise."
        return Summary.of(textwrap.fill(self.verdict, 100), self.table, note)

    def to_dict(self) -> dict[str, Any]:
        shown = {name: getattr(self.fit, name) for name in ("params", "bse", "llf", "aic", "converged")}
        return plain(shown | {"verdict": self.verdict, "statistic": 2 * (self.fit.llf - self.regular.llf)})


@in_64_bit
def find_drift(fit: Fit) -> Drift | None:
    """None unless process noise fits clearly better."""
    problem, data, _, _ = fitted = estimation_of(fit)
    if problem.likelihood.random_path or fitted.is_exact[0] or not is_suspect(fit):
        return None
    disturbed = dataclasses.replace(problem, likelihood=with_process_noise(problem.likelihood))
    if fit.nobs < least_observations(disturbed):
        return None
    solution = search(disturbed, data, TIGHT).solution
    return Drift(fit, Fit(data, disturbed, solution)) if 2 * (solution.llf[0] - fit.llf) > _CLEAR else None


@in_64_bit
def is_suspect(fit: Fit) -> bool:
    problem, _, solution, _ = estimation_of(fit)
    return bool(
        problem.likelihood.departure  # the statistic below is for plain counts
        or problem.curve.forced  # and for constant rules, under which the phase is free
        or not _wandering(fit) < _WANDERING
        or (fit.residual_test()["pvalue"] < _PATTERN).any()
        or working_of(problem, solution, "phi")[0][0] > _LONG_MEMORY
    )


def _wandering(fit: Fit) -> float:
    """Nyblom's statistic for a phase that is a random walk: the size of the running sums of its score.

    A shift of the phase moves the log path along its velocity. Without drift the statistic is about 1/15,
    since the fit has taken out a constant shift and a trend. It uses only programs that the fit has compiled.
    """
    problem, _, solution, _ = estimation_of(fit)
    paths = log_paths(problem, solution.point)
    with np.errstate(all="ignore"):
        velocity = np.column_stack(problem.model(solution.point[0]).rates(*np.exp(paths[0]).T))
        shifted = np.where(np.isnan(fit.resid), np.nan, paths + velocity)
        white = innovations(problem, solution.point, paths, shifted)[0]
        score, information = np.nansum(white * fit.innovations, axis=1), np.nansum(white**2, axis=1)
        return float(information @ np.cumsum(score) ** 2 / information.sum() ** 2)
