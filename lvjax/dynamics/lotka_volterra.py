"""The Lotka-Volterra model, and what follows from its closed orbits."""

from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np

from .model import Model, Scalar, parameter


@final
class LotkaVolterra(Model):
    """Exponential prey, eaten in proportion to encounters. Every path is a closed orbit.

    >>> model = LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> round(float(model.period(33, 6)), 3)
    10.138
    """

    growth: Scalar = parameter(time=-1)
    attack: Scalar = parameter(predator=-1, time=-1)
    gain: Scalar = parameter(prey=-1, time=-1)
    death: Scalar = parameter(time=-1)

    equations: ClassVar[tuple[str, ...]] = (
        "prey' = growth prey - attack prey predator",
        "predator' = gain prey predator - death predator",
    )

    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        return self.growth - self.attack * predator, self.gain * prey - self.death

    def conserved(self, prey: Scalar, predator: Scalar) -> Scalar:
        """H = gain prey + attack predator - death log prey - growth log predator, constant along a path."""
        linear = self.gain * prey + self.attack * predator
        return linear - self.death * jnp.log(prey) - self.growth * jnp.log(predator)

    def period(self, prey: Scalar, predator: Scalar) -> Scalar:
        """The exact period of the orbit through this point. Differentiable."""
        prey_offset = jnp.log(self.gain * prey / self.death)
        predator_offset = jnp.log(self.attack * predator / self.growth)
        return orbit_period(
            self.growth, self.death, orbit_energy(self.growth, self.death, prey_offset, predator_offset)
        )


def orbit_energy(growth: Scalar, death: Scalar, prey_offset: Scalar, predator_offset: Scalar) -> Scalar:
    """H above its minimum, at the given log distances from the equilibrium."""
    return death * (jnp.expm1(prey_offset) - prey_offset) + growth * (
        jnp.expm1(predator_offset) - predator_offset
    )


def orbit_period(growth: Scalar, death: Scalar, energy: Scalar, nodes: int = 128) -> Scalar:
    """The period at an energy above the equilibrium's; broadcasts.

    Write each log offset u as a function of s, where s^2/2 = e^u - 1 - u. The orbit is then an ellipse in
    the two values of s, and the period is the integral of u'(s_prey) u'(s_predator)/sqrt(growth death)
    over its angle (Waldvogel 1986). The integrand is smooth and periodic, so the midpoint rule converges
    geometrically.
    """
    growth, death, energy = (value[..., None] for value in jnp.broadcast_arrays(growth, death, energy))
    angles = (np.arange(nodes) + 0.5) * 2 * np.pi / nodes
    cosine, sine = (jnp.asarray(wave(angles), energy.dtype) for wave in (np.cos, np.sin))
    energy = jnp.maximum(energy, 1e-30 * death)  # the square root has no derivative at the equilibrium
    prey_s, predator_s = jnp.sqrt(2 * energy / death), jnp.sqrt(2 * energy / growth)
    shape = (1,) * (energy.ndim - 1) + (nodes,)
    slopes = _offset_slope(prey_s * cosine.reshape(shape)) * _offset_slope(predator_s * sine.reshape(shape))
    return 2 * np.pi * jnp.mean(slopes / jnp.sqrt(growth * death), axis=-1)


def _offset_slope(s: Scalar) -> Scalar:
    """du/ds = s/(e^u - 1), where u has the sign of s and e^u - 1 - u = s^2/2."""
    near_zero = jnp.abs(s) < 0.03
    far = jnp.where(near_zero, 1.0, s)
    level = far**2 / 2
    # Starts that are right to second order near 0 and in the tails; Newton's method does the rest.
    above = jnp.log1p(level + 3 * jnp.log1p(jnp.abs(far) / 3))
    u = jnp.where(far > 0, above, jnp.expm1(far - level / 3) - level)
    for _ in range(3):
        u = u - (jnp.expm1(u) - u - level) / jnp.expm1(u)
    series = 1 + s * (-1 / 3 + s * (1 / 12 + s * (-2 / 135 + s * (1 / 864 + s / 2835))))
    return jnp.where(near_zero, series, far / jnp.expm1(u))
