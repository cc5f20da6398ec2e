"""What the times of the counts allow: stray rows, and times in between."""

import itertools
from typing import NamedTuple

import numpy as np

from ..data.series import Series
from ..runtime.errors import MOST_GAPS, InputError, check_count, listing

# Distances from the other rows, in multiples of the time that those span. A wrong century lies beyond the
# first. A digit too many or too few lies beyond the second, and the solver would take minutes to get there.
_DOUBTFUL, _ABSURD = 3, 20
_MOST_STRAYS = 2  # at each end; more rows than that are a field season


def _stray_rows(times: np.ndarray, distance: float) -> list[int]:
    """The few first and last rows that lie over `distance` times the span of the rest away from it."""
    count, strays = len(times), list[int]()
    for early, late in itertools.product(range(_MOST_STRAYS + 1), repeat=2):
        if not len(strays) < early + late <= count / 4:
            continue
        first, last = early, count - 1 - late
        far = distance * (times[last] - times[first])
        before, after = times[first] - times[first - 1], times[(last + 1) % count] - times[last]
        if (not early or before > far) and (not late or after > far):
            strays = [*range(first), *range(last + 1, count)]
    return strays


def _describe_strays(data: Series, distance: float) -> str:
    if not (rows := _stray_rows(data.times, distance)):
        return ""
    others, several = np.delete(data.times, rows), len(rows) > 1
    times = listing(f"{time:.10g}" for time in data.times[rows])
    return (
        f"The row{'s' * several} with {data.names[0]} {times} (row{'s' * several} "
        f"{listing(row + 1 for row in rows)} in order of time) {'lie' if several else 'lies'} far from all "
        f"others, which run from {others[0]:.10g} to {others[-1]:.10g}."
    )


def refuse_stray_times(data: Series) -> None:
    if strays := _describe_strays(data, _ABSURD):
        raise InputError(f"{strays} Correct a mistyped time, or leave its row out.")


def refuse_too_long(data: Series, gap: float) -> None:
    """Before the solver is set to work for hours."""
    check_count("times", len(data.times))
    if (gaps := np.ptp(data.times) / gap) > MOST_GAPS:
        before, after = data.times[np.diff(data.times).argmax() + np.arange(2)]
        raise InputError(
            f"The series spans {gaps:,.0f} times its typical gap of {gap:.3g}. The solver must step through "
            f"every one, and the limit is {MOST_GAPS:,}. The longest break is from {before:.10g} to "
            f"{after:.10g}. Check those times, fit a shorter stretch, or thin the counts."
        )


def stray_time_cautions(data: Series) -> list[str]:
    strays = _describe_strays(data, _DOUBTFUL)
    return [f"{strays} Check for a mistyped time, which would distort the period."] if strays else []


class Timeline(NamedTuple):
    """The times of the data and other wanted times, in order on one axis. Only the data's may repeat."""

    times: np.ndarray
    observed: np.ndarray  # the place of each time of the data
    wanted: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray, wanted: np.ndarray) -> "Timeline":
        """Times that differ only by rounding, such as 0.3 and 3 * 0.1, become one."""
        steps = np.diff(np.unique(observed))
        rounding = 1e-8 * steps.min() if len(steps) else 0.0
        nearest = observed[np.searchsorted((observed[1:] + observed[:-1]) / 2, wanted)]
        same = np.abs(wanted - nearest) <= np.maximum(rounding, 4 * np.spacing(np.abs(nearest)))
        distinct, places = np.unique(np.where(same, nearest, wanted), return_inverse=True)
        apart = np.r_[True, np.diff(distinct) > rounding]
        wanted = distinct[apart][np.cumsum(apart) - 1][places]
        times = np.sort(np.r_[observed, np.setdiff1d(wanted, observed)])
        repeat = np.arange(len(observed)) - np.searchsorted(observed, observed)
        return cls(times, np.searchsorted(times, observed) + repeat, np.searchsorted(times, wanted))

    @property
    def latest_rows(self) -> np.ndarray:
        """For each time, its own row of the data, or else the one before."""
        return np.maximum(np.searchsorted(self.observed, np.arange(len(self.times)), side="right") - 1, 0)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values (..., times of the data) on the whole axis, with NaN between."""
        whole = np.full((*values.shape[:-1], len(self.times)), np.nan)
        whole[..., self.observed] = values
        return whole
