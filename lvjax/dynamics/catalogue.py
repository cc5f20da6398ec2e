"""The built-in models, by the names that files and the command line use.

A class is imported when it is first asked for, so that listing the names does not import JAX.
"""

import importlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .model import Model

_CLASSES = {
    "lotka-volterra": "lotka_volterra.LotkaVolterra",
    "logistic": "logistic.LogisticLotkaVolterra",
    "holling": "holling.Holling",
    "hanski": "hanski.Hanski",
    "arditi": "arditi.Arditi",
}
DEFAULT_MODEL = "lotka-volterra"
# What a comparison ranks unless told otherwise. Stored studies rely on it, so new models do not join.
COMPARED = ("lotka-volterra", "holling", "hanski", "arditi")


class _Models(Mapping[str, "type[Model]"]):
    def __getitem__(self, name: str) -> "type[Model]":
        module, kind = _CLASSES[name].split(".")
        return getattr(importlib.import_module(f".models.{module}", __package__), kind)

    def __iter__(self) -> Iterator[str]:
        return iter(_CLASSES)

    def __len__(self) -> int:
        return len(_CLASSES)


MODELS = _Models()


def model_name(kind: "type[Model]") -> str:
    """The catalogue's name, or the class name of a user's model."""
    return next((name for name, known in MODELS.items() if known is kind), kind.__name__)
