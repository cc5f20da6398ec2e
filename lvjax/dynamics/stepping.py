"""Fixed steps for many paths at once."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .forcing import rates_at, time_in_step
from .model import Model

# (log prey, log predator), each with one entry per lane.
State = tuple[Array, Array]


def log_velocity(model: Model, log_prey: Array, log_predator: Array, time: Any = None) -> State:
    """The vector field in log abundances, for one model at one state."""
    prey_rate, predator_rate = rates_at(model, jnp.exp(log_prey), jnp.exp(log_predator), time)
    dtype = log_prey.dtype
    return jnp.asarray(prey_rate, dtype).reshape(()), jnp.asarray(predator_rate, dtype).reshape(())


def field(time: Any, state: State, models: Model) -> State:
    """The log-abundance velocities at one time of `models`, whose arrays have a leading axis of lanes."""
    velocity = functools.partial(log_velocity, time=time)
    return jax.vmap(velocity, in_axes=(jax.tree.map(_lane_axis, models), 0, 0))(models, *state)


def _lane_axis(leaf: Any) -> int | None:
    return 0 if eqx.is_array(leaf) else None


def advance(models: Model, state: State, duration: Array, steps: Array | int, start: Any) -> State:
    """The state after `duration`, in equal Tsit5 steps. A traced count compiles once for any accuracy."""
    import diffrax

    from .runge_kutta import Unrolled

    length = duration / jnp.maximum(steps, 1).astype(state[0].dtype)

    def step(index: Array, state: State) -> State:
        term = diffrax.ODETerm(
            lambda elapsed, *rest: field(time_in_step(start, index, length, elapsed), *rest)
        )
        return Unrolled(diffrax.Tsit5).step(term, 0, length, state, models, None, False)[0]

    # In reverse mode, storing every stage would take twice as long to compile as redoing the step.
    return jax.lax.fori_loop(
        0, steps, jax.checkpoint(step, prevent_cse=False) if isinstance(steps, int) else step, state
    )


def march(cross: Callable[[Array, Any], Any], start: Any, count: Array | int, capacity: int) -> Any:
    """The states at the first `count` of `capacity` times, stacked on a new first axis.

    `cross(i, state)` carries a state from time i - 1 to time i, and leaves it as it is for i = 0.
    """

    def record(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        def store(rows: Array, value: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(rows, value, index, 0, allow_negative_indices=False)

        state = cross(index, carry[0])
        return state, jax.tree.map(store, carry[1], state)

    empty = jax.tree.map(lambda value: jnp.zeros((capacity, *value.shape), value.dtype), start)
    return jax.lax.fori_loop(0, count, record, (start, empty))[1]


def row(rows: Array, index: Array, axis: int = 0) -> Array:
    """rows[index], without the wrap-around that would cost a kernel of its own in every step."""
    return jax.lax.dynamic_index_in_dim(rows, index, axis, keepdims=False, allow_negative_indices=False)
