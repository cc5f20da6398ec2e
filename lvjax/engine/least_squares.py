"""Passes of the filter over the errors around a path, which gather the sums that the exact likelihood needs.

Below, e is an innovation, v its variance, and d a derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..dynamics.stepping import State
from ..kernels.derivatives import along_each
from ..statespace import filter as gaussian
from ..statespace.filter import Belief, Gap, Noise
from ..statespace.linalg import Matrix, Vector, symmetric
from ..statespace.rules import log_count_rule
from .grid import Row
from .likelihood import counts_in
from .path import Slopes


class NormalEquations(NamedTuple):
    """With d along the path's coordinates, sums over the counts of:"""

    squares: Array  # e^2/v
    log_determinant: Array  # log v
    score: Vector  # -e de/v
    information: Matrix  # de de'/v


class NoiseSums(NamedTuple):
    """With d along the noise's coordinates, sums over the counts of:"""

    count: Array  # 1
    squares: Array  # e^2/v
    log_determinant: Array  # log v
    squares_slope: Vector  # d(e^2/v)
    determinant_slope: Vector  # d log v
    mean_information: Matrix  # de de'/v
    variance_information: Matrix  # d log v d log v'/2


def _total(terms: Callable[[Any, Any], tuple[Any, Any]], first: Any, rows: Any, all_at_once: bool) -> Any:
    """The sum over the rows, where `terms(carry, row)` gives the next carry and that row's terms."""
    terms = jax.jit(terms)
    if all_at_once:  # complete counts leave nothing of the belief before them, so no row waits for another
        carries = jax.vmap(terms, (None, 0))(first, rows)[0]
        earlier = jax.tree.map(lambda carry: jnp.roll(carry, 1, axis=0), carries)
        return jax.tree.map(lambda term: term.sum(axis=0), jax.vmap(terms)(earlier, rows)[1])

    def add(old: tuple[Any, Any], row: Any) -> tuple[Any, None]:
        carry, added = terms(old[0], row)
        return (carry, jax.tree.map(jnp.add, old[1], added)), None

    one = jax.tree.map(lambda field: jnp.zeros(field.shape[1:], field.dtype), rows)
    zero = jax.tree.map(jnp.zeros_like, terms.eval_shape(first, one)[1])
    return jax.lax.scan(add, (first, zero), rows)[0][1]


def _plain_sums(row: Row, reading: gaussian.Reading) -> tuple[Array, Array, State]:
    """e^2/v and log v at one time, and which species are seen."""
    seen = ~jnp.isnan(counts_in(row).logs)
    variance = jnp.where(seen, reading.variance, 1)
    return jnp.sum(reading.update.pull**2 * variance), jnp.log(variance.prod()), seen


def normal_equations(
    law: Callable[[Any], tuple[Noise, Gap]], rows: Row, slopes: Slopes, all_at_once: bool = False
) -> NormalEquations:
    """`law` gives the noise, and the gap before a row."""

    def terms(old: tuple[Belief, Array], given: tuple[Row, Array]) -> tuple[Any, NormalEquations]:
        (belief, moves), (row, slopes), (noise, gap) = old, given, law(given[0])

        def read(mean: Vector, path: State) -> gaussian.Step:
            counts = counts_in(row)._replace(path=path)
            return gaussian.step(log_count_rule, noise, belief._replace(mean=mean), gap, counts)

        step, changes = along_each(read, (belief.mean, row.counts.path), (moves, slopes))
        shifts, (_, pull, precision, *_) = changes.readings.mean, step.readings.update
        information = symmetric(shifts * precision[None] @ shifts.T)
        sums = NormalEquations(*_plain_sums(row, step.readings)[:2], shifts @ pull, information)
        return (step.updated, changes.updated.mean), sums

    first = gaussian.no_errors(law(None)[0]), jnp.zeros(slopes.shape[1:], slopes.dtype)
    return _total(terms, first, (rows, slopes), all_at_once)  # type: ignore[no-any-return]


def noise_sums(
    law: Callable[[Vector, Any], tuple[Noise, Gap]], psi: Vector, rows: Row, all_at_once: bool
) -> NoiseSums:
    directions = np.eye(len(psi), dtype=psi.dtype)

    def terms(old: tuple[Belief, Belief], row: Row) -> tuple[Any, NoiseSums]:
        def read(psi: Vector, belief: Belief) -> gaussian.Step:
            noise, gap = law(psi, row)
            return gaussian.step(log_count_rule, noise, belief, gap, counts_in(row))

        step, changes = along_each(read, (psi, old[0]), (directions, old[1]))
        (squares, log_determinant, seen), (_, pull, precision, *_) = (
            _plain_sums(row, step.readings),
            step.readings.update,
        )
        shifts, spreads = changes.readings.mean, changes.readings.variance
        growths = spreads * precision[None]
        sums = NoiseSums(
            seen.sum(dtype=psi.dtype),
            squares,
            log_determinant,
            -(shifts @ (2 * pull) + spreads @ pull**2),
            growths.sum(axis=1),
            symmetric(shifts * precision[None] @ shifts.T),
            symmetric(growths @ (0.5 * growths.T)),
        )
        return (step.updated, changes.updated), sums

    first = along_each(lambda psi: gaussian.no_errors(law(psi, None)[0]), (psi,), (directions,))
    return _total(terms, first, rows, all_at_once)  # type: ignore[no-any-return]
