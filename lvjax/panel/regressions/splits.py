"""Each group's least-squares fit at every threshold, for many responses at once.

The bootstrap keeps the regressors fixed, so all that depends on them alone is worked out once, as a
`Design`. Split j puts a group's rows 0..j in the lower regime. A linear model has one split and one regime.
Responses lie along the last axis.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from .regression import EXACT_LINE, EXACT_SPLIT, SINGULAR, Groups, inner_ranks


class Design(NamedTuple):
    X: Float[Array, "groups n d"]  # in a basis that is orthonormal over all the groups together
    to_original: Float[Array, "d d"]  # turns coefficients in that basis into the user's
    rows: Int[Array, " groups"]
    solver: Float[Array, "groups d n"]  # response -> coefficients of one straight line
    grams: Float[Array, "groups splits regimes d d"]
    whiteners: Float[Array, "groups splits regimes d d"]  # inverse Cholesky factors of the grams
    shifts: Float[Array, "groups splits regimes d d"]  # score -> a regime's departure from the line
    own: Bool[Array, "groups splits"]  # the splits that a group's own search may take
    thresholds: Float[Array, " candidates"]  # those common to all groups
    splits: Int[Array, "groups candidates"]
    common: Bool[Array, " candidates"]  # the candidates that the pooled search may take


class Fits(NamedTuple):
    line: Float[Array, "groups d responses"]
    scores: Float[Array, "groups splits d responses"]  # X'e over the lower regime; e is off the line
    squares: Float[Array, "groups splits responses"]  # NaN where the fit is exact


def apply(matrix: Float[Array, "*batch i j"], vectors: Float[Array, "*batch j responses"]) -> Array:
    """A product written out, which fuses with its neighbours; a library call on 3 x 3 blocks does not."""
    terms = (matrix[..., :, j, None] * vectors[..., None, j, :] for j in range(matrix.shape[-1]))
    return sum(terms, start=jnp.zeros((), vectors.dtype))


def total(values: Array, combine: Callable[[Array, Array], Array] = jnp.add) -> Array:
    """Reduce over axis 0. A short one is written out, which XLA vectorises along the responses."""
    if len(values) <= 32:
        return functools.reduce(combine, values)
    return jax.lax.scan(lambda so_far, row: (combine(so_far, row), None), values[0], values[1:])[0]


def running_sum(values: Array) -> Array:
    """Along axis 1. On a CPU `cumsum` is slow; a product is fastest for short series, a scan for long."""
    groups, n = values.shape[:2]
    if n <= 64:
        sums = jnp.broadcast_to(jnp.tri(n), (groups, n, n)) @ values.reshape(groups, n, -1)
        return sums.reshape(values.shape)
    rows = jnp.moveaxis(values, 1, 0)
    sums = jax.lax.scan(lambda so_far, row: (so_far + row,) * 2, jnp.zeros_like(rows[0]), rows)[1]
    return jnp.moveaxis(sums, 0, 1)


def make_design(groups: Groups) -> Design:
    count, n, d = groups.X.shape
    triangle = jnp.linalg.qr(groups.X.reshape(-1, d), mode="r")
    to_original = solve_triangular(triangle, jnp.eye(d))
    X = groups.X @ to_original
    whole = X.mT @ X
    size = jnp.trace(whole, axis1=1, axis2=2)
    whitener, regular = _whiten(whole, size)
    solver = whitener.mT @ whitener @ X.mT

    if groups.level is None:
        grams, whiteners, own = whole[:, None, None], whitener[:, None, None], regular[:, None]
        shifts = jnp.zeros_like(grams)
        thresholds, splits, common = jnp.full(1, jnp.nan), jnp.zeros((count, 1), int), regular.all()[None]
    else:
        lower = running_sum(X[..., :, None] * X[..., None, :])
        grams = jnp.stack([lower, whole[:, None] - lower], axis=2)
        whiteners, regular = _whiten(grams, size[:, None, None])
        grams = jnp.where(regular[..., None, None], grams, jnp.eye(d)[None, None, None])
        shifts = apply(whiteners.mT, whiteners) * jnp.array([1.0, -1.0]).reshape(1, 1, 2, 1, 1)
        below = jnp.arange(1, n + 1)[None]
        usable = regular.all(axis=2) & (jnp.minimum(below, groups.rows[:, None] - below) > d)
        own = usable & _own_candidates(groups)
        thresholds, splits = _common_candidates(groups)
        common = jnp.take_along_axis(usable, splits, axis=1).all(axis=0)
    return Design(
        X, to_original, groups.rows, solver, grams, whiteners, shifts, own, thresholds, splits, common
    )


def _whiten(grams: Array, size: Array) -> tuple[Array, Array]:
    identity = jnp.broadcast_to(jnp.eye(grams.shape[-1]), grams.shape)
    factors = jnp.linalg.cholesky(grams)
    regular = (jnp.diagonal(factors, axis1=-2, axis2=-1) ** 2 > SINGULAR * size[..., None]).all(axis=-1)
    factors = jnp.where(regular[..., None, None], factors, identity)
    return solve_triangular(factors, identity, lower=True), regular


def _own_candidates(groups: Groups) -> Array:
    level = groups.level
    least, most = (jnp.take_along_axis(level, rank[:, None], axis=1) for rank in inner_ranks(groups.rows))
    return (least <= level) & (level <= most) & (level < jnp.roll(level, -1, axis=1))


def _common_candidates(groups: Groups) -> tuple[Array, Array]:
    first, last = inner_ranks(groups.rows.sum())
    most = 3 * (groups.level.size - 1) // 5 + 1
    thresholds = jnp.sort(groups.level.ravel())[jnp.minimum(first + jnp.arange(most), last)]
    below = (groups.level[:, None, :] <= thresholds[None, :, None]).sum(axis=2)
    return thresholds, jnp.maximum(below - 1, 0)


def fit_splits(design: Design, y: Float[Array, "groups n responses"]) -> Fits:
    """Fit one line first: the upper regime's score is then minus the lower's, and nothing large cancels."""
    line = design.solver @ y
    off_line = y - apply(design.X, line)
    ones = jnp.ones((len(y), 1, y.shape[1]))
    left = ones @ off_line**2  # a product is the fast way to sum over a leading axis
    left = jnp.where(left > EXACT_LINE * (ones @ y**2), left, jnp.nan)
    if design.grams.shape[2] == 1:
        return Fits(line, jnp.zeros_like(line)[:, None], left)
    scores = running_sum(design.X[..., None] * off_line[:, :, None])
    pulls = apply(design.shifts[:, :, 0] - design.shifts[:, :, 1], scores)
    squares = left - sum(scores[:, :, j] * pulls[:, :, j] for j in range(line.shape[1]))
    return Fits(line, scores, jnp.where(squares > EXACT_SPLIT * left, squares, jnp.nan))


def least_squares_allowed(fits: Fits, allowed: Bool[Array, "groups splits"]) -> Array:
    """Each group's smallest sum of squares over its allowed splits; NaN if one of them fits exactly."""
    squares = jnp.where(allowed[..., None], jnp.where(jnp.isnan(fits.squares), 0, fits.squares), jnp.inf)
    least = total(squares.swapaxes(0, 1), jnp.minimum)
    return jnp.where(least > 0, least, jnp.nan)


def at_splits(values: Array, splits: Int[Array, " groups *candidates"]) -> Array:
    """Pick each group's entries from an array whose first axes are (groups, splits)."""
    return jax.vmap(lambda own, chosen: own[chosen])(values, splits)


def coefficients_at(design: Design, fits: Fits, splits: Int[Array, " groups"]) -> Array:
    """Shape (groups, regimes, d, responses)."""
    scores = at_splits(fits.scores, splits)
    return fits.line[:, None] + apply(at_splits(design.shifts, splits), scores[:, None])
