"""Ornstein-Uhlenbeck errors in the log counts: exact draws, and the filter that whitens them.

Two errors a time t apart have covariance phi^t [[s1^2, rho s1 s2], [rho s1 s2, s2^2]].
"""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .dynamics.model import Scalar, as_leaf, check_positive
from .errors import InputError
from .tracing import array_library, is_traced

# (prey, predator). Kept apart rather than stacked, which compiles to faster code.
Pair = tuple[Any, Any]


@final
class OUNoise(eqx.Module):
    """Stationary errors in the log counts, correlated in time and between the species.

    Args:
        sigma: the standard deviation; one number, or (prey, predator). 0 gives noise-free counts.
        phi: the correlation over one unit of time; 0 means independent errors.
        rho: the correlation between the species.
    """

    sigma: Scalar = eqx.field(converter=as_leaf)
    phi: Scalar = eqx.field(converter=as_leaf, default=0.0)
    rho: Scalar = eqx.field(converter=as_leaf, default=0.0)

    def __check_init__(self) -> None:
        if np.shape(self.sigma) not in ((), (2,)) or np.ndim(self.phi) or np.ndim(self.rho):
            raise InputError("sigma must be one number or one per species; phi and rho one number each.")
        if not is_traced(self.sigma) and np.any(self.sigma != 0):
            check_positive("sigma", self.sigma)
        if not is_traced(self.phi) and not 0 <= self.phi < 1:
            raise InputError(f"phi must be at least 0 and below 1, not {self.phi}.")
        if not is_traced(self.rho) and not -1 < self.rho < 1:
            raise InputError(f"rho must lie strictly between -1 and 1, not {self.rho}.")

    def __repr__(self) -> str:
        return f"OUNoise(sigma={self.sigma}, phi={self.phi}, rho={self.rho})"


def decay(phi: Scalar, gap: Scalar) -> Scalar:
    """phi^gap, with usable derivatives at phi = 0."""
    remembers, xp = phi > 0, array_library(phi)  # in NumPy a phi near 0 or 1 keeps its digits
    log_phi = xp.log(xp.where(remembers, phi, 1))
    return jnp.where(remembers, jnp.exp(gap * log_phi), jnp.where(gap == 1, phi, 0))


def decays(phi: Scalar, gaps: Any) -> Float[Array, " n"]:
    """The correlation of each time's error with the one before; 0 for the first."""
    gaps = jnp.asarray(gaps, float)
    return jnp.concatenate([jnp.zeros(1, gaps.dtype), decay(phi, gaps)])


def replicate_key(seed: Any, replicate: Any) -> Array:
    """Draws depend on the seed and the replicate's number alone, never on the batch around it."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), replicate)


def colour(white: Float[Array, "n 2 *batch"], kept: Float[Array, " n"], sigma: Scalar, rho: Scalar) -> Array:
    """Errors from unit white noise, given the `decays`; the inverse of `whiten` for complete data."""
    first, second = white[:, 0], white[:, 1]
    sigmas = jnp.broadcast_to(sigma, (2,))
    shocks = jnp.stack([sigmas[0] * first, sigmas[1] * (rho * first + jnp.sqrt(1 - rho**2) * second)], axis=1)

    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, shock = inputs
        error = kept * previous + jnp.sqrt(1 - kept**2) * shock
        return error, error

    return jax.lax.scan(step, jnp.zeros_like(shocks[0]), (kept, shocks))[1]


class Gains(NamedTuple):
    """One time's coefficients of the Kalman filter for errors of unit variance. The prey is read first."""

    kept: Any
    seen: Pair | None  # None: complete data
    prey_to_predator: Any
    predator_to_prey: Any
    variances: Pair  # of the two innovations; 1 where the species is not seen


def complete_gains(kept: Scalar, rho: Scalar) -> Gains:
    """With nothing missing the last pair is the whole state, so the gains have a closed form."""
    fresh = 1 - kept**2
    return Gains(kept, None, rho, 0, (fresh, fresh * (1 - rho**2)))


