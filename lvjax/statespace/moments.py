"""How the normal law of the log abundances z moves across a gap. With J the Jacobian of the rates in z:

z' = rates        A' = J A from the identity        Q' = J Q + Q J' + diag(tau^2) from 0

Q is linear in tau^2, so it is solved for a unit disturbance of each species. tau needs no derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..dynamics.forcing import LEAST_FORCED_STEPS
from ..dynamics.model import Model, Scalar
from ..dynamics.solve import integrate
from ..dynamics.stepping import State, in_steps, log_rates, rates_and_jacobian, tsit5
from .linalg import diagonal, inverse, plus_diagonal, symmetric

Steps = Array | int | None  # so many equal ones, or with None as many as an accurate path needs


class Moments(NamedTuple):
    state: State  # z
    transition: Float[Array, "species species"]  # A
    added: Float[Array, "disturbed species species"]  # Q

    @classmethod
    def at(cls, state: State) -> "Moments":
        return cls(state, jnp.eye(len(state), dtype=state.dtype), jnp.zeros((len(state),) * 3, state.dtype))


def cross(
    model: Model, moments: Moments, duration: Array, start: Scalar, steps: Steps, halting: Scalar = None
) -> Moments:
    """The moments after a duration on the model's clock. Backwards, only the state moves."""
    if steps is None:
        first, unravel = ravel_pytree(moments)

        def velocity(model: Model, halting: Scalar, forward: Array, time: Scalar, flat: Array) -> Array:
            return ravel_pytree(_moment_rates(model, halting, forward, time, unravel(flat)))[0]

        field = eqx.Partial(velocity, model, halting, (duration > 0).astype(duration.dtype))
        return unravel(
            integrate(field, first, duration[None], LEAST_FORCED_STEPS if start is not None else 1, start)[0]
        )

    # Tsit5 steps the state alone. A and Q are linear, and follow once a step, which is far quicker.
    def step(time: Callable[[Scalar], Scalar], now: Moments, length: Array) -> Moments:
        end = tsit5(lambda within, state: _rates(model, halting, time(within), state), now.state, length)
        return _collocated(model, time, now, end, length if halting is None else jnp.maximum(length, 0))

    return in_steps(step, moments, duration, start, steps)


def _rates(model: Model, halting: Scalar, time: Scalar, state: State) -> State:
    """Backwards, a path that attracts its neighbours can run off to infinity. So it halts where disturbances
    die out within about half of the time `halting`, since it then hardly matters what came before."""
    if halting is None:
        return log_rates(model, state, time)
    rates, jacobian = rates_and_jacobian(model, state, time)
    excess = jnp.clip(-diagonal(jacobian).sum() * halting - 1, 0, 1)
    return rates * (1 - excess**3 * (10 - 15 * excess + 6 * excess**2))  # with two smooth derivatives


def _moment_rates(model: Model, halting: Scalar, forward: Array, time: Scalar, now: Moments) -> Moments:
    jacobian, unit = forward * rates_and_jacobian(model, now.state, time)[1], np.eye(len(now.state))
    spread = jacobian[None] @ now.added
    added = spread + spread.mT + (unit[:, None] * unit[..., None]).astype(spread.dtype)
    return Moments(_rates(model, halting, time, now.state), jacobian @ now.transition, added)


def _collocated(
    model: Model, time: Callable[[Scalar], Scalar], now: Moments, end: State, h: Array
) -> Moments:
    """One step by the three-stage Lobatto IIIA method, which is of the fourth order.

    With J0, Jm and J1 as h times the Jacobians at its start, middle and end, and D as diag(tau^2):

        L = I - J1/6 - Jm/3 + Jm J1/12      R = I + J0/6 + Jm/3 + Jm J0/12
        L A1 = R A0                         L Q1 L' = R Q0 R' + h (D + Jm D Jm'/12)
    """
    at = jax.jit(lambda state, within: rates_and_jacobian(model, state, time(within)))
    (before, first), (after, last) = at(now.state, 0 * h), at(end, h)
    middle = at((now.state + end) * 0.5 + h / 8 * (before - after), h / 2)[1] * (h / 3)
    first, last, half = first * (h / 6), last * (h / 6), middle * 1.5
    undo = inverse(plus_diagonal(half @ last - last - middle, 1.0))
    step, lean = undo @ plus_diagonal(half @ first + first + middle, 1.0), undo @ middle

    def added(old: Array, direct: State, leaning: State) -> Array:
        fresh = jnp.outer(h * direct, direct) + jnp.outer(0.75 * h * leaning, leaning)
        return symmetric(step @ symmetric(old) @ step.T + fresh)

    return Moments(end, step @ now.transition, jax.vmap(added, (0, 1, 1))(now.added, undo, lean))
