"""The closed orbits of the Lotka-Volterra equations, without solving them.

An offset is a log abundance less its log equilibrium. Write each offset u as a function of s, where
s^2/2 = e^u - 1 - u. An orbit is then an ellipse in the two values of s, and time passes at the rate
u'(s_prey) u'(s_predator)/sqrt(growth death) per unit of its angle (Waldvogel 1986).

Arguments broadcast, and may be NumPy or JAX arrays.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.tracing import array_library
from .model import Scalar

SHOWN_NODES = 128  # of the quadrature behind every period that users see
_SLOPE_NODES, _WIDE_ORBIT = 48, 5  # so few suffice while the energy is under this many times the smaller rate
_BLOCK = 256  # fits whose quadratures stay in the cache together
_LEAST_ENERGY = 1e-20  # over the death rate; the square root has no derivative at the equilibrium
_SLOPE_ENERGY = 1e-9  # over the death rate; below it a slope in the energy would divide rounding errors
_SERIES_RANGE = 0.03  # of s: inside it Newton's method loses digits, and the Taylor series has them all


def orbit_energy(growth: Scalar, death: Scalar, prey_offset: Scalar, predator_offset: Scalar) -> Scalar:
    """The conserved quantity H above its minimum."""
    expm1 = array_library(prey_offset, predator_offset).expm1
    return death * (expm1(prey_offset) - prey_offset) + growth * (expm1(predator_offset) - predator_offset)


def orbit(growth: Scalar, death: Scalar, energy: Scalar, nodes: int = SHOWN_NODES) -> tuple[Scalar, ...]:
    """The prey's and the predator's offsets at nodes along a last axis, and the time spent around each.

    The nodes lie at equal steps of the angle, starting just after the prey's peak.
    """
    xp = array_library(growth, death, energy)
    growth, death, energy = (value[..., None] for value in xp.broadcast_arrays(growth, death, energy))
    angles = ((np.arange(nodes) + 0.5) * 2 * np.pi / nodes).reshape((1,) * (energy.ndim - 1) + (-1,))
    cosine, sine = (xp.asarray(wave(angles), energy.dtype) for wave in (np.cos, np.sin))
    energy = xp.maximum(energy, 0) + _LEAST_ENERGY * death
    prey, prey_slope = _offset(xp.sqrt(2 * energy / death) * cosine)
    predator, predator_slope = _offset(xp.sqrt(2 * energy / growth) * sine)
    return prey, predator, 2 * math.pi / nodes * prey_slope * predator_slope / xp.sqrt(growth * death)


def orbit_period(growth: Scalar, death: Scalar, energy: Scalar, nodes: int = SHOWN_NODES) -> Scalar:
    """The integrand is smooth and periodic, so this midpoint rule converges geometrically."""
    _, _, dwell = orbit(growth, death, energy, nodes)
    return dwell.sum(axis=-1)


def log_period_slopes(growth: np.ndarray, death: np.ndarray, energy: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log period, and its derivatives in log growth, in log death and in the energy."""
    energy = np.maximum(energy, 0) + _LEAST_ENERGY * death
    semi_axes, means = np.sqrt(2 * energy / np.stack([death, growth])), np.empty((3, len(energy)))
    wide = energy > _WIDE_ORBIT * np.minimum(growth, death)
    for rows, nodes in (np.flatnonzero(~wide), _SLOPE_NODES), (np.flatnonzero(wide), SHOWN_NODES):
        for block in np.array_split(rows, 1 + len(rows) // _BLOCK):
            angles = (np.arange(nodes // 4)[:, None] + 0.5) * 2 * np.pi / nodes
            means[:, block] = _node_terms(semi_axes[:, block], angles).mean(axis=1)
    by_death, by_growth = -(1 + means[1:] / means[0]) / 2
    # Doubling both rates and the energy halves the period, which gives the third derivative.
    by_energy = (-1 - by_growth - by_death) / (energy + _SLOPE_ENERGY * death)
    return np.log(2 * math.pi * means[0] / np.sqrt(growth * death)), by_growth, by_death, by_energy


def _node_terms(semi_axes: Scalar, angle: Scalar) -> Scalar:
    """The product of the two slopes, and its derivatives in the logs of the semi-axes (2, ...).

    Only each slope's even part counts in a mean, so a quarter of the ellipse is enough.
    """
    xp = array_library(semi_axes, angle)
    s = xp.stack([xp.cos(angle) * semi_axes[0], xp.sin(angle) * semi_axes[1]])
    slope = _offset(s := xp.stack([s, -s]))[1]
    even, change = slope.mean(axis=0), xp.mean(slope * (1 - slope * (slope + s)), axis=0)
    return xp.stack([even[0] * even[1], change[0] * even[1], even[0] * change[1]])


def counted_period(growth: Scalar, death: Scalar, energy: Scalar, nodes: Scalar) -> Scalar:
    """`orbit_period` in JAX with a traced number of nodes, for the engine. Forward mode, once."""
    energy = jnp.maximum(energy, 0) + _LEAST_ENERGY * death
    semi_axes = jnp.sqrt(2 * jnp.stack([energy / death, energy / growth]))
    return 2 * math.pi * _mean_slopes(semi_axes, nodes) / jnp.sqrt(growth * death)


def _slope_sums(semi_axes: Scalar, nodes: Scalar) -> tuple[Scalar, Scalar]:
    """The mean of the two slopes' product, and its derivatives in the logs of the semi-axes."""
    count = (nodes + 3) // 4
    share = 1 / count.astype(semi_axes.dtype)

    def add(node: Scalar, sums: Scalar) -> Scalar:
        return sums + _node_terms(semi_axes, (node.astype(share.dtype) + 0.5) * (math.pi / 2 * share))

    means = jax.lax.fori_loop(0, count, add, jnp.zeros((3, *semi_axes.shape[1:]), share.dtype)) * share
    return means[0], means[1:]


@jax.custom_jvp
def _mean_slopes(semi_axes: Scalar, nodes: Scalar) -> Scalar:
    return _slope_sums(semi_axes, nodes)[0]


@_mean_slopes.defjvp
def _mean_slopes_tangent(
    primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]
) -> tuple[Scalar, Scalar]:
    mean, gradient = _slope_sums(*primals)
    prey, predator = gradient * tangents[0] / primals[0]
    return mean, prey + predator


def _offset(s: Scalar) -> tuple[Scalar, Scalar]:
    """u(s) and its derivative s/(e^u - 1)."""
    xp = array_library(s)
    near_zero = abs(s) < _SERIES_RANGE
    far = xp.where(near_zero, 1.0, s)
    level = far**2 / 2
    # Starts that are right to second order near 0, and in the tails; Newton's method does the rest.
    above = xp.log1p(level + 3 * xp.log1p(abs(far) / 3))
    u = xp.where(far > 0, above, xp.expm1(-abs(far) - level / 3) - level)
    for _ in range(3):
        excess = xp.expm1(u)
        u = u - (excess - u - level) / excess
    series = s * (1 + s * (-1 / 6 + s * (1 / 36 + s * (-1 / 270 + s / 4320))))
    series_slope = 1 + s * (-1 / 3 + s * (1 / 12 + s * (-2 / 135 + s * (1 / 864 + s / 2835))))
    return xp.where(near_zero, series, u), xp.where(near_zero, series_slope, far / xp.expm1(u))
