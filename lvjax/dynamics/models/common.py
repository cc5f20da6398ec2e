"""What several of the built-in models have in common."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

HOLLING_PREY = "prey' = growth prey (1 - prey/capacity) - attack prey predator/(prey + half_saturation)"

LIMITED_PREY_MEANINGS = {
    "growth": "The prey's rate of growth when they are few and there are no predators.",
    "capacity": "The number of prey at which they would settle without predators.",
}
# For models whose predator can be sated.
MEANINGS = LIMITED_PREY_MEANINGS | {
    "attack": "The most prey that one predator takes in a unit of time.",
    "half_saturation": "The number of prey at which a predator eats at half its greatest rate.",
    "gain": "The predators' birth rate when prey are plentiful.",
    "death": "The rate at which predators decline without prey.",
}

UNLIMITED_PREY = {("capacity", "infinity"): "the prey grows without limit"}
ALWAYS_SATED = "the predator is always sated"
SATURATION = {
    ("half_saturation", "infinity"): "the predator's appetite never saturates",
    ("half_saturation", "zero"): ALWAYS_SATED,
}
# A start needs some crowding or feedback, even for a shape that asks for less than none.
LEAST_FEEDBACK = 0.01
# A step that would change the margin by more than e^3 is not following the valley.
_LONGEST_MARGIN_STEP = 3


def logistic_prey_limits(limits: Mapping[str, str], meanings: Mapping[tuple[str, str], str]) -> list[str]:
    """The meanings of the limits that were reached, for a model with `growth` and `capacity`."""
    if limits.get("growth") == limits.get("capacity") == "infinity":  # their ratio, the crowding, stays
        return ["the prey adjusts to the predator without delay"]
    return [meaning for limit, meaning in meanings.items() if limit in limits.items()]


def narrow_margin(point: Mapping[str, Any], step: Mapping[str, Any]) -> dict[str, Any]:
    """Gain and death can grow together while their difference stays, so step in the log of their margin."""
    margin, move = point["gain"] - point["death"], step["gain"] - step["death"]
    relative = move / margin
    usable = (margin > 0) & (jnp.abs(relative) < _LONGEST_MARGIN_STEP)
    return {"gain": jnp.where(usable, margin * jnp.expm1(relative) - move, 0)}


def too_little_gain(gain: float, death: float) -> str | None:
    reason = f"gain ({gain:g}) does not exceed death ({death:g}), so the predator dies out"
    return reason if gain <= death else None


def too_little_prey(needed: float, capacity: float) -> str:
    return f"the predator needs {needed:g} prey, but capacity is {capacity:g}, so it dies out"
