"""Tests of a change: between two known processes, or of the rates at a given time."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.concrete import in_64_bit
from ..data.series import Series, check_series
from ..engine.known import check_regular, normal_power
from ..engine.solution import Status
from ..fitting.batches import as_rows, counted_times, per_series
from ..fitting.path_counts import with_path_counts
from ..fitting.setup import check_options, pose
from ..process.observation import check_plain
from ..process.process import Process, check_process
from ..process.specification import solved_log_path
from ..runtime.errors import InputError, check_choice, check_probability, listing
from ..runtime.results import number, plain
from .hypothesis import HypothesisTest, outcome
from .known import known_law, projection
from .nested import METHODS, Nesting
from .resampling import Calibration

_SAME_PATH = 1e-6  # in log abundance; the solver's error is below it
LEAST_SIDE = 5  # observation times before a change, and after it


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ChangeTest(HypothesisTest):
    """The result of `lvjax.change_test`. The statistic is normal, with mean 0 under the null and
    `-distance` under the alternative.

    Attributes:
        distance: between the two paths, in standard deviations of the noise.
    """

    distance: Any

    def power(self, alpha: float = 0.05) -> Any:
        """The exact chance of rejecting when the alternative is true.

        Args:
            alpha: the level of the test.
        """
        return normal_power(-np.asarray(self.distance), "less", check_probability("alpha", alpha))[()]

    def _details(self) -> list[str | pd.DataFrame]:
        return [
            f"The paths are {number(self.distance)} standard deviations apart; "
            f"power at 5% is {self.power():.3f}."
        ]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"power": plain(self.power())}


@in_64_bit
def change_test(data: Series, null: Process, alternative: Process) -> ChangeTest:
    """The most powerful test of one fully specified process against another with the same noise.

    The initial state must truly be known: an error of 10% in it can make the test reject almost always.
    With real data, use `rate_change_test` or `likelihood_ratio_test`, which estimate it. After Nkurunziza,
    Froda and Ahmed, with corrections.

    Args:
        data: one series or a batch.
        null, alternative: the two processes.

    >>> import lvjax as lv
    >>> noise = lv.OUNoise(sigma=0.25, phi=0.5)
    >>> before, after = (
    ...     lv.Process(lv.LotkaVolterra(growth=growth, attack=0.028, gain=0.024, death=0.8), (33, 6), noise)
    ...     for growth in (0.55, 0.57)
    ... )
    >>> lv.change_test(after.simulate(range(64), seed=0), null=before, alternative=after).pvalue < 0.05
    True
    """
    check_plain(check_series(data), "An exact test")
    laws = [
        known_law(check_regular(check_process(*pair)).noise, data.times)
        for pair in (("null", null), ("alternative", alternative))
    ]
    if not all(np.allclose(one, other, rtol=1e-9, atol=0) for one, other in zip(*laws, strict=True)):
        raise InputError(
            "The two processes must have the same noise. To test the noise, use likelihood_ratio_test."
        )
    path = solved_log_path(null, data.times)
    difference = path - solved_log_path(alternative, data.times)
    seen = ~np.isnan(np.stack(as_rows(data), axis=-1))
    apart = (seen & (np.abs(difference) > _SAME_PATH)).any(axis=(1, 2))
    if not apart.any():
        raise InputError(
            "The two processes have the same path at the observed times, so no test can tell them apart."
        )
    statistic, distance = np.where(apart, projection(data, path, difference, laws[0]), np.nan)
    return ChangeTest(
        title="Test of one known process against another",
        hypothesis=f"Null: {null.model!r}. Alternative: {alternative.model!r}.",
        method="exact",
        estimate=None,
        distance=per_series(data, distance),
        notes=("This test holds its level only if the initial state, like all else, is truly known.",),
        **outcome(data, statistic, np.where(apart, 0, Status.TOO_FEW), "less"),
    )


@in_64_bit
@with_path_counts
def rate_change_test(
    data: Series,
    time: float,
    *,
    rates: Sequence[str] | str | None = None,
    method: str = "bootstrap",
    replicates: int = 999,
    seed: int = 0,
    first_replicate: int = 0,
    progress: bool = False,
    **options: Any,
) -> HypothesisTest:
    """Test whether the model's parameters changed at a given time, with everything estimated.

    The abundances carry on across the change. `estimate` holds each parameter's value after the change
    over its value before (for one that may be negative, the difference). A value in `fixed` is the one
    before the change.

    Args:
        data: one series or a batch.
        time: of the change. It must be chosen without looking at the counts, or the p-value is too small.
        rates: the parameters that may have changed; by default all. Fewer give more power.
        method: "bootstrap" resamples the fit with no change; "likelihood-ratio" uses the chi-square law.
        replicates, seed, first_replicate, progress, options: as in `efficiency_test`.
    """
    check_choice("method", method, METHODS)
    how = Calibration(replicates, seed, first_replicate, progress).checked()
    steady, starts = pose(data, **check_options(options))
    _check_change_time(data, time)
    coordinates = steady.curve.coordinates
    rates = coordinates.names if rates is None else rates
    chosen = [rates] if isinstance(rates, str) else list(dict.fromkeys(rates))
    if not chosen:
        raise InputError("rates must name at least one parameter.")
    changes = [f"{check_choice('parameter', name, coordinates.names)}_change" for name in chosen]
    no_change = zip(coordinates.names, coordinates.logged, strict=True)
    unchanged = {f"{name}_change": float(logged) for name, logged in no_change if name not in chosen}
    curve = dataclasses.replace(steady.curve, changes=True)
    changing = dataclasses.replace(steady, curve=curve, change_time=float(time)).fixing(unchanged)
    fields = Nesting(steady, changing).ratio_test(data, starts, changes, method, how)
    return HypothesisTest(
        title="Test for a change of rates",
        hypothesis=f"Null: no change. Alternative: {listing(chosen)} changed at {data.names[0]} {time:.10g}.",
        notes=("Estimates are the value after the change over the value before.", *fields.pop("notes")),
        **fields,
    )


def _check_change_time(data: Series, time: Any) -> None:
    first, last = data.times[[0, -1]]
    if not isinstance(time, numbers.Real) or not first < time < last:
        raise InputError(f"Change time {time!r} is outside the data ({first:.10g} to {last:.10g}).")
    observed = np.unique(data.times[counted_times(data)])
    before, after = np.sum(observed <= float(time)), np.sum(observed > float(time))
    if min(before, after) < LEAST_SIDE:
        raise InputError(
            f"The change time {time:.10g} is too near an end: {before} observations lie before it and "
            f"{after} after, and each side needs {LEAST_SIDE}."
        )
