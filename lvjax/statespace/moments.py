"""How the normal law of the log abundances moves across a gap. With mean m and covariance P,

    m' = E[rates]        J = E[Jacobian]        P' = J P + P J' + diag(tau^2)        A' = J A

The averages are expansions to the second order about the mean abundances, exp(m + diag(P)/2). So they are
exact where the rates are linear in the abundances.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..dynamics.model import Model, Scalar
from ..dynamics.stepping import State, Steps, follow, per_capita, slope_in_log
from ..kernels.derivatives import structural
from .linalg import Matrix, Vector, diagonal, plus_diagonal, symmetric


class Moments(NamedTuple):
    mean: State
    covariance: Matrix
    transition: Matrix  # A, which carries the covariance with the errors

    @classmethod
    def at(cls, mean: State, covariance: Matrix) -> "Moments":
        return cls(mean, covariance, jnp.eye(len(mean), dtype=mean.dtype))

    @property
    def flat(self) -> Vector:
        """The covariance enters by its lower triangle."""
        lower = (row[: k + 1] for k, row in enumerate(self.covariance))
        return jnp.concatenate([self.mean, *lower, self.transition.ravel()])

    @classmethod
    def of(cls, flat: Vector, size: int) -> "Moments":
        firsts = (size + k * (k + 1) // 2 for k in range(size))
        covariance = symmetric(jnp.stack([flat[first : first + size] for first in firsts]))
        return cls(flat[:size], covariance, flat[-(size**2) :].reshape(size, size))


def cross(
    model: Model,
    disturbance: State,
    moments: Moments,
    duration: Array,
    start: Scalar,
    steps: Steps,
    halting: Scalar = None,
) -> Moments:
    """After a duration on the model's clock, in a unit of which the variances grow by `disturbance`."""
    field = eqx.Partial(_velocity, model, disturbance, None if halting is None else (halting, duration > 0))
    return Moments.of(follow(field, moments.flat, duration, start, steps), len(disturbance))


def _velocity(model: Model, disturbance: State, lead: Any, time: Scalar, flat: Vector) -> Vector:
    mean, covariance, transition = Moments.of(flat, len(disturbance))
    abundances = [*jnp.exp(mean + 0.5 * diagonal(covariance))]
    averaged = functools.partial(_averaged, functools.partial(per_capita, model, time), covariance)
    rates, columns = zip(*(slope_in_log(averaged, k, *abundances) for k in range(len(mean))), strict=True)
    velocity, jacobian = rates[0], structural(jnp.stack(columns, axis=1))
    if lead is not None:
        # Backwards only the mean moves, and a path that attracts its neighbours can run off to infinity. So
        # it halts where disturbances die out within about half of `halting`, as the past then hardly matters.
        halting, forwards = lead
        excess = jnp.clip(-diagonal(jacobian).sum() * halting - 1, 0, 1)
        velocity *= 1 - excess**3 * (10 - 15 * excess + 6 * excess**2)  # with two smooth derivatives
        jacobian = jnp.where(forwards, jacobian, 0)
    spread = jacobian @ covariance
    return Moments(velocity, plus_diagonal(spread + spread.T, disturbance), jacobian @ transition).flat


def _averaged(rates: Callable[..., State], covariance: Matrix, *abundances: Array) -> State:
    """The mean of the rates, where the abundances have these means, and their logs this covariance."""

    def along(function: Callable[..., State], k: int) -> Callable[..., State]:
        """The derivative in one species' abundance, times its mean."""

        def slope(*at: Array) -> State:
            return jax.jvp(lambda own: function(*at[:k], own, *at[k + 1 :]), (at[k],), (abundances[k],))[1]  # type: ignore[no-any-return]

        return slope

    total = rates(*abundances)
    for i in range(len(abundances)):
        for j in range(i + 1):
            curvature = structural(along(along(rates, i), j)(*abundances))
            total += curvature * (covariance[i, j] * (0.5 if i == j else 1))
    return total
