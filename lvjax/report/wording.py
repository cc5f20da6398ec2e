"""The words that reports share: the models' titles, what each parameter means, and the columns read."""

from collections.abc import Sequence

from .document import Table, facts

MODEL_TITLES = {
    "lotka-volterra": "Lotka-Volterra",
    "holling": "Holling (Rosenzweig-MacArthur)",
    "hanski": "Hanski (Holling-Tanner)",
    "arditi": "Arditi (ratio-dependent)",
}
ESTIMATE_HEADINGS = {"std_error": "standard error", "lower": "95% from", "upper": "to"}

_SCATTER = "around the path, in logs: 0.2 is about 20%."
_MEANINGS = {
    "growth": "The prey's rate of growth when they are few and there are no predators.",
    "capacity": "The number of prey at which they would settle without predators.",
    "attack": "The most prey that one predator takes in a unit of time.",
    "half_saturation": "The number of prey at which a predator eats at half its greatest rate.",
    "interference": "The prey per predator at which a predator eats at half its greatest rate.",
    "gain": "The predators' birth rate when prey are plentiful.",
    "death": "The rate at which predators decline without prey.",
    "predator_growth": "The predators' rate of growth when prey are plentiful.",
    "prey_per_predator": "The number of prey that supports one predator.",
    "prey0": "The prey on the fitted path at the first time.",
    "predator0": "The predators on the fitted path at the first time.",
    "pace_amplitude": "How far all rates swing with the pace: 0.5 is 50% up and down.",
    "pace_phase": "Where in its cycle the pace is at time 0, in radians.",
    "sigma": f"The scatter of the counts {_SCATTER}",
    "sigma_prey": f"The scatter of the prey's counts {_SCATTER}",
    "sigma_predator": f"The scatter of the predator's counts {_SCATTER}",
    "phi": "How much of a departure from the path remains one unit of time later, from 0 to 1.",
    "rho": "The correlation between the two species' departures from the path.",
    "efficiency": "gain/attack: the predators gained for each prey taken.",
    "period": "The length of one cycle.",
}
_LOTKA_VOLTERRA = {
    "growth": "The prey's rate of growth without predators.",
    "attack": "How much each predator lowers the prey's rate of growth.",
    "gain": "How much each prey raises the predators' rate of growth.",
}


def meanings(model: str) -> dict[str, str]:
    return _MEANINGS | _LOTKA_VOLTERRA if model == "lotka-volterra" else _MEANINGS


def columns_read(names: Sequence[str]) -> Table:
    """From the names of the time and of one or two species."""
    roles = ("time", "prey", "predator") if len(names) == 3 else ("time", "the one species")
    return facts("taken as", dict(zip(roles, names, strict=True)), "in the file")
