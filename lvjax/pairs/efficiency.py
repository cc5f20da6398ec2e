"""Tests of the conversion efficiency, gain/attack (after Nkurunziza, with corrections)."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..data.concrete import in_64_bit
from ..data.series import Series, as_numbers, check_series
from ..dynamics.model import check_positive
from ..engine.known import ALTERNATIVES, normal_power
from ..fitting.path_counts import with_path_counts
from ..fitting.result.quantities import value_table
from ..fitting.setup import check_options, pose
from ..inference.hypothesis import HypothesisTest, level_notes
from ..inference.nested import Nesting
from ..inference.resampling import LEAST_FOR_INTERVAL, Calibration
from ..process.process import Process, check_process
from ..runtime.errors import InputError, check_choice, check_probability
from ..runtime.results import number, plain
from .efficiency_methods import METHOD_NOTES, Question

METHODS = ("bootstrap", "likelihood-ratio", "wald", "plug-in", "closed-orbit", "exact")
_WORDS = {"efficiency": "gain/attack", "mean_ratio": "the predator's cycle mean over the prey's"}

UNITS_NOTE = (
    "The efficiency, gain/attack, is in predators per prey as they were counted. It depends on the units and "
    "the catchability of the two counts, so a value of 1 has no special meaning."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EfficiencyTest(HypothesisTest):
    """The result of `lvjax.efficiency_test`. The statistic is positive where the estimate is above `null`.

    Attributes:
        null: the value that was tested.
    """

    null: float
    _interval: Callable[[float], np.ndarray]  # alpha -> the log of its ends, (series, 2)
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
        return value_table(["lower", "upper"], ends if np.ndim(self.statistic) else ends[0])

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
        too_few = 0 < self.replicates < LEAST_FOR_INTERVAL
        return None if np.ndim(self.statistic) or too_few else self.conf_int()

    def _details(self) -> list[str | pd.DataFrame]:
        ends = self._shown_interval()
        interval = "" if ends is None else f"; 95% interval {' to '.join(map(number, ends))}"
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
    question = Question(data, of, null, alternative)
    if method == "exact":
        if any(value not in (None, False, {}) for value in check_options(options).values()):
            raise InputError("The exact test fits nothing, so it takes no start or other options of a fit.")
        fields = question.by_known_process(check_process("known", known))
    else:
        problem, starts = pose(data, **check_options(options))
        if of not in problem.quantities or of in problem.names:
            raise InputError(f"The {problem.curve.kind.__name__} model has no {of} ({_WORDS[of]}).")
        if problem.hidden is not None:
            raise InputError(
                f"{data.names[1 + problem.hidden]} is never counted, so the {of} has no known unit."
            )
        nesting = Nesting.fixing(problem, {of: null})
        if method == "closed-orbit":
            fields = question.by_closed_orbit(problem, starts)
        elif method in ("wald", "plug-in"):
            fields = question.by_estimate(problem, starts, plug_in=method == "plug-in")
        else:
            fields = question.by_root(nesting, starts, how if method == "bootstrap" else None)
    relation = {"two-sided": "differs", "greater": "is greater", "less": "is less"}[alternative]
    notes = [METHOD_NOTES[method]] if method in METHOD_NOTES else level_notes(problem, data, method)
    return EfficiencyTest(
        title="Test of the conversion efficiency",
        hypothesis=f"Null: {_WORDS[of]} is {null:g}. Alternative: it {relation}.",
        method=method,
        null=float(null),
        notes=(*notes, *fields.pop("notes", ()), UNITS_NOTE),
        **fields,
    )
