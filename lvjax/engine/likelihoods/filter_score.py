"""The filter's log-likelihood with its score and information, by carrying derivatives forwards in time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...dynamics.stepping import State
from ...kernels.derivatives import along_each, structural
from ...statespace import filter as gaussian
from ...statespace.filter import Belief
from ...statespace.linalg import Matrix, Vector, symmetric
from ...statespace.moments import Moments
from ..grid import Grid, Row
from ..parameters.curve import Curve
from ..paths.path import Fineness
from ..paths.solved import SolvedPath
from .likelihood import counts_in

Crossing = Callable[[Vector, State], Moments]  # of theta, and the state at the start of a gap


def _with_few_directions(curve: Curve, crossing: Crossing) -> Crossing:
    """The same function, whose derivatives are solved for along as few directions as there can be.

    They are most of the work. The noise acts on a gap only through the state, and where the model states its
    units, a move of the state is just a change of the species' units.
    """
    identity, size = np.eye(curve.size), len(curve.species)
    units = None if curve.forced else curve.coordinates.units  # a force's units cannot be checked under `jit`
    rows = np.arange(curve.size) if units is None else np.delete(np.arange(curve.size), curve.initial_part)
    wrapped = jax.custom_jvp(crossing)

    @wrapped.defjvp
    def with_slopes(at: tuple[Vector, State], moves: tuple[Vector, State]) -> tuple[Moments, Moments]:
        theta, directions = at[0], identity[rows].astype(at[0].dtype)
        state_moves = directions[:, curve.initial_part]
        moments, slopes = along_each(crossing, at, (directions, state_moves))
        model, _, rest = jnp.split(moves[0], [curve.initial_part.start, curve.initial_part.stop])
        if units is None:
            weights = jnp.concatenate([model, moves[1], rest])
        else:
            weights = jnp.concatenate(
                [model - structural(units[:, :size].astype(theta.dtype)) @ moves[1], rest]
            )
        moved = jax.tree.map(lambda slope: jnp.tensordot(weights, slope, 1), slopes)
        return moments, moved if units is None else moved._replace(state=moved.state + moves[1])

    return wrapped


def filter_score(
    likelihood: Any, path: SolvedPath, grid: Grid, fineness: Fineness, point: Vector
) -> tuple[Array, Vector, Matrix, Array]:
    """Last comes the number of counts. The information sums that of each count's `Update`."""
    curve, directions, rows = path.curve, np.eye(len(point), dtype=point.dtype), grid.rows
    theta, size, slopes = slice(curve.size), len(curve.species), None
    if not likelihood.disturbed:
        values, slopes = path.linearise(point[theta], grid, fineness)
        rows = grid.with_counts(path=values).rows

    def begin(point: Vector) -> Belief:
        noise, first = likelihood.noise(grid, point), point[curve.initial_part]
        if not likelihood.disturbed:
            return gaussian.no_errors(noise)
        (steps,) = path.steps(fineness, jnp.ones(1, point.dtype) * (rows.length.max() > 0))

        def lead(theta: Vector, start: State) -> Moments:
            return gaussian.lead_moments(curve.regimes(theta)[0], start, likelihood.lead(grid, theta), steps)

        moments = _with_few_directions(curve, lead)(point[theta], first)
        return gaussian.after_lead(noise, first, likelihood.lead(grid, point), moments)

    def advance(row: Row, point: Vector, belief: Belief, known_path: State | None) -> gaussian.Step:
        gap, moments = likelihood.gap(grid, point, row), None

        def cross(theta: Vector, state: State) -> Moments:
            own = gaussian.Gap(None, clocks=curve.clocks(theta, grid, row), starts=grid.starts(row))
            return gaussian.gap_moments(curve.regimes(theta), state, own, path.steps(fineness, row.length))

        if likelihood.disturbed:
            moments = _with_few_directions(curve, cross)(point[theta], belief.mean[:size])
        counts = counts_in(row)._replace(path=known_path)
        return gaussian.step(likelihood.rule, likelihood.noise(grid, point), belief, gap, counts, moments)

    def next_time(old: tuple[Any, ...], given: tuple[Row, Array | None]) -> tuple[Any, None]:
        (belief, moves, sums), (row, path_moves) = old, given
        if path_moves is not None:
            path_moves = jnp.concatenate(
                [path_moves, jnp.zeros((len(point) - curve.size, size), point.dtype)]
            )
        inputs = (point, belief, row.counts.path), (directions, moves, path_moves)
        step, changes = along_each(functools.partial(advance, row), *inputs)
        update, spreads = structural(step.readings.update), changes.readings.variance
        shifts = changes.readings.mean + update.lean[None] * spreads
        information = (
            shifts * update.precision[None] @ shifts.T + spreads * update.stretch[None] ** 2 @ spreads.T
        )
        seen = jnp.sum(~jnp.isnan(counts_in(row).logs), dtype=point.dtype)
        terms = update.log_density.sum(), changes.readings.update.log_density.sum(axis=1), information, seen
        return (step.updated, changes.updated, jax.tree.map(jnp.add, sums, terms)), None

    zero = jnp.zeros_like(point)
    first = *along_each(begin, (point,), (directions,)), (zero[0], zero, jnp.zeros_like(directions), zero[0])
    llf, score, information, counts = jax.lax.scan(next_time, first, (rows, slopes))[0][2]
    return llf, score, symmetric(information), counts
