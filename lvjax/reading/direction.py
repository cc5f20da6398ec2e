"""Which way the counts go round the phase plane. Prey peak first, so they should go anticlockwise."""

import itertools
from collections.abc import Iterable

import numpy as np

from ..data.panel import Panel
from ..data.series import Series
from ..runtime.errors import warn
from .cells import quoted
from .options import spelled

_BLOCKS = 20
_FEWEST_STEPS = 8
_MOST_SERIES = 200
_THRESHOLD = 3.0  # with 20 blocks, Student's t passes this by chance in about 1 of 270 series


def prey_lead(series: Iterable[Series]) -> float:
    """A t statistic of the area swept about the centre: positive if the prey leads, 0 without evidence."""
    areas = np.concatenate([np.zeros(0), *map(_swept_areas, itertools.islice(series, _MOST_SERIES))])
    if len(areas) < _FEWEST_STEPS:
        return 0.0
    # Noise adds to one step what it takes from the next, so sums over blocks are far steadier than steps.
    sums = np.array([block.sum() for block in np.array_split(areas, min(_BLOCKS, len(areas)))])
    return float(sums.mean() / max(sums.std(ddof=1), 1e-9) * np.sqrt(len(sums)))


def warn_if_predator_leads(data: Series | Panel, prey: str, predator: str) -> None:
    if isinstance(data, Panel):
        series: Iterable[Series] = data.sites.values()
    else:
        series = [data] if data.replicates is None else map(data.__getitem__, range(data.replicates))
    if prey_lead(series) < -_THRESHOLD:
        warn(
            f"The predator, {quoted(predator)}, peaks before the prey, {quoted(prey)}, but predators should "
            f"follow their prey. If the two are swapped, set {spelled('prey', 'predator')}."
        )


def _swept_areas(series: Series) -> np.ndarray:
    """The signed area of each step, with each species interpolated to the other's times."""
    if min((counts > 0).sum() for counts in (series.prey, series.predator)) < 3:
        return np.zeros(0)
    species = [_mean_logs(series.times, counts) for counts in (series.prey, series.predator)]
    if min(len(own) for own, _ in species) < 3:
        return np.zeros(0)
    times = np.union1d(species[0][0], species[1][0])
    covered = np.full(len(times) - 1, True)
    paths = []
    for own, logs in species:
        paths.append(np.interp(times, own, (logs - logs.mean()) / (logs.std() or 1)))
        # Across a long gap, or outside a species' own times, the direction is unknown.
        gaps = np.diff(own, prepend=-np.inf, append=np.inf)
        covered &= gaps[np.searchsorted(own, times[:-1], side="right")] <= 3 * np.median(np.diff(own))
    prey, predator = paths
    return (prey[:-1] * predator[1:] - prey[1:] * predator[:-1])[covered]


def _mean_logs(times: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One log count for each time. Zeros mark the troughs, so they count as half the smallest other count."""
    seen = ~np.isnan(counts)
    logs = np.log(np.maximum(counts[seen], counts[counts > 0].min() / 2))
    distinct, places = np.unique(times[seen], return_inverse=True)
    return distinct, np.bincount(places, logs) / np.bincount(places)
