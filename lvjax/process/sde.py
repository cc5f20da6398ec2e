"""Paths of the stochastic equation.

Within a step the Brownian motion is taken as straight, and Diffrax's Tsit5 follows the rates plus that push.
Since the noise is additive, this Wong-Zakai approximation converges to the solution. Without noise it is as
accurate as any other path. Each gap's steps are doubled, along one Brownian path, until two results agree.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..dynamics.forcing import time_in_step
from ..dynamics.model import Model, Scalar
from ..dynamics.solve import FARTHEST_LOG, Adaptive
from ..dynamics.stepping import State, follow, jacobian, log_rates, tsit5
from ..kernels.reverse import reversible_loop
from ..statespace.linalg import root

# A gap at level L has 2^L steps. Up to the second, the Brownian path is drawn at once, which is cheaper.
_FIRST_LEVEL, _DRAWN_LEVEL, MOST_LEVEL = 2, 4, 14
# Two results agree within this share of the gap's disturbance, and the finer one's steps are this short
# against the time in which the rates respond. Each leaves the variance right to half a percent.
_AGREEMENT, _LONGEST_STEP = 0.1, 0.25
_LEAST_ERROR = {"float64": 1e-8, "float32": 1e-5}  # in the logs, where there is next to no disturbance
_FORCED_ERROR = 1e-4  # the same where a force may jump within a step, so that the error only halves
_STREAM = np.uint32(2**32 - 1)  # keeps the disturbances apart from the errors drawn with the same key


class Legs(NamedTuple):
    """The stretches of time that a path crosses in turn."""

    clock: Any  # how far the model's clock runs
    length: Any  # in time
    changed: Any  # whether the last of the regimes holds, and not the first
    begin: Any  # the time at which it begins; None unless the model is forced


def disturbed_path(
    regimes: list[Model],
    start: Array,
    tau: Array,
    legs: Legs,
    key: Array,
    count: Any = None,
    most_level: int = MOST_LEVEL,
    solver: Any = None,
) -> Float[Array, "legs species"]:
    """The log abundances after each of the first `count` legs; NaN from where a population collapses.

    It is differentiable for a fixed key. Minus tau gives the antithetic path.
    """
    (before, rest), key = eqx.partition(regimes[0], eqx.is_inexact_array), jax.random.fold_in(key, _STREAM)
    after, size = eqx.filter(regimes[-1], eqx.is_inexact_array), len(legs.clock)

    def cross(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, path = carry
        clock, length, changed, begin = jax.tree.map(lambda values: _row(jnp.asarray(values), index), legs)
        arrays = jax.tree.map(functools.partial(jnp.where, changed), after, before)
        own = jax.random.fold_in(key, index)
        rises = jax.random.normal(own, (len(start), 2**_DRAWN_LEVEL), start.dtype) * 2 ** (-_DRAWN_LEVEL / 2)
        brownian, model = jnp.pad(jnp.cumsum(rises, axis=1), ((0, 0), (1, 0))), eqx.combine(arrays, rest)
        gap = _Gap(model, clock, tau * root(length), begin, own, brownian, Adaptive(solver))
        state = _crossed(gap, state, most_level=most_level)
        return state, jax.lax.dynamic_update_index_in_dim(path, state, index, 0, allow_negative_indices=False)

    blank = jnp.zeros((size, len(start)), start.dtype)
    return jax.lax.fori_loop(0, size if count is None else count, cross, (start, blank))[1]  # type: ignore[no-any-return]


def _row(rows: Array, index: Array, axis: int = 0) -> Array:
    """rows[index], without the wrap-around that would cost a kernel of its own in every step."""
    return jax.lax.dynamic_index_in_dim(rows, index, axis, keepdims=False, allow_negative_indices=False)


class _Gap(NamedTuple):
    model: Model
    clock: Array
    spread: State  # of the disturbances over the whole gap
    begin: Scalar
    key: Array
    brownian: Array  # at the ends of the steps of `_DRAWN_LEVEL`
    steps: Adaptive


def _pushed(model: Model, clock: Array, push: State, time: Scalar, state: State) -> State:
    return clock * log_rates(model, state, time) + push


def _step(given: tuple[_Gap, Array], old: tuple[Array, State]) -> tuple[tuple[Array, State], bool]:
    (gap, level), (index, state) = given, old
    length = jnp.exp2(-level.astype(state.dtype))
    push = gap.spread * _slope(gap.brownian, gap.key, level, index)
    if gap.steps.solver is None:

        def velocity(share: Scalar, state: State) -> State:
            time = time_in_step(gap.begin, index, gap.clock * length, gap.clock * share)
            return _pushed(gap.model, gap.clock, push, time, state)

        return (index + 1, tsit5(velocity, state, length)), True
    field = eqx.Partial(_pushed, gap.model, 1.0, push / jnp.where(gap.clock > 0, gap.clock, 1))
    begin = None if gap.begin is None else gap.begin + index * gap.clock * length
    return (index + 1, follow(field, state, gap.clock * length, begin, gap.steps)), True


def _at_level(gap: _Gap, start: State, level: Array) -> State:
    first = jnp.zeros_like(level), start
    return reversible_loop(lambda given, old: old[0] < 1 << given[1], _step, (gap, level), first)[1]


def _checked(gap: _Gap, start: State, most_level: int) -> tuple[State, Array]:
    """The state at the end of the gap, and the level that it needed."""
    least_error = _LEAST_ERROR[start.dtype.name] if gap.begin is None else _FORCED_ERROR
    tolerance = _AGREEMENT * jnp.abs(gap.spread).max() + least_error

    def finer(carry: Any) -> Any:
        level, coarse, _ = carry
        fine, length = _at_level(gap, start, level), gap.clock * jnp.exp2(-level.astype(start.dtype))
        slopes = jacobian(gap.model, fine, time_in_step(gap.begin, 0, gap.clock, gap.clock))
        short = length * jnp.sqrt(jnp.abs(jnp.tril(slopes * slopes.T))).sum() <= _LONGEST_STEP
        return level + 1, fine, short & (jnp.abs(fine - coarse) <= tolerance).all()

    first = jnp.array(_FIRST_LEVEL), start + jnp.nan, jnp.isnan(start).any()
    level, end, agreed = jax.lax.while_loop(lambda carry: ~carry[2] & (carry[0] <= most_level), finer, first)
    within = (jnp.abs(end) < FARTHEST_LOG) | (end == start)  # a species that is absent has not collapsed
    return jnp.where(agreed & within.all(), end, jnp.nan), level - 1


@eqx.filter_custom_jvp
def _crossed(gap: _Gap, start: State, *, most_level: int) -> State:
    return _checked(gap, start, most_level)[0]


@_crossed.def_jvp
def _crossed_with_tangent(primals: Any, tangents: Any, *, most_level: int) -> tuple[State, State]:
    """Only the finest steps are differentiated."""
    arrays, rest = eqx.partition(primals, eqx.is_inexact_array)
    gap, start = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    found, level = _checked(gap, start, most_level)
    end, tangent = eqx.filter_jvp(functools.partial(_at_level, level=level), primals, tangents)
    return end + 0 * found, tangent


def _slope(brownian: Array, key: Array, level: Array, index: Array) -> Array:
    """Of a standard Brownian motion on (0, 1) over one of its 2^level steps, by Levy's construction."""
    drawn = jnp.minimum(level, _DRAWN_LEVEL)
    stride, cell = 1 << (_DRAWN_LEVEL - drawn), index >> (level - drawn)
    rise = _row(brownian, (cell + 1) * stride, 1) - _row(brownian, cell * stride, 1)

    def halved(depth: Array, slope: Array) -> Array:
        node, half = (1 << depth) + (index >> (level - depth)), (index >> (level - depth - 1)) & 1
        bend = jax.random.normal(
            jax.random.fold_in(key, _STREAM - node.astype(jnp.uint32)), slope.shape, slope.dtype
        )
        return slope + jnp.where(half, -bend, bend) * jnp.exp2(depth.astype(slope.dtype) / 2)

    return jax.lax.fori_loop(drawn, level, halved, rise * (1 << drawn).astype(rise.dtype))
