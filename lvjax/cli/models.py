"""The options that name a model and give its values."""

import dataclasses
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

import click

from ..dynamics.catalogue import DEFAULT_MODEL, MODELS
from ..runtime.errors import InputError, check_choice, listing

if TYPE_CHECKING:
    from ..dynamics.model import Model
    from ..process.process import Process

MODEL_NAMES = tuple(MODELS)
MODEL_CHOICE = click.Choice(MODEL_NAMES, case_sensitive=False)

model_option = click.option("--model", type=MODEL_CHOICE, default=DEFAULT_MODEL, help="The model.")


def assignments_option(flag: str, name: str, help: str) -> Callable[[Any], Any]:
    """A repeatable option NAME=VALUE, passed on as a dictionary."""
    return click.option(flag, name, multiple=True, metavar="NAME=VALUE", callback=_assignments, help=help)


def _assignments(ctx: click.Context, option: click.Parameter, texts: Collection[str]) -> dict[str, float]:
    values = {}
    for text in (part for whole in texts for part in whole.split(",")):
        name, _, value = text.partition("=")
        try:
            values[name.strip().replace("-", "_")] = float(value)
        except ValueError:
            raise click.BadParameter(f"{text!r} is not of the form NAME=NUMBER.") from None
    return values


def _fields(name: str) -> list[str]:
    return [field.name for field in dataclasses.fields(MODELS[name])]


def build_model(name: str, values: dict[str, float], flag: str = "--set") -> "Model":
    fields = _fields(name)
    for key in values:
        check_choice(f"parameter of the {name} model", key, fields)
    if missing := [field for field in fields if field not in values]:
        raise InputError(f"The {name} model also needs {listing(missing)}; add {flag} {missing[0]}=VALUE.")
    return MODELS[name](**values)


def build_process(
    name: str, values: dict[str, float], flag: str, origin: float, pace: Any, observation: Any = None
) -> "Process":
    """From the model's values, prey0, predator0, sigma, and optionally phi, rho, omega and tau."""
    from ..process.noise import OUNoise, ProcessNoise
    from ..process.process import Process

    own = ("prey0", "predator0", "sigma", "phi", "rho", "omega", "tau", "tau_prey", "tau_predator")
    for key in values:
        check_choice("value", key, [*_fields(name), *own])
    model = build_model(name, {key: value for key, value in values.items() if key not in own}, flag)
    if missing := [key for key in own[:3] if key not in values]:
        raise InputError(f"The process also needs {listing(missing)}; add {flag} {missing[0]}=VALUE.")
    noise = OUNoise(**{key: values[key] for key in own[2:6] if key in values})
    taus = [values.get(key, values.get("tau", 0.0)) for key in own[7:]]
    disturbances = ProcessNoise(taus) if values.keys() & own[6:] else None
    initial = values["prey0"], values["predator0"]
    return Process(model, initial, noise, origin, pace, disturbances, observation)
