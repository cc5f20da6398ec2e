"""The Lotka-Volterra model, and what follows from its closed orbits."""

from collections.abc import Mapping
from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np

from ...runtime.tracing import array_library
from ..model import ClosedOrbits, Scalar, parameter
from ..orbit import counted_period, log_period_slopes, orbit_energy, orbit_period


@final
class LotkaVolterra(ClosedOrbits):
    """Exponential prey, eaten in proportion to encounters. Every path is a closed orbit.

    Args:
        growth: the prey's rate of growth without predators.
        attack: how much each predator lowers the prey's rate of growth.
        gain: how much each prey raises the predators' rate of growth.
        death: the rate at which predators decline without prey.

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
    _title: ClassVar = "Lotka-Volterra"
    _meanings: ClassVar = {
        "growth": "The prey's rate of growth without predators.",
        "attack": "How much each predator lowers the prey's rate of growth.",
        "gain": "How much each prey raises the predators' rate of growth.",
        "death": "The rate at which predators decline without prey.",
    }
    # The predator's mean over a cycle, divided by the prey's.
    _ratios: ClassVar = {"mean_ratio": {"growth": 1, "attack": -1, "gain": 1, "death": -1}}

    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        return self.growth - self.attack * predator, self.gain * prey - self.death

    def conserved(self, prey: Scalar, predator: Scalar) -> Scalar:
        """H = gain prey + attack predator - death log prey - growth log predator, constant along a path.

        Args:
            prey, predator: the abundances.
        """
        log = array_library(prey, predator).log
        return (
            self.gain * prey + self.attack * predator - self.death * log(prey) - self.growth * log(predator)
        )

    def period(self, prey: Scalar, predator: Scalar) -> Scalar:
        """The exact period of the orbit through this point. Differentiable.

        Args:
            prey, predator: the abundances.
        """
        return orbit_period(self.growth, self.death, self._energy(prey, predator))

    def _offsets(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        log = array_library(self, prey, predator).log
        return log(self.gain * prey / self.death), log(self.attack * predator / self.growth)

    def _energy(self, prey: Scalar, predator: Scalar) -> Scalar:
        return orbit_energy(self.growth, self.death, *self._offsets(prey, predator))

    def _counted_period(self, prey: Scalar, predator: Scalar, nodes: Scalar) -> Scalar:
        quadrature = orbit_period if isinstance(nodes, int) else counted_period
        return quadrature(self.growth, self.death, self._energy(prey, predator), nodes)

    def _log_period(self, prey: np.ndarray, predator: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        offsets, energy = self._offsets(prey, predator), self._energy(prey, predator)
        log_period, by_growth, by_death, by_energy = log_period_slopes(self.growth, self.death, energy)
        by_prey = by_energy * self.death * np.expm1(offsets[0])
        by_predator = by_energy * self.growth * np.expm1(offsets[1])
        return log_period, {
            "growth": by_growth - by_energy * self.growth * offsets[1],
            "attack": by_predator,
            "gain": by_prey,
            "death": by_death - by_energy * self.death * offsets[0],
            "prey0": by_prey,
            "predator0": by_predator,
        }

    def _equilibrium(self) -> tuple[Scalar, Scalar]:
        return self.death / self.gain, self.growth / self.attack

    @classmethod
    def _bend(cls, point: Mapping[str, Any], step: Mapping[str, Any]) -> dict[str, Any]:
        """As growth/death grows, the predator's swing shrinks with its square root; the prey's likewise."""
        balance, tilt = (values["growth"] - values["death"] for values in (point, step))

        def bend(state: str, interaction: str, rate: str, sign: int) -> Scalar:
            offset, move = (values[state] + values[interaction] - values[rate] for values in (point, step))
            share = 1 / (1 + jnp.exp(-sign * balance))
            shrinkage = 1 / jnp.sqrt(1 + share * jnp.expm1(sign * tilt))
            return (offset + move + offset * share * sign * tilt / 2) * shrinkage - offset - move

        return {
            "prey0": bend("prey0", "gain", "death", -1),
            "predator0": bend("predator0", "attack", "growth", 1),
        }
