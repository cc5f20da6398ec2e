"""Ornstein-Uhlenbeck errors in the log counts: exact draws, and the filter that whitens them.

Two errors a time t apart have covariance phi^t [[s1^2, rho s1 s2], [rho s1 s2, s2^2]].
"""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .dynamics.model import Scalar, as_leaf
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
        omega: the standard deviation of a further, independent error that each count has for itself. It is
            what makes several counts of one population at one time differ.
    """

    sigma: Scalar = eqx.field(converter=as_leaf)
    phi: Scalar = eqx.field(converter=as_leaf, default=0.0)
    rho: Scalar = eqx.field(converter=as_leaf, default=0.0)
    omega: Scalar = eqx.field(converter=lambda value: None if value is None else as_leaf(value), default=None)

    def __check_init__(self) -> None:
        if np.ndim(self.omega):
            raise InputError("omega must be one number.")
        _check_spread("omega", 0.0 if self.omega is None else self.omega)
        if np.shape(self.sigma) not in ((), (2,)) or np.ndim(self.phi) or np.ndim(self.rho):
            raise InputError("sigma must be one number or one per species; phi and rho one number each.")
        _check_spread("sigma", self.sigma)
        if not is_traced(self.phi) and not 0 <= self.phi < 1:
            raise InputError(f"phi must be at least 0 and below 1, not {self.phi}.")
        if not is_traced(self.rho) and not -1 < self.rho < 1:
            raise InputError(f"rho must lie strictly between -1 and 1, not {self.rho}.")

    def __repr__(self) -> str:
        own = "" if self.omega is None else f", omega={self.omega}"
        return f"OUNoise(sigma={self.sigma}, phi={self.phi}, rho={self.rho}{own})"


@final
class ProcessNoise(eqx.Module):
    """Random disturbances of the populations themselves, which make a cycle drift in timing and in size.

    Each log abundance gains an independent Brownian motion: d log abundance = rate dt + tau dW.

    Args:
        tau: the standard deviation of the disturbance over one unit of time; one number, or (prey, predator).

    >>> ProcessNoise(tau=0.1)
    ProcessNoise(tau=0.1)
    """

    tau: Scalar = eqx.field(converter=as_leaf)

    def __check_init__(self) -> None:
        if np.shape(self.tau) not in ((), (2,)):
            raise InputError("tau must be one number or one per species.")
        _check_spread("tau", self.tau)

    def __repr__(self) -> str:
        return f"ProcessNoise(tau={self.tau})"


def _check_spread(name: str, value: Scalar) -> None:
    if not is_traced(value) and not np.all(np.isfinite(value) & (value >= 0)):
        raise InputError(
            f"{name} must be positive or 0, and finite, not {value}. It is a standard deviation."
        )


def root(variance: Scalar) -> Scalar:
    """The standard deviation, with a derivative of 0 where it is 0 and none exists."""
    xp = array_library(variance)
    return xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))


class Errors(NamedTuple):
    """The law of the errors at given times. Any leading axes are those of a batch."""

    memory: Any  # (..., n): each error's correlation with the one before; 0 for the first
    sigma: Any  # (..., 2)
    rho: Any


def decay(phi: Scalar, gap: Scalar) -> Scalar:
    """phi^gap, with usable derivatives at phi = 0."""
    remembers, xp = phi > 0, array_library(phi)  # in NumPy a phi near 0 or 1 keeps its digits
    log_phi = xp.log(xp.where(remembers, phi, 1))
    return jnp.where(remembers, jnp.exp(gap * log_phi), jnp.where(gap == 1, phi, gap == 0))


def replicate_key(seed: Any, replicate: Any) -> Array:
    """Draws depend on the seed and the replicate's number alone, never on the batch around it."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), replicate)


def colour(
    white: Float[Array, "n 2 *batch"], memory: Float[Array, " n"], sigma: Scalar, rho: Scalar
) -> Array:
    """Errors from unit white noise, given their law; the inverse of `whiten` for complete data."""
    sigmas = jnp.broadcast_to(sigma, (2,))

    # Outside the loop, XLA would draw the noise anew for each use of it.
    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        memory, (first, second) = inputs
        shock = jnp.stack([sigmas[0] * first, sigmas[1] * (rho * first + jnp.sqrt(1 - rho**2) * second)])
        error = memory * previous + root(1 - memory**2) * shock
        return error, error

    return jax.lax.scan(step, jnp.zeros_like(white[0]), (memory, white))[1]


class KalmanStep(NamedTuple):
    """One time's coefficients of the Kalman filter for errors of unit variance. The prey is read first."""

    memory: Any
    seen: Pair | None  # None: complete data
    prey_to_predator: Any
    predator_to_prey: Any
    variances: Pair  # of the two innovations; 1 where the species is not seen


