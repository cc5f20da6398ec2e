"""The closed orbits of the Lotka-Volterra equations, without solving them.

An offset is a log abundance less its log equilibrium. Write each offset u as a function of s, where
s^2/2 = e^u - 1 - u. An orbit is then an ellipse in the two values of s, and time passes at the rate
u'(s_prey) u'(s_predator)/sqrt(growth death) per unit of its angle (Waldvogel 1986).

Arguments broadcast, and may be NumPy or JAX arrays.
"""

import math
from typing import NamedTuple

import numpy as np

from ..tracing import array_library
from .model import Scalar


class Orbit(NamedTuple):
    """Nodes at equal steps of the angle, along a last axis, starting just after the prey's peak."""

    prey_offset: Scalar
    predator_offset: Scalar
    dwell: Scalar  # the time spent around each node


def orbit_energy(growth: Scalar, death: Scalar, prey_offset: Scalar, predator_offset: Scalar) -> Scalar:
    """The conserved quantity H above its minimum."""
    expm1 = array_library(prey_offset, predator_offset).expm1
    return death * (expm1(prey_offset) - prey_offset) + growth * (expm1(predator_offset) - predator_offset)


def orbit(growth: Scalar, death: Scalar, energy: Scalar, nodes: int = 128) -> Orbit:
    xp = array_library(growth, death, energy)
    growth, death, energy = (value[..., None] for value in xp.broadcast_arrays(growth, death, energy))
    angles = ((np.arange(nodes) + 0.5) * 2 * np.pi / nodes).reshape((1,) * (energy.ndim - 1) + (-1,))
    cosine, sine = (xp.asarray(wave(angles), energy.dtype) for wave in (np.cos, np.sin))
    energy = xp.maximum(energy, 0) + 1e-20 * death  # the square root has no derivative at the equilibrium
    prey, prey_slope = _offset(xp.sqrt(2 * energy / death) * cosine)
    predator, predator_slope = _offset(xp.sqrt(2 * energy / growth) * sine)
    return Orbit(prey, predator, 2 * math.pi / nodes * prey_slope * predator_slope / xp.sqrt(growth * death))


def orbit_period(growth: Scalar, death: Scalar, energy: Scalar, nodes: int = 128) -> Scalar:
    """The integrand is smooth and periodic, so this midpoint rule converges geometrically."""
    return orbit(growth, death, energy, nodes).dwell.sum(axis=-1)


def _offset(s: Scalar) -> tuple[Scalar, Scalar]:
    """u(s) and its derivative s/(e^u - 1)."""
    xp = array_library(s)
    near_zero = abs(s) < 0.03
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
