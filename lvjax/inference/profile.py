"""The profile likelihood of one parameter, and the interval that it gives."""

import dataclasses
import statistics
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..batching import in_64_bit
from ..data.series import as_numbers
from ..errors import InputError, check_choice, check_probability, warn
from ..fitting import quantities
from ..fitting.driver import BATCH, constrained_starts, solve
from ..fitting.problem import MOST_AMPLITUDE, MOST_RHO
from ..fitting.result import Fit, one_solution
from ..fitting.solution import Solution, causes
from ..fitting.undetermined import undetermined, undetermined_cautions, working_scales
from ..results import Result, Summary, number, plain

# In units of the signed root of the likelihood ratio, which is nearly a normal deviate.
_STRIDE, _REACH = 0.35, 3.4
_MOST_POINTS = 30  # on each side
_MOST_MEMORY = 0.999


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Result):
    """The result of `lvjax.profile`.

    Attributes:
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
        has come to that. A parameter that the design cannot determine gets its whole range.
        """
        cutoff = statistics.NormalDist().inv_cdf(1 - check_probability("alpha", alpha) / 2)
        if undetermined(self.fit._problem, self.fit.data, self.fit._solution).get(self.name, [False])[0]:
            return pd.Series([self._range_end(side) for side in (-1, 1)], ["lower", "upper"], name=self.name)
        rows = self.table[self.table["status"] == "converged"]
        values, roots = rows["value"].to_numpy(), np.sqrt(rows["deviance"].clip(lower=0).to_numpy())
        ends = []
        for side in (-1, 1):
            outward = np.flatnonzero(side * (values - self.estimate) > 0)[::side]
            ends.append(
                self._crossing(np.r_[self.estimate, values[outward]], np.r_[0, roots[outward]], cutoff, side)
            )
        return pd.Series(ends, ["lower", "upper"], name=self.name)

    def _range_end(self, side: int) -> float:
        return float(quantities.natural(self.fit._problem, [self.name], np.array([side * np.inf]))[0])

    def _crossing(self, values: np.ndarray, roots: np.ndarray, cutoff: float, side: int) -> float:
        last = np.flatnonzero(roots < cutoff)[-1]
        positive = self.fit._problem.is_logged(self.name)
        power = self.fit._problem.gap if self.name == "phi" else 1
        if last == len(roots) - 1:
            most = {"phi": _MOST_MEMORY, "rho": MOST_RHO, "pace_amplitude": MOST_AMPLITUDE}.get(self.name)
            if (self.name == "phi" and values[-1] == 0) or (
                most and side * values[-1] ** power > most - 1e-9
            ):
                return self._range_end(side) if values[-1] else 0.0
            flat = positive and last > 0 and abs(np.log(values[-1] / self.estimate)) > np.log(1e4)
            return (np.inf if side > 0 else 0.0) if flat else np.nan
        ends = values[last : last + 2]
        crossing = np.interp(cutoff, roots[last : last + 2], np.log(ends) if positive else ends**power)
        return float(np.exp(crossing) if positive else crossing ** (1 / power))

    def summary(self) -> Summary:
        lower, upper = map(number, self.conf_int())
        failed = int((self.table["status"] != "converged").sum())
        return Summary.of(
            f"Profile likelihood of {self.name}",
            f"Estimate {number(self.estimate)}; 95% interval {lower} to {upper}. "
            f"{failed} of {len(self.table)} fits failed.",
            self.table,
        )

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {"name": self.name, "estimate": self.estimate, "conf_int": self.conf_int(), "table": self.table}
        )


