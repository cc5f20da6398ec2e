"""Dynamics plus noise: the path, simulated counts and their likelihood."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .batching import in_64_bit, using_cpu
from .compiling import compiled, padded
from .data.checks import refuse_repeats
from .data.series import Series, as_times, check_series, log_counts, precise_times
from .data.spacing import observed_gap
from .drawn import Drawn, drawn_counts, drawn_logs, room_for
from .drift import filter as gaussian
from .drift.rules import RULES, Rule, Update, log_count_rule
from .drift.sde import Legs
from .drift.simulation import Course, Disturbed, draw_replicates, stops_for
from .dynamics.forcing import is_forced, refuse_pace
from .dynamics.model import Model, Scalar, as_leaf, check_positive, with_array_leaves
from .dynamics.pace import Pace, clock, pace_at
from .dynamics.rounding import Precise, dropped_part, in_32_bit, is_double
from .dynamics.solve import FARTHEST_LOG, log_path
from .errors import InputError, check_count, check_seed, warn
from .noise import Errors, OUNoise, ProcessNoise, colour, decay, log_density, replicate_key, whiten
from .observation import (
    Assay,
    Observation,
    Poisson,
    check_observation,
    has_repeats,
    kind_of,
    observation_for,
    observe,
)
from .tracing import array_library, is_traced

Method = TypeVar("Method", bound=Callable[..., Any])


def _as_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model with its values, such as LotkaVolterra(growth=...), not {model!r}."
        )
    return with_array_leaves(model)


class _Closure:
    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self.method
        bound = functools.partial(self.method, instance)
        bound.__doc__ = self.method.__doc__
        return bound


def _as_closure(method: Method) -> Method:
    """Equinox's bound methods hash their module's arrays, so `jax.jit(process.path)` would fail."""
    return cast(Method, _Closure(method))


@final
class Process(eqx.Module):
    """log counts = log of the model's path + noise. With `process_noise`, the path itself is random.

    Args:
        model: the dynamics.
        initial: (prey, predator) at time `origin`.
        noise: the errors in the log counts.
        origin: the time of `initial`. For calendar years, give the first year.
        pace: a positive function of time that multiplies every rate, such as `CosinePace`.
        process_noise: disturbances of the populations. They act from `origin` on, or from the first time
            that is asked for if that is earlier.
        observation: `Poisson` or `DetectionLimit`, for counts that can be zero.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> process.simulate(range(20), seed=0, replicates=100).prey.shape
    (100, 20)
    """

    model: Model = eqx.field(converter=_as_model)
    initial: Any = eqx.field(converter=as_leaf)
    noise: OUNoise
    origin: Scalar = eqx.field(converter=as_leaf, default=0.0)
    pace: Pace | None = None
    process_noise: ProcessNoise | None = None
    observation: Observation = None
    # What 32 bits would lose: the origin's last digits, and -log phi for a phi near 0 or 1.
    _origin_dropped: Scalar = eqx.field(kw_only=True, default=None, repr=False)
    _decay_rate: Scalar = eqx.field(kw_only=True, default=None, repr=False)

    def __post_init__(self) -> None:
        self._origin_dropped = dropped_part(as_leaf(self.origin), self._origin_dropped)
        if isinstance(self.noise, OUNoise) and is_double(self.noise.phi) and np.all(self.noise.phi > 0):
            self._decay_rate = -np.log(self.noise.phi)
        elif self._decay_rate is None or not is_traced(self.noise):
            self._decay_rate = np.float64(0)

    def __check_init__(self) -> None:
        if np.shape(self.initial) != (2,):
            raise InputError(f"initial must be two numbers, (prey, predator), not {self.initial}.")
        check_positive("initial", self.initial)
        if not isinstance(self.noise, OUNoise):
            raise InputError(f"noise must be an OUNoise, not {self.noise!r}.")
        if np.ndim(self.origin) or not (is_traced(self.origin) or np.isfinite(self.origin)):
            raise InputError(f"origin must be one finite time, not {self.origin}.")
        if self.pace is not None and not callable(self.pace):
            raise InputError(f"pace must be a function of time, such as CosinePace, not {self.pace!r}.")
        refuse_pace(type(self.model), self.pace)
        if not isinstance(self.process_noise, ProcessNoise | None):
            raise InputError(f"process_noise must be a ProcessNoise, not {self.process_noise!r}.")
        check_observation(self.observation)

    @_as_closure
    def path(self, times: ArrayLike) -> Float[Array, "n 2"]:
        """Noise-free abundances at any times, before `origin` too. NaN where the solver fails.

        Args:
            times: shape (n,), in any order. The result has shape (n, 2).
        """
        return jnp.exp(process_log_path(self, as_precise(times)))

    @_as_closure
    def log_likelihood(self, data: Series) -> Array:
        """The density of the log abundances, constants included; one value per replicate of a batch.

        With process noise or an observation model it is the Gaussian filter's approximation. As in a fit,
        the disturbances begin at least one typical gap before the first time. A Poisson count, or one below
        a limit, adds its probability.

        Args:
            data: one series or a batch.
        """
        if check_series(data).times.ndim > 1:  # `vmap` has given each replicate its times
            return jax.vmap(self.log_likelihood)(data)
        if not is_traced((self, data)):
            _check_scatter(self, data)
        if _needs_filter(self, data):
            return _filtered(self, data).updated.llf[..., -1]
        errors, seen, law = _errors(self, data)
        density = functools.partial(log_density, **law._asdict())
        return density(errors, seen) if data.replicates is None else jax.vmap(density)(errors, seen)

    @in_64_bit
    def simulate(self, times: ArrayLike, *, seed: int, replicates: int | None = None) -> Series:
        """Counts with exactly drawn noise. Replicate i is the same in a batch of any size.

        Under process noise a population can collapse. In a batch that replicate is NaN, with a warning.

        Args:
            times: of the counts, shape (n,).
            seed: the same seed gives the same counts.
            replicates: the size of a batch; by default one series is drawn.
        """
        count = 1 if replicates is None else check_count("replicates", replicates)
        drawn = simulate_replicates(self, times, check_seed(seed), np.arange(count))
        batch = drawn if isinstance(drawn, Disturbed) else drawn.stored
        if isinstance(batch, Disturbed) and (lost := int(batch.collapsed.sum())):
            cause = f"a population collapsed or exploded, disturbed since time {self.origin:g}."
            if replicates is None:
                raise InputError(
                    f"The simulation failed: {cause} Check tau and the origin, or try another seed."
                )
            warn(f"{lost} of {count} simulated series are left empty: {cause}")
        return batch[0] if replicates is None else batch

    def __repr__(self) -> str:
        pace = "" if self.pace is None else f", pace={self.pace!r}"
        state = f"initial={self.initial}, noise={self.noise!r}, origin={self.origin}"
        disturbed = "" if self.process_noise is None else f", process_noise={self.process_noise!r}"
        observed = "" if self.observation is None else f", observation={self.observation!r}"
        return f"Process({self.model!r}, {state}{pace}{disturbed}{observed})"


def departure(process: Process) -> str | None:
    """In words, what makes its log counts more than the path plus Ornstein-Uhlenbeck errors."""
    return describe_departure(
        process.process_noise is not None, kind_of(process.observation), process.noise.omega is not None
    )


def describe_departure(disturbed: bool, observation: type | None, own_error: bool) -> str | None:
    if disturbed:
        return "process noise"
    if observation is not None:
        return "Poisson counts" if observation is Poisson else "a detection limit"
    return "counts with errors of their own" if own_error else None


def _needs_filter(process: Process, data: Series) -> bool:
    observation = observation_for(data, process.observation)
    return bool(departure(process)) or observation is not None or data.relative_errors is not None


def _check_scatter(process: Process, data: Series) -> None:
    if isinstance(process.observation, Poisson):
        return
    counted = ~np.isnan(log_counts(data)).reshape(-1, len(data.times), 2).all(axis=0).T
    own = np.where(counted, Assay.of(data, None).variance, np.inf).min(axis=1) + _own_error(process)
    tau = 0.0 if process.process_noise is None else np.max(process.process_noise.tau)
    if np.any(process.noise.sigma + tau + own == 0):
        raise InputError("A process with sigma = 0 has no likelihood, unless it has process noise.")
    if has_repeats(data) and not np.all(own):
        raise InputError("Several counts at one time need an error of their own. Give OUNoise an omega.")


def _own_error(process: Process) -> Scalar:
    return np.float64(0) if process.noise.omega is None else process.noise.omega**2


def check_process(name: str, process: Any) -> Process:
    if not isinstance(process, Process):
        raise InputError(f"{name} must be a Process, not {type(process).__name__}.")
    if np.ndim(process.initial) > 1:
        raise InputError(f"{name} must be one Process, not a stack of them. To map over many, use jax.vmap.")
    return process


def as_precise(times: Any) -> Precise:
    """Concrete times stay in NumPy, where calendar years keep all their digits."""
    return Precise(jnp.asarray(times, float) if is_traced(times) else as_times(times))


def process_log_path(process: Process, times: Precise) -> Float[Array, "n 2"]:
    origin = Precise(process.origin, process._origin_dropped)
    elapsed = clock(process.pace, origin.value, times.minus(origin), origin.dropped)
    return log_path(process.model, jnp.log(process.initial), elapsed, process.origin)


def _errors(process: Process, data: Series) -> tuple[Array, Array | None, Errors]:
    """The log counts less the path, which of them are seen (None if all are), and their law."""
    logs, times = log_counts(data), precise_times(data)
    complete = not is_traced(logs) and not np.isnan(logs).any()
    path = jnp.broadcast_to(process_log_path(process, times), logs.shape)
    errors = jnp.where(jnp.isnan(logs), 0, logs) - path
    return errors, None if complete else ~jnp.isnan(logs), error_law(process, times.gaps())


class Foresight(NamedTuple):
    """How each of a series' log counts (n, 2) was predicted from those before it."""

    llf: Array  # but for a constant
    mean: Array  # the same
    variance: Array
    update: Update


