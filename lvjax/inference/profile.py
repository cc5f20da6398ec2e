"""The profile likelihood of one parameter, and the interval that it gives."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data.concrete import in_64_bit
from ..data.series import as_numbers
from ..engine.problem import Problem
from ..engine.refinement import BATCH
from ..engine.solution import Solution, Status
from ..fitting.batches import causes, repeated
from ..fitting.driver import constrained_starts, solve
from ..fitting.result.diagnostics import if_short
from ..fitting.result.fit import Fit, estimation_of, estimation_of_batch
from ..fitting.result.inversion import invert, profiled_spreads
from ..fitting.result.quantities import critical_value, interval_table, working_of
from ..fitting.result.undetermined import undetermined, undetermined_cautions
from ..runtime.errors import InputError, check_choice, check_count, warn
from ..runtime.results import Result, Summary, number, plain

# In units of the signed root of the likelihood ratio, which is nearly a normal deviate.
_STRIDE, _REACH = 0.35, 3.4
_FLAT = np.log(1e4)  # a profile that stays low this far from the estimate is taken never to rise
_HIGHER = 0.01  # in deviance: more than the fits' own error


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Result):
    """The result of `lvjax.profile`.

    Attributes:
        fit, name: as given to `profile`.
        estimate: the parameter's value at the maximum.
        table: a row for each value, with its `llf`, its `deviance` (twice the drop from the maximum) and
            the `status` of its fit.
    """

    fit: Fit
    name: str
    estimate: float
    table: pd.DataFrame

    def conf_int(self, alpha: float = 0.05) -> pd.Series:
        """The values that a likelihood-ratio test keeps.

        An end that the profile does not reach is NaN, or the limit of the parameter's range if the profile
        has come to that. A parameter that the design cannot determine gets its whole range. With process
        noise, tau and sigma get the interval of `Fit.conf_int`, whose profile is adjusted for their bias.

        Args:
            alpha: 0.05 gives 95% intervals.
        """
        cutoff, fitted = critical_value(alpha), estimation_of(self.fit)
        if self.name in profiled_spreads(fitted):
            return self.fit.conf_int(alpha).loc[self.name]
        scale, spacing = fitted.problem.scale(self.name), fitted.problem.spacing
        rows = self.table[self.table["status"] == "converged"]
        values, roots = np.r_[self.estimate, rows["value"]], np.sqrt(np.r_[0, rows["deviance"].clip(lower=0)])
        positions = scale.working(scale.coordinate(values, spacing), spacing)
        limits = [positions[0] - _FLAT, positions[0] + _FLAT] if scale.logged else scale.working_range

        def end(side: int, limit: float) -> float:
            """Where the table passes the cutoff for the last time, going outwards."""
            outward = np.r_[0, np.flatnonzero(side * (values - self.estimate) > 0)[::side]]
            last = outward[np.flatnonzero(roots[outward] < cutoff)[-1] :][:2]
            if len(last) == 1:
                return side * np.inf if side * (positions[last[0]] - limit) > -1e-9 else np.nan
            return float(np.interp(cutoff, roots[last], positions[last]))

        whole = undetermined(fitted).get(self.name, [False])[0]
        ends = [-np.inf, np.inf] if whole else [end(-1, limits[0]), end(1, limits[1])]
        return pd.Series(scale.from_working(np.array(ends), spacing), ["lower", "upper"], name=self.name)

    def summary(self) -> Summary:
        lower, upper = map(number, self.conf_int())
        failed = int((self.table["status"] != "converged").sum())
        return Summary.of(
            f"Profile likelihood of {self.name}",
            f"Estimate {number(self.estimate)}; 95% interval {lower} to {upper}. "
            f"{failed} of {len(self.table)} fits failed.",
            if_short(*estimation_of(self.fit)[:2], "the interval is too narrow. Use lvjax.bootstrap."),
            self.table,
        )

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {"name": self.name, "estimate": self.estimate, "conf_int": self.conf_int(), "table": self.table}
        )


def _is_estimated(problem: Problem, name: str) -> bool:
    return name not in problem.fixed and bool((problem.quantities[name] @ problem.ties).any())


def _estimates(fit: Fit, name: str) -> np.ndarray:
    """Of a quantity that has a profile, for each series."""
    problem, _, solution, _ = estimation_of_batch(fit)
    if fit.method != "maximum-likelihood":
        raise InputError(f"A profile needs a maximum-likelihood fit, not a {fit.method} one.")
    if not _is_estimated(problem, check_choice("parameter", name, problem.quantities)):
        raise InputError(f"{name} is held fixed in this fit, so it has no profile.")
    return problem.scale(name).from_working(working_of(problem, solution, name)[0], problem.spacing)


@in_64_bit
def profile(fit: Fit, name: str, *, values: ArrayLike | None = None) -> Profile:
    """Hold one parameter at a range of values and maximise over the rest.

    The profile walks outwards from the estimate, so it follows the fit's own peak.

    Args:
        fit: a maximum-likelihood fit of one series.
        name: one of `fit.params`, "efficiency", or Lotka-Volterra's "mean_ratio".
        values: where to evaluate. By default the profile goes on until it has passed the 99.9% interval.

    >>> import lvjax as lv
    >>> lv.profile(lv.fit(lv.example("hare_lynx")), "death").conf_int().round(2).tolist()
    [0.62, 1.04]
    """
    problem, data, solution, _ = fitted = estimation_of(fit, "profile")
    estimate, scale = float(_estimates(fit, name)[0]), problem.scale(name)
    points = [([estimate], solution)]
    if values is None:
        both_sides, reach = solution.take([0, 0]), np.array([1, -1]) * (_REACH + _STRIDE)
        _, visits = invert(problem, name, repeated(data, 2), both_sides, reach, stride=_STRIDE, close=_STRIDE)
        points += [(scale.from_working(position, problem.spacing), found) for position, found in visits]
    else:
        wanted = np.unique(as_numbers("values", values))
        check_count("values", len(wanted), least=0)
        for outward in (wanted[wanted < estimate][::-1], wanted[~(wanted <= estimate)]):
            previous = solution
            for value in outward:
                held = problem.fixing({name: value})
                # From the previous maximum, moved along the ridge of the likelihood.
                starts = constrained_starts(held, previous._replace(covariance=solution.covariance))
                points.append(([value], found := solve(held, data, starts, BATCH)))
                previous = found if found.converged[0] else previous
    fits = Solution.join([found for _, found in points])
    table = pd.DataFrame({"value": np.hstack([value for value, _ in points]), "llf": fits.llf})
    table = table.assign(deviance=2 * (fit.llf - fits.llf), status=causes(fits.status))
    table = table.drop_duplicates("value").sort_values("value", ignore_index=True)
    if table["deviance"].min() < -_HIGHER:
        better = table["value"][table["deviance"].idxmin()]
        warn(
            f"The profile found a higher likelihood than the fit, at {name} = {better:.4g}. Refit from there."
        )
    if failed := int((~fits.converged).sum()):
        warn(f"{failed} of the profile's {len(fits.llf)} fits failed; the interval comes from the others.")
    for message in undetermined_cautions(fitted):
        if name in message.partition(":")[0] and message not in fit.warnings:
            warn(message)
    return Profile(fit, name, estimate, table)


def batch_profiles(
    fit: Fit, names: list[str] | None, alpha: float
) -> tuple[dict[str, np.ndarray], pd.DataFrame, np.ndarray]:
    """For all fits of a batch: the estimates, the profile intervals and a status. By default, of every
    estimated quantity. With no curve to draw, the search goes straight to each end."""
    problem, data, solution, _ = fitted = estimation_of_batch(fit)
    names = names or [name for name in problem.quantities if _is_estimated(problem, name)]
    estimates, vague = {name: _estimates(fit, name) for name in names}, undetermined(fitted)

    def end(name: str, side: int) -> np.ndarray:
        if name in profiled_spreads(fitted):
            return np.asarray(fit.conf_int(alpha)[name, "lower" if side < 0 else "upper"])
        whole = np.broadcast_to(vague.get(name, False), len(solution.llf))
        target = np.where(whole, np.nan, -side * critical_value(alpha))
        found, _ = invert(problem, name, data, solution, target)
        return problem.scale(name).from_working(np.where(whole, side * np.inf, found), problem.spacing)

    lower, upper = (np.column_stack([end(name, side) for name in estimates]) for side in (-1, 1))
    lost = solution.converged & (np.isnan(lower) | np.isnan(upper)).any(axis=1)
    status = np.where(lost, Status.NOT_CONVERGED, solution.status)
    return estimates, interval_table(list(estimates), lower, upper), status
