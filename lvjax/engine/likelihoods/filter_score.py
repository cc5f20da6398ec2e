"""The filter's log-likelihood with its score and information, by carrying derivatives forwards in time."""

import functools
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
from ..grid import Grid, Row
from ..paths.path import Fineness
from ..paths.solved import SolvedPath
from .likelihood import counts_in


def filter_score(
    likelihood: Any, path: SolvedPath, grid: Grid, fineness: Fineness, point: Vector
) -> tuple[Array, Vector, Matrix, Array]:
    """Last comes the number of counts. The information sums that of each count's `Update`."""
    curve, directions, rows, slopes = path.curve, np.eye(len(point), dtype=point.dtype), grid.rows, None
    if not likelihood.disturbed:
        values, slopes = path.linearise(point[: curve.size], grid, fineness)
        rows = grid.with_counts(path=values).rows

    def begin(point: Vector) -> Belief:
        noise = likelihood.noise(grid, point)
        if not likelihood.disturbed:
            return gaussian.no_errors(noise)
        (steps,) = path.steps(fineness, jnp.ones(1, point.dtype) * (rows.length.max() > 0))
        models, start, lead = likelihood.drift(grid, point)
        return gaussian.after_lead(noise, models[0], start, lead, steps)

    def advance(row: Row, point: Vector, belief: Belief, known_path: State | None) -> gaussian.Step:
        models = curve.regimes(point) if likelihood.disturbed else []
        regimes = [*zip(models, path.steps(fineness, row.length), strict=False)]
        gap, counts = likelihood.gap(grid, point, row), counts_in(row)._replace(path=known_path)
        return gaussian.step(likelihood.rule, likelihood.noise(grid, point), belief, gap, counts, regimes)

    def next_time(old: tuple[Any, ...], given: tuple[Row, Array | None]) -> tuple[Any, None]:
        (belief, moves, sums), (row, path_moves) = old, given
        if path_moves is not None:
            path_moves = jnp.pad(path_moves, ((0, len(point) - curve.size), (0, 0)))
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