def foresight(process: Process, data: Series) -> Foresight:
    if _needs_filter(process, data):
        steps = _filtered(process, data)
        return Foresight(steps.updated.llf[-1], *steps.readings[:2], steps.readings.update)
    errors, seen, law = _errors(process, data)
    white, log_variance = whiten(errors, seen, *law)
    mean, variance = -white * jnp.exp(log_variance / 2), jnp.exp(log_variance)  # as if the count were 1
    update = log_count_rule(jnp.zeros_like(mean), None, mean, variance)
    return Foresight(jnp.sum(update.log_density), mean, variance, update)


def _log_state(process: Process, since: Scalar) -> Array:
    """On the noise-free path, so long after the origin. At the origin itself no solver is compiled."""
    if not is_traced(since) and since == 0:
        return jnp.log(process.initial)
    elapsed = clock(process.pace, process.origin, jnp.asarray(since, float)[None], process._origin_dropped)
    return log_path(process.model, jnp.log(process.initial), elapsed, process.origin)[0]


def _for_forces(process: Process, times: Any) -> Array | None:
    """The times, if the model takes them."""
    return jnp.asarray(times, float) if is_forced(type(process.model)) else None


def _taus(process: Process) -> Array:
    assert process.process_noise is not None
    return jnp.broadcast_to(jnp.asarray(process.process_noise.tau, float), (2,))


