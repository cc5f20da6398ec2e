"""Counts from a disturbed process, and batches in which some populations have collapsed."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..data.series import Series, as_pytree
from ..dynamics.model import Model
from ..dynamics.pace import Pace
from ..dynamics.solve import Adaptive
from ..kernels.batching import using_cpu
from ..runtime.tracing import array_library
from .noise import Errors, colour, replicate_key
from .on_demand import LARGEST_LOG
from .sde import MOST_LEVEL, Legs, disturbed_path

_SHARED_LEVEL = 8
_PACED_LEGS = 8  # to a gap. The pace is constant within each, and the clock is exact at its ends.


class Course(NamedTuple):
    """All that the replicates of a simulation share."""

    regimes: list[Model]
    start: Array  # the log abundances before the first leg
    tau: Array
    legs: Legs
    places: Any  # the leg that ends at each time
    errors: Errors
    steps: Adaptive

    def draw(self, key: Array, count: Any = None, most_level: int = MOST_LEVEL) -> Float[Array, "n 2"]:
        """Log counts at the first `count` times. Their errors are those of a process with no disturbances."""
        legs = None if count is None else self.places[count - 1] + 1
        given = self.regimes, self.start, self.tau, self.legs
        path = disturbed_path(*given, key, legs, most_level, self.steps.solver)[self.places]
        return path + colour(jax.random.normal(key, path.shape), *self.errors)


def stops_for(times: Any, pace: Pace | None, change: float | None) -> tuple[Any, np.ndarray]:
    """The ends of the legs through these times, and which leg ends at each time after the first."""
    pieces, xp = 1 if pace is None else _PACED_LEGS, array_library(times)
    inner = times[:-1, None] + xp.diff(times)[:, None] * (np.arange(pieces) / pieces)[None]
    stops, places = xp.append(inner, times[-1]), pieces * np.arange(1, len(times)) - 1
    if change is None:
        return stops, places
    return np.sort(np.append(stops, change)), places + (times[1:] > change)


def draw_replicates(course: Course, count: Any, seed: Any, numbers: np.ndarray) -> np.ndarray:
    """(lanes, 2, n). All lanes wait for the finest steps, so a lane that needs many is drawn alone."""
    numbers = numbers.astype(np.uint32)
    logs = np.array(_draw_lanes(course, count, seed, numbers, _SHARED_LEVEL))
    with using_cpu():
        for number in np.unique(numbers[np.isnan(logs[..., :count]).any(axis=(1, 2))]):
            logs[numbers == number] = _draw_lanes(course, count, seed, number[None], MOST_LEVEL)
    return logs


@eqx.filter_jit
def _draw_lanes(course: Course, count: Any, seed: Any, numbers: Any, most_level: int) -> Array:
    return jax.vmap(lambda number: course.draw(replicate_key(seed, number), count, most_level).T)(numbers)


@as_pytree
class Disturbed(Series):
    """A simulated batch. A replicate that has `collapsed` has no counts, and analyses give that cause."""

    collapsed: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, logs: np.ndarray, unseen: Any = False, whole: bool = False) -> Self:
        """From log counts (replicates, 2, n), which are NaN where `unseen` and after a collapse."""
        usable = (np.abs(logs) < LARGEST_LOG) | (logs == -np.inf) | unseen
        collapsed = ~usable.all(axis=(1, 2))
        counts = np.exp(np.where(collapsed[:, None, None], np.nan, logs)).swapaxes(0, 1)
        batch = cls(times, *(counts.round() if whole else counts), zeros="keep", repeats="keep")
        vars(batch)["collapsed"] = collapsed
        return batch
