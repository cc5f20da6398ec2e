"""Lotka-Volterra with prey that crowd one another."""

from collections.abc import Mapping
from typing import Any, ClassVar, final

import numpy as np

from ..model import CycleShape, Model, Scalar, parameter
from . import common
from .lotka_volterra import LotkaVolterra

# Logs of the capacity, in equilibrium prey. At 17 the crowding has vanished.
_NEAR_LIMIT = (17, 5, 3.5, 2, 1)


@final
class LogisticLotkaVolterra(Model):
    """Lotka-Volterra with logistic prey. Its cycles die down to the equilibrium.

    Args:
        growth, attack, gain, death: as in `LotkaVolterra`.
        capacity: the number of prey at which they would settle without predators.

    >>> import lvjax as lv
    >>> model = LogisticLotkaVolterra(growth=0.55, capacity=400, attack=0.028, gain=0.024, death=0.8)
    >>> lv.stability(model).kind
    'stable focus'
    """

    growth: Scalar = parameter(time=-1)
    capacity: Scalar = parameter(prey=1)
    attack: Scalar = parameter(predator=-1, time=-1)
    gain: Scalar = parameter(prey=-1, time=-1)
    death: Scalar = parameter(time=-1)

    equations: ClassVar[tuple[str, ...]] = (
        "prey' = growth prey (1 - prey/capacity) - attack prey predator",
        "predator' = gain prey predator - death predator",
    )
    _title: ClassVar = "Logistic Lotka-Volterra"
    _meanings: ClassVar = LotkaVolterra._meanings | common.LIMITED_PREY_MEANINGS
    _stability_is_global: ClassVar = True
    _limit: ClassVar = LotkaVolterra

    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        crowding = self.growth / self.capacity * prey
        return self.growth - crowding - self.attack * predator, self.gain * prey - self.death

    @classmethod
    def values_for_cycle(cls, shape: CycleShape) -> Mapping[str, Any]:
        # Every cycle of this model is damped, so only the size of the trace can be met.
        crowding = np.maximum(np.abs(shape.trace), common.LEAST_FEEDBACK)
        growth, death = shape.ratio + crowding, 1 / shape.ratio
        return {
            "growth": growth,
            "capacity": growth / crowding,
            "attack": shape.ratio,
            "gain": death,
            "death": death,
        }

    def _equilibrium(self) -> tuple[Scalar, Scalar]:
        prey = self.death / self.gain
        return prey, self.growth / self.attack * (1 - prey / self.capacity)

    def _why_no_coexistence(self) -> str:
        return common.too_little_prey(self.death / self.gain, self.capacity)

    @classmethod
    def _near_limit(cls, limit: LotkaVolterra) -> list[Mapping[str, Any]]:
        shared = {"attack": limit.attack, "gain": limit.gain, "death": limit.death}
        return [
            shared | {"growth": limit.growth / (1 - 1 / room), "capacity": room * limit.death / limit.gain}
            for room in np.exp(_NEAR_LIMIT)
        ]

    @classmethod
    def _at_limits(cls, limits: Mapping[str, str]) -> list[str]:
        reduced = {("capacity", "infinity"): "the model has reduced to Lotka-Volterra"}
        return common.logistic_prey_limits(limits, reduced)
