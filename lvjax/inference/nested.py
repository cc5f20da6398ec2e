"""The likelihood ratio of two nested problems, and its law under the null by the parametric bootstrap."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..data.series import Series
from ..engine.problem import Problem
from ..engine.solution import CAUSES, Solution, Status
from ..fitting.driver import constrained_starts, solve
from ..fitting.result.diagnostics import cautions
from ..fitting.result.estimation import Estimation
from ..fitting.setup import maximum, precision_for, refuse_unusable
from ..runtime.errors import InputError, warn
from .hypothesis import bootstrap_pvalue, level_notes, outcome
from .matching import has_free_noise, matched_points
from .resampling import Calibration, Source, null_distribution

METHODS = ("bootstrap", "likelihood-ratio")
_SLACK = 1e-3  # by which rounding may put the null above the alternative


class Fits(NamedTuple):
    null: Solution
    free: Solution

    @property
    def status(self) -> np.ndarray:
        return np.where(self.free.converged, self.null.status, self.free.status)

    @property
    def ratio(self) -> np.ndarray:
        """Twice the gain in log-likelihood; NaN unless both fits converged."""
        return np.where(self.status == 0, 2 * np.maximum(self.free.llf - self.null.llf, 0), np.nan)


Statistic = Callable[[Fits], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Nesting:
    """`null` is `free` with values fixed or held, or without its change of rates."""

    null: Problem
    free: Problem

    def widen(self, points: np.ndarray) -> np.ndarray:
        """Null points as points of the alternative."""
        wide = np.zeros((len(points), len(self.free.names)))
        wide[:, [self.free.index(name) for name in self.null.names]] = points
        return wide

    def from_null(self, data: Series, points: np.ndarray) -> Fits:
        """Both fits, for data that are near the null points. The second starts where the first ends."""
        null = solve(self.null, data, points, precision_for(data))
        return Fits(null, solve(self.free, data, self.widen(null.point), precision_for(data)))

    def observed(self, data: Series, starts: np.ndarray | None) -> Fits:
        """Both fits, from a start for the null problem or by the search. One series that fails is refused."""
        refuse_unusable(self.free, data)
        if starts is not None and self.free.curve.changes:
            fits, peaks = self.from_null(data, starts), None
        else:
            found = maximum(self.free, data, starts)
            free, peaks = found.solution, found.peaks
            if starts is None:
                null = maximum(self.null, data, None).solution
            else:
                null = solve(self.null, data, constrained_starts(self.null, free), precision_for(data))
                _improve(null, self.null, data, ~null.converged & free.converged, starts)
            _improve(
                free,
                self.free,
                data,
                ~free.converged | (null.llf > free.llf + _SLACK),
                self.widen(null.point),
            )
            fits = Fits(null, free)
        if data.replicates is None:
            if fits.status[0]:
                which = "null" if fits.free.converged[0] else "alternative"
                raise InputError(
                    f"The test needs the fit under the {which}, which failed: {CAUSES[fits.status[0]]}."
                )
            own = self.widen(starts) if starts is not None and self.free.curve.changes else starts
            for message in cautions(Estimation(self.free, data, fits.free), peaks, own):
                warn(message)
        return fits

    def resampled(
        self,
        data: Series,
        null: Solution,
        statistic: Statistic,
        how: Calibration,
        searched: np.ndarray | None = None,
    ) -> np.ndarray:
        """(series, replicates): the statistic of draws from each row's null fit, with matched noise.

        Their fits start at that null fit, except in the rows that are `searched`.
        """

        def of_resamples(rows: np.ndarray, batch: Series) -> np.ndarray:
            values = statistic(self.from_null(batch, null.point[rows]))
            if searched is not None and len(some := np.flatnonzero(searched[rows])):
                values[some] = statistic(self.observed(batch[some], None))
            return values

        def match(rows: np.ndarray, batch: Series) -> np.ndarray:
            points = null.point[rows]
            return matched_points(self.null, points, batch, solve(self.null, batch, points))

        source = Source.at(self.null, data, null.point, how.seed)
        return null_distribution(
            [source], null.converged, of_resamples, how, match if has_free_noise(self.null) else None
        )

    def chi_square_test(
        self, data: Series, fits: Fits, method: str, how: Calibration, notes: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        """The fields of a `HypothesisTest` whose statistic is the likelihood ratio."""
        from scipy.special import chdtrc

        fields = {
            "method": method,
            "alternative": "greater",
            "notes": notes + level_notes(self.free, data, method),
        }
        if method == "likelihood-ratio":
            freedom = self.free.free.sum() - self.null.free.sum()
            return fields | outcome(data, fits.ratio, chdtrc(freedom, fits.ratio), fits.status)
        resampled = self.resampled(data, usable_null(fits), lambda fits: fits.ratio, how)
        pvalue = bootstrap_pvalue(fits.ratio, resampled, "greater")
        return fields | outcome(data, fits.ratio, pvalue, fits.status, resampled) | {"seed": how.seed}


def usable_null(fits: Fits) -> Solution:
    """The null fits, marked as failed where the test has failed, so that nothing is drawn from those."""
    return fits.null._replace(status=fits.status)


def _improve(
    solution: Solution, problem: Problem, data: Series, doubtful: np.ndarray, starts: np.ndarray
) -> None:
    """Fit the doubtful rows again from other starts, and keep what is better."""
    if doubtful.any():
        again = solve(problem, data, np.where(doubtful[:, None], starts, np.nan), precision_for(data))
        better = (again.status == Status.CONVERGED) & ~(again.llf < solution.llf - _SLACK)
        solution.put(better, again.take(better))
