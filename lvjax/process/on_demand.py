"""Simulated batches that are drawn a chunk at a time, on the device that fits them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from ..data.series import Series, as_counted
from ..kernels.batching import CPU_CHUNK, chunk_size, map_chunks
from ..runtime.errors import InputError

LARGEST_LOG = 700  # whose exponential is still a number
_CHUNK_TIMES = 2**16  # in a chunk of long series, so that one series need not pay for many


class Drawn(Series):
    """A series is drawn where it is fitted, in logs. Its counts are stored only if `prey` is asked for.

    Attributes:
        draw: from rows to their log counts (rows, 2, `room_for` them), which are 0 after the last time.
        stand_in: prey and predator counts with the batch's missing values; one row for all, or one for each.
    """

    draw: Callable[[np.ndarray], Array]
    stand_in: tuple[np.ndarray, ...]
    names = ("time", "prey", "predator")
    _count: int
    _kept: dict[bytes, np.ndarray]

    def __init__(self, like: Series, count: int, draw: Callable[[np.ndarray], Array]) -> None:
        stand_in = np.atleast_2d(like.prey, like.predator)
        vars(self).update(times=like.times, draw=draw, stand_in=stand_in, _count=count, _kept={})

    @property
    def replicates(self) -> int:
        return self._count

    @property
    def is_stored(self) -> bool:
        return "stored" in vars(self)

    def logs(self, rows: np.ndarray) -> np.ndarray:
        """(rows, 2, times), kept since a test fits the same rows twice. The batch is one block."""
        if (key := rows.tobytes()) not in self._kept:
            self._kept[key] = drawn_logs(self.draw, rows, len(self.times))
            self._kept[key].flags.writeable = False
        return self._kept[key]

    @functools.cached_property
    def stored(self) -> Series:
        return drawn_counts(self.draw, np.arange(self._count), self.times)

    @property
    def prey(self) -> Any:  # type: ignore[override]
        return self.stored.prey

    @property
    def predator(self) -> Any:  # type: ignore[override]
        return self.stored.predator


def drawn_logs(draw: Callable[[np.ndarray], Array], rows: np.ndarray, length: int) -> np.ndarray:
    """(rows, 2, length), on the host. Every call draws in chunks of one shape, so it rounds alike."""
    size = chunk_size(len(rows), on_cpu=int(np.clip(_CHUNK_TIMES // length, 1, CPU_CHUNK)))
    return map_chunks(lambda chunk: np.asarray(draw(chunk))[..., :length], rows, size=size)


def drawn_counts(draw: Callable[[np.ndarray], Array], rows: np.ndarray, times: np.ndarray) -> Series:
    logs = drawn_logs(draw, rows, len(times))
    if np.nanmax(logs) > LARGEST_LOG or np.nanmin(logs) < -LARGEST_LOG:
        raise InputError("The noise gives counts too extreme to hold; sigma is on the log scale.")
    return as_counted(times, *np.exp(logs, out=logs).swapaxes(0, 1))
