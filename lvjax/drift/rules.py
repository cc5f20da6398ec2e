"""What one count says of s, its log density with the error, which the filter holds to be normal.

A rule takes the log count, the log of its detection limit, and the mean m and the variance v of s. The log
count is NaN where nothing was observed, and minus infinity for a zero.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from ..dynamics.model import Scalar
from ..observation import DetectionLimit, Poisson

_LOG_TWO_PI = math.log(2 * math.pi)
# The quadrature is right to 1e-6 in the log density up to v = 1, and to 1e-3 at v = 4.
_HERMITE_NODES, _NEWTON_STEPS = 16, 3
_TAIL_NODES, _TAIL_WIDTHS = 48, 12


class Update(NamedTuple):
    """log Z, the density or the probability of one count, with its first two derivatives in m.

    Given the count, s has mean m + v pull, and variance v - v^2 precision.
    """

    log_density: Any
    pull: Any
    precision: Any  # minus the second derivative


Rule = Callable[[Scalar, Scalar, Scalar, Scalar], Update]


def _where(condition: Array, update: Update, other: Any = (0, 0, 0)) -> Update:
    return Update(*(jnp.where(condition, *pair) for pair in zip(update, other, strict=True)))


def log_count_rule(log_count: Scalar, log_limit: Scalar, mean: Scalar, variance: Scalar) -> Update:
    """Kalman's update, for an s that is seen exactly."""
    seen = log_count == log_count
    miss, variance = jnp.where(seen, log_count, 0) - mean, jnp.where(seen, variance, 1)
    log_density = -(_LOG_TWO_PI + jnp.log(variance) + miss**2 / variance) / 2
    return _where(seen, Update(log_density, miss / variance, 1 / variance))


def censored_rule(log_count: Scalar, log_limit: Scalar, mean: Scalar, variance: Scalar) -> Update:
    """A zero says that s is below the limit, which truncates its normal law."""
    below = log_count == -jnp.inf
    seen = log_count_rule(jnp.where(below, jnp.nan, log_count), log_limit, mean, variance)
    sd = jnp.sqrt(jnp.where(below, variance, 1))
    room = jnp.where(below, log_limit - mean, 0) / sd
    log_share = special.log_ndtr(room)
    hazard = jnp.exp(-(_LOG_TWO_PI + room**2) / 2 - log_share)
    # The share of the variance that is explained. Far in the tail rounding would take it out of its range.
    explained = jnp.clip(hazard * (hazard + room), 0, 1)
    return _where(below, Update(log_share, -hazard / sd, explained / sd**2), seen)


def poisson_rule(log_count: Scalar, log_limit: Scalar, mean: Scalar, variance: Scalar) -> Update:
    """The count is Poisson with mean exp(s)."""
    seen, positive = log_count == log_count, log_count > -jnp.inf
    count = jnp.where(positive, jnp.exp(jnp.where(positive, log_count, 0)), 0)
    return _where(seen, _poisson_update(jax.lax.stop_gradient(count), mean, jnp.where(seen, variance, 1)))


RULES: dict[type | None, Rule] = {None: log_count_rule, DetectionLimit: censored_rule, Poisson: poisson_rule}


@jax.custom_jvp
def _poisson_update(count: Array, mean: Array, variance: Array) -> Update:
    return _by_quadrature(count, mean, variance)


@_poisson_update.defjvp
def _through_two_slopes(inputs: tuple[Array, ...], moves: tuple[Array, ...]) -> tuple[Update, Update]:
    """The nodes are then gone through twice, and not once for every parameter."""
    (count, mean, variance), one = inputs, (jnp.ones_like(inputs[1]),)
    update, by_mean = jax.jvp(lambda mean: _by_quadrature(count, mean, variance), (mean,), one)
    by_variance = jax.jvp(functools.partial(_by_quadrature, count, mean), (variance,), one)[1]
    return update, Update(*(a * moves[1] + b * moves[2] for a, b in zip(by_mean, by_variance, strict=True)))


def _by_quadrature(count: Array, mean: Array, variance: Array) -> Update:
    """Gauss-Hermite, centred and scaled at the mode of s, since a large count is far sharper than m."""
    mode = _mode(count, mean, variance)
    rate = jnp.exp(mode)
    nodes, weights = (
        jnp.asarray(values, mean.dtype).reshape(-1, *[1] * mean.ndim)
        for values in np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    )
    offsets = nodes * jnp.sqrt(variance / (1 + variance * rate))[None]
    excess = jnp.exp(offsets) - 1  # of the rate at each node, over that at the mode
    weights = weights * jnp.exp(-rate[None] * (excess - offsets - offsets**2 / 2))
    mass, first, second = (
        jnp.sum(terms, axis=0) for terms in (weights, weights * excess, weights * excess**2)
    )
    first, second = first / mass, second / mass
    # The Poisson term is split so that no two large numbers cancel in the part that moves.
    log_count = jnp.log(jnp.maximum(count, 1))
    at_mode = (
        count * (mode - log_count) + (count - rate) + (count * log_count - count - special.gammaln(count + 1))
    )
    spread = _LOG_TWO_PI + variance * (count - rate) ** 2 + jnp.log1p(variance * rate)
    return Update(
        at_mode + jnp.log(mass) - spread / 2,
        count - rate * (1 + first),
        rate * (1 + first) - rate**2 * (second - first**2),
    )


def _mode(count: Array, mean: Array, variance: Array) -> Array:
    """Newton's method, from above the root, where it cannot overshoot. The last steps carry derivatives."""

    def improved(mode: Array, mean: Array, variance: Array) -> Array:
        rate = jnp.exp(mode)
        return mode - (mode - mean - variance * (count - rate)) / (1 + variance * rate)

    held = jax.lax.stop_gradient((mean, variance))
    highest, log_variance = held[0] + held[1] * count, jnp.log(held[1])
    mode = jnp.minimum(highest, jnp.log(jnp.maximum(highest + log_variance, 1)) - log_variance)
    mode = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, mode: improved(mode, *held), mode)
    return improved(improved(mode, mean, variance), mean, variance)


def quantile_residual(
    rule: Rule, log_count: Array, mean: Array, variance: Array, update: Update, draw: Array
) -> Array:
    """The normal score of a count under its prediction. A count that stands for a range of probabilities gets
    the place in it that a uniform `draw` gives (Dunn and Smyth 1996)."""
    least = jnp.finfo(mean.dtype).tiny
    if rule is not poisson_rule:
        below = special.ndtri(jnp.maximum(draw * jnp.exp(update.log_density), least))
        return jnp.where(log_count == -jnp.inf, below, (log_count - mean) / jnp.sqrt(variance))
    # The chance of k or more has the derivative k Z(k) in m. That is integrated over the smaller tail.
    low = log_count <= mean
    count, side = jnp.exp(log_count) + ~low, jnp.where(low, 1, -1)
    width = _TAIL_WIDTHS / 2 * jnp.sqrt(variance + 2 / jnp.maximum(count, 1))

    def integrand(node: Array) -> Array:
        return jnp.exp(_by_quadrature(count, mean + side * width * (1 + node), variance).log_density)

    nodes, weights = (jnp.asarray(one, mean.dtype) for one in np.polynomial.legendre.leggauss(_TAIL_NODES))
    beyond = count * width * jnp.tensordot(weights, jax.vmap(integrand)(nodes), 1)
    within = jnp.where(low, draw, 1 - draw) * jnp.exp(update.log_density)
    return side * special.ndtri(jnp.clip(beyond + within, least, 1 - jnp.finfo(mean.dtype).eps))
