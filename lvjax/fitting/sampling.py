"""What the times of the counts allow: the sampling gap, and rows that lie far from all others."""

import itertools

import numpy as np

from ..data.series import Series
from ..errors import InputError, listing

# Distances from the other rows, in multiples of the time that those span. A wrong century lies beyond the
# first. A digit too many or too few lies beyond the second, and the solver would take minutes to get there.
_DOUBTFUL, _ABSURD = 3, 20
_MOST_STRAYS = 2  # at each end; more rows than that are a field season


def observed_gap(times: np.ndarray, counted: np.ndarray) -> float:
    """The median time between one species' counts, for the species that is counted more often.

    `counted` has shape (2, n). Empty rows must not shorten the gap, nor must counts of the other species,
    whose lag is unknown. Otherwise aliases would pass for periods.
    """
    own = [times[seen] for seen in counted if seen.sum() > 2] or [times]
    return float(min(np.median(np.diff(species)) for species in own))


def _stray_rows(times: np.ndarray, distance: float) -> list[int]:
    """The few first and last rows that lie over `distance` times the span of the rest away from it."""
    count, strays = len(times), list[int]()
    for early, late in itertools.product(range(_MOST_STRAYS + 1), repeat=2):
        if not len(strays) < early + late <= count / 4:
            continue
        first, last = early, count - 1 - late
        far = distance * (times[last] - times[first])
        if (not early or times[first] - times[first - 1] > far) and (
            not late or times[last + 1] - times[last] > far
        ):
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


def stray_time_cautions(data: Series) -> list[str]:
    strays = _describe_strays(data, _DOUBTFUL)
    return [f"{strays} Check for a mistyped time, which would distort the period."] if strays else []
