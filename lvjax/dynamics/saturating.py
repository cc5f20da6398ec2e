"""Models with logistic prey and a predator whose appetite saturates."""

from typing import ClassVar, final

from ..tracing import array_library
from .model import Model, Scalar, parameter

_HOLLING_PREY = "prey' = growth prey (1 - prey/capacity) - attack prey predator/(prey + half_saturation)"


@final
class Holling(Model):
    """The Rosenzweig-MacArthur model: Holling's type II response."""

    growth: Scalar = parameter(time=-1)
    capacity: Scalar = parameter(prey=1)
    attack: Scalar = parameter(prey=1, predator=-1, time=-1)
    half_saturation: Scalar = parameter(prey=1)
    gain: Scalar = parameter(time=-1)
    death: Scalar = parameter(time=-1)

    equations: ClassVar[tuple[str, ...]] = (
        _HOLLING_PREY,
        "predator' = gain prey predator/(prey + half_saturation) - death predator",
    )

    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        hunger = 1 / (prey + self.half_saturation)
        return (
            self.growth - self.growth / self.capacity * prey - self.attack * predator * hunger,
            self.gain * prey * hunger - self.death,
        )


@final
class Hanski(Model):
    """The Holling-Tanner model: the prey set the predator's carrying capacity."""

    growth: Scalar = parameter(time=-1)
    capacity: Scalar = parameter(prey=1)
    attack: Scalar = parameter(prey=1, predator=-1, time=-1)
    half_saturation: Scalar = parameter(prey=1)
    predator_growth: Scalar = parameter(time=-1)
    prey_per_predator: Scalar = parameter(prey=1, predator=-1)

    equations: ClassVar[tuple[str, ...]] = (
        _HOLLING_PREY,
        "predator' = predator_growth predator (1 - prey_per_predator predator/prey)",
    )

    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        eaten = self.attack * predator / (prey + self.half_saturation)
        return (
            self.growth - self.growth / self.capacity * prey - eaten,
            self.predator_growth * (1 - self.prey_per_predator * predator / prey),
        )


@final
class Arditi(Model):
    """The ratio-dependent model of Arditi and Ginzburg."""

    growth: Scalar = parameter(time=-1)
    capacity: Scalar = parameter(prey=1)
    attack: Scalar = parameter(prey=1, predator=-1, time=-1)
    interference: Scalar = parameter(prey=1, predator=-1)
    gain: Scalar = parameter(time=-1)
    death: Scalar = parameter(time=-1)

    equations: ClassVar[tuple[str, ...]] = (
        "prey' = growth prey (1 - prey/capacity) - attack prey predator/(prey + interference predator)",
        "predator' = gain prey predator/(prey + interference predator) - death predator",
    )

    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        crowd = prey + self.interference * predator
        hunger = 1 / array_library(crowd).where(crowd > 0, crowd, 1)  # 0/0 once both species have collapsed
        return (
            self.growth - self.growth / self.capacity * prey - self.attack * predator * hunger,
            self.gain * prey * hunger - self.death,
        )