@in_64_bit
def profile(fit: Fit, name: str, *, values: ArrayLike | None = None) -> Profile:
    """Hold one parameter at a range of values and maximise over the rest.

    The profile walks outwards from the estimate, so it follows the fit's own peak.

    Args:
        fit: a maximum-likelihood fit of one series.
        name: one of `fit.params`, or "efficiency".
        values: where to evaluate. By default the profile goes on until it has passed the 99.9% interval.

    >>> import lvjax as lv
    >>> lv.profile(lv.fit(lv.example("hare_lynx")), "death").conf_int().round(2).tolist()
    [0.62, 1.04]
    """
    solution, problem = one_solution(fit, "profile"), fit._problem
    if fit.method != "maximum-likelihood":
        raise InputError(f"A profile needs a maximum-likelihood fit, not a {fit.method} one.")
    check_choice("parameter", name, problem.names + ["efficiency"] * problem.has_efficiency)
    names, (estimates,), (errors,) = working_scales(problem, fit.data, solution, derived=True)
    centre, error = estimates[names.index(name)], errors[names.index(name)]
    if name in problem.fixed or error == 0:
        raise InputError(f"{name} is held fixed in this fit, so it has no profile.")
    estimate = float(quantities.natural(problem, [name], np.array([centre]))[0])
    points = [(estimate, solution)]
    if values is None:
        for side in (-1, 1):
            points += _walk(fit, name, centre, side * _STRIDE * min(np.nan_to_num(error, nan=0.1), 1))
    else:
        wanted = np.unique(as_numbers("values", values))
        for outward in (wanted[wanted < estimate][::-1], wanted[~(wanted <= estimate)]):
            previous = solution
            for value in outward:
                points.append((value, held := _hold(fit, name, value, previous)))
                previous = held if held.converged[0] else previous
    fits = Solution.join([held for _, held in points])
    table = pd.DataFrame(
        {"value": [value for value, _ in points], "llf": fits.llf, "deviance": 2 * (fit.llf - fits.llf)}
    )
    table = (
        table.assign(status=causes(fits.status))
        .drop_duplicates("value")
        .sort_values("value", ignore_index=True)
    )
    if table["deviance"].min() < -0.01:
        better = table["value"][table["deviance"].idxmin()]
        warn(
            f"The profile found a higher likelihood than the fit, at {name} = {better:.4g}. Refit from there."
        )
    if failed := int((~fits.converged).sum()):
        warn(f"{failed} of the profile's {len(table)} fits failed; the interval comes from the others.")
    for message in undetermined_cautions(problem, fit.data, solution):
        if name in message.partition(":")[0] and message not in fit.warnings:
            warn(message)
    return Profile(fit, name, estimate, table)


def _hold(fit: Fit, name: str, value: float, previous: Solution) -> Solution:
    """The maximum with `name` at `value`, from the previous one moved along the ridge of the likelihood."""
    held = fit._problem.fixing({name: value})
    starts = constrained_starts(held, previous._replace(covariance=fit._solution.covariance))
    return solve(held, fit.data, starts, BATCH)


def _walk(fit: Fit, name: str, position: float, stride: float) -> list[tuple[float, Solution]]:
    """Steps along the working scale, sized so that the signed root advances evenly."""
    limits: dict[str, Any] = {
        "phi": (0, _MOST_MEMORY),
        "rho": np.arctanh([-MOST_RHO, MOST_RHO]),
        "pace_amplitude": (-MOST_AMPLITUDE, MOST_AMPLITUDE),
    }
    lower, upper = limits.get(
        name, (position - 12, position + 12) if fit._problem.is_logged(name) else (-np.inf, np.inf)
    )
    points: list[tuple[float, Solution]] = []
    previous, root = fit._solution, 0.0
    while (
        len(points) < _MOST_POINTS
        and root < _REACH
        and (position > lower if stride < 0 else position < upper)
    ):
        position = float(np.clip(position + stride, lower, upper))
        value = float(quantities.natural(fit._problem, [name], np.array([position]))[0])
        held = _hold(fit, name, value, previous)
        points.append((value, held))
        if np.isnan(held.llf[0]):
            break
        reached = np.sqrt(max(2 * (fit.llf - held.llf[0]), 0))
        stride *= np.clip(_STRIDE / max(reached - root, 1e-9), 0.5, 1.7)
        previous, root = held, reached
    return points
