"""The ways of testing the efficiency. Each gives the fields of an `EfficiencyTest`."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..data.series import Series
from ..dynamics.models.lotka_volterra import LotkaVolterra
from ..engine.known import check_exact_model
from ..engine.problem import Problem, check_steady
from ..engine.solution import Solution, Status
from ..fitting.batches import counted_times, per_series
from ..fitting.paths import log_paths
from ..fitting.result.diagnostics import cautions, chance_evidence, cycle_evidence, if_short
from ..fitting.result.estimation import Estimation
from ..fitting.result.fit import estimation_of_batch
from ..fitting.result.inversion import invert
from ..fitting.result.quantities import critical_value, log_ratio
from ..fitting.setup import maximum
from ..inference.bootstrap import check_replicates
from ..inference.hypothesis import outcome
from ..inference.known import known_law, level_difference
from ..inference.nested import Fits, Nesting
from ..inference.resampling import Calibration
from ..process.observation import check_plain
from ..process.process import Process
from ..process.specification import solved_log_path
from ..runtime.errors import InputError, warn

_KNOWN_NOTE = (
    "This test is exact only if growth, death, the noise and the scaled initial state are truly known."
)
_PLUG_IN_WARNING, _CLOSED_ORBIT_WARNING = (
    f"The {name} test takes the estimated growth and death as known, so it rejects a true null far too "
    'often, even in a long series. Use the default, method="bootstrap" (--method bootstrap).'
    for name in ("plug-in", "closed-orbit")
)
_WEAK_CYCLE_NOTE = (
    "and a cycle that hardly stands out from the noise, the p-value may be too small. "
    "A longer series would help."
)
_WEAK = 1.5  # times the evidence that chance gives; it separates the manual's weak and strong cycles
_MANY_SEARCHES = 5000  # several minutes of work
METHOD_NOTES = {"exact": _KNOWN_NOTE, "plug-in": _PLUG_IN_WARNING, "closed-orbit": _CLOSED_ORBIT_WARNING}


class Question(NamedTuple):
    """Is the quantity `of` equal to `null`?"""

    data: Series
    of: str
    null: float
    alternative: str

    def by_known_process(self, known: Process) -> dict[str, Any]:
        model, data = check_exact_model(known), check_plain(self.data, "An exact test")
        if self.of == "mean_ratio":
            check_steady(self.of, known.pace)
        # The path with gain = attack = 1; the data lie -log gain and -log attack above it.
        scaled = solved_log_path(known, data.times) + np.log([model.gain, model.attack])
        estimate, error = level_difference(data, scaled, known_law(known.noise, data.times))
        estimate += np.log(model.growth / model.death) * (self.of == "mean_ratio")
        status = np.where(np.isnan(error), Status.TOO_FEW, 0)
        return self._normal_test(estimate, error, status) | {"_known_error": per_series(data, error)}

    def by_estimate(self, problem: Problem, starts: np.ndarray | None, plug_in: bool) -> dict[str, Any]:
        if plug_in and problem.curve.kind is not LotkaVolterra:
            raise InputError("The plug-in test is defined for Lotka-Volterra only. Use the default test.")
        if plug_in and (cause := problem.likelihood.departure):
            raise InputError(
                "The plug-in test needs a known path with normal errors around it, so it cannot take "
                f"{cause}. Use the default test."
            )
        solution, _, _, peaks = maximum(problem, self.data, starts)
        estimate, error = log_ratio(problem, solution, self.of)
        if self.data.replicates is None:
            for message in cautions(Estimation(problem, self.data, solution), peaks, starts):
                warn(message)
        if plug_in:
            warn(_PLUG_IN_WARNING)
            law = problem.likelihood.error_law(problem.grid, solution.point[:, problem.psi])
            error = level_difference(self.data, np.zeros((len(self.data.times), 2)), law)[1]
        return self._normal_test(estimate, error, solution.status)

    def by_closed_orbit(self, problem: Problem, starts: np.ndarray | None) -> dict[str, Any]:
        """The paper's (4.2): the exact test, with the closed-orbit estimates of all that it needs to know."""
        from ..fitting.estimators.closed_orbit import closed_orbit_fit

        if starts is not None:
            raise InputError("The closed-orbit method takes no start.")
        fit = closed_orbit_fit(problem, self.data, period=None, grouped=True)
        for message in (*fit.warnings, _CLOSED_ORBIT_WARNING):
            warn(message)
        solution = estimation_of_batch(fit).solution
        law = problem.likelihood.error_law(problem.grid, solution.point[:, problem.psi])
        shift, error = level_difference(self.data, log_paths(problem, solution.point), law)
        return self._normal_test(log_ratio(problem, solution, self.of)[0] + shift, error, solution.status)

    def by_root(self, nesting: Nesting, starts: np.ndarray | None, how: Calibration | None) -> dict[str, Any]:
        problem, fits = nesting.free, nesting.observed(self.data, starts)
        root = functools.partial(Fits.signed_root, weights=problem.quantities[self.of])
        law, notes = None, tuple[str, ...]()
        if how is not None:
            searched, notes = _care_for_weak_cycles(Estimation(problem, self.data, fits.free), starts, how)
            law = nesting.resampled(self.data, fits.usable_null, root, how, searched)
            how = how._replace(progress=False)
        estimate = np.where(fits.free.converged, log_ratio(problem, fits.free, self.of)[0], np.nan)
        return outcome(self.data, root(fits), fits.status, self.alternative, law) | {
            "estimate": per_series(self.data, np.exp(estimate)),
            "notes": notes,
            "_interval": functools.partial(_root_interval, problem, self.of, self.data, fits.free, how),
        }

    def _normal_test(self, estimate: np.ndarray, error: np.ndarray, status: np.ndarray) -> dict[str, Any]:
        if self.data.replicates is None and status[0]:
            raise InputError("The test needs a converged fit, and counts of both species.")
        estimate = np.where(status == 0, estimate, np.nan)
        return outcome(self.data, (estimate - np.log(self.null)) / error, status, self.alternative) | {
            "estimate": per_series(self.data, np.exp(estimate)),
            "_interval": functools.partial(_normal_interval, estimate, error),
        }


