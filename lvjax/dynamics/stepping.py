"""Diffrax's Runge-Kutta methods with their stages written out, and fixed steps for many paths at once.

The solvers are stepped through Diffrax's own interface, not by `diffeqsolve`, whose input checks are host
callbacks. Those would keep our programs out of JAX's compilation cache and off accelerators.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .model import Model

# (log prey, log predator), each with one entry per lane.
State = tuple[Array, Array]


@final
class Unrolled(diffrax.AbstractSolver):
    """An explicit Runge-Kutta method with no loop over its stages, so that XLA can fuse them."""

    method: Any = eqx.field(static=True)  # a class of Diffrax whose last stage is at the end of the step

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return self.method().order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vector_field(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        tableau, length = self.method.tableau, t1 - t0
        slopes, y = [self.func(terms, t0, y0, args)], y0
        for weights, node in zip(tableau.a_lower, tableau.c, strict=True):
            y = jax.tree.map(jnp.add, y0, _increment(length, weights, slopes))
            slopes.append(self.func(terms, t0 + float(node) * length, y, args))
        error = _increment(length, tableau.b_error, slopes)
        return y, error, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


@final
class Looped(diffrax.AbstractSolver):
    """The same with a loop over the stages, for a state in one array. A large field compiles faster so."""

    method: Any = eqx.field(static=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    order, init, func = Unrolled.order, Unrolled.init, Unrolled.func

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        tableau, length, stages = self.method.tableau, t1 - t0, len(self.method.tableau.b_error)
        weights = np.array([np.pad(line, (0, stages - len(line))) for line in ([], *tableau.a_lower)])
        table = jnp.asarray(np.column_stack([weights, np.r_[0, tableau.c]]), y0.dtype)

        def combined(weights: Array, slopes: Array) -> Array:
            return length * jnp.sum(weights[:, None] * slopes, axis=0)

        def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            line, slopes = row(table, index), carry[1]
            y = y0 + combined(line[:-1], slopes)
            slope = self.func(terms, t0 + line[-1] * length, y, args)
            return y, jnp.where(jnp.arange(stages)[:, None] == index, slope[None], slopes)

        y, slopes = jax.lax.fori_loop(0, stages, stage, (y0, jnp.zeros((stages, len(y0)), y0.dtype)))
        error = combined(jnp.asarray(tableau.b_error, y0.dtype), slopes)
        return y, error, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


def _increment(length: Array, weights: Sequence[float], slopes: list[Any]) -> Any:
    def combine(*leaves: Array) -> Array:
        terms = (float(weight) * leaf for weight, leaf in zip(weights, leaves, strict=True) if weight)
        return length * functools.reduce(jnp.add, terms)

    return jax.tree.map(combine, *slopes)


def log_velocity(model: Model, log_prey: Array, log_predator: Array) -> State:
    """The vector field in log abundances, for one model at one state."""
    prey_rate, predator_rate = model.rates(jnp.exp(log_prey), jnp.exp(log_predator))
    dtype = log_prey.dtype
    return jnp.asarray(prey_rate, dtype).reshape(()), jnp.asarray(predator_rate, dtype).reshape(())


def field(time: Any, state: State, models: Model) -> State:
    """The log-abundance velocities of `models`, whose arrays have a leading axis of lanes."""
    return jax.vmap(log_velocity, in_axes=(jax.tree.map(_lane_axis, models), 0, 0))(models, *state)


def _lane_axis(leaf: Any) -> int | None:
    return 0 if eqx.is_array(leaf) else None


def advance(models: Model, state: State, duration: Array, steps: Array | int) -> State:
    """The state after `duration`, in equal Tsit5 steps. A traced count compiles once for any accuracy."""
    length = duration / jnp.maximum(steps, 1).astype(state[0].dtype)
    solver, term = Unrolled(diffrax.Tsit5), diffrax.ODETerm(field)

    def step(_: Array, state: State) -> State:
        return solver.step(term, 0, length, state, models, None, False)[0]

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
