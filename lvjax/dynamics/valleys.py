"""How a fitting step should bend, where a model's likelihood has a valley that is curved in the logs.

Real data often lead down such a valley, towards a limit of the model, and straight steps crawl there. Each
function takes a point (log parameters, then the log initial state) and a step, with lanes along a second
axis. It returns second-order additions to the step by index, so it changes the route but no maximum.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .lotka_volterra import LotkaVolterra
from .model import Model
from .saturating import Arditi, Holling


def _uneven_swings(point: Array, step: Array) -> dict[int, Array]:
    """As growth/death grows, the predator's swing shrinks with its square root; the prey's likewise."""
    balance, tilt = point[0] - point[3], step[0] - step[3]

    def turn(state: int, interaction: int, rate: int, sign: int) -> Array:
        offset, move = (values[state] + values[interaction] - values[rate] for values in (point, step))
        share = 1 / (1 + jnp.exp(-sign * balance))
        shrinkage = 1 / jnp.sqrt(1 + share * jnp.expm1(sign * tilt))
        return (offset + move + offset * share * sign * tilt / 2) * shrinkage - offset - move

    return {4: turn(4, 2, 3, -1), 5: turn(5, 1, 0, 1)}


def _narrow_margin(point: Array, step: Array) -> dict[int, Array]:
    """Gain and death can grow together while their difference stays, so step in the log of their margin."""
    margin, move = point[4] - point[5], step[4] - step[5]
    relative = move / margin
    return {4: jnp.where((margin > 0) & (jnp.abs(relative) < 3), margin * jnp.expm1(relative) - move, 0)}


TURNS: dict[type[Model], Callable[[Array, Array], dict[int, Array]]] = {
    LotkaVolterra: _uneven_swings,
    Holling: _narrow_margin,
    Arditi: _narrow_margin,
}
