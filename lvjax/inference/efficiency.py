"""Tests of the conversion efficiency, gain/attack (after Nkurunziza, with corrections)."""

import dataclasses
import functools
import numbers
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..batching import in_64_bit
from ..data.series import Series, as_numbers, check_series
from ..dynamics.model import check_positive
from ..dynamics.models.lotka_volterra import LotkaVolterra
from ..engine.exact import error_law_at
from ..engine.known import ALTERNATIVES, check_exact_model, normal_power
from ..engine.problem import Problem, check_steady
from ..engine.solution import Solution, Status
from ..errors import InputError, check_choice, check_probability, warn
from ..fitting.batches import counted_times, per_series
from ..fitting.path_counts import with_path_counts
from ..fitting.paths import log_paths
from ..fitting.result.diagnostics import cautions, chance_evidence, cycle_evidence, if_short
from ..fitting.result.estimation import Estimation
from ..fitting.result.quantities import log_ratio
from ..fitting.setup import check_options, maximum, pose
from ..observation import check_plain
from ..process import Process, check_process, solved_log_path
from ..results import number, plain
from .fixed_values import tested
from .hypothesis import HypothesisTest, bootstrap_pvalue, level_notes, normal_pvalue, outcome
from .inversion import invert
from .known import known_law, level_difference
from .nested import Nesting, usable_null
from .resampling import LEAST_FOR_INTERVAL, Calibration
from .signed_root import root_quantiles, signed_root

METHODS = ("bootstrap", "likelihood-ratio", "wald", "plug-in", "closed-orbit", "exact")
_WORDS = {"efficiency": "gain/attack", "mean_ratio": "the predator's cycle mean over the prey's"}

UNITS_NOTE = (
    "The efficiency, gain/attack, is in predators per prey as they were counted. It depends on the units and "
    "the catchability of the two counts, so a value of 1 has no special meaning."
)
_KNOWN_NOTE = (
    "This test is exact only if growth, death, the noise and the scaled initial state are truly known."
)
_PLUG_IN_WARNING = (
    "The plug-in test takes the estimated growth and death as known, so it rejects a true null about 30% of "
    'the time at a nominal 5%, at any sample size. Use the default, method="bootstrap".'
)
_CLOSED_ORBIT_WARNING = (
    "The closed-orbit test takes the estimated growth and death as known, so it rejects a true null over 30% "
    'of the time at a nominal 5%, at any sample size. Use the default, method="bootstrap".'
)
_WEAK_CYCLE_NOTE = (
    "and a cycle that hardly stands out from the noise, the p-value may be too small. "
    "A longer series would help."
)
_WEAK = 1.5  # times the evidence that chance gives; it separates the manual's weak and strong cycles
_MANY_SEARCHES = 5000  # several minutes of work
_METHOD_NOTES = {"exact": _KNOWN_NOTE, "plug-in": _PLUG_IN_WARNING, "closed-orbit": _CLOSED_ORBIT_WARNING}

