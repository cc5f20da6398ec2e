"""The likelihood ratio of two nested problems, its bootstrap law, and the test of fixed values by it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data.concrete import in_64_bit
from ..data.series import Series
from ..engine.likelihoods.filtered import TAUS, with_both_taus
from ..engine.parameters.scales import Variance
from ..engine.problem import Problem
from ..engine.solution import CAUSES, Solution, Status
from ..fitting.batches import per_series
from ..fitting.driver import constrained_starts, solve
from ..fitting.path_counts import with_path_counts
from ..fitting.result.diagnostics import cautions
from ..fitting.result.estimation import Estimation
from ..fitting.result.quantities import value_table, values_of
from ..fitting.setup import check_options, maximum, pose, precision_for, refuse_unusable
from ..runtime.errors import InputError, check_choice, warn
from .hypothesis import HypothesisTest, Resampled, level_notes, outcome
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

    def signed_root(self, weights: np.ndarray) -> np.ndarray:
        """For the quantity with these weights: nearly normal, and positive where it is above the null."""
        return np.sign((self.free.point - self.null.point) @ weights) * np.sqrt(self.ratio)

    @property
    def usable_null(self) -> Solution:
        """The null fits, marked as failed where the test has failed, so that nothing is drawn from those."""
        return self.null._replace(status=self.status)


@dataclasses.dataclass(frozen=True)
class Nesting:
    """`null` is `free` with values fixed or held, or without its change of rates."""

    null: Problem
    free: Problem

    @classmethod
    def fixing(cls, problem: Problem, null: Mapping[str, float]) -> "Nesting":
        if both := [name for name in null if name in problem.fixed]:
            raise InputError(f"{both[0]} is fixed, so it cannot be tested as well.")
        return cls(problem.fixing(null), problem)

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
            fits, peaks, starts = self.from_null(data, starts), None, self.widen(starts)
        else:
            found = maximum(self.free, data, starts)
            free, peaks = found.solution, found.peaks
            if starts is None:
                null = maximum(self.null, data, None).solution
            else:
                null = solve(self.null, data, constrained_starts(self.null, free), precision_for(data))
                _improve(null, self.null, data, ~null.converged & free.converged, starts)
            doubtful = ~free.converged | (null.llf > free.llf + _SLACK)
            _improve(free, self.free, data, doubtful, self.widen(null.point))
            fits = Fits(null, free)
        if data.replicates is None:
            if fits.status[0]:
                which = "null" if fits.free.converged[0] else "alternative"
                raise InputError(
                    f"The test needs the fit under the {which}, which failed: {CAUSES[fits.status[0]]}."
                )
            for message in cautions(Estimation(self.free, data, fits.free), peaks, starts):
                warn(message)
        return fits

    def resampled(
        self,
        data: Series,
        null: Solution,
        statistic: Callable[[Fits], np.ndarray],
        how: Calibration,
        searched: np.ndarray | None = None,
    ) -> Resampled:
        """The statistic of draws from each row's null fit, with matched noise.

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
        matching = match if has_free_noise(self.null) else None
        return Resampled(null_distribution([source], null.converged, of_resamples, how, matching), how.seed)

    def ratio_test(
        self, data: Series, starts: np.ndarray | None, names: list[str], method: str, how: Calibration
    ) -> dict[str, Any]:
        """The fields of a `HypothesisTest` of the named quantities, by the likelihood ratio."""
        fits, law = self.observed(data, starts), self.free.free.sum() - self.null.free.sum()
        if method == "bootstrap":
            law = self.resampled(data, fits.usable_null, lambda fits: fits.ratio, how)
        points = np.where(fits.free.converged[:, None], fits.free.point, np.nan)
        return outcome(data, fits.ratio, fits.status, "greater", law) | {
            "method": method,
            "estimate": value_table(names, per_series(data, values_of(self.free, points, names))),
            "notes": level_notes(self.free, data, method),
        }


def _improve(
    solution: Solution, problem: Problem, data: Series, doubtful: np.ndarray, starts: np.ndarray
) -> None:
    """Fit the doubtful rows again from other starts, and keep what is better."""
    if doubtful.any():
        again = solve(problem, data, np.where(doubtful[:, None], starts, np.nan), precision_for(data))
        better = (again.status == Status.CONVERGED) & ~(again.llf < solution.llf - _SLACK)
        solution.put(better, again.take(better))


@in_64_bit
@with_path_counts
def likelihood_ratio_test(
    data: Series,
    null: Mapping[str, float],
    *,
    method: str = "bootstrap",
    replicates: int = 999,
    seed: int = 0,
    first_replicate: int = 0,
    progress: bool = False,
    **options: Any,
) -> HypothesisTest:
    """Test that parameters have given values, with all the others estimated.

    Args:
        data: one series or a batch.
        null: values by name, as in `fit(fixed=...)`. `{"tau": 0}` tests whether there is any process noise.
        method: "bootstrap" resamples the null fit. "likelihood-ratio" uses the chi-square law, which
            rejects too often in short series, and too seldom for phi = 0.
        replicates, seed, first_replicate, progress, options: as in `efficiency_test`.

    >>> import lvjax as lv
    >>> lv.likelihood_ratio_test(lv.example("hare_lynx"), {"phi": 0}, replicates=199).pvalue < 0.05
    True
    """
    if not isinstance(null, Mapping) or not null:
        raise InputError('null must give at least one value by name, as in null={"death": 0.8}.')
    check_choice("method", method, METHODS)
    how = Calibration(replicates, seed, first_replicate, progress).checked()
    problem, starts = pose(data, **check_options(options))
    null = with_both_taus(null, problem.curve.names)
    if any(name in null and name not in problem.curve.names for name in TAUS):
        if options.get("process_noise") is None:
            options["process_noise"] = True
            problem, starts = pose(data, **options)
        if not problem.likelihood.random_path:
            raise InputError("A test of tau needs process noise in the fit. Leave out process_noise=False.")
    if "omega" in null and "omega" not in problem.names:
        raise InputError("omega is a parameter only where several counts share a time, or start has one.")
    for name in (name for name in null if isinstance(problem.scale(name), Variance) and null[name] == 0):
        at_zero: dict[str, Any] = {"fixed": {name: 0}}
        pose(data, **options | at_zero)  # which refuses an omega that the counts cannot do without
        if method != "bootstrap":
            raise InputError(
                f"{name} = 0 is a boundary, where the chi-square law does not hold. Use the bootstrap."
            )
    return HypothesisTest(
        title="Test of parameter values",
        hypothesis=f"Null: {', '.join(f'{name} = {value:g}' for name, value in null.items())}.",
        **Nesting.fixing(problem, null).ratio_test(data, starts, list(null), method, how),
    )
