"""Least squares and two-sample tests on the chosen entries of fixed-length arrays."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float

Values = Float[Array, " slots"]
Chosen = Bool[Array, " slots"]

# Two groups up to this size each get the exact rank-sum distribution.
_EXACT_SIZE = 20


class Regression(NamedTuple):
    """All NaN but `freedom` where the columns are dependent."""

    coefficients: Float[Array, " columns"]
    errors: Float[Array, " columns"]
    residual_sd: Array
    freedom: Array


def size(chosen: Chosen) -> Array:
    return jnp.sum(chosen, dtype=float)


def variance(values: Values, chosen: Chosen) -> Array:
    return jnp.var(values, where=chosen, ddof=1)


def _gram_schmidt(rows: Float[Array, "columns slots"]) -> tuple[Array, Array]:
    """The QR triangle, and the inverse of all but its last row and column.

    Written out, because a batched LAPACK call can deadlock (see `lapack.py`).
    """
    count = len(rows)
    order = np.arange(count)
    mixtures, triangle, inverse = jnp.eye(count, dtype=rows.dtype), [], []
    for k in range(count):
        length = jnp.linalg.norm(rows[k])
        direction, mixture = (part[k] / jnp.where(length > 0, length, 1) for part in (rows, mixtures))
        shares = jnp.where(order > k, jnp.sum(rows * direction[None], axis=1), 0)
        triangle.append(jnp.where(order == k, length, shares))
        inverse.append(mixture)
        rows, mixtures = rows - jnp.outer(shares, direction), mixtures - jnp.outer(shares, mixture)
    return jnp.stack(triangle), jnp.stack(inverse).T[:-1, :-1]


def regress(response: Values, columns: Sequence[Values], chosen: Chosen) -> Regression:
    """Ordinary least squares, from the QR factors of the columns with the response beside them."""
    count = len(columns)
    table = jnp.where(chosen[None], jnp.stack([*columns, response]), 0)
    triangle, inverse = _gram_schmidt(table)
    independent = jnp.diag(triangle) > 1e-9 * jnp.linalg.norm(table, axis=1)
    inverse = jnp.where(independent[:count].all(), inverse, jnp.nan)
    freedom = size(chosen) - count
    residual_sd = jnp.abs(triangle[count, count]) / jnp.sqrt(freedom)
    errors = residual_sd * jnp.linalg.norm(inverse, axis=1)
    return Regression(inverse @ triangle[:count, count], errors, residual_sd, freedom)


def t_pvalue(statistic: Array, freedom: Array) -> Array:
    """Two-sided, from Student's distribution."""
    return special.betainc(freedom / 2, 0.5, freedom / (freedom + statistic**2))


def welch(values: Values, groups: Bool[Array, "2 slots"]) -> tuple[Array, Array]:
    """The two-sample t statistic for unequal variances, and its degrees of freedom."""
    sizes, both = jax.vmap(size)(groups), jnp.stack([values, values])
    means, shares = jnp.mean(both, axis=1, where=groups), jax.vmap(variance)(both, groups) / sizes
    statistic = (means[0] - means[1]) / jnp.sqrt(shares.sum())
    return statistic, shares.sum() ** 2 / jnp.sum(shares**2 / (sizes - 1))


def wilcoxon_pvalue(values: Values, first: Chosen, second: Chosen) -> Array:
    """Two-sided rank-sum test: exact for small groups without ties, else normal with both corrections."""
    both = first | second
    ordered = jnp.sort(jnp.where(both, values, jnp.inf))
    below = jnp.searchsorted(ordered, values, side="left").astype(float)
    through = jnp.searchsorted(ordered, values, side="right").astype(float)
    m, n = size(first), size(second)
    wins = jnp.sum((below + through + 1) / 2, where=first) - m * (m + 1) / 2
    fewer = jnp.minimum(wins, m * n - wins)
    ties = jnp.sum((through - below) ** 2 - 1, where=both)
    spread = jnp.sqrt(m * n / 12 * (m + n + 1 - ties / ((m + n) * (m + n - 1))))
    approximate = special.ndtr((fewer + 0.5 - m * n / 2) / spread)
    exact = jnp.asarray(_rank_sum_distribution())[m.astype(int), n.astype(int), fewer.astype(int)]
    return jnp.minimum(2 * jnp.where((ties == 0) & (jnp.maximum(m, n) <= _EXACT_SIZE), exact, approximate), 1)


@functools.cache
def _rank_sum_distribution() -> np.ndarray:
    """P(U <= u) at [m, n, u], up to the median, by Mann and Whitney's recursion on the largest value."""
    length = _EXACT_SIZE**2 // 2 + 1
    table = np.ones((_EXACT_SIZE + 1, _EXACT_SIZE + 1, length))
    for m in range(1, _EXACT_SIZE + 1):
        for n in range(1, _EXACT_SIZE + 1):
            shifted = np.concatenate([np.zeros(n), table[m - 1, n, :-n]])
            table[m, n] = (m * shifted + n * table[m, n - 1]) / (m + n)
    return table
