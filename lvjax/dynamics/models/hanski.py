"""Logistic prey, which set the carrying capacity of a predator whose appetite saturates."""

from collections.abc import Mapping
from typing import Any, ClassVar, final

import numpy as np

from ...runtime.tracing import array_library
from ..model import CycleShape, Model, Scalar, parameter
from . import common


@final
class Hanski(Model):
    """The Holling-Tanner model: the prey set the predator's carrying capacity.

    Args:
        growth, capacity, attack, half_saturation: as in `Holling`.
        predator_growth: the predators' rate of growth when prey are plentiful.
        prey_per_predator: the number of prey that supports one predator.
    """

    growth: Scalar = parameter(time=-1)
    capacity: Scalar = parameter(prey=1)
    attack: Scalar = parameter(prey=1, predator=-1, time=-1)
    half_saturation: Scalar = parameter(prey=1)
    predator_growth: Scalar = parameter(time=-1)
    prey_per_predator: Scalar = parameter(prey=1, predator=-1)

    equations: ClassVar[tuple[str, ...]] = (
        common.HOLLING_PREY,
        "predator' = predator_growth predator (1 - prey_per_predator predator/prey)",
    )
    _also_called: ClassVar = "Holling-Tanner"
    _meanings: ClassVar = common.MEANINGS | {
        "predator_growth": "The predators' rate of growth when prey are plentiful.",
        "prey_per_predator": "The number of prey that supports one predator.",
    }

    def rates(self, prey: Scalar, predator: Scalar) -> tuple[Scalar, Scalar]:
        eaten = self.attack * predator / (prey + self.half_saturation)
        return (
            self.growth - self.growth / self.capacity * prey - eaten,
            self.predator_growth * (1 - self.prey_per_predator * predator / prey),
        )

    @classmethod
    def values_for_cycle(cls, shape: CycleShape) -> Mapping[str, Any]:
        ratio, trace, saturation = shape
        prey_feedback = np.maximum(trace + 1 / ratio, common.LEAST_FEEDBACK)
        predation = prey_feedback + ratio
        saturation = 1 - (1 - saturation) * ratio / predation
        crowding = predation * saturation - prey_feedback
        growth = predation + crowding
        return {
            "growth": growth,
            "capacity": growth / crowding,
            "attack": predation / saturation,
            "half_saturation": 1 / saturation - 1,
            "predator_growth": 1 / ratio,
            "prey_per_predator": 1,
        }

    def _equilibrium(self) -> tuple[Scalar, Scalar]:
        # The positive root of prey^2 - linear prey - product, in the form that does not cancel.
        xp, pressure = array_library(self), self.attack / (self.growth * self.prey_per_predator)
        linear = self.capacity * (1 - pressure) - self.half_saturation
        product = self.capacity * self.half_saturation
        larger = (abs(linear) + xp.sqrt(linear**2 + 4 * product)) / 2
        prey = xp.where(linear > 0, larger, product / larger)
        return prey, prey / self.prey_per_predator

    @classmethod
    def _at_limits(cls, limits: Mapping[str, str]) -> list[str]:
        instant = {("predator_growth", "infinity"): "the predator follows the prey without delay"}
        return common.logistic_prey_limits(limits, common.UNLIMITED_PREY | common.SATURATION | instant)
