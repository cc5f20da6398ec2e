"""The equilibria and periods of many fitted points at once."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..dynamics.cycle import limit_cycle
from ..dynamics.equilibrium import coexistence
from ..dynamics.model import ClosedOrbits, Model
from ..dynamics.orbit import SHOWN_NODES
from ..dynamics.stepping import log_rates
from ..engine.parameters.curve import Curve
from ..engine.problem import Problem
from ..kernels.batching import map_chunks
from ..runtime.tracing import array_library

_ROUGH_NODES = 32  # of the period's quadrature: enough to tell one peak, or an alias, from another
_COMPLEX_STEP = 1e-20  # gives a derivative with no cancellation (Squire and Trapp 1998)


def has_closed_orbits(problem: Problem) -> bool:
    return issubclass(problem.curve.kind, ClosedOrbits)


def models_at(problem: Problem, points: np.ndarray) -> tuple[Any, np.ndarray]:
    """One model whose parameters have an entry for each point, and the initial states (2, points)."""
    with np.errstate(over="ignore"):
        return problem.model(points.T), np.exp(points[:, problem.curve.initial_part].T)


def equilibria(problem: Problem, points: np.ndarray) -> np.ndarray:
    """(points, 2); NaN where the species cannot coexist, or the model is forced."""
    if not has_closed_orbits(problem):
        return _near_equilibrium(problem, points)[0]
    with np.errstate(all="ignore"):
        return np.column_stack(models_at(problem, points)[0]._equilibrium())


def natural_period(problem: Problem, points: np.ndarray, nodes: int = _ROUGH_NODES) -> np.ndarray:
    """The period of a closed orbit; for other models, that of small oscillations, or NaN if none."""
    if not has_closed_orbits(problem):
        return _near_equilibrium(problem, points)[1]
    models, initial = models_at(problem, points)
    with np.errstate(all="ignore"):
        return models._counted_period(*initial, nodes)


def cycle_periods(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Like `natural_period`, but a limit cycle's where there is one. That takes a search per point."""
    periods = natural_period(problem, points, SHOWN_NODES)
    if not has_closed_orbits(problem):
        for row, equilibrium in enumerate(equilibria(problem, points)):
            coexist = np.isfinite(equilibrium).all()
            if coexist and (cycle := limit_cycle(problem.model(points[row]), near=equilibrium)):
                periods[row] = cycle.period
    return periods


def _near_equilibrium(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The equilibria, and the periods of small oscillations. A closed form needs nothing compiled."""
    if problem.curve.forced:
        return np.full((len(points), 2), np.nan), np.full(len(points), np.nan)
    if problem.curve.kind._equilibrium is Model._equilibrium:
        curve = Curve(problem.curve.coordinates)
        return map_chunks(functools.partial(_linearised, curve), points[:, : curve.size])
    with np.errstate(all="ignore"):
        models = models_at(problem, points)[0]
        levels = np.array(models._equilibrium())
        levels[:, ~((levels > 0) & np.isfinite(levels)).all(axis=0)] = np.nan
        steps = 1 + _COMPLEX_STEP * 1j * np.eye(2)[..., None]
        slopes = np.imag([models.rates(*(levels * step)) for step in steps]) / _COMPLEX_STEP
        return levels.T, _small_period(slopes)


def _small_period(jacobian: Any) -> Any:
    (a, b), (c, d) = jacobian
    return 2 * np.pi / array_library(jacobian).sqrt(-b * c - (a - d) ** 2 / 4)


@eqx.filter_jit
def _linearised(curve: Curve, thetas: Array) -> tuple[Array, Array]:
    def one(theta: Array) -> tuple[Array, Array]:
        model = curve.coordinates.model(theta)
        equilibrium = coexistence(model, jnp.exp(theta[curve.initial_part]))
        jacobian = jax.jacfwd(functools.partial(log_rates, model))(jnp.log(equilibrium))
        return equilibrium, _small_period(jacobian)

    return jax.vmap(one)(thetas)