def kalman_gains(unknown: Any, kept: Scalar, rho: Scalar, seen: Pair) -> tuple[Any, Gains]:
    """Advance the state's covariance (prey, cross, predator) by one time."""
    fresh = 1 - kept**2
    prey, cross, predator = (
        kept**2 * old + fresh * new for old, new in zip(unknown, (1, rho, 1), strict=True)
    )
    forward = jnp.where(seen[0], cross / prey, 0)
    predator = predator - forward * cross
    backward = jnp.where(seen[1] & ~seen[0], cross / predator, 0)
    unknown = (
        jnp.where(seen[0], 0, prey - backward * cross),
        jnp.where(seen[0] | seen[1], 0, cross),
        jnp.where(seen[1], 0, predator),
    )
    variances = jnp.where(seen[0], prey, 1), jnp.where(seen[1], predator, 1)
    return unknown, Gains(kept, seen, forward, backward, variances)


def innovate(gains: Gains, state: Pair, errors: Pair) -> tuple[Pair, Pair]:
    """The next state and the two innovations. Linear in the errors, which are finite even if unseen."""
    prey, predator = gains.kept * state[0], gains.kept * state[1]
    if gains.seen is None:
        first = errors[0] - prey
        return errors, (first, errors[1] - predator - gains.prey_to_predator * first)
    first = jnp.where(gains.seen[0], errors[0] - prey, 0)
    predator = predator + gains.prey_to_predator * first
    second = jnp.where(gains.seen[1], errors[1] - predator, 0)
    return (prey + first + gains.predator_to_prey * second, predator + second), (first, second)


def whiten(
    errors: Float[Array, "n 2"],
    seen: Bool[Array, "n 2"] | None,
    kept: Float[Array, " n"],
    sigma: Scalar,
    rho: Scalar,
) -> tuple[Float[Array, "n 2"], Scalar]:
    """Unit white noise from errors (0 where unseen), and the log determinant of their covariance.

    `seen` is None for complete data, which needs no loop.
    """
    sigmas = jnp.broadcast_to(sigma, (2,))[None]
    scaled = (errors if seen is None else jnp.where(seen, errors, 0)) / sigmas
    if seen is None:
        gains = complete_gains(kept, rho)
        before = jnp.roll(scaled, 1, axis=0)  # the first time keeps nothing of it
        innovations, variances = innovate(gains, tuple(before.T), tuple(scaled.T))[1], gains.variances
    else:

        def step(carry: Any, inputs: Any) -> tuple[Any, tuple[Pair, Pair]]:
            kept, seen, errors = inputs
            unknown, gains = kalman_gains(carry[0], kept, rho, seen)
            state, innovations = innovate(gains, carry[1], errors)
            return (unknown, state), (innovations, gains.variances)

        zero = jnp.zeros((), scaled.dtype)
        inputs = kept, tuple(seen.T), tuple(scaled.T)
        innovations, variances = jax.lax.scan(step, ((zero,) * 3, (zero,) * 2), inputs)[1]
    variance = jnp.stack(variances, axis=1)
    log_variance = jnp.log(variance * sigmas**2)
    log_determinant = jnp.sum(log_variance if seen is None else jnp.where(seen, log_variance, 0))
    return jnp.stack(innovations, axis=1) / jnp.sqrt(variance), log_determinant


@jax.jit
def log_density(errors: Array, seen: Array | None, kept: Array, sigma: Scalar, rho: Scalar) -> Scalar:
    """The exact log density of one series of errors, in time linear in its length."""
    white, log_determinant = whiten(errors, seen, kept, sigma, rho)
    count = errors.size if seen is None else jnp.sum(seen, dtype=white.dtype)
    return -(count * float(np.log(2 * np.pi)) + log_determinant + jnp.sum(white**2)) / 2
