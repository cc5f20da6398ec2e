"""Ornstein-Uhlenbeck errors in the log counts: exact draws, and the filter that whitens them.

Two errors a time t apart have covariance phi^t [[s1^2, rho s1 s2], [rho s1 s2, s2^2]].
"""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..dynamics.model import Scalar, as_leaf
from ..runtime.errors import InputError
from ..runtime.tracing import array_library, is_traced
from ..statespace import filter as gaussian
from ..statespace.linalg import cholesky, equicorrelation, inverse, root
from ..statespace.rules import log_count_rule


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
    white: Float[Array, "times species *batch"], memory: Float[Array, " times"], sigma: Scalar, rho: Scalar
) -> Array:
    """Errors from unit white noise, given their law; the inverse of `whiten` for complete data."""
    species = white.shape[1]
    mixing = jnp.broadcast_to(sigma, species)[:, None] * cholesky(equicorrelation(rho, species))

    # Outside the loop, XLA would draw the noise anew for each use of it.
    def step(previous: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        memory, white = inputs
        shock = jnp.stack([sum(mixing[i, k] * white[k] for k in range(i + 1)) for i in range(species)])
        error = memory * previous + root(1 - memory**2) * shock
        return error, error

    return jax.lax.scan(step, jnp.zeros_like(white[0]), (memory, white))[1]


def filtered_errors(
    errors: Float[Array, "times species"], memory: Float[Array, " times"], rho: Scalar
) -> Any:
    """The filter's steps for errors of unit variance, which are NaN where unseen."""
    noise = gaussian.Noise(equicorrelation(jnp.asarray(rho, errors.dtype), errors.shape[1]))
    return gaussian.run(
        log_count_rule, noise, lambda row: (gaussian.Gap(row[0]), gaussian.Counts(row[1])), (memory, errors)
    )


def whiten(
    errors: Float[Array, "times species"],
    seen: Bool[Array, "times species"] | None,
    memory: Float[Array, " times"],
    sigma: Scalar,
    rho: Scalar,
) -> tuple[Float[Array, "times species"], Float[Array, "times species"]]:
    """Unit white noise from errors, and the log variance of each one's innovation. Both are 0 where unseen.

    `seen` is None for complete data, which needs no loop: each time's errors are then the whole state.
    """
    sigmas = jnp.broadcast_to(sigma, errors.shape[1])[None]
    if seen is None:
        correlation, fresh = equicorrelation(rho, errors.shape[1]), 1 - memory[:, None] ** 2
        mixing = cholesky(correlation)
        shocks = (errors - memory[:, None] * jnp.roll(errors, 1, axis=0)) / (sigmas * jnp.sqrt(fresh))
        white = shocks @ (inverse(correlation) @ mixing)
        return white, jnp.log(fresh * (sigmas * jnp.diag(mixing)[None]) ** 2)
    scaled = jnp.where(seen, errors, 0) / sigmas
    mean, variance, *_ = filtered_errors(jnp.where(seen, scaled, jnp.nan), memory, rho).readings
    variance = jnp.where(seen, variance * sigmas**2, 1)
    return jnp.where(seen, scaled - mean, 0) * sigmas / jnp.sqrt(variance), jnp.log(variance)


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
