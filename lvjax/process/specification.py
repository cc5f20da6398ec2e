"""What a process is made of, with its path and the law of its errors."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..data.concrete import in_64_bit
from ..data.rounding import Precise, dropped_part, in_32_bit, is_double
from ..data.series import as_times
from ..dynamics.diffrax_solve import for_stiff_models
from ..dynamics.forcing import check_forces, is_forced, refuse_pace
from ..dynamics.model import Model, Scalar, as_leaf, check_positive, with_array_leaves
from ..dynamics.pace import Pace, clock
from ..dynamics.solve import FARTHEST_LOG, MAX_STEPS
from ..dynamics.stepping import is_stiff, log_path
from ..kernels.batching import current, using_cpu
from ..kernels.compiling import padded
from ..runtime.errors import InputError, check_solver
from ..runtime.tracing import is_traced
from .noise import Errors, OUNoise, ProcessNoise, decay
from .observation import Observation, Poisson, check_observation, kind_of


def _as_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model with its values, such as LotkaVolterra(growth=...), not {model!r}."
        )
    return with_array_leaves(model)


class Specification(eqx.Module):
    """The fields of a `Process`, for the likelihood and the simulation that its methods call."""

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
    _solver: Any = eqx.field(kw_only=True, default=None, repr=False, static=True)  # see `solved_by`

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


Specified = TypeVar("Specified", bound=Specification)


def solved_by(process: Specified, solver: Any = None) -> Specified:
    """With this solver, or else that of `computing` or of its fit. Compiled code looks only here."""
    solver = check_solver(solver) or current().solver
    return process if solver in (None, process._solver) else dataclasses.replace(process, _solver=solver)


def departure(process: Specification) -> str | None:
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


def own_variance(process: Specification) -> Scalar:
    return np.float64(0) if process.noise.omega is None else process.noise.omega**2


def as_precise(times: Any) -> Precise:
    """Concrete times stay in NumPy, where calendar years keep all their digits."""
    return Precise(jnp.asarray(times, float) if is_traced(times) else as_times(times))


def process_log_path(process: Specification, times: Precise) -> Float[Array, "n 2"]:
    origin = Precise(process.origin, process._origin_dropped)
    elapsed = clock(process.pace, origin.value, times.minus(origin), origin.dropped)
    return _log_path(process, elapsed)


def _log_path(process: Specification, elapsed: Any) -> Array:
    """A concrete path that is too stiff for the usual solver goes to an implicit one."""
    model, start, origin = process.model, jnp.log(process.initial), process.origin
    path = log_path(model, start, elapsed, origin, process._solver)
    if process._solver or is_traced(path) or not np.isnan(path).any():
        return path
    if not is_stiff(model, np.asarray(start)[None], np.array([origin]), np.max(elapsed) / MAX_STEPS):
        return path
    return log_path(model, start, elapsed, origin, for_stiff_models())


def log_state(process: Specification, since: Scalar) -> Array:
    """On the noise-free path, so long after the origin. At the origin itself no solver is compiled."""
    if not is_traced(since) and since == 0:
        return jnp.log(process.initial)
    elapsed = clock(process.pace, process.origin, jnp.asarray(since, float)[None], process._origin_dropped)
    return _log_path(process, elapsed)[0]


def forcing_times(process: Specification, times: Any) -> Array | None:
    """The times, if the model takes them."""
    return jnp.asarray(times, float) if is_forced(type(process.model)) else None


def taus(process: Specification) -> Array:
    assert process.process_noise is not None
    return jnp.broadcast_to(jnp.asarray(process.process_noise.tau, float), (2,))


def error_law(process: Specification, gaps: Any) -> Errors:
    """At times that lie these gaps apart."""
    memory, noise = _memory(process, jnp.asarray(gaps, float)), process.noise
    sigma = jnp.broadcast_to(jnp.asarray(noise.sigma, float), (2,))
    return Errors(jnp.pad(memory, (1, 0)), sigma, jnp.asarray(noise.rho, float))


def _memory(process: Specification, gaps: Array) -> Array:
    """phi^gaps, with the digits that a 32-bit phi loses when the unit of time is far from the gaps."""
    phi, memory = process.noise.phi, decay(process.noise.phi, gaps)
    if is_double(phi) or not in_32_bit() or process._decay_rate is None:
        return memory
    rate, single = jax.lax.stop_gradient(jnp.asarray(process._decay_rate, float)), np.finfo(np.float32)
    # The rate no longer counts once phi has been replaced or moved by an optimiser.
    current = (rate > 0) & (jnp.abs(jnp.exp(-rate) - phi) <= single.eps * (1 + rate) * phi + single.tiny)
    return memory + jax.lax.stop_gradient(jnp.where(current, jnp.exp(-rate * gaps) - memory, 0))


@in_64_bit
def solved_log_path(process: Specification, times: ArrayLike) -> np.ndarray:
    """The log path in double precision, or an error that says where it was lost."""
    times = as_times(times)
    with using_cpu():
        path = np.asarray(process_log_path(solved_by(process), Precise(padded(times))))[: len(times)]
    if (lost := ~(np.abs(path) < FARTHEST_LOG).all(axis=1)).any():
        check_forces(process.model, min(times.min(), process.origin), max(times.max(), process.origin))
        first = times[lost][np.abs(times[lost] - process.origin).argmin()]
        raise InputError(
            f"The path cannot be followed from origin {process.origin:g} to time {first:g}: a species "
            "collapses or explodes, or the equations are too stiff. Check the parameters and the origin."
        )
    return path
