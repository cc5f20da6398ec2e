"""The Lotka-Volterra model, and what follows from its closed orbits."""

from typing import ClassVar, final

from ..tracing import array_library
from .model import Model, Scalar, parameter
from .orbit import orbit_energy, orbit_period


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
        log = array_library(prey, predator).log
        return (
            self.gain * prey + self.attack * predator - self.death * log(prey) - self.growth * log(predator)
        )

    def period(self, prey: Scalar, predator: Scalar) -> Scalar:
        """The exact period of the orbit through this point. Differentiable."""
        log = array_library(self, prey, predator).log
        offsets = log(self.gain * prey / self.death), log(self.attack * predator / self.growth)
        return orbit_period(self.growth, self.death, orbit_energy(self.growth, self.death, *offsets))

    @staticmethod
    def _turn_of_step(point: Scalar, step: Scalar) -> tuple[Scalar, Scalar]:
        """How a fitting step should bend the log initial state. Both hold log rates, then that state.

        As growth/death grows, the predator's swing shrinks with its square root, and the prey's the other way
        round. A straight step in the logs leaves the valley that this makes, and weak cycles then crawl.
        """
        xp = array_library(point, step)
        balance, tilt = point[0] - point[3], step[0] - step[3]

        def turn(state: int, interaction: int, rate: int, sign: int) -> Scalar:
            offset, move = (values[state] + values[interaction] - values[rate] for values in (point, step))
            share = 1 / (1 + xp.exp(-sign * balance))
            shrinkage = 1 / xp.sqrt(1 + share * xp.expm1(sign * tilt))
            return (offset + move + offset * share * sign * tilt / 2) * shrinkage - offset - move

        return turn(4, 2, 3, -1), turn(5, 1, 0, 1)