# alpha -> the log of the interval's ends, (series, 2).
_Interval = Callable[[float], np.ndarray]


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EfficiencyTest(HypothesisTest):
    """The result of `lvjax.efficiency_test`. The statistic is positive where the estimate is above `null`.

    Attributes:
        null: the value that was tested.
    """

    null: float
    _interval: _Interval
    _known_error: Any = None
    # By alpha, since each takes a bootstrap.
    _log_ends: dict[float, np.ndarray] = dataclasses.field(default_factory=dict)

    @in_64_bit
    def conf_int(self, alpha: float = 0.05) -> Any:
        """The two-sided interval that belongs to the method; for a batch, a row per replicate.

        Args:
            alpha: 0.05 gives 95% intervals.
        """
        if (alpha := check_probability("alpha", alpha)) not in self._log_ends:
            self._log_ends[alpha] = self._interval(alpha)
        ends = np.exp(self._log_ends[alpha])
        table = pd.DataFrame(ends, columns=["lower", "upper"]).rename_axis("replicate")
        return table if np.ndim(self.statistic) else table.iloc[0].rename(None)

    def power(self, true: ArrayLike, alpha: float = 0.05) -> Any:
        """The exact test's chance of rejecting at these true values, with the times and gaps of the data.

        Args:
            true: one value of the tested quantity, or several.
            alpha: the level of the test.
        """
        if self._known_error is None:
            raise InputError(
                "Only the exact test (known=) has a formula for its power. Use lvjax.power_curve."
            )
        true, error = as_numbers("true", true), self._known_error
        check_positive("The true value", true)
        shift = np.multiply.outer(1 / error, np.log(true / self.null))
        return normal_power(shift, self.alternative, check_probability("alpha", alpha))[()]

    def _shown_interval(self) -> Any:
        return (
            self.conf_int()
            if np.ndim(self.statistic) == 0 and not 0 < self.replicates < LEAST_FOR_INTERVAL
            else None
        )

    def _details(self) -> list[str | pd.DataFrame]:
        ends = self._shown_interval()
        interval = (
            "" if ends is None else f"; 95% interval {number(ends['lower'])} to {number(ends['upper'])}"
        )
        return [f"Estimate {number(self.estimate)}{interval}."]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"conf_int": plain(self._shown_interval())}


@in_64_bit
@with_path_counts
def efficiency_test(
    data: Series,
    null: float,
    *,
    alternative: str = "two-sided",
    of: str = "efficiency",
    method: str | None = None,
    known: Process | None = None,
    replicates: int = 999,
    seed: int = 0,
    first_replicate: int = 0,
    progress: bool = False,
    **options: Any,
) -> EfficiencyTest:
    """Test a value of the conversion efficiency, for one series or each of a batch.

    Args:
        data: the counts.
        null: the value under the null hypothesis.
        alternative: "two-sided", "greater" or "less".
        of: "efficiency", gain/attack; or "mean_ratio", the predator's mean over a cycle divided by the
            prey's, which in Lotka-Volterra is the efficiency times growth/death. Under a pace it is
            not, and the test is refused.
        method: "bootstrap" (the default) calibrates the signed root of the likelihood ratio by resampling
            the null fit. It is slower for a short series with a weak cycle, whose resamples are searched
            unless `start` is given. "likelihood-ratio" and "wald" use the normal law, and reject too often in
            short series. "closed-orbit" is a published test that does not hold its level, and "plug-in" is
            the same with maximum-likelihood estimates. "exact" goes with `known`.
        known: a Lotka-Volterra process, for the exact test. Only its growth, death, pace, noise and scaled
            initial state (gain x prey0, attack x predator0) are used.
        replicates, seed: of the bootstrap.
        first_replicate: the number of the data's first series, if they are part of a larger batch. The
            parts then get the draws that the whole would.
        progress: show a bar on standard error.
        options: `start`, `model`, `fixed`, `independent`, `sigma_per_species`, `process_noise`,
            `observation`, `pace` and `estimate_pace`, as in `fit`.

    >>> import lvjax as lv
    >>> result = lv.efficiency_test(lv.example("hare_lynx"), null=0.25, alternative="greater", seed=0)
    >>> round(result.estimate, 3), result.pvalue < 0.05
    (0.877, True)
    """
    check_series(data)
    if isinstance(null, bool) or not isinstance(null, numbers.Real):
        raise InputError(f"null must be one positive number, not {null!r}.")
    check_positive("null", null)
    check_choice("alternative", alternative, ALTERNATIVES)
    check_choice("quantity", of, _WORDS)
    method = check_choice("method", method or ("bootstrap" if known is None else "exact"), METHODS)
    if (method == "exact") != (known is not None):
        raise InputError('known= and method="exact" go together; every other method estimates what it needs.')
    how = Calibration(replicates, seed, first_replicate, progress).checked()
    if method == "exact":
        if any(value not in (None, False, {}) for value in check_options(options).values()):
            raise InputError("The exact test fits nothing, so it takes no start or other options of a fit.")
        fields = _exact(data, check_process("known", known), of, null, alternative)
    else:
        problem, starts = pose(data, **check_options(options))
        if of not in problem.quantities or of in problem.names:
            raise InputError(f"The {problem.curve.kind.__name__} model has no {of} ({_WORDS[of]}).")
        if problem.hidden is not None:
            raise InputError(
                f"{data.names[1 + problem.hidden]} is never counted, so the {of} has no known unit."
            )
        under_null = tested(problem, {of: null})
        if method == "closed-orbit":
            fields = _by_closed_orbit(problem, data, starts, of, null, alternative)
        elif method in ("wald", "plug-in"):
            fields = _by_estimate(problem, data, starts, of, null, alternative, method == "plug-in")
        else:
            fields = _by_root(
                Nesting(under_null, problem),
                data,
                starts,
                of,
                alternative,
                how if method == "bootstrap" else None,
            )
    relation = {"two-sided": "differs", "greater": "is greater", "less": "is less"}[alternative]
    notes = [_METHOD_NOTES[method]] if method in _METHOD_NOTES else level_notes(problem, data, method)
    return EfficiencyTest(
        title="Test of the conversion efficiency",
        hypothesis=f"Null: {_WORDS[of]} is {null:g}. Alternative: it {relation}.",
        method=method,
        alternative=alternative,
        null=float(null),
        notes=(*notes, *fields.pop("notes", ()), UNITS_NOTE),
        **fields,
    )


