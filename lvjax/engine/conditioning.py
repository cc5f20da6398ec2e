"""What the observed errors of one series say about its error at each time, in time linear in the length.

`errors` has shape (2, n), in units of each species' sigma, with NaN where unseen. `memory` (n,) is the
correlation with the time before, 0 for the first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..noise import innovate, kalman_step


class Conditional(NamedTuple):
    """A normal pair at each time."""

    mean: Any  # (..., 2, n)
    variance: Any  # (..., 2, n)
    covariance: Any  # (..., n), between the species

    def around(self, path: Any, sigma: Any) -> "Conditional":
        """From errors to log counts, given the log path and the sigmas (..., 2)."""
        sigma = sigma[..., None]
        return Conditional(
            path + sigma * self.mean, sigma**2 * self.variance, sigma.prod(axis=-2) * self.covariance
        )


def given_earlier(errors: Array, memory: Array, rho: Array) -> Conditional:
    """Each time's errors given all that was seen before it: the Kalman filter's predictions."""

    def step(carry: Any, inputs: Any) -> tuple[Any, tuple[Array, ...]]:
        (covariance, state), (memory, prey, predator) = carry, inputs
        pairs = zip(covariance, (1, rho, 1), strict=True)
        spread = (memory**2 * old + (1 - memory**2) * new for old, new in pairs)
        predicted = memory * state[0], memory * state[1], *spread
        covariance, kalman = kalman_step(covariance, memory, rho, (prey == prey, predator == predator))
        state, _ = innovate(kalman, state, (jnp.nan_to_num(prey), jnp.nan_to_num(predator)))
        return (covariance, state), predicted

    zero = jnp.zeros_like(rho)
    predicted = jax.lax.scan(step, ((zero,) * 3, (zero,) * 2), (memory, *errors))[1]
    prey, predator, prey_variance, covariance, predator_variance = predicted
    return Conditional(jnp.stack([prey, predator]), jnp.stack([prey_variance, predator_variance]), covariance)


def given_all(errors: Array, memory: Array, rho: Array) -> Conditional:
    """Each time's errors given everything seen; a seen error is itself, with no variance.

    The errors look the same backwards, so the filter also tells what the later times say. The two
    accounts add up in precision, less the stationary law, which both include.
    """
    backward = given_earlier(errors[:, ::-1], jnp.roll(memory[::-1], 1), rho)
    accounts = (
        given_earlier(errors, memory, rho),
        Conditional(*(field[..., ::-1] for field in backward)),
        Conditional(jnp.zeros((2, 1)), jnp.ones((2, 1)), rho[None]),
    )
    pull, diagonal, cross = (
        earlier + later - both for earlier, later, both in zip(*map(_inverted, accounts), strict=True)
    )
    free = _inverted(Conditional(pull, diagonal, cross))
    seen, other = errors == errors, errors[::-1]
    mean = jnp.where(seen[::-1], (pull - cross[None] * other) / diagonal, free.mean)
    variance = jnp.where(seen[::-1], 1 / diagonal, free.variance)
    covariance = jnp.where(seen.any(axis=0), 0, free.covariance)
    return Conditional(jnp.where(seen, errors, mean), jnp.where(seen, 0, variance), covariance)


def _inverted(law: Conditional) -> Conditional:
    """From (mean, covariance) to (precision times mean, precision), or back."""
    determinant = law.variance.prod(axis=0) - law.covariance**2
    diagonal, cross = law.variance[::-1] / determinant[None], -law.covariance / determinant
    return Conditional(diagonal * law.mean + cross[None] * law.mean[::-1], diagonal, cross)
