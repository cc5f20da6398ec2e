"""What one count says of s, its log density with the error, which the filter holds to be normal.

A rule takes the log count, the log of its detection limit, and the mean m and the variance v of s. The log
count is NaN where nothing was observed, and minus infinity for a zero.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from ..dynamics.model import Scalar
from .linalg import root

_LOG_TWO_PI = math.log(2 * math.pi)
# The quadrature is right to 1e-4 in the log density up to v = 1.
_HERMITE_NODES, _NEWTON_STEPS = 10, 2
_TAIL_NODES, _TAIL_WIDTHS = 48, 12
_SHARP = {"float64": 1e3, "float32": 1.0}  # a prediction's variance over the count's, where rounding tells


class Update(NamedTuple):
    """log Z, the density or the probability of one count, with its first two derivatives in m.

    Given the count, s has mean m + v pull and variance v - v^2 precision. The information on moves dm and dv
    is precision (dm + lean dv)^2 + (stretch dv)^2, which is exact for a log count and close for the others.
    """

    log_density: Any
    pull: Any
    precision: Any  # minus the second derivative
    lean: Any = 0.0
    stretch: Any = 0.0


def information_vectors(update: Update, mean_move: Array, variance_move: Array) -> tuple[Array, Array]:
    """The information between two moves is the sum of the products of their vectors."""
    shift = mean_move + update.lean * variance_move
    return root(update.precision) * shift, update.stretch * variance_move


Rule = Callable[[Scalar, Scalar, Scalar, Scalar], Update]


_NOTHING = Update(0, 0, 0)


def _where(condition: Array, update: Update, other: Update = _NOTHING) -> Update:
    return Update(*(jnp.where(condition, *pair) for pair in zip(update, other, strict=True)))


def _through_two_slopes(rule: Rule) -> Rule:
    """The same rule, which is gone through once for m and once for v, and not once for every parameter."""
    wrapped = jax.custom_jvp(rule)

    def slope(inputs: tuple[Array, ...], k: int) -> Update:
        def moved(x: Array) -> Update:
            return rule(*(x if place == k else given for place, given in enumerate(inputs)))

        return jax.jvp(moved, (inputs[k],), (jnp.ones_like(inputs[k]),))[1]

    def with_slopes(inputs: tuple[Array, ...], moves: tuple[Any, ...]) -> tuple[Update, Update]:
        moving = [
            k for k, move in enumerate(moves) if not isinstance(move, jax.custom_derivatives.SymbolicZero)
        ]
        slopes = [[part * moves[k] for part in slope(inputs, k)] for k in moving]
        update = rule(*inputs)
        return update, Update(*map(sum, zip(map(jnp.zeros_like, update), *slopes, strict=True)))

    wrapped.defjvp(with_slopes, symbolic_zeros=True)
    return wrapped


def log_count_rule(
    log_count: Scalar, log_limit: Scalar, mean: Scalar, variance: Scalar, seen: Any = None
) -> Update:
    """Kalman's update, for an s that is seen exactly. Say that it is `seen` if that is known in advance."""
    seen = log_count == log_count if seen is None else seen
    miss, variance = jnp.where(seen, log_count, 0) - mean, jnp.where(seen, variance, 1)
    precision = seen / variance
    log_density = -(seen * _LOG_TWO_PI + jnp.log(variance) + miss * (miss * precision)) * 0.5
    return Update(log_density, miss * precision, precision, jnp.zeros_like(mean), 0.5**0.5 * precision)


@_through_two_slopes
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
    lean = (room + hazard / jnp.maximum(explained, jnp.finfo(sd.dtype).eps)) / (2 * sd)
    return _where(below, Update(log_share, -hazard / sd, explained / sd**2, lean), seen)


