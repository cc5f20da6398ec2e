"""Pace: every rate multiplied by kappa(t) > 0, which is the same path on another clock."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..data.rounding import Precise, dropped_part
from ..runtime.errors import InputError
from ..runtime.tracing import is_traced
from .model import Scalar, as_leaf, check_positive
from .solve import integrate

# Any function of one time that JAX can trace.
Pace = Callable[[Scalar], Scalar]

# An adaptive solver would stride over a short change in an otherwise constant pace.
_LEAST_STEPS = 2000
_CHECKED_TIMES = 2 * _LEAST_STEPS + 1  # at which a pace must be positive: the ends and middles of those steps


@final
class CosinePace(eqx.Module):
    """kappa(t) = 1 + amplitude cos(2 pi t/period + phase), whose mean is 1.

    Args:
        amplitude: below 1, so that the pace stays positive.
        period: in the data's unit of time.
        phase: in radians.

    >>> float(CosinePace(amplitude=0.5, period=10)(0.0))
    1.5
    """

    amplitude: Scalar = eqx.field(converter=as_leaf, kw_only=True)
    period: Scalar = eqx.field(converter=as_leaf, kw_only=True)
    phase: Scalar = eqx.field(converter=as_leaf, kw_only=True, default=0.0)
    _period_dropped: Scalar = eqx.field(kw_only=True, default=None, repr=False)

    def __post_init__(self) -> None:
        self._period_dropped = dropped_part(as_leaf(self.period), self._period_dropped)

    def __check_init__(self) -> None:
        check_positive("The period of the pace", self.period)
        if not is_traced(self.amplitude) and not abs(self.amplitude) < 1:
            raise InputError(
                f"The pace must stay positive, so its amplitude must be below 1, not {self.amplitude}."
            )
        if not is_traced(self.phase) and not np.isfinite(self.phase):
            raise InputError(f"The phase of the pace must be finite, not {self.phase}.")

    def __call__(self, time: ArrayLike) -> Array:
        return 1 + self.amplitude * jnp.cos(2 * np.pi * jnp.asarray(time, float) / self.period + self.phase)

    def __repr__(self) -> str:
        return f"CosinePace(amplitude={self.amplitude}, period={self.period}, phase={self.phase})"


def is_steady(pace: Pace | None) -> bool:
    """Whether the pace is known not to vary."""
    return pace is None or (isinstance(pace, CosinePace) and not is_traced(pace) and pace.amplitude == 0)


def pace_at(pace: Pace | None, time: Scalar) -> Scalar:
    return np.float64(1) if pace is None else as_leaf(1.0 * pace(jnp.asarray(time, float)))


def cosine_clock(amplitude: Scalar, frequency: Scalar, angle: Scalar, elapsed: Scalar) -> Scalar:
    """The integral of 1 + amplitude cos(angle + frequency s) over s from 0 to `elapsed`."""
    return elapsed + amplitude / frequency * (jnp.sin(angle + frequency * elapsed) - jnp.sin(angle))


def clock(pace: Pace | None, origin: Scalar, elapsed: Any, origin_dropped: Any = None) -> Any:
    """The integral of the pace from `origin` over each elapsed time; NaN past a pace that is not positive."""
    if pace is None:
        return elapsed
    if isinstance(pace, CosinePace):
        turns = Precise(origin, origin_dropped).turns(Precise(pace.period, pace._period_dropped))
        angle = 2 * np.pi * turns + pace.phase
        return cosine_clock(pace.amplitude, 2 * np.pi / pace.period, angle, jnp.asarray(elapsed, float))
    if not is_traced((pace, origin, elapsed)):
        span = min(np.min(elapsed), 0), max(np.max(elapsed), 0)
        _check_function(pace, origin + np.linspace(*span, _CHECKED_TIMES))
    field: Any = eqx.Partial(_pace_field, pace)
    origin = jnp.asarray(origin, float)
    if is_traced(origin):  # the function may close over a traced value, which the solver must be told of
        field = eqx.filter_closure_convert(field, origin, jnp.zeros(2))
    clocked, stalled = integrate(field, jnp.zeros(2), jnp.asarray(elapsed, float), _LEAST_STEPS, origin).T
    return jnp.where(stalled == 0, clocked, jnp.nan)


def _pace_field(pace: Pace, time: Scalar, state: Array) -> Array:
    kappa = jnp.asarray(pace(time), state.dtype)
    return jnp.stack([kappa, jnp.minimum(kappa, 0)])


def _check_function(pace: Pace, times: np.ndarray) -> None:
    try:
        with jax.ensure_compile_time_eval():
            values = jax.vmap(pace)(jnp.asarray(times))
    except jax.errors.JAXTypeError:
        raise InputError(
            "Write the pace with jax.numpy (jnp.cos, jnp.where), so that it can be compiled."
        ) from None
    if is_traced(values):
        return
    kappa = np.asarray(values)
    if kappa.shape != times.shape:
        raise InputError(f"The pace must return one number for one time, not shape {kappa.shape[1:]}.")
    if (faulty := ~(np.isfinite(kappa) & (kappa > 0))).any():
        first = faulty.argmax()
        raise InputError(f"The pace must be positive, but is {kappa[first]:.3g} at time {times[first]:.6g}.")
