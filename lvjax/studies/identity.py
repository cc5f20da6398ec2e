"""A study's inputs as JSON, exact enough to tell it from any other study."""

import functools
import hashlib
import json
import types
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..dynamics.catalogue import MODELS, model_name
from ..dynamics.forcing import is_forced
from ..dynamics.model import Model, scalar_parameters
from ..dynamics.pace import CosinePace
from ..process.observation import DetectionLimit, Poisson
from ..process.process import Process
from .values import PACE_KEYS

_DEEPEST = 12  # closures can refer to themselves


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def qualified_name(function: Any) -> str:
    function = function.func if isinstance(function, functools.partial) else function
    return getattr(function, "__name__", type(function).__name__)


def program_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """Of what a JAX function computes now, with every constant that it reads. Nothing is compiled."""
    # A new lambda each time, since a remembered trace would miss a global variable that has changed.
    return digest(jax.jit(lambda *values: function(*values)).lower(*arguments).as_text())


def describe_process(process: Process) -> dict[str, Any]:
    """As a study file has it. What the process lacks is left out, so stored studies keep their digest."""
    noise = process.noise
    tables: dict[str, Any] = {
        "model": _model(process.model) | {"initial": process.initial, "origin": process.origin},
        "noise": {"sigma": noise.sigma, "phi": noise.phi, "rho": noise.rho},
    }
    if noise.omega is not None:
        tables["noise"]["omega"] = noise.omega
    if process.observation is not None:
        tables["observation"] = process.observation
    if process.process_noise is not None:
        tables["process_noise"] = {"tau": process.process_noise.tau}
    return describe(tables | ({} if process.pace is None else {"pace": _pace(process.pace)}))


def _model(model: Model) -> dict[str, Any]:
    table = {"name": model_name(type(model))} | scalar_parameters(model)
    if type(model) not in MODELS.values():
        table["program"] = program_digest(model.rates, *[1.0] * (2 + is_forced(type(model))))
    return table


def _pace(pace: Any) -> dict[str, Any]:
    if isinstance(pace, CosinePace):
        return {key: getattr(pace, key) for key in PACE_KEYS}
    return {"name": qualified_name(pace), "program": program_digest(pace, 1.0)}


def describe(value: Any, depth: int = 0) -> Any:
    """Any argument of an analysis."""
    inner = functools.partial(describe, depth=depth + 1)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if isinstance(value, str | int | float | None):
        return value
    if depth > _DEEPEST:
        return qualified_name(value)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, Process):
        return describe_process(value)
    if isinstance(value, Model | CosinePace):
        return inner(_model(value) if isinstance(value, Model) else _pace(value))
    if isinstance(value, Poisson | DetectionLimit):
        return "poisson" if isinstance(value, Poisson) else {"detection_limit": inner(value.limit)}
    if isinstance(value, type):
        return model_name(value)
    return {"name": qualified_name(value), "program": digest(inner(_contents(value)))}


def _contents(value: Any) -> Any:
    """What decides the behaviour of a function that cannot be traced alone, such as an optimiser's."""
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.CodeType):
        return value.co_code.hex(), value.co_names, value.co_consts
    if isinstance(value, types.FunctionType):
        read = [value.__globals__.get(name) for name in value.__code__.co_names]
        constants = [item for item in read if isinstance(item, int | float | np.ndarray | jax.Array)]
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, enclosed, constants
    return None if isinstance(value, types.ModuleType) else getattr(value, "__dict__", None)