def _care_for_weak_cycles(
    fitted: Estimation, starts: np.ndarray | None, how: Calibration
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """The series whose resamples are searched, or else a note.

    In a short series with a weak cycle the search can find a chance cycle, so the resamples must have that
    chance too. Only the plainest search is quick enough for that.
    """
    problem, data = fitted[:2]
    departs = problem.curve.paced or problem.likelihood.departure
    is_plain = problem.curve.kind is LotkaVolterra and not departs
    searchable, note = starts is None and is_plain, if_short(problem, data, _WEAK_CYCLE_NOTE)
    if not note or (data.replicates and not searchable):
        return None, ()
    weak = cycle_evidence(fitted) < _WEAK * chance_evidence(counted_times(data).sum())
    if not searchable:
        return None, (note,) if weak[0] else ()
    if (searches := weak.sum() * how.replicates) > _MANY_SEARCHES:
        warn(
            f"The cycle is weak in {weak.sum()} short series, so {searches:,} resamples will be searched, "
            "which is slow. Use fewer replicates, or in Python give start= to skip the searches."
        )
    return weak, ()


def _normal_interval(estimate: np.ndarray, error: np.ndarray, alpha: float) -> np.ndarray:
    return estimate[:, None] + np.outer(error, [-1, 1]) * critical_value(alpha)


def _root_interval(
    problem: Problem, of: str, data: Series, free: Solution, how: Calibration | None, alpha: float
) -> np.ndarray:
    """A bootstrap draws from each series' own fit, so that the interval does not depend on the null."""
    targets = np.tile(critical_value(alpha) * np.array([1, -1]), (len(free.llf), 1))
    if how is not None:
        check_replicates(how.replicates, alpha)
        root = functools.partial(Fits.signed_root, weights=problem.quantities[of])
        roots = Nesting(problem.holding(of), problem).resampled(data, free, root, how).statistics
        targets[:], drawn = np.nan, ~np.isnan(roots).all(axis=1)
        targets[drawn] = np.nanquantile(roots[drawn], [1 - alpha / 2, alpha / 2], axis=1, method="weibull").T
    return np.column_stack([invert(problem, of, data, free, target)[0] for target in targets.T])