def _filtered(process: Process, data: Series) -> gaussian.Step:
    """The filter's steps, for one series or each of a batch."""
    times, origin = precise_times(data), Precise(process.origin, process._origin_dropped)
    logs, first = log_counts(data), times.take(0)
    since, gaps, law = first.minus(origin), times.gaps(), error_law(process, times.gaps())
    gap = observed_gap(times.minus(first), (logs == logs).reshape(-1, *logs.shape[-2:]).any(axis=0).T)
    clocks = jnp.diff(jnp.asarray(clock(process.pace, first.value, times.minus(first), first.dropped), float))
    starts = [_for_forces(process, times.value[:-1])]
    between = gaussian.Gaps(
        [clocks], jnp.asarray(gaps, float), law.memory[1:], jnp.zeros_like(clocks), starts
    )
    # An origin that is early enough is where the lead starts. Otherwise the filter finds its way back.
    early, back = since >= gap, gap * pace_at(process.pace, first.value)
    from_origin = clock(process.pace, origin.value, jnp.asarray(since, float)[None], origin.dropped)[0]
    lead = jnp.where(early, 0, back), jnp.where(early, from_origin, back), jnp.where(early, since, gap)
    disturbed, there = process.process_noise is not None, _log_state(process, since)
    observation = observation_for(data, process.observation)
    system = gaussian.System(
        [process.model],
        jnp.where(early, jnp.log(process.initial), there),
        there,
        _taus(process) ** 2 if disturbed else None,
        jnp.outer(law.sigma, law.sigma) * jnp.where(np.eye(2, dtype=bool), 1, law.rho),
        jnp.asarray(_own_error(process), float),
    )
    counts = jax.tree.map(lambda array: jnp.asarray(array, float), (logs, Assay.of(data, observation)))
    back, onward, length = (part * disturbed for part in lead)
    gaps = gaussian.Gaps.after_lead(between, back, onward, length, _for_forces(process, first.value))
    return _run_each(RULES[kind_of(observation)], system, gaps, *counts)