def _normal_interval(estimate: np.ndarray, error: np.ndarray, alpha: float) -> np.ndarray:
    return estimate[:, None] + np.outer(error, [-1, 1]) * statistics.NormalDist().inv_cdf(1 - alpha / 2)


def _normal_test(
    data: Series, estimate: np.ndarray, error: np.ndarray, status: np.ndarray, null: float, alternative: str
) -> dict[str, Any]:
    if data.replicates is None and status[0]:
        raise InputError("The test needs a converged fit, and counts of both species.")
    estimate = np.where(status == 0, estimate, np.nan)
    statistic = (estimate - np.log(null)) / error
    return outcome(data, statistic, normal_pvalue(statistic, alternative), status) | {
        "estimate": per_series(data, np.exp(estimate)),
        "_interval": functools.partial(_normal_interval, estimate, error),
    }


def _exact(data: Series, known: Process, of: str, null: float, alternative: str) -> dict[str, Any]:
    model = check_exact_model(known)
    check_plain(data, "An exact test")
    if of == "mean_ratio":
        check_steady(of, known.pace)
    # The path with gain = attack = 1; the data lie -log gain and -log attack above it.
    scaled = solved_log_path(known, data.times) + np.log([model.gain, model.attack])
    estimate, error = level_difference(data, scaled, known_law(known.noise, data.times))
    estimate += np.log(model.growth / model.death) * (of == "mean_ratio")
    status = np.where(np.isnan(error), Status.TOO_FEW, 0)
    return _normal_test(data, estimate, error, status, null, alternative) | {
        "_known_error": per_series(data, error)
    }


def _by_estimate(
    problem: Problem,
    data: Series,
    starts: np.ndarray | None,
    of: str,
    null: float,
    alternative: str,
    plug_in: bool,
) -> dict[str, Any]:
    if plug_in and problem.curve.kind is not LotkaVolterra:
        raise InputError("The plug-in test is defined for Lotka-Volterra only. Use the default test.")
    if plug_in and (cause := problem.likelihood.departure):
        raise InputError(
            f"The plug-in test needs a known path with normal errors around it, so it cannot take {cause}. "
            "Use the default test."
        )
    found = maximum(problem, data, starts)
    estimate, error = log_ratio(problem, found.solution, of)
    messages = (
        []
        if data.replicates
        else list(cautions(Estimation(problem, data, found.solution), found.peaks, starts))
    )
    if plug_in:
        messages.append(_PLUG_IN_WARNING)
        error = level_difference(
            data,
            np.zeros((len(data.times), 2)),
            error_law_at(problem.grid, found.solution.point[:, problem.psi]),
        )[1]
    for message in messages:
        warn(message)
    return _normal_test(data, estimate, error, found.solution.status, null, alternative)


