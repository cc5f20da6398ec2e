"""How the normal law of the log abundances z moves across a gap. With J the Jacobian of the rates in z:

z' = rates        A' = J A from the identity        Q' = J Q + Q J' + diag(tau^2) from 0

Q is linear in tau^2, so it is solved for a unit disturbance of each species. tau needs no derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..dynamics import stepping
from ..dynamics.forcing import LEAST_FORCED_STEPS, time_in_step
from ..dynamics.model import Model, Scalar
from ..dynamics.solve import integrate
from ..noise import Pair


def constant(values: np.ndarray, like: Array) -> Array:
    """The values for each lane, if `like` has lanes."""
    shaped = jnp.asarray(values.reshape(values.shape + (1,) * like.ndim), like.dtype)
    return jnp.broadcast_to(shaped, values.shape + like.shape)


def storing(anything: Array) -> Callable[[Any], Any]:
    """The identity, after which XLA keeps a result. It would otherwise work each stage out anew for every
    use, but it never repeats a division. `anything` is a value that is not known when compiling."""
    one = jnp.where(jnp.abs(jnp.ravel(anything)[0]) < -1, 2, 1).astype(anything.dtype)
    return lambda tree: jax.tree.map(lambda leaf: leaf / one, tree)


class Moments(NamedTuple):
    """Entry by entry, since XLA is slow to stack. Without process noise only the state is needed."""

    state: Pair  # z
    transition: Pair | None  # the rows of A
    added: tuple[Array, Array, Array] | None  # Q's prey, cross and predator entries, by disturbed species

    @classmethod
    def at(cls, state: Pair, disturbed: bool) -> "Moments":
        prey, predator, zero = (constant(values, state[0]) for values in np.eye(3, 2))
        return cls(state, (prey, predator), (zero, zero, zero)) if disturbed else cls(state, None, None)


# (regime, model, halting, moments, duration on the model's clock, its start) -> the moments after that
Flow = Callable[[int, Model, Scalar | None, Moments, Scalar, Scalar | None], Moments]


def _velocity(model: Model, time: Scalar, prey: Array, predator: Array) -> Pair:
    if prey.ndim:  # all lanes are at one time, since a forced model has no pace
        return stepping.field(None if time is None else time[0], (prey, predator), model)
    return stepping.log_velocity(model, prey, predator, time)


def rates_and_jacobian(model: Model, time: Scalar, state: Pair) -> tuple[Pair, tuple[Pair, Pair]]:
    """The velocity of the log abundances, and the rows of J."""
    (prey, predator), one = state, (jnp.ones_like(state[0]),)
    rates, (a, c) = jax.jvp(lambda prey: _velocity(model, time, prey, predator), (prey,), one)
    b, d = jax.jvp(lambda predator: _velocity(model, time, prey, predator), (predator,), one)[1]
    return rates, ((a, b), (c, d))


def _halting_velocity(model: Model, halting: Scalar | None, time: Scalar, state: Pair) -> Pair:
    """Backwards, a path that attracts its neighbours can run off to infinity. So it halts where disturbances
    die out within about half of the time `halting`, since it then hardly matters what came before."""
    if halting is None:
        return _velocity(model, time, *state)
    (prey, predator), ((a, _), (_, d)) = rates_and_jacobian(model, time, state)
    excess = jnp.clip(-(a + d) * halting - 1, 0, 1)
    moving = 1 - excess**3 * (10 - 15 * excess + 6 * excess**2)  # from 1 to 0, with two smooth derivatives
    return moving * prey, moving * predator


def _moment_field(
    model: Model, halting: Scalar | None, forward: Scalar, time: Scalar, now: Moments
) -> Moments:
    """Unless `forward` is 1, only the state moves."""
    velocity = _halting_velocity(model, halting, time, now.state)
    if now.transition is None or now.added is None:
        return now._replace(state=velocity)
    (a, b), (c, d) = jax.tree.map(
        lambda entry: forward * entry, rates_and_jacobian(model, time, now.state)[1]
    )
    (top, bottom), (prey, cross, predator) = now.transition, now.added
    of_prey, of_predator = jnp.eye(2, dtype=prey.dtype)
    return Moments(
        velocity,
        (a * top + b * bottom, c * top + d * bottom),
        (
            2 * (a * prey + b * cross) + of_prey,
            c * prey + (a + d) * cross + b * predator,
            2 * (c * cross + d * predator) + of_predator,
        ),
    )


def adaptive_flow(
    regime: int, model: Model, halting: Scalar | None, moments: Moments, duration: Scalar, start: Scalar
) -> Moments:
    """For one series: as accurate as a single path, and differentiable in any mode."""
    first, unravel = ravel_pytree(moments)
    field = eqx.Partial(_moment_field, model, halting, (duration > 0).astype(duration.dtype))

    def flat_field(field: Any, time: Scalar, state: Array) -> Array:
        return ravel_pytree(field(time, unravel(state)))[0]

    least_steps = 1 if start is None else LEAST_FORCED_STEPS
    return unravel(integrate(eqx.Partial(flat_field, field), first, duration[None], least_steps, start)[0])


def fixed_flow(steps: Any) -> Flow:
    """So many equal steps in each regime. With whole numbers, not arrays, reverse mode works too.

    Tsit5 steps the state alone. A and Q are linear, and follow once a step, which is far quicker than taking
    them through its stages.
    """
    import diffrax

    from ..dynamics.runge_kutta import Unrolled

    def flow(
        regime: int, model: Model, halting: Scalar | None, moments: Moments, duration: Scalar, start: Scalar
    ) -> Moments:
        length, stored = duration / jnp.maximum(steps[regime], 1).astype(duration.dtype), storing(duration)

        def step(index: Array, now: Moments) -> Moments:
            time = functools.partial(time_in_step, start, index, length)
            term = diffrax.ODETerm(lambda at, state, _: _halting_velocity(model, halting, time(at), state))
            end = stored(Unrolled(diffrax.Tsit5).step(term, 0, length, now.state, None, None, False)[0])
            if now.transition is None:
                return now._replace(state=end)
            return _collocated(model, time, now, end, jnp.where(length > 0, length, 0))

        return jax.lax.fori_loop(0, steps[regime], step, moments)

    return flow


def _collocated(
    model: Model, time: Callable[[Scalar], Scalar], now: Moments, end: Pair, length: Array
) -> Moments:
    """One step of length h by the three-stage Lobatto IIIA method, which is of the fourth order.

    With J0, Jm and J1 as h times the Jacobians at its start, middle and end, and D as diag(tau^2):

        L = I - J1/6 - Jm/3 + Jm J1/12      R = I + J0/6 + Jm/3 + Jm J0/12
        L A1 = R A0                         L Q1 L' = R Q0 R' + h (D + Jm D Jm'/12)
    """
    assert now.transition is not None
    assert now.added is not None
    stored, identity = storing(length), constant(np.eye(2), length)
    (before, first), (after, last) = (
        rates_and_jacobian(model, *at) for at in ((time(0), now.state), (time(length), end))
    )
    prey, predator = ((now.state[k] + end[k]) / 2 + length / 8 * (before[k] - after[k]) for k in (0, 1))
    j0, jm, j1 = (
        stored(jnp.stack([jnp.stack(row) for row in rows]) * length[None, None])
        for rows in (first, rates_and_jacobian(model, time(length / 2), (prey, predator))[1], last)
    )
    left = stored(identity - j1 / 6 - jm / 3 + _product(jm, j1) / 12)
    right = stored(identity + j0 / 6 + jm / 3 + _product(jm, j0) / 12)
    trace, determinant = left[0, 0] + left[1, 1], left[0, 0] * left[1, 1] - left[0, 1] * left[1, 0]
    inverse = stored((identity * trace[None, None] - left) * (1 / determinant)[None, None])
    transition, lean = stored((_product(inverse, right), _product(inverse, jm)))

    def fresh(i: int, k: int) -> Array:
        return length[None] * (inverse[i] * inverse[k] + lean[i] * lean[k] / 12)

    (a, b), (c, d) = transition[:, :, None]
    (top, bottom), (prey, cross, predator) = now.transition, now.added
    return Moments(
        end,
        (a * top + b * bottom, c * top + d * bottom),
        (
            a * a * prey + 2 * a * b * cross + b * b * predator + fresh(0, 0),
            a * c * prey + (a * d + b * c) * cross + b * d * predator + fresh(0, 1),
            c * c * prey + 2 * c * d * cross + d * d * predator + fresh(1, 1),
        ),
    )


def _product(left: Array, right: Array) -> Array:
    return left[:, :1] * right[None, 0] + left[:, 1:] * right[None, 1]
