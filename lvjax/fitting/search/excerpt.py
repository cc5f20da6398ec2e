"""A short part of a long series that still shows the shape of its cycle."""

import numpy as np

from .spectrum import dominant_period, typical_gap

_LENGTH = 128  # so that it shares the program of all short series
_COUNTS_PER_CYCLE = 24  # of each species, at least, where there are so many: enough for a sharp crash


def excerpt(elapsed: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The indices of its times. They begin at the first, and are thinned where the counts are dense."""
    cycle = np.median(dominant_period(elapsed, logs)) / typical_gap(elapsed, logs)
    stride = max(int(min(cycle / _COUNTS_PER_CYCLE, len(elapsed) / _LENGTH)), 1)
    # Each species is thinned by itself, or one that is counted on alternate days could be left out.
    thinned = [np.flatnonzero(seen)[::stride] for seen in (logs == logs).any(axis=0)]
    return np.unique(np.concatenate([[0], *thinned]))[:_LENGTH]