def _by_closed_orbit(
    problem: Problem, data: Series, starts: np.ndarray | None, of: str, null: float, alternative: str
) -> dict[str, Any]:
    """The paper's (4.2): the exact test, with the closed-orbit estimates of all that it needs to know."""
    from ..fitting.estimators.closed_orbit import closed_orbit_fit

    if starts is not None:
        raise InputError("The closed-orbit method takes no start.")
    fit, solution = closed_orbit_fit(problem, data, period=None, grouped=True)
    for message in (*fit.warnings, _CLOSED_ORBIT_WARNING):
        warn(message)
    law = error_law_at(problem.grid, solution.point[:, problem.psi])
    shift, error = level_difference(data, log_paths(problem, solution.point), law)
    estimate = log_ratio(problem, solution, of)[0] + shift
    return _normal_test(data, estimate, error, solution.status, null, alternative)


def _by_root(
    nesting: Nesting,
    data: Series,
    starts: np.ndarray | None,
    of: str,
    alternative: str,
    how: Calibration | None,
) -> dict[str, Any]:
    problem, fits = nesting.free, nesting.observed(data, starts)
    root = signed_root(problem, of, fits)
    if how is None:
        fields = outcome(data, root, normal_pvalue(root, alternative), fits.status)
    else:
        searched, notes = _care_for_weak_cycles(Estimation(problem, data, fits.free), starts, how)
        statistic = functools.partial(signed_root, problem, of)
        resampled = nesting.resampled(data, usable_null(fits), statistic, how, searched)
        fields = outcome(data, root, bootstrap_pvalue(root, resampled, alternative), fits.status, resampled)
        fields |= {"seed": how.seed, "notes": notes}
    estimate = np.where(fits.free.converged, log_ratio(problem, fits.free, of)[0], np.nan)
    interval = functools.partial(
        _root_interval, problem, of, data, fits.free, how and how._replace(progress=False)
    )
    return fields | {"estimate": per_series(data, np.exp(estimate)), "_interval": interval}


def _care_for_weak_cycles(
    fitted: Estimation, starts: np.ndarray | None, how: Calibration
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """The series whose resamples are searched, or else a note.

    In a short series with a weak cycle the search can find a chance cycle, so the resamples must have that
    chance too. Only the plainest search is quick enough for that.
    """
    problem, data = fitted[:2]
    is_plain = problem.curve.kind is LotkaVolterra and not (
        problem.curve.paced or problem.likelihood.departure
    )
    searchable, note = starts is None and is_plain, if_short(problem, data, _WEAK_CYCLE_NOTE)
    if not note or (data.replicates and not searchable):
        return None, ()
    weak = cycle_evidence(fitted) < _WEAK * chance_evidence(counted_times(data).sum())
    if not searchable:
        return None, (note,) if weak[0] else ()
    if (searches := weak.sum() * how.replicates) > _MANY_SEARCHES:
        warn(
            f"The cycle is weak in {weak.sum()} short series, so {searches:,} resamples will be searched, "
            "which is slow. Use fewer replicates, or give start= to skip the searches."
        )
    return weak, ()


def _root_interval(
    problem: Problem, of: str, data: Series, free: Solution, how: Calibration | None, alpha: float
) -> np.ndarray:
    targets = root_quantiles(problem, of, data, free, alpha, how)
    return np.column_stack([invert(problem, of, data, free, target)[0] for target in targets.T])
