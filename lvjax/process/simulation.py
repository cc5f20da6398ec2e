"""Counts drawn from a process."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..data.checks import refuse_repeats
from ..data.concrete import in_64_bit
from ..data.rounding import Precise
from ..data.series import as_times
from ..dynamics.forcing import check_forces
from ..dynamics.model import Model
from ..dynamics.pace import clock
from ..dynamics.solve import Adaptive
from ..kernels.compiling import compiled, padded, room_for
from ..runtime.tracing import array_library
from .disturbed import Course, Disturbed, draw_replicates, stops_for
from .noise import OUNoise, colour, decay, replicate_key
from .observation import Assay, Poisson, kind_of, observe
from .on_demand import Drawn, drawn_counts, drawn_logs
from .sde import Legs
from .specification import (
    Specification,
    departure,
    error_law,
    forcing_times,
    log_state,
    own_variance,
    solved_by,
    solved_log_path,
    taus,
)


@in_64_bit
def simulate_replicates(
    process: Specification, times: ArrayLike, seed: int, numbers: np.ndarray, path: np.ndarray | None = None
) -> Drawn | Disturbed:
    """The replicates with the given numbers, around the process's own log path or the given one."""
    if process.process_noise is not None:
        return disturbed_replicates(process, times, seed, numbers)
    times, noise = sorted_times(process, times), process.noise
    count, room = len(times), room_for(len(times), len(numbers))
    mean = padded((solved_log_path(process, times) if path is None else path).T)[:, :room].T
    shared = jax.device_put((mean, np.diff(padded(times)[:room]), np.int64(count), noise, np.uint64(seed)))

    def draw(rows: np.ndarray) -> Array:
        return compiled(simulate_kernel)(*shared, numbers[rows].astype(np.uint32))

    if departure(process):
        return _as_counted(process, times, seed, numbers, draw)
    return Drawn(drawn_counts(draw, np.arange(1), times), len(numbers), draw)


def sorted_times(process: Specification, times: ArrayLike) -> np.ndarray:
    times = np.sort(as_times(times))
    if process.noise.omega is None and not isinstance(process.observation, Poisson):
        refuse_repeats(times, "Give each time once, or give OUNoise an omega, by which such counts differ.")
    return times


def counts_of(process: Specification, logs: Array, key: Array) -> Array:
    """Draw the counts (2, n) of these log densities."""
    if process.observation is None and process.noise.omega is None:
        return jnp.exp(logs)
    assay = Assay.blank(logs.shape[1], process.observation)
    return observe(kind_of(process.observation), logs, assay, own_variance(process), key)


@eqx.filter_jit
def _log_counts_of(process: Specification, logs: Array, seed: Any, numbers: Any) -> Array:
    keys = jax.vmap(replicate_key, (None, 0))(seed, numbers)
    return jnp.log(jax.vmap(functools.partial(counts_of, process))(logs, keys))


def _as_counted(
    process: Specification,
    times: np.ndarray,
    seed: int,
    numbers: np.ndarray,
    draw: Callable[[np.ndarray], Array],
) -> Disturbed:
    """`draw` gives the log densities of some rows."""

    def counted(rows: np.ndarray) -> Array:
        if process.observation is None and process.noise.omega is None:
            return draw(rows)
        return _log_counts_of(
            process, draw(rows), np.asarray(seed, np.uint64), numbers[rows].astype(np.uint32)
        )

    logs = drawn_logs(counted, np.arange(len(numbers)), len(times))
    return Disturbed.of(times, logs, whole=isinstance(process.observation, Poisson))


def disturbed_course(
    process: Specification, times: Precise, change: tuple[float, Model] | None = None
) -> Course:
    """What a simulation with process noise needs. With `change`, another model holds from a time on."""
    origin = Precise(process.origin, process._origin_dropped)
    since = times.minus(origin)
    xp = array_library(since)
    begin = xp.minimum(since[:1], 0)
    stops, places = stops_for(
        xp.concatenate([begin, since]), process.pace, change and change[0] - origin.value
    )
    clocked = jnp.asarray(clock(process.pace, origin.value, stops, origin.dropped), float)
    changed = stops[1:] > (change[0] - origin.value if change else np.inf)
    begins = forcing_times(process, origin.value + stops[:-1])
    return Course(
        [process.model, *([change[1]] if change else [])],
        log_state(process, begin[0]),
        taus(process),
        Legs(jnp.diff(clocked), jnp.asarray(xp.diff(stops), float), changed, begins),
        places,
        error_law(process, times.gaps()),
        Adaptive(process._solver),
    )


@in_64_bit
def disturbed_replicates(
    process: Specification,
    times: ArrayLike,
    seed: int,
    numbers: np.ndarray,
    change: tuple[float, Model] | None = None,
) -> Disturbed:
    times = sorted_times(process, times)
    check_forces(process.model, min(times[0], process.origin), max(times[-1], process.origin))
    course = disturbed_course(solved_by(process), Precise(padded(times)), change)

    def draw(rows: np.ndarray) -> Any:
        return draw_replicates(course, np.asarray(len(times)), np.asarray(seed, np.uint64), numbers[rows])

    return _as_counted(process, times, seed, numbers, draw)


def simulate_kernel(
    mean: Array, gaps: Array, count: Array, noise: OUNoise, seed: Array, numbers: Array
) -> Array:
    """Log counts (replicates, 2, n) around the log path `mean`; 0 after the first `count` times."""
    white = jax.vmap(lambda number: jax.random.normal(replicate_key(seed, number), mean.shape), out_axes=-1)(
        numbers
    )
    memory = jnp.pad(decay(noise.phi, gaps), (1, 0))
    logs = mean[..., None] + colour(white, memory, noise.sigma, noise.rho)
    return jnp.where(jnp.arange(len(mean))[:, None, None] < count, logs, 0).T
