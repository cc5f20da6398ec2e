"""Passes of the filter over the errors around a path, which gather the sums that the exact likelihood needs.

Below, e is an innovation, v its variance, and d a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...dynamics.stepping import State
from ...kernels.derivatives import along_each, structural
from ...statespace import filter as gaussian
from ...statespace.filter import Belief, Gap, Noise
from ...statespace.linalg import Matrix, Vector, symmetric
from ...statespace.rules import Rule, log_count_rule
from ..grid import Row
from ..paths.path import Path, Slopes
from .likelihood import counts_in


class NormalEquations(NamedTuple):
    """With d along the path's coordinates, sums over the counts of:"""

    squares: Array  # e^2/v
    log_determinant: Array  # log v
    score: Vector  # -e de/v
    information: Matrix  # de de'/v


class NoiseSums(NamedTuple):
    """With d along the noise's coordinates, sums over the counts of:"""

    counts: Array  # 1
    squares: Array  # e^2/v
    log_determinant: Array  # log v
    squares_slope: Vector  # d(e^2/v)
    determinant_slope: Vector  # d log v
    mean_information: Matrix  # de de'/v
    variance_information: Matrix  # d log v d log v'/2


Terms = Callable[[tuple[Belief, Belief], Row, Any], tuple[tuple[Belief, Belief], Any]]


def _total(terms: Terms, first: tuple[Belief, Belief], rows: tuple[Row, Any], path: Path | None) -> Any:
    """The sum over the times. `terms` takes a belief with its derivatives and a row, and gives the next
    belief and that row's terms."""
    terms = jax.jit(terms)
    opening = jax.tree.map(lambda field: jax.lax.index_in_dim(field, 0, keepdims=False), rows)
    total, each = jax.tree.map(jnp.zeros_like, terms.eval_shape(first, *opening)[1]), terms
    if path and path.regular:
        total = terms(first, *opening)[1]

        def each(beliefs: tuple[Belief, Belief], row: Row, rest: Any) -> Any:  # type: ignore[misc]
            """Complete counts leave no doubt of the errors. So all but the means is alike at every time."""
            known = tuple(
                Belief(mean, structural(jax.tree.map(jnp.zeros_like, spread))) for mean, spread in beliefs
            )
            beliefs, added = terms(known, row._replace(gap=jnp.ones_like(row.gap)), rest)
            return beliefs, jax.tree.map(lambda term: jnp.where(row.used & ~row.is_first, term, 0), added)

        if path.all_at_once:
            earlier = jax.tree.map(
                lambda field: jnp.roll(field, 1, axis=0), jax.vmap(each, (None, 0, 0))(first, *rows)[0]
            )
            return jax.tree.map(
                lambda one, rest: one + rest.sum(axis=0), total, jax.vmap(each)(earlier, *rows)[1]
            )

    def add(old: tuple[Any, Any], row: tuple[Row, Any]) -> tuple[Any, None]:
        beliefs, added = each(old[0], *row)
        return (beliefs, jax.tree.map(jnp.add, old[1], added)), None

    return jax.lax.scan(add, (first, total), rows)[0][1]


def _rule(path: Path | None) -> Rule:
    return functools.partial(log_count_rule, seen=True if path and path.regular else None)


def _plain_sums(reading: gaussian.Reading) -> tuple[Array, Array, Array]:
    """1, e^2/v and log v at one time."""
    seen = reading.update.precision != 0
    variance = jnp.where(seen, reading.variance, 1)
    return (
        seen.sum(dtype=variance.dtype),
        jnp.sum(reading.update.pull**2 * variance),
        jnp.log(variance.prod()),
    )


def normal_equations(
    law: Callable[[Any], tuple[Noise, Gap]], rows: Row, slopes: Slopes, path: Path | None = None
) -> NormalEquations:
    """`law` gives the noise, and the gap before a row."""

    def terms(old: tuple[Belief, Belief], row: Row, slopes: Array) -> tuple[Any, NormalEquations]:
        noise, gap = law(row)

        def read(mean: Vector, values: State) -> gaussian.Step:
            counts = counts_in(row)._replace(path=values)
            return gaussian.step(_rule(path), noise, old[0]._replace(mean=mean), gap, counts)

        step, changes = along_each(read, (old[0].mean, row.counts.path), (old[1].mean, slopes))
        shifts, (_, pull, precision, *_) = changes.readings.mean, step.readings.update
        information = symmetric(shifts * precision[None] @ shifts.T)
        sums = NormalEquations(*_plain_sums(step.readings)[1:], shifts @ pull, information)
        return (step.updated, old[1]._replace(mean=changes.updated.mean)), sums

    unmoved = Belief(jnp.zeros(slopes.shape[1:], slopes.dtype), None)  # type: ignore[arg-type]
    return _total(terms, (gaussian.no_errors(law(None)[0]), unmoved), (rows, slopes), path)


def noise_sums(
    law: Callable[[Vector, Any], tuple[Noise, Gap]], psi: Vector, rows: Row, path: Path
) -> NoiseSums:
    directions = np.eye(len(psi), dtype=psi.dtype)

    def terms(old: tuple[Belief, Belief], row: Row, _: None) -> tuple[Any, NoiseSums]:
        def read(psi: Vector, belief: Belief) -> gaussian.Step:
            noise, gap = law(psi, row)
            return gaussian.step(_rule(path), noise, belief, gap, counts_in(row))

        step, changes = along_each(read, (psi, old[0]), (directions, old[1]))
        (shifts, spreads), (pull, precision) = changes.readings[:2], step.readings.update[1:3]
        growths = spreads * precision[None]
        sums = NoiseSums(
            *_plain_sums(step.readings),
            -(shifts @ (2 * pull) + spreads @ pull**2),
            growths.sum(axis=1),
            symmetric(shifts * precision[None] @ shifts.T),
            symmetric(growths @ (0.5 * growths.T)),
        )
        return (step.updated, changes.updated), sums

    first = along_each(lambda psi: gaussian.no_errors(law(psi, None)[0]), (psi,), (directions,))
    return _total(terms, first, (rows, None), path)
