"""The Lotka-Volterra model, and what follows from its closed orbits."""

from typing import ClassVar, final

from ..tracing import array_library
from .model import ClosedOrbits, Scalar, parameter
from .orbit import counted_period, orbit_energy, orbit_period


@final
class LotkaVolterra(ClosedOrbits):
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
        log = array_library(prey, predator).log
        return (
            self.gain * prey + self.attack * predator - self.death * log(prey) - self.growth * log(predator)
        )

    def period(self, prey: Scalar, predator: Scalar) -> Scalar:
        """The exact period of the orbit through this point. Differentiable."""
        return orbit_period(self.growth, self.death, self._energy(prey, predator))

    def _energy(self, prey: Scalar, predator: Scalar) -> Scalar:
        log = array_library(self, prey, predator).log
        offsets = log(self.gain * prey / self.death), log(self.attack * predator / self.growth)
        return orbit_energy(self.growth, self.death, *offsets)

    def _counted_period(self, prey: Scalar, predator: Scalar, nodes: Scalar) -> Scalar:
        return counted_period(self.growth, self.death, self._energy(prey, predator), nodes)
