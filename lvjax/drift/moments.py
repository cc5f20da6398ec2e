"""How the normal law of the log abundances z moves across a gap. With J the Jacobian of the rates in z:

z' = rates        A' = J A from the identity        Q' = J Q + Q J' + diag(tau^2) from 0
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..dynamics import stepping
from ..dynamics.model import Model, Scalar
from ..dynamics.solve import integrate
from ..noise import Pair

# Carpenter and Kennedy's fourth-order Runge-Kutta method, which stores one slope in place of all. For each of
# its five stages: the share of the slope that is carried, the stride along it, and the time.
_STAGES = np.array(
    [
        [0.0, 1432997174477 / 9575080441755, 0.0],
        [-567301805773 / 1357537059087, 5161836677717 / 13612068292357, 1432997174477 / 9575080441755],
        [-2404267990393 / 2016746695238, 1720146321549 / 2090206949498, 2526269341429 / 6820363962896],
        [-3550918686646 / 2091501179385, 3134564353537 / 4481467310338, 2006345519317 / 3224310063776],
        [-1275806237668 / 842570457699, 2277821191437 / 14882151754819, 2802321613138 / 2924317926251],
    ]
)


def constant(values: np.ndarray, like: Array) -> Array:
    """The values for each lane, if `like` has lanes."""
    shaped = jnp.asarray(values.reshape(values.shape + (1,) * like.ndim), like.dtype)
    return jnp.broadcast_to(shaped, values.shape + like.shape)


class Moments(NamedTuple):
    state: Pair  # z
    transition: Array  # A
    added: Array  # Q

    @classmethod
    def at(cls, state: Pair) -> "Moments":
        return cls(state, constant(np.eye(2), state[0]), constant(np.zeros((2, 2)), state[0]))


# (regime, field, moments, duration on the model's clock) -> the moments after that
Flow = Callable[[int, Any, Moments, Scalar], Moments]


def rates_and_jacobian(model: Model, state: Pair) -> tuple[Pair, Array]:
    """The velocity of the log abundances, and J."""

    def velocity(*logs: Array) -> Pair:
        return (
            stepping.field(0, (logs[0], logs[1]), model)
            if logs[0].ndim
            else stepping.log_velocity(model, *logs)
        )

    rates, along = jax.linearize(velocity, *state)
    zero, one = jnp.zeros_like(state[0]), jnp.ones_like(state[0])
    return rates, jnp.stack([jnp.stack(row) for row in zip(along(one, zero), along(zero, one), strict=True)])


def moment_field(
    model: Model, intensity: Array, halting: Scalar, forward: Scalar, time: Scalar, moments: Moments
) -> Moments:
    """`intensity` is diag(tau^2) on the model's clock. Unless `forward` is 1, only the state moves.

    Backwards, a path that attracts its neighbours can run off to infinity. So it halts where disturbances die
    out within about half of the time `halting`, since it then hardly matters what came before.
    """
    (prey, predator), jacobian = rates_and_jacobian(model, moments.state)
    excess = jnp.clip(-(jacobian[0, 0] + jacobian[1, 1]) * halting - 1, 0, 1)
    moving = 1 - excess**3 * (10 - 15 * excess + 6 * excess**2)  # from 1 to 0, with two smooth derivatives

    def turned(matrix: Array) -> Array:
        return forward[None, None] * (jacobian[:, :1] * matrix[None, 0] + jacobian[:, 1:] * matrix[None, 1])

    half = turned(moments.added)
    return Moments(
        (moving * prey, moving * predator), turned(moments.transition), half + half.swapaxes(0, 1) + intensity
    )


def fixed_flow(steps: Any) -> Flow:
    """So many equal steps in each regime. With whole numbers, not arrays, reverse mode works too.

    With a tangent for every parameter the moments overflow the cache. Tsit5 took twice as long for a step as
    this method does, and with its stages written out, four times as long to compile.
    """

    def flow(regime: int, field: Any, moments: Moments, duration: Scalar) -> Moments:
        length = duration / jnp.maximum(steps[regime], 1).astype(duration.dtype)
        table = jnp.asarray(_STAGES, duration.dtype)

        def stage(index: Array, carry: tuple[Moments, Moments]) -> tuple[Moments, Moments]:
            (now, move), (done, place) = carry, jnp.divmod(index, len(table))
            carried, stride, time = stepping.row(table, place)
            move = jax.tree.map(
                lambda old, slope: carried * old + jnp.broadcast_to(length, slope.shape) * slope,
                move,
                field((done.astype(time.dtype) + time) * length, now),
            )
            return jax.tree.map(lambda old, change: old + stride * change, now, move), move

        first = moments, jax.tree.map(jnp.zeros_like, moments)
        return jax.lax.fori_loop(0, len(table) * steps[regime], stage, first)[0]

    return flow


def adaptive_flow(regime: int, field: Any, moments: Moments, duration: Scalar) -> Moments:
    """For one series: as accurate as a single path, and differentiable in any mode."""
    start, unravel = ravel_pytree(moments)

    def flat_field(field: Any, time: Scalar, state: Array) -> Array:
        return ravel_pytree(field(time, unravel(state)))[0]

    return unravel(integrate(eqx.Partial(flat_field, field), start, duration[None])[0])
