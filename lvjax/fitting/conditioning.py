"""What observed errors say about the error at each time, in time linear in the length.

`errors` has shape (rows, 2, n), in units of each species' sigma, with NaN where unseen. `kept` (rows, n - 1)
is the correlation across each gap, and `rho` has shape (rows,).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching import chunk_size, map_chunks
from ..compiling import capacity, compiled, padded
from ..noise import innovate, kalman_gains


class Conditional(NamedTuple):
    """A normal pair at each time."""

    mean: np.ndarray  # (rows, 2, n)
    variance: np.ndarray  # (rows, 2, n)
    covariance: np.ndarray  # (rows, n), between the species

    def around(self, path: np.ndarray, sigma: np.ndarray) -> "Conditional":
        """From errors to log counts, given the log path and the sigmas (rows, 2)."""
        sigma = sigma[..., None]
        return Conditional(
            path + sigma * self.mean, sigma**2 * self.variance, sigma.prod(axis=-2) * self.covariance
        )


def _filter_kernel(errors: Array, kept: Array, rho: Array) -> tuple[Array, ...]:
    """The Kalman filter's predictions, with lanes on the last axis."""

    def step(carry: Any, inputs: Any) -> tuple[Any, tuple[Array, ...]]:
        (unknown, state), (kept, prey, predator) = carry, inputs
        spread = (kept**2 * old + (1 - kept**2) * new for old, new in zip(unknown, (1, rho, 1), strict=True))
        predicted = kept * state[0], kept * state[1], *spread
        unknown, gains = kalman_gains(unknown, kept, rho, (prey == prey, predator == predator))
        state, _ = innovate(gains, state, (jnp.nan_to_num(prey), jnp.nan_to_num(predator)))
        return (unknown, state), predicted

    zero = jnp.zeros_like(rho)
    return jax.lax.scan(step, ((zero,) * 3, (zero,) * 2), (kept, errors[:, 0], errors[:, 1]))[1]


def given_earlier(errors: np.ndarray, kept: np.ndarray, rho: np.ndarray) -> Conditional:
    """Each time's errors given all that was seen before it."""
    rows, _, count = errors.shape
    kernel = compiled(_filter_kernel)
    inputs = padded(errors, np.nan).T, padded(np.pad(kept, [(0, 0), (1, 0)]), 0).T, rho
    size = chunk_size(rows, on_cpu=int(np.clip(2**16 // capacity(count), 1, 64)))
    predicted = map_chunks(lambda chunk: kernel(*chunk), inputs, size=size, axis=-1)
    prey, predator, prey_variance, covariance, predator_variance = (part[:count].T for part in predicted)
    return Conditional(
        np.stack([prey, predator], axis=1), np.stack([prey_variance, predator_variance], axis=1), covariance
    )


def given_all(errors: np.ndarray, kept: np.ndarray, rho: np.ndarray) -> Conditional:
    """Each time's errors given everything seen; a seen error is itself, with no variance.

    The errors look the same backwards, so the filter also tells what the later times say. The two
    accounts add up in precision, less the stationary law, which both include.
    """
    backward = given_earlier(errors[..., ::-1], kept[:, ::-1], rho)
    accounts = (
        given_earlier(errors, kept, rho),
        Conditional(*(field[..., ::-1] for field in backward)),
        Conditional(np.zeros((len(rho), 2, 1)), np.ones((len(rho), 2, 1)), rho[:, None]),
    )
    pull, diagonal, cross = (
        earlier + later - both for earlier, later, both in zip(*map(_inverted, accounts), strict=True)
    )
    free = _inverted(Conditional(pull, diagonal, cross))
    seen, other = errors == errors, errors[:, ::-1]
    mean = np.where(seen[:, ::-1], (pull - cross[:, None] * other) / diagonal, free.mean)
    variance = np.where(seen[:, ::-1], 1 / diagonal, free.variance)
    return Conditional(np.where(seen, errors, mean), variance * ~seen, free.covariance * ~seen.any(axis=1))


def _inverted(law: Conditional) -> Conditional:
    """From (mean, covariance) to (precision times mean, precision), or back."""
    determinant = law.variance.prod(axis=1) - law.covariance**2
    diagonal, cross = law.variance[:, ::-1] / determinant[:, None], -law.covariance / determinant
    return Conditional(diagonal * law.mean + cross[:, None] * law.mean[:, ::-1], diagonal, cross)


class Timeline(NamedTuple):
    """The times of the data and other wanted times, on one increasing axis."""

    times: np.ndarray
    observed: np.ndarray  # the place of each time of the data
    wanted: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray, wanted: np.ndarray) -> "Timeline":
        """Times that differ only by rounding, such as 0.3 and 3 * 0.1, become one."""
        rounding = 1e-8 * np.diff(observed).min() if len(observed) > 1 else 0.0
        nearest = observed[np.searchsorted((observed[1:] + observed[:-1]) / 2, wanted)]
        same = np.abs(wanted - nearest) <= np.maximum(rounding, 4 * np.spacing(np.abs(nearest)))
        distinct, places = np.unique(np.where(same, nearest, wanted), return_inverse=True)
        apart = np.r_[True, np.diff(distinct) > rounding]
        wanted = distinct[apart][np.cumsum(apart) - 1][places]
        times = np.union1d(observed, wanted)
        return cls(times, np.searchsorted(times, observed), np.searchsorted(times, wanted))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values (..., times of the data) on the whole axis, with NaN between."""
        whole = np.full((*values.shape[:-1], len(self.times)), np.nan)
        whole[..., self.observed] = values
        return whole
