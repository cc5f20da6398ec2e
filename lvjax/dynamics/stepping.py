"""The equations in log abundances, z' = rates(exp z), and equal steps along them."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..kernels.derivatives import structural
from .forcing import rates_at, time_in_step
from .model import Model, Scalar
from .runge_kutta import Velocity, stages

State = Float[Array, " species"]  # log abundances, or their rates of change
Carry = TypeVar("Carry")


def per_capita(model: Model, time: Scalar, *abundances: Array) -> State:
    rates = jax.tree.leaves(rates_at(model, *abundances, time))
    return jnp.concatenate([jnp.asarray(rate, abundances[0].dtype).reshape(-1) for rate in rates])


def log_rates(model: Model, state: State, time: Scalar = None) -> State:
    return per_capita(model, time, *jnp.exp(state))


def rates_and_jacobian(
    model: Model, state: State, time: Scalar
) -> tuple[State, Float[Array, "species species"]]:
    """One species is moved at a time, so that a rate which it leaves alone costs nothing."""
    abundances, columns = [*jnp.exp(state)], []
    for k, own in enumerate(abundances):
        moved = functools.partial(per_capita, model, time, *abundances[:k])
        rates, column = jax.jvp(lambda own: moved(own, *abundances[k + 1 :]), (own,), (own,))  # noqa: B023
        columns.append(column)
    return rates, structural(jnp.stack(columns, axis=1))


def tsit5(velocity: Velocity, state: State, length: Array) -> State:
    return stages("Tsit5", jax.jit(velocity), state, length)[0]  # `jit` traces the velocity only once


def in_steps(
    step: Callable[[Callable[[Scalar], Scalar], Carry, Array], Carry],
    first: Carry,
    duration: Array,
    start: Scalar,
    steps: Array | int,
) -> Carry:
    """Repeat `step(the time within it, carry, its length)`. With an `int`, reverse mode works too."""
    length = duration / jnp.maximum(steps, 1).astype(duration.dtype)

    def one(index: Array, carry: Carry) -> Carry:
        return step(functools.partial(time_in_step, start, index, length), carry, length)

    # In reverse mode, storing every stage would take twice as long to compile as redoing the step.
    body = jax.checkpoint(one, prevent_cse=False) if isinstance(steps, int) else one
    return jax.lax.fori_loop(0, steps, body, first)  # type: ignore[no-any-return]


def advance(
    model: Model, state: State, duration: Array, start: Scalar, steps: Array | int, in_logs: bool = True
) -> State:
    """The abundances themselves are several times quicker to step, but can turn negative or overflow."""

    def velocity(time: Scalar, state: State) -> State:
        return log_rates(model, state, time) if in_logs else state * per_capita(model, time, *state)

    def step(time: Callable[[Scalar], Scalar], state: State, length: Array) -> State:
        return tsit5(lambda within, state: velocity(time(within), state), state, length)

    return in_steps(step, state, duration, start, steps)
