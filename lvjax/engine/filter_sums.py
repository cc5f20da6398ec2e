"""A pass of the Gaussian filter over time for all lanes, which gathers the sums that the iteration needs.

The information sums that of each count's `Update`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..drift import filter as gaussian
from ..drift.filter import LEAD, Belief, Gaps, System
from ..drift.moments import Moments, constant, fixed_flow
from ..drift.rules import Rule, information_vectors
from ..dynamics.stepping import row
from .curve import Curve, Grid
from .likelihood import Observed
from .linalg import Matrix, Vector, outer, total
from .solved import SolvedPath, along_each


class _Directions(NamedTuple):
    """The coordinates along which a gap's moments are differentiated. That is most of the work, so they are
    few: the noise acts only through the state, and a move of the state is a change of the species' units."""

    rows: np.ndarray
    own: np.ndarray  # (coordinates, rows): how a coordinate acts on the gap itself
    by_state: np.ndarray  # (2, rows): the move along the rows that is worth one of the state
    by_units: bool  # otherwise the rows of the initial state stand for the state

    @classmethod
    def of(cls, curve: Curve, size: int) -> "_Directions":
        units, theta = curve.coordinates.units, np.arange(curve.size)
        own, by_state = np.eye(size, curve.size), np.eye(curve.size)[curve.initial_part]
        own[curve.initial_part] = 0
        if units is None or curve.forced:  # under `jit` a forced model's units cannot be checked at its times
            return cls(theta, own, by_state, by_units=False)
        rows = np.delete(theta, curve.initial_part)
        by_state[:, curve.model_part] = -units[:, :2].T
        return cls(rows, own[:, rows], by_state[:, rows], by_units=True)

    def take(self, moves: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[self.rows], moves)

    def state_moves(self, like: Array) -> list[Array]:
        return [constant(moves * (not self.by_units), like) for moves in self.by_state]

    def along_all(self, slopes: Moments, state_moves: list[Array]) -> Moments:
        """The derivatives along every coordinate, given those of the state."""
        own, by_state = (constant(values, state_moves[0][0]) for values in (self.own.T, self.by_state))
        weights = own + sum(by_state[k, :, None] * state_moves[k][None] for k in (0, 1))

        def combined(slope: Array) -> Array:
            return total((weights if slope.ndim == 2 else weights[:, :, None]) * slope[:, None])

        moves = jax.tree.map(combined, slopes)
        if not self.by_units:
            return moves
        return moves._replace(state=(moves.state[0] + state_moves[0], moves.state[1] + state_moves[1]))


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
    lanes_last = System(eqx.if_array(0), -1, -1, -1, -1, -1), -1  # type: ignore[arg-type]
    setting = eqx.filter_vmap(functools.partial(setting_at, grid), in_axes=1, out_axes=lanes_last)
    directions = jnp.broadcast_to(jnp.eye(size, dtype=points.dtype)[..., None], (size, *points.shape))
    (system, gaps), (system_moves, gap_moves) = along_each(setting, (points,), (directions,))
    if not path.curve.paced:
        unmoved = [None] * len(gaps.clocks)
        gap_moves = Gaps(unmoved, None, gap_moves.memory, None, unmoved)
    # The lead gets the steps of a typical gap.
    usual = jnp.ceil(path.steps.sum() / jnp.maximum(grid.lengths.sum(), 1)).astype(int)
    in_lead = jnp.zeros((len(path.steps), 1 + LEAD), int).at[0].set(usual * (system.disturbance is not None))
    steps = jnp.concatenate([in_lead, path.steps[:, 1:]], axis=1)
    solved = _Directions.of(path.curve, size)
    solved_moves = solved.take(system_moves._replace(start=None))

    def next_time(index: Array, carry: Any) -> Any:
        belief, moves, vectors, information = carry
        flow, data = fixed_flow(row(steps, index, 1)), gaussian.data_at(index, observed.logs, grid.assay)

        def step(system: System, old: Belief, gap: Gaps, moments: Moments) -> tuple[gaussian.Reading, Belief]:
            made = gaussian.step(rule, system, old, gap, moments, index == LEAD, data)
            return made.readings, made.updated

        gap, gap_move = (
            jax.tree.map(functools.partial(row, index=index, axis=axis), rows)
            for axis, rows in enumerate((gaps, gap_moves))
        )
        moments, slopes = along_each(
            functools.partial(gaussian.cross, flow),
            (system, belief.mean[:2], gap),
            (solved_moves, solved.state_moves(belief.llf), solved.take(gap_move)),
        )
        moment_moves = solved.along_all(slopes, moves.mean[:2])
        (readings, belief), (changes, moves) = along_each(
            step, (system, belief, gap, moments), (system_moves, moves, gap_move, moment_moves)
        )
        vectors_of = functools.partial(information_vectors, readings.update)
        fresh = [
            vector[:, k] for vector in jax.vmap(vectors_of)(changes.mean, changes.variance) for k in (0, 1)
        ]
        # As in `exact_sums`, vectors are multiplied out a step later, so that XLA stores them.
        return belief, moves, fresh, _with_products(information, vectors)

    zero = jnp.zeros_like(points)
    known = Belief.known(system), jax.vmap(Belief.known)(system_moves)
    first = *known, [zero] * 4, outer(zero, zero)
    belief, moves, vectors, information = jax.lax.fori_loop(0, grid.count + LEAD, next_time, first)
    return belief.llf, moves.llf, _with_products(information, vectors)


def _with_products(matrix: Matrix, vectors: list[Vector]) -> Matrix:
    return sum((outer(vector, vector) for vector in vectors), matrix)
