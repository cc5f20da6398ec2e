"""Logistic prey, and a predator whose appetite depends on the prey per predator."""

from collections.abc import Mapping
from typing import Any, ClassVar, final

import numpy as np

from ...runtime.tracing import array_library
from ..model import CycleShape, Model, Scalar, parameter
from . import common


@final
class Arditi(Model):
    """The ratio-dependent model of Arditi and Ginzburg.

    Args:
        growth, capacity, attack, gain, death: as in `Holling`.
        interference: the prey per predator at which a predator eats at half its greatest rate.
    """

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
    _also_called: ClassVar = "ratio-dependent"
    _bend = staticmethod(common.narrow_margin)
    _meanings: ClassVar = common.MEANINGS | {
        "interference": "The prey per predator at which a predator eats at half its greatest rate."
    }

    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        crowd = prey + self.interference * predator
        hunger = 1 / array_library(crowd).where(crowd > 0, crowd, 1)  # 0/0 once both species have collapsed
        return (
            self.growth - self.growth / self.capacity * prey - self.attack * predator * hunger,
            self.gain * prey * hunger - self.death,
        )

    @classmethod
    def values_for_cycle(cls, shape: CycleShape) -> Mapping[str, Any]:
        ratio, trace, saturation = shape
        predation = np.maximum(trace + 1 / ratio + ratio, ratio / 2) / saturation
        growth, death = predation + ratio, 1 / ratio / (1 - saturation)
        return {
            "growth": growth,
            "capacity": growth / ratio,
            "attack": predation / saturation,
            "interference": 1 / saturation - 1,
            "gain": death / saturation,
            "death": death,
        }

    def _equilibrium(self) -> tuple[Scalar, Scalar]:
        surplus = 1 - self.death / self.gain
        prey = self.capacity * (1 - self.attack * surplus / (self.interference * self.growth))
        return prey, prey * (self.gain - self.death) / (self.interference * self.death)

    def _why_no_coexistence(self) -> str:
        if starved := common.too_little_gain(self.gain, self.death):
            return starved
        most = self.growth * self.interference / (1 - self.death / self.gain)
        return f"attack ({self.attack:g}) is not below {most:g}, so both species collapse"

    @classmethod
    def _at_limits(cls, limits: Mapping[str, str]) -> list[str]:
        interference = {
            ("interference", "infinity"): "the prey eaten do not depend on the number of predators",
            ("interference", "zero"): common.ALWAYS_SATED,
        }
        return common.logistic_prey_limits(limits, common.UNLIMITED_PREY | interference)
