"""The noise parameters, kept at their best for the current path.

Their common scale is profiled out exactly, and the rest take one scoring step per iteration. The dynamics
then converge in a few Gauss-Newton steps, where one damped step for everything would need twenty.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...dynamics.stepping import State
from .filtering import Observed, noise_sums
from .linalg import Data, Matrix, Vector, inverse, total, transposed_times


class NoiseLimits(NamedTuple):
    free: Data
    lower: Data
    upper: Data
    least_gap: Data  # in typical gaps


class Profiled(NamedTuple):
    psi: Vector
    llf: Array
    variance: Array  # by which sigma^2 was multiplied


def profile_scale(
    squares: Array, log_determinant: Array, psi: Vector, observed: Observed, limits: NoiseLimits
) -> Profiled:
    """Rescale the sigmas to their best common multiple, unless one is fixed."""
    count = sum(observed.counts())
    least = 2 * (limits.lower[0] - jnp.minimum(psi[0], psi[-3]))
    log_variance = jnp.where(
        limits.free[0] & limits.free[-3], jnp.maximum(jnp.log(squares / count), least), 0
    )
    variance = jnp.exp(log_variance)
    llf = -(count * (math.log(2 * math.pi) + log_variance) + log_determinant + squares / variance) / 2
    is_sigma = (jnp.arange(len(psi)) < len(psi) - 2)[:, None]
    return Profiled(jnp.where(is_sigma, psi + log_variance[None] / 2, psi), llf, variance)


def movable(free: Array, point: Vector, score: Vector, lower: Array, upper: Array) -> Bool[Array, "p lanes"]:
    """The free coordinates that are not pressed against a bound."""
    slack = 1e-6
    return free & ~((point <= lower + slack) & (score < 0)) & ~((point >= upper - slack) & (score > 0))


class NoiseStep(NamedTuple):
    psi: Vector
    llf_before: Array
    gain: Array  # what a whole step promises
    information: Matrix


def noise_step(observed: Observed, psi: Vector, path: State, limits: NoiseLimits, trust: Array) -> NoiseStep:
    """Go the share `trust` of a Fisher scoring step."""
    sums = noise_sums(observed, psi, path)
    psi, llf, variance = profile_scale(sums.squares, sums.log_determinant, psi, observed, limits)
    score = -(sums.determinant_slope + sums.squares_slope / variance[None]) / 2
    information = sums.variance_information + sums.mean_information / variance[None, None]
    free, lower, upper = limits.free[:, None], limits.lower[:, None], limits.upper[:, None]
    covariance = inverse(information, movable(free, psi, score, lower, upper), jnp.zeros_like(psi))
    step = transposed_times(covariance, score)
    taken = trust[None] * step
    is_decay = (jnp.arange(len(psi)) == len(psi) - 2)[:, None]
    moved = jnp.where(is_decay, _move_decay(psi[-2], taken[-2], limits)[None], psi + jnp.clip(taken, -1, 1))
    moved = jnp.where(free, jnp.clip(moved, lower, upper), psi)
    return NoiseStep(moved, llf, total(score * step) / 2, information)


def _move_decay(log_rate: Array, step: Array, limits: NoiseLimits) -> Array:
    """Take the step along the correlation over one gap, in which the innovations are nearly linear.

    The gap is the typical one while memory lasts that long, and shrinks with it to the smallest.
    """
    rate = jnp.exp(log_rate)
    gap = jnp.clip(1 / rate, limits.least_gap, 1)
    lost = rate * gap
    # Memory may vanish in one step only when no shorter gap is left to speak for it.
    least = jnp.where(gap > limits.least_gap, -0.9, -1)
    moved = lost - jnp.log1p(jnp.maximum(-lost * step, least))
    return jnp.log(jnp.maximum(moved, jnp.minimum(lost, 0.3) / 5) / gap)
