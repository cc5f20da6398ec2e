"""A process's values by name: reading them, and making a process with some replaced."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ..dynamics.model import ClosedOrbits, Model, as_leaf, check_positive, parameter_units, scalar_parameters
from ..dynamics.pace import CosinePace, is_steady
from ..engine.likelihoods.filtered import TAUS
from ..process.noise import OUNoise, ProcessNoise
from ..process.observation import DetectionLimit, Observation, Poisson
from ..process.process import Process
from ..process.specification import solved_log_path
from ..runtime.errors import InputError, check_choice, listing

PACE_KEYS = ("amplitude", "period", "phase")
# Values that can be given as a pair, and the names of their halves.
_PAIRS = {"initial": ("prey0", "predator0"), "sigma": ("sigma_prey", "sigma_predator"), "tau": TAUS}


def check_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(value) < 1e308:  # type: ignore[operator]
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_value(name: str, value: Any) -> Any:
    """One number, or one for each species where the name allows it."""
    if name in _PAIRS and isinstance(value, list | tuple | np.ndarray):
        return [check_number(name, half) for half in value]
    return check_number(name, value)


def check_table(
    what: str, table: Any, keys: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """A mapping with no unknown key and none missing."""
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a table of names and values, not {table!r}.")
    for key in table:
        check_choice(f"key of {what},", key, keys)
    if missing := [key for key in required if key not in table]:
        raise InputError(f"{what} also needs {listing(missing)}.")
    return dict(table)


def cosine_pace(table: Any) -> CosinePace:
    values = check_table("pace", table, PACE_KEYS, required=PACE_KEYS[:2])
    return CosinePace(**{key: check_number(f"The pace's {key}", value) for key, value in values.items()})


def stated_observation(value: Any) -> Observation:
    """From the form that a study file has: "poisson", or {"detection_limit": 10}."""
    if isinstance(value, Observation):
        return value
    if isinstance(value, str) and value == "poisson":
        return Poisson()
    if not isinstance(value, Mapping) or set(value) != {"detection_limit"}:
        raise InputError(f'observation must be "poisson" or {{ detection_limit = 10 }}, not {value!r}.')
    given, checked = value["detection_limit"], functools.partial(check_number, "A detection limit")
    return DetectionLimit(list(map(checked, given)) if isinstance(given, list | tuple) else checked(given))


def _has_efficiency(model: Model) -> bool:
    names = scalar_parameters(model)
    return "gain" in names and "attack" in names and "efficiency" not in names


def value_names(process: Process) -> list[str]:
    """What `with_values` can replace."""
    names = [*scalar_parameters(process.model), *["efficiency"] * _has_efficiency(process.model)]
    names += ["initial", *_PAIRS["initial"], "sigma", *_PAIRS["sigma"], "phi", "rho"]
    names += [name for name in ("omega", "tau", *TAUS, "sample", "detection_limit") if name not in names]
    return names + [f"pace_{key}" for key in PACE_KEYS] * isinstance(process.pace, CosinePace)


def with_values(process: Process, values: Mapping[str, Any]) -> Process:
    """The process with these values. An efficiency is reached by changing the gain, and a `sample` multiplies
    the units of both species."""
    values = check_table("the process", values, value_names(process))
    values = {name: check_value(name, value) for name, value in values.items()}
    rates = scalar_parameters(process.model)
    if "efficiency" in values and "efficiency" not in rates:
        if "gain" in values:
            raise InputError("The efficiency is set through the gain, so give only one of the two.")
        if values["efficiency"] <= 0:
            raise InputError(f"efficiency must be positive, not {values['efficiency']}.")
        values["gain"] = values["efficiency"] * values.get("attack", rates["attack"])
    noise, pace = process.noise, process.pace
    if paced := {key: values[f"pace_{key}"] for key in PACE_KEYS if f"pace_{key}" in values}:
        pace = dataclasses.replace(pace, **paced)  # type: ignore[type-var]
    own = {name: value for name, value in values.items() if name not in rates}
    if "detection_limit" in own and isinstance(process.observation, Poisson):
        raise InputError("Poisson counts have no detection limit. To vary how much is counted, vary sample.")
    model = _with_rates(process.model, {name: values[name] for name in rates if name in values})
    initial, sigma = _pair("initial", process.initial, values), _pair("sigma", noise.sigma, values)
    phi, rho = values.get("phi", noise.phi), values.get("rho", noise.rho)
    noise = OUNoise(sigma, phi, rho, own.get("omega", noise.omega))
    disturbances = process.process_noise
    if own.keys() & {"tau", *TAUS}:
        disturbances = ProcessNoise(_pair("tau", 0.0 if disturbances is None else disturbances.tau, own))
    observation = DetectionLimit(own["detection_limit"]) if "detection_limit" in own else process.observation
    changed = Process(model, initial, noise, process.origin, pace, disturbances, observation)
    return _in_sample(changed, own["sample"]) if "sample" in own else changed


def _in_sample(process: Process, size: float) -> Process:
    """The same populations, counted in a sample so many times as large."""
    check_positive("sample", size)
    if (units := parameter_units(type(process.model))) is None:
        raise InputError(
            "To vary sample, the model must declare the units of its parameters with lvjax.parameter."
        )
    model = process.model
    rates = {name: getattr(model, name) * size ** sum(powers[:2]) for name, powers in units.items()}
    return dataclasses.replace(process, model=_with_rates(model, rates), initial=size * process.initial)


def _pair(name: str, stated: Any, values: Mapping[str, Any]) -> Any:
    halves = _PAIRS[name]
    if not any(half in values for half in halves):
        return values.get(name, stated)
    if name in values:
        raise InputError(f"Give either {name} or {' and '.join(halves)}, not both.")
    return [values.get(half, old) for half, old in zip(halves, np.broadcast_to(stated, 2), strict=True)]


def _with_rates(model: Model, rates: Mapping[str, float]) -> Model:
    if not rates:
        return model
    # A user's model may have an __init__ of its own, so its fields are replaced and its checks called.
    leaves = list(map(as_leaf, rates.values()))
    model = eqx.tree_at(lambda m: [getattr(m, name) for name in rates], model, leaves)
    for kind in type(model).__mro__:
        if check := vars(kind).get("__check_init__"):
            check(model)
    return model


def model_truth(process: Process) -> dict[str, float]:
    """The model's parameters and what follows from them, by the names that a fit gives them."""
    model = process.model
    truth = scalar_parameters(model)
    if _has_efficiency(model):
        truth["efficiency"] = truth["gain"] / truth["attack"]
    for ratio, powers in model._ratios.items() if is_steady(process.pace) else ():
        truth[ratio] = math.prod(truth[name] ** power for name, power in powers.items())
    if isinstance(model, ClosedOrbits):
        truth["period"] = model.period(*process.initial)
    return {name: float(value) for name, value in truth.items()}


def shared_truth(process: Process, first_time: float) -> dict[str, float]:
    """The values that mean the same in every model: the first state, the noise and the pace."""
    noise, pace = process.noise, process.pace
    is_origin = process.origin == first_time
    first = process.initial if is_origin else np.exp(solved_log_path(process, [first_time])[0])
    sigmas = np.broadcast_to(noise.sigma, 2)
    truth = dict(zip((*_PAIRS["initial"], *_PAIRS["sigma"]), (*first, *sigmas), strict=True))
    truth |= {"phi": noise.phi, "rho": noise.rho} | ({"sigma": sigmas[0]} if sigmas[0] == sigmas[1] else {})
    truth |= {} if noise.omega is None else {"omega": noise.omega}
    taus = np.broadcast_to(0.0 if process.process_noise is None else process.process_noise.tau, 2)
    truth |= dict(zip(TAUS, taus, strict=True))
    if isinstance(pace, CosinePace):  # a fit reports a positive amplitude, and a phase between -pi and pi
        phase = (pace.phase + np.pi * (pace.amplitude < 0) + np.pi) % (2 * np.pi) - np.pi
        truth |= {"pace_amplitude": abs(pace.amplitude), "pace_phase": phase}
    return {name: float(value) for name, value in truth.items()}
