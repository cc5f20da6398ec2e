"""The equations in log abundances, z' = rates(exp z), and the way across a gap."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .forcing import LEAST_FORCED_STEPS, is_forced, rates_at, time_in_step
from .model import Model, Scalar, with_array_leaves
from .runge_kutta import Velocity, stages
from .solve import Adaptive, Field, integrate

State = Float[Array, " species"]  # log abundances, or their rates of change
# A number stands for so many equal steps of Tsit5. If it is traced, they have forward derivatives only.
Steps = Array | int | Adaptive

_LEAST_GAPS = 128  # that a forced path is taken to have, however few times are asked for
_DIFFERENCE = 1e-3  # in a log abundance
_STABLE_STEP = 2  # times a rate of decay. Tsit5 is stable up to 3.5, and a fit moves the rates.


def per_capita(model: Model, time: Scalar, *abundances: Array) -> State:
    rates = jax.tree.leaves(rates_at(model, *abundances, time))
    return jnp.concatenate([jnp.asarray(rate, abundances[0].dtype).reshape(-1) for rate in rates])


def log_rates(model: Model, state: State, time: Scalar = None) -> State:
    return per_capita(model, time, *jnp.exp(state))


def slope_in_log(function: Callable[..., State], species: int, *abundances: Array) -> tuple[State, State]:
    """Its value, and its derivative in one log abundance. A rate that this leaves alone costs nothing."""
    own, before, after = abundances[species], abundances[:species], abundances[species + 1 :]
    return jax.jvp(lambda own: function(*before, own, *after), (own,), (own,))  # type: ignore[return-value]


def jacobian(model: Model, state: State, time: Scalar) -> Float[Array, "species species"]:
    """Of the rates, in the logs."""
    rates, abundances = functools.partial(per_capita, model, time), jnp.exp(state)
    return jnp.stack([slope_in_log(rates, k, *abundances)[1] for k in range(len(state))], axis=1)


def is_stiff(model: Model, states: np.ndarray, times: np.ndarray, step: float) -> bool:
    """Whether disturbances die out so fast at one of these log states that explicit steps must be shorter.

    It takes differences in NumPy, since compiling would cost every fit a tenth of a second.
    """
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf) if getattr(leaf, "ndim", 0) else leaf, model)

    def slope(state: np.ndarray, time: float, move: np.ndarray) -> np.ndarray:
        ahead, behind = (np.hstack(rates_at(model, *np.exp(at), time)) for at in (state + move, state - move))
        return (ahead - behind) / (2 * _DIFFERENCE)  # type: ignore[no-any-return]

    moves = _DIFFERENCE * np.eye(states.shape[1])
    with np.errstate(all="ignore"):
        slopes = np.array([[slope(x, t, move) for move in moves] for x, t in zip(states, times, strict=True)])
    decays = -np.linalg.eigvals(slopes[np.isfinite(slopes).all(axis=(1, 2))]).real
    return bool(decays.max(initial=0) * step > _STABLE_STEP)


def _velocity(model: Model, in_logs: bool, time: Scalar, state: State) -> State:
    return log_rates(model, state, time) if in_logs else state * per_capita(model, time, *state)


def field_of(model: Model, in_logs: bool = True) -> Field:
    """The abundances themselves are several times quicker to step, but can turn negative or overflow."""
    return eqx.Partial(_velocity, model, in_logs)


def log_path(
    model: Model, start: ArrayLike, elapsed: ArrayLike, origin: Scalar = 0.0, solver: Any = None
) -> Float[Array, "times species"]:
    """Log abundances after the elapsed times, from the log state `start` at the time `origin`."""
    field, steps = field_of(with_array_leaves(model)), Adaptive(solver)
    start, elapsed = jnp.asarray(start, float), jnp.asarray(elapsed, float)
    if not is_forced(type(model)):
        return integrate(field, start, elapsed, steps=steps)
    least_steps = LEAST_FORCED_STEPS * max(len(elapsed), _LEAST_GAPS)
    return integrate(field, start, elapsed, least_steps, jnp.asarray(origin, float), steps)


def tsit5(velocity: Velocity, state: State, length: Array) -> State:
    return stages("Tsit5", jax.jit(velocity), state, length)[0]  # `jit` traces the velocity only once


def follow(field: Field, state: Array, duration: Array, start: Scalar, steps: Steps) -> Array:
    """The state after one gap, which begins at the time `start` if the model is forced."""
    if isinstance(steps, Adaptive):
        least_steps = 1 if start is None else LEAST_FORCED_STEPS
        return integrate(field, state, duration[None], least_steps, start, steps)[0]
    length = duration / jnp.maximum(steps, 1).astype(duration.dtype)

    def one(index: Array, state: Array) -> Array:
        return tsit5(lambda within, at: field(time_in_step(start, index, length, within), at), state, length)

    # In reverse mode, storing every stage would take twice as long to compile as redoing the step.
    body = jax.checkpoint(one, prevent_cse=False) if isinstance(steps, int) else one
    return jax.lax.fori_loop(0, steps, body, state)  # type: ignore[no-any-return]
