"""Cultures that lack one species: controls, where it is absent, and those where it is never counted."""

import dataclasses
import functools

import jax
import numpy as np

from ...data.series import Series, with_counts
from ...dynamics.forcing import rates_at
from ...engine.parameters.curve import INITIAL
from ...engine.problem import Problem
from ...fitting.batches import as_rows
from ...runtime.errors import InputError
from .sharing import SiteProblem

ROLES = ("prey", "predator")
_ADVICE = 'It needs the units of the other sites: use share="all" (--share all).'
# Any values show which parameters act. These span some decades, in case a rate has a threshold.
_ABUNDANCES = (0.011, 1.1, 110.0, 11000.0)


def without_absent_species(data: Series, shares_all: bool) -> tuple[Series, bool]:
    """The counts that enter the likelihood, and whether the site is a control. Refuses a useless one."""
    species = np.array(as_rows(data))
    lacking = ~(species > 0).any(axis=(1, 2))
    if not lacking.any():
        return data, False
    if lacking.all():
        raise InputError("It has no count above zero.")
    missing = int(lacking.argmax())
    name, is_control = data.names[1 + missing], bool((species[missing] == 0).any())
    if is_control and data.limits is not None and (data.limits[:, missing] > 0).any():
        raise InputError(f"{name} is below its limit at every time. If that species was absent, write 0.")
    if not shares_all and is_control:
        raise InputError(
            f"{name} is always zero, so this is a control, and its own scales could take the place of "
            f"the rates that it measures. {_ADVICE}"
        )
    if not shares_all:
        raise InputError(f"{name} is never counted here. {_ADVICE}")
    species[missing] = np.nan
    return with_counts(data, *(species if data.replicates else species[:, 0])), is_control


def with_one_species(problem: SiteProblem, is_control: bool) -> SiteProblem:
    """Say what the site cannot tell alone. In the joint fit only an absent species' start is held."""
    assert problem.hidden is not None
    role, start = ROLES[problem.hidden], INITIAL[problem.hidden]
    noise = ("rho", f"sigma_{role}")
    if not is_control:
        has_unit = problem.curve.coordinates.units is not None
        return dataclasses.replace(problem, inert=(*noise, *[start] * has_unit))
    return dataclasses.replace(
        problem,
        fixed={name: value for name, value in problem.fixed.items() if name != start},
        held=(start,),
        is_control=True,
        inert=(*_idle_rates(problem, problem.hidden), *noise, f"tau_{role}"),
    )


def _idle_rates(problem: Problem, absent: int) -> list[str]:
    """The parameters that leave the other species' growth as it is, while this one is absent."""
    coordinates = problem.curve.coordinates

    def rates(vector: np.ndarray) -> np.ndarray:
        model, states = coordinates.model(vector), np.outer(_ABUNDANCES, np.arange(2) != absent)
        with np.errstate(all="ignore"):
            if not problem.curve.forced:
                return np.array([np.hstack(model.rates(*state)) for state in states])
            at_times = (
                jax.vmap(functools.partial(rates_at, model, prey, predator))(problem.times)
                for prey, predator in states
            )
            return np.vstack([np.column_stack(pair) for pair in at_times])

    values = np.linspace(0.1, 0.5, len(coordinates.names))
    if not np.isfinite(usual := rates(values)).all():
        raise InputError(
            f"In this model the rates are not finite without the {ROLES[absent]}, so it has no path for "
            "such a control."
        )
    moved = (rates(values + 0.1 * move) for move in np.eye(len(values)))
    return [
        name
        for name, other in zip(coordinates.names, moved, strict=True)
        if np.allclose(other[:, 1 - absent], usual[:, 1 - absent], rtol=1e-12, atol=0)
    ]


def undetermined_alone(problem: SiteProblem) -> set[str]:
    """What a separate fit cannot estimate: the inert parameters, and any that may be in a hidden unit."""
    names, coordinates = set(problem.inert), problem.curve.coordinates
    if problem.hidden is not None and not problem.is_control:
        scaled = slice(None) if coordinates.units is None else coordinates.units[:, problem.hidden] != 0
        names.update(np.array(coordinates.names)[scaled].tolist())
    return names
