"""The words that reports share: the models' titles, what each parameter means, and the columns read."""

from collections.abc import Sequence

from ..dynamics.catalogue import MODELS
from ..dynamics.model import model_title
from .document import Table, facts

ESTIMATE_HEADINGS = {"std_error": "standard error", "lower": "95% from", "upper": "to"}

_SCATTER = "around the path, in logs: 0.2 is about 20%."
_DISTURBED = "in one unit of time, in logs: 0.1 is about 10%."
_MEANINGS = {
    "prey0": "The prey on the fitted path at the first time.",
    "predator0": "The predators on the fitted path at the first time.",
    "pace_amplitude": "How far all rates swing with the pace: 0.5 is 50% up and down.",
    "pace_phase": "Where in its cycle the pace is at time 0, in radians.",
    "sigma": f"The scatter of the counts {_SCATTER}",
    "sigma_prey": f"The scatter of the prey's counts {_SCATTER}",
    "sigma_predator": f"The scatter of the predator's counts {_SCATTER}",
    "phi": "How much of a departure from the path remains one unit of time later, from 0 to 1.",
    "rho": "The correlation between the two species' departures from the path.",
    "omega": "The further scatter of each single count, by which counts at one time differ, in logs.",
    "tau_prey": f"How much the prey themselves are disturbed {_DISTURBED}",
    "tau_predator": f"How much the predators themselves are disturbed {_DISTURBED}",
    "efficiency": "gain/attack: the predators gained for each prey taken.",
    "period": "The length of one cycle.",
}


def full_title(model: str) -> str:
    kind = MODELS[model]
    return model_title(kind) + (f" ({kind._also_called})" if kind._also_called else "")


def meanings(model: str) -> dict[str, str]:
    return {**MODELS[model]._meanings, **_MEANINGS}


def columns_read(names: Sequence[str]) -> Table:
    """From the names of the time and of one or two species."""
    roles = ("time", "prey", "predator") if len(names) == 3 else ("time", "the one species")
    return facts("taken as", dict(zip(roles, names, strict=True)), "in the file")