def complete_step(memory: Scalar, rho: Scalar) -> KalmanStep:
    """With nothing missing the last pair is the whole state, so the step has a closed form."""
    fresh = 1 - memory**2
    return KalmanStep(memory, None, rho, 0, (fresh, fresh * (1 - rho**2)))


def kalman_step(covariance: Any, memory: Scalar, rho: Scalar, seen: Pair) -> tuple[Any, KalmanStep]:
    """Advance the state's covariance (prey, cross, predator) by one time."""
    fresh = 1 - memory**2
    prey, cross, predator = (
        memory**2 * old + fresh * new for old, new in zip(covariance, (1, rho, 1), strict=True)
    )
    forward = jnp.where(seen[0], cross / prey, 0)
    predator = predator - forward * cross
    backward = jnp.where(seen[1] & ~seen[0], cross / predator, 0)
    covariance = (
        jnp.where(seen[0], 0, prey - backward * cross),
        jnp.where(seen[0] | seen[1], 0, cross),
        jnp.where(seen[1], 0, predator),
    )
    variances = jnp.where(seen[0], prey, 1), jnp.where(seen[1], predator, 1)
    return covariance, KalmanStep(memory, seen, forward, backward, variances)


def innovate(kalman: KalmanStep, state: Pair, errors: Pair) -> tuple[Pair, Pair]:
    """The next state and the two innovations. Linear in the errors, which are finite even if unseen."""
    prey, predator = kalman.memory * state[0], kalman.memory * state[1]
    if kalman.seen is None:
        first = errors[0] - prey
        return errors, (first, errors[1] - predator - kalman.prey_to_predator * first)
    first = jnp.where(kalman.seen[0], errors[0] - prey, 0)
    predator = predator + kalman.prey_to_predator * first
    second = jnp.where(kalman.seen[1], errors[1] - predator, 0)
    return (prey + first + kalman.predator_to_prey * second, predator + second), (first, second)


def whiten(
    errors: Float[Array, "n 2"],
    seen: Bool[Array, "n 2"] | None,
    memory: Float[Array, " n"],
    sigma: Scalar,
    rho: Scalar,
) -> tuple[Float[Array, "n 2"], Float[Array, "n 2"]]:
    """Unit white noise from errors, and the log variance of each one's innovation. Both are 0 where unseen.

    `seen` is None for complete data, which needs no loop.
    """
    sigmas = jnp.broadcast_to(sigma, (2,))[None]
    scaled = (errors if seen is None else jnp.where(seen, errors, 0)) / sigmas
    if seen is None:
        kalman = complete_step(memory, rho)
        before = jnp.roll(scaled, 1, axis=0)  # the first time keeps nothing of it
        innovations, variances = innovate(kalman, tuple(before.T), tuple(scaled.T))[1], kalman.variances
    else:

        def step(carry: Any, inputs: Any) -> tuple[Any, tuple[Pair, Pair]]:
            memory, seen, errors = inputs
            covariance, kalman = kalman_step(carry[0], memory, rho, seen)
            state, innovations = innovate(kalman, carry[1], errors)
            return (covariance, state), (innovations, kalman.variances)

        zero = jnp.zeros((), scaled.dtype)
        inputs = memory, tuple(seen.T), tuple(scaled.T)
        innovations, variances = jax.lax.scan(step, ((zero,) * 3, (zero,) * 2), inputs)[1]
    variance = jnp.stack(variances, axis=1)
    log_variance = jnp.log(variance * sigmas**2)
    log_variance = log_variance if seen is None else jnp.where(seen, log_variance, 0)
    return jnp.stack(innovations, axis=1) / jnp.sqrt(variance), log_variance


@jax.jit
def log_density(errors: Array, seen: Array | None, memory: Array, sigma: Scalar, rho: Scalar) -> Scalar:
    """The exact log density of one series of errors, in time linear in its length."""
    white, log_variance = whiten(errors, seen, memory, sigma, rho)
    count = errors.size if seen is None else jnp.sum(seen, dtype=white.dtype)
    return -(count * float(np.log(2 * np.pi)) + jnp.sum(log_variance + white**2)) / 2


def expected_log_density(law: Errors, truth: Errors) -> Scalar:
    """The mean log density under `law` of complete errors that follow `truth`, but for a constant."""
    # An innovation under `law` has the true innovation's variance, and more for the wrong memory.
    fresh, spread = 1 - law.memory**2, 1 - truth.memory**2 + (law.memory - truth.memory) ** 2
    prey, predator = truth.sigma / law.sigma
    mixed = (prey**2 + predator**2 - 2 * law.rho * truth.rho * prey * predator) / (1 - law.rho**2)
    log_determinant = 2 * jnp.log(fresh * law.sigma.prod()) + jnp.log(1 - law.rho**2)
    return -jnp.sum(log_determinant + mixed * spread / fresh) / 2