@_through_two_slopes
def poisson_rule(log_count: Scalar, log_limit: Scalar, mean: Scalar, variance: Scalar) -> Update:
    """The count is Poisson with mean exp(s)."""
    seen = log_count == log_count
    log_count = jax.lax.stop_gradient(jnp.where(seen, log_count, 0))
    log_density, pull, precision = _by_quadrature(log_count, mean, jnp.where(seen, variance, 1))
    # The mean of a small count is exp(m + v/2), but the log of a large one is centred on m.
    lean = (1 - (variance * precision) ** 2) / 2
    return _where(seen, Update(log_density, pull, precision, lean, 0.5**0.5 * precision))


def _by_quadrature(log_count: Array, mean: Array, variance: Array) -> tuple[Array, ...]:
    """The log density, the pull and the precision. The Gauss-Hermite nodes are centred and scaled at the mode
    of s, since a large count is far sharper than its prediction."""
    count = jnp.exp(log_count)
    mode = _mode(count, mean, variance)
    rate = jnp.exp(mode)
    nodes, weights = (
        jnp.asarray(values, mean.dtype).reshape(-1, *[1] * mean.ndim)
        for values in np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    )
    offsets = nodes * jnp.sqrt(variance / (1 + variance * rate))[None]
    excess = jnp.expm1(offsets)  # of each node's rate over the mode's
    weights = weights * jnp.exp(-rate[None] * (excess - offsets - offsets**2 / 2))
    mass = weights.sum(axis=0)
    first, second, shift, square = (
        jnp.sum(weights * part, axis=0) / mass for part in (excess, excess**2, offsets, offsets**2)
    )
    # Written so that no two large numbers cancel. A sharp count's update comes from the moments of s.
    miss, sharp = mode - jnp.maximum(log_count, 0), variance * rate > _SHARP[mean.dtype.name]
    wide = jnp.where(sharp, variance, 1)
    at_mode = jnp.where(count > 0, count * (miss - jnp.expm1(miss)) - _stirling(log_count), -rate)
    distance = jnp.where(sharp, (mode - mean) ** 2 / wide, variance * (count - rate) ** 2)
    spread = _LOG_TWO_PI + distance + jnp.log((1 + variance * rate) / mass**2)
    pull = jnp.where(sharp, (mode - mean + shift) / wide, count - rate * (1 + first))
    blunt = rate * (1 + first) - rate**2 * (second - first**2)
    return at_mode - spread / 2, pull, jnp.where(sharp, (1 - (square - shift**2) / wide) / wide, blunt)


def _stirling(log_count: Array) -> Array:
    """log k! - k log k + k, to 2e-6. The log gamma function would take as long as all the quadrature."""
    inverse = jnp.exp(-jnp.maximum(log_count, 0))
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 * (1 / 1260 - inverse**2 / 1680)))
    return jnp.where(inverse > 0.75, 1, (_LOG_TWO_PI + log_count) / 2 + series)


def _mode(count: Array, mean: Array, variance: Array) -> Array:
    """Newton's method, from above the root, where it cannot overshoot. The last steps carry derivatives."""

    def improved(mode: Array, mean: Array, variance: Array) -> Array:
        rate = jnp.exp(mode)
        return mode - (mode - mean - variance * (count - rate)) / (1 + variance * rate)

    held = jax.lax.stop_gradient((mean, variance))
    highest, log_variance = held[0] + held[1] * count, jnp.log(held[1])
    mode = jnp.minimum(highest, jnp.log(jnp.maximum(highest + log_variance, 1)) - log_variance)
    for _ in range(_NEWTON_STEPS):
        mode = improved(mode, *held)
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
        return jnp.exp(_by_quadrature(jnp.log(count), mean + side * width * (1 + node), variance)[0])

    nodes, weights = (jnp.asarray(one, mean.dtype) for one in np.polynomial.legendre.leggauss(_TAIL_NODES))
    beyond = count * width * jnp.tensordot(weights, jax.lax.map(integrand, nodes), 1)
    within = jnp.where(low, draw, 1 - draw) * jnp.exp(update.log_density)
    return side * special.ndtri(jnp.clip(beyond + within, least, 1 - jnp.finfo(mean.dtype).eps))
