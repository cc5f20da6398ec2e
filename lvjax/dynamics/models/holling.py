"""Logistic prey, and a predator whose appetite saturates."""

from collections.abc import Mapping
from typing import Any, ClassVar, final

import numpy as np

from ..model import CycleShape, Model, Scalar, parameter
from . import common
from .lotka_volterra import LotkaVolterra

# Logs of the capacity and the half-saturation, in equilibrium prey. At 17 a term has vanished.
_NEAR_LIMIT = ((17, 17), (17, 2), (2, 17), (1.5, 1.5), (3, 3), (1, 0.5), (2.5, 1), (1, 2.5))


@final
class Holling(Model):
    """The Rosenzweig-MacArthur model: Holling's type II response.

    Args:
        growth, capacity, death: as in `LogisticLotkaVolterra`.
        attack: the most prey that one predator takes in a unit of time.
        half_saturation: the number of prey at which a predator eats at half its greatest rate.
        gain: the predators' birth rate when prey are plentiful.
    """

    growth: Scalar = parameter(time=-1)
    capacity: Scalar = parameter(prey=1)
    attack: Scalar = parameter(prey=1, predator=-1, time=-1)
    half_saturation: Scalar = parameter(prey=1)
    gain: Scalar = parameter(time=-1)
    death: Scalar = parameter(time=-1)

    equations: ClassVar[tuple[str, ...]] = (
        common.HOLLING_PREY,
        "predator' = gain prey predator/(prey + half_saturation) - death predator",
    )
    _also_called: ClassVar = "Rosenzweig-MacArthur"
    _meanings: ClassVar = common.MEANINGS
    _stability_is_global: ClassVar = True
    _limit: ClassVar = LotkaVolterra
    _bend = staticmethod(common.narrow_margin)

    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        hunger = 1 / (prey + self.half_saturation)
        return (
            self.growth - self.growth / self.capacity * prey - self.attack * predator * hunger,
            self.gain * prey * hunger - self.death,
        )

    @classmethod
    def values_for_cycle(cls, shape: CycleShape) -> Mapping[str, Any]:
        ratio, trace, saturation = shape
        crowding = np.maximum(ratio * saturation - trace, common.LEAST_FEEDBACK)
        growth, death = ratio + crowding, 1 / ratio / (1 - saturation)
        return {
            "growth": growth,
            "capacity": growth / crowding,
            "attack": ratio / saturation,
            "half_saturation": 1 / saturation - 1,
            "gain": death / saturation,
            "death": death,
        }

    def _equilibrium(self) -> tuple[Scalar, Scalar]:
        prey = self.death * self.half_saturation / (self.gain - self.death)
        return prey, self.growth / self.attack * (1 - prey / self.capacity) * (prey + self.half_saturation)

    def _why_no_coexistence(self) -> str:
        starved = common.too_little_gain(self.gain, self.death)
        return starved or common.too_little_prey(self._equilibrium()[0], self.capacity)

    @classmethod
    def _near_limit(cls, limit: LotkaVolterra) -> list[Mapping[str, Any]]:
        prey = limit.death / limit.gain
        return [
            {
                "growth": limit.growth,
                "capacity": prey * capacity,
                "attack": limit.attack * prey * (1 + half_saturation),
                "half_saturation": prey * half_saturation,
                "gain": limit.death * (1 + half_saturation),
                "death": limit.death,
            }
            for capacity, half_saturation in np.exp(_NEAR_LIMIT)
        ]

    @classmethod
    def _at_limits(cls, limits: Mapping[str, str]) -> list[str]:
        if limits.get("half_saturation") == "infinity":
            logistic = "" if limits.get("capacity") == "infinity" else " with logistic prey"
            return [f"the model has reduced to Lotka-Volterra{logistic}"]
        cancelling = {("death", "infinity"): "the predator's gains and losses nearly cancel"}
        return common.logistic_prey_limits(limits, common.UNLIMITED_PREY | common.SATURATION | cancelling)