@eqx.filter_jit
def _run_each(
    rule: Rule, system: gaussian.System, gaps: gaussian.Gaps, logs: Array, assay: Assay
) -> gaussian.Step:
    def one(logs: Array) -> gaussian.Step:
        return gaussian.run(rule, system, gaps, logs.T, assay)

    return one(logs) if logs.ndim == 2 else jax.vmap(one)(logs)


def error_law(process: Process, gaps: Any) -> Errors:
    """At times that lie these gaps apart."""
    memory, noise = _memory(process, jnp.asarray(gaps, float)), process.noise
    sigma = jnp.broadcast_to(jnp.asarray(noise.sigma, float), (2,))
    return Errors(jnp.pad(memory, (1, 0)), sigma, jnp.asarray(noise.rho, float))


def _memory(process: Process, gaps: Array) -> Array:
    """phi^gaps, with the digits that a 32-bit phi loses when the unit of time is far from the gaps."""
    phi, memory = process.noise.phi, decay(process.noise.phi, gaps)
    if is_double(phi) or not in_32_bit() or process._decay_rate is None:
        return memory
    rate, single = jax.lax.stop_gradient(jnp.asarray(process._decay_rate, float)), np.finfo(np.float32)
    # The rate no longer counts once phi has been replaced or moved by an optimiser.
    current = (rate > 0) & (jnp.abs(jnp.exp(-rate) - phi) <= single.eps * (1 + rate) * phi + single.tiny)
    return memory + jax.lax.stop_gradient(jnp.where(current, jnp.exp(-rate * gaps) - memory, 0))


@in_64_bit
def solved_log_path(process: Process, times: ArrayLike) -> np.ndarray:
    """The log path in double precision, or an error that says where it was lost."""
    times = as_times(times)
    with using_cpu():
        path = np.asarray(process_log_path(process, Precise(padded(times))))[: len(times)]
    if (lost := ~(np.abs(path) < FARTHEST_LOG).all(axis=1)).any():
        first = times[lost][np.abs(times[lost] - process.origin).argmin()]
        raise InputError(
            f"The path cannot be followed from origin {process.origin:g} to time {first:g}: a species "
            "collapses or explodes, or the equations are too stiff. Check the parameters and the origin."
        )
    return path


@in_64_bit
def simulate_replicates(
    process: Process, times: ArrayLike, seed: int, numbers: np.ndarray, path: np.ndarray | None = None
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


def sorted_times(process: Process, times: ArrayLike) -> np.ndarray:
    times = np.sort(as_times(times))
    if process.noise.omega is None and not isinstance(process.observation, Poisson):
        refuse_repeats(times, "Give each time once, or give OUNoise an omega, by which such counts differ.")
    return times


def counts_of(process: Process, logs: Array, key: Array) -> Array:
    """Draw the counts (2, n) of these log densities."""
    if process.observation is None and process.noise.omega is None:
        return jnp.exp(logs)
    assay = Assay.blank(logs.shape[1], process.observation)
    return observe(kind_of(process.observation), logs, assay, _own_error(process), key)


@eqx.filter_jit
def _log_counts_of(process: Process, logs: Array, seed: Any, numbers: Any) -> Array:
    keys = jax.vmap(replicate_key, (None, 0))(seed, numbers)
    return jnp.log(jax.vmap(functools.partial(counts_of, process))(logs, keys))


def _as_counted(
    process: Process, times: np.ndarray, seed: int, numbers: np.ndarray, draw: Callable[[np.ndarray], Array]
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


def disturbed_course(process: Process, times: Precise, change: tuple[float, Model] | None = None) -> Course:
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
    begins = _for_forces(process, origin.value + stops[:-1])
    return Course(
        [process.model, *([change[1]] if change else [])],
        _log_state(process, begin[0]),
        _taus(process),
        Legs(jnp.diff(clocked), jnp.asarray(xp.diff(stops), float), changed, begins),
        places,
        error_law(process, times.gaps()),
    )


@in_64_bit
def disturbed_replicates(
    process: Process,
    times: ArrayLike,
    seed: int,
    numbers: np.ndarray,
    change: tuple[float, Model] | None = None,
) -> Disturbed:
    times = sorted_times(process, times)
    course = disturbed_course(process, Precise(padded(times)), change)

    def draw(rows: np.ndarray) -> Array:
        return draw_replicates(
            course, np.asarray(len(times)), np.asarray(seed, np.uint64), numbers[rows].astype(np.uint32)
        )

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
