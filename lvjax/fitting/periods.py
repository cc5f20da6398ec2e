"""The equilibria and periods of many fitted points at once."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching import map_chunks
from ..dynamics.cycle import limit_cycle
from ..dynamics.equilibrium import coexistence
from ..dynamics.lotka_volterra import LotkaVolterra
from ..dynamics.orbit import orbit_energy, orbit_period
from ..dynamics.solve import log_rates
from .core.coordinates import Coordinates
from .problem import Problem

SHOWN_NODES = 128  # of the quadrature behind every period that users see, as in `LotkaVolterra.period`


def equilibria(problem: Problem, points: np.ndarray) -> np.ndarray:
    """(points, 2); NaN where the species cannot coexist."""
    if problem.curve.coordinates.kind is LotkaVolterra:
        return np.exp(points[:, [3, 0]] - points[:, [2, 1]])
    return _near_equilibrium(problem, points)[0]


def natural_period(problem: Problem, points: np.ndarray, nodes: int = 32) -> np.ndarray:
    """The period of a Lotka-Volterra orbit; for other models, that of small oscillations, or NaN if none."""
    if problem.curve.coordinates.kind is not LotkaVolterra:
        return _near_equilibrium(problem, points)[1]
    with np.errstate(all="ignore"):
        growth, death = np.exp(points[:, [0, 3]].T)
        offsets = points[:, 4:6] - np.log(equilibria(problem, points))
        return orbit_period(growth, death, orbit_energy(growth, death, *offsets.T), nodes)


def cycle_periods(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Like `natural_period`, but a limit cycle's where there is one. That takes a search per point."""
    periods = natural_period(problem, points, SHOWN_NODES)
    if problem.curve.coordinates.kind is not LotkaVolterra:
        for row, equilibrium in enumerate(equilibria(problem, points)):
            if np.isfinite(equilibrium).all() and (
                cycle := limit_cycle(problem.model(points[row]), near=equilibrium)
            ):
                periods[row] = cycle.period
    return periods


def _near_equilibrium(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    coordinates = problem.curve.coordinates
    return map_chunks(functools.partial(_linearised, coordinates), points[:, : problem.curve.model_size + 2])


@eqx.filter_jit
def _linearised(coordinates: Coordinates, thetas: Array) -> tuple[Array, Array]:
    def one(theta: Array) -> tuple[Array, Array]:
        model = coordinates.model(theta)
        equilibrium = coexistence(model, jnp.exp(theta[-2:]))
        (a, b), (c, d) = jax.jacfwd(functools.partial(log_rates, model))(jnp.log(equilibrium))
        return equilibrium, 2 * jnp.pi / jnp.sqrt(-b * c - (a - d) ** 2 / 4)

    return jax.vmap(one)(thetas)
