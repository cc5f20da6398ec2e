"""A pass of the Gaussian filter over time for all lanes, which gathers the sums that the iteration needs.

With m and v the predicted mean and variance of a log count, h the precision of its update (1/v for a count
that is seen exactly) and d the derivative in the point, the information sums h dm dm' + h^2 dv dv'/2.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..drift import filter as gaussian
from ..drift.filter import LEAD, Belief, Gaps, Rule, System
from ..drift.moments import fixed_flow
from ..dynamics.stepping import row
from .curve import Grid
from .likelihood import Observed
from .linalg import Matrix, Vector, outer
from .solved import SolvedPath, along_each


def filter_sums(
    setting_at: Callable[[Grid, Array], tuple[System, Gaps]],
    rule: Rule,
    path: SolvedPath,
    observed: Observed,
    points: Vector,
) -> tuple[Array, Vector, Matrix]:
    """The log-likelihood of each lane, its score and its information.

    Only one step is differentiated, along every coordinate, so that no history is stored.
    """
    grid, size = observed.grid, len(points)
    lanes_last = System(eqx.if_array(0), -1, -1, -1, -1), -1  # type: ignore[arg-type]
    setting = eqx.filter_vmap(functools.partial(setting_at, grid), in_axes=1, out_axes=lanes_last)
    directions = jnp.broadcast_to(jnp.eye(size, dtype=points.dtype)[..., None], (size, *points.shape))
    (system, gaps), (system_moves, gap_moves) = along_each(setting, (points,), (directions,))
    if not path.curve.paced:
        gap_moves = Gaps([None] * len(gaps.clocks), None, gap_moves.memory, None)
    # The lead gets the steps of a typical gap.
    usual = jnp.ceil(path.steps.sum() / jnp.maximum(grid.lengths.sum(), 1)).astype(int)
    in_lead = jnp.zeros((len(path.steps), 1 + LEAD), int).at[0].set(usual)
    steps = jnp.concatenate([in_lead, path.steps[:, 1:]], axis=1)

    def next_time(index: Array, carry: Any) -> Any:
        belief, moves, vectors, information = carry
        logs = jnp.stack([row(logs, jnp.maximum(index - LEAD, 0)) for logs in observed.logs])
        flow, data = fixed_flow(row(steps, index, 1)), jnp.where(index < LEAD, jnp.nan, logs)

        def step(system: System, belief: Belief, gap: Gaps) -> tuple[gaussian.Reading, Belief]:
            made = gaussian.step(flow, rule, system, belief, gap, index == LEAD, data)
            return made.readings, made.updated

        gap, gap_move = (
            jax.tree.map(functools.partial(row, index=index, axis=axis), rows)
            for axis, rows in enumerate((gaps, gap_moves))
        )
        (readings, belief), (changes, moves) = along_each(
            step, (system, belief, gap), (system_moves, moves, gap_move)
        )
        fresh = []
        for species, precision in enumerate(readings.update.precision[:, None]):
            fresh.append(changes.mean[:, species] * jnp.sqrt(precision))
            fresh.append(changes.variance[:, species] * precision * 0.5**0.5)
        # As in `exact_sums`, vectors are multiplied out a step later, so that XLA stores them.
        return belief, moves, fresh, _with_products(information, vectors)

    zero = jnp.zeros_like(points)
    known = Belief.known(system.start), jax.vmap(Belief.known)(system_moves.start)
    first = *known, [zero] * 4, outer(zero, zero)
    belief, moves, vectors, information = jax.lax.fori_loop(0, grid.count + LEAD, next_time, first)
    return belief.llf, moves.llf, _with_products(information, vectors)


def _with_products(matrix: Matrix, vectors: list[Vector]) -> Matrix:
    return sum((outer(vector, vector) for vector in vectors), matrix)
