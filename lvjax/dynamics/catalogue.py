"""The built-in models, by the names that files and the command line use."""

from .lotka_volterra import LotkaVolterra
from .model import Model
from .saturating import Arditi, Hanski, Holling

MODELS: dict[str, type[Model]] = {
    "lotka-volterra": LotkaVolterra,
    "holling": Holling,
    "hanski": Hanski,
    "arditi": Arditi,
}


def model_name(kind: type[Model]) -> str:
    """The catalogue's name, or the class name of a user's model."""
    return next((name for name, known in MODELS.items() if known is kind), kind.__name__)
