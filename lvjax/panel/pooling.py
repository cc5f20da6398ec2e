"""The pooled fit: the minimum of sum_k n_k log S_k over common coefficients and a common threshold.

At a minimum the coefficients are those of weighted least squares, with weights n_k / S_k. There can be
several minima, so the search starts from every group's own fit and from a compromise between them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .splits import Design, Fits, apply, at_splits, coefficients_at

# On the relative change of the weights. The objective is stationary, so its error is about the square.
TOLERANCE = 1e-7
MOST_NEWTON_STEPS, MOST_REWEIGHTINGS = 100, 5000


class Pooled(NamedTuple):
    objective: Float[Array, " responses"]  # not finite if the search failed
    candidate: Int[Array, " responses"]
    weights: Float[Array, "groups responses"]


Pool = Callable[[Fits, Bool[Array, " candidates"]], Pooled]


def make_pool(design: Design) -> Pool:
    """A function that minimises over the allowed candidates, for every response."""
    if len(design.rows) > 2:
        return functools.partial(_pool_many, design)
    # Axes on which the first group's X'X is the identity and the second's is diagonal.
    first, second = at_splits(design.grams, design.splits)
    whitener = design.whiteners[0, design.splits[0]]
    ratios, axes = jnp.linalg.eigh(apply(apply(whitener, second), whitener.mT))
    rotation = apply(apply(axes.mT, whitener), first)
    return functools.partial(_pool_two, design, rotation, jnp.maximum(ratios, 0))


def weighted_coefficients(grams: Array, own: Array, weights: Array) -> Float[Array, "regimes d"]:
    """The common coefficients for one response, from the groups' own."""
    weighted = weights[:, None, None, None] * grams
    return jnp.linalg.solve(weighted.sum(axis=0), (weighted @ own[..., None]).sum(axis=0))[..., 0]


def _keep_better(best: Pooled, other: Pooled, considered: Array) -> Pooled:
    """A failure (NaN) in either stays, since the minimum is then unknown."""
    better = considered & ((other.objective < best.objective) | jnp.isnan(other.objective))
    return Pooled(
        jnp.where(better, other.objective, best.objective),
        jnp.where(better, other.candidate, best.candidate),
        jnp.where(better[None], other.weights, best.weights),
    )


def _nothing_yet(fits: Fits) -> Pooled:
    groups, _, responses = fits.line.shape
    return Pooled(jnp.full(responses, jnp.inf, float), jnp.zeros(responses, int), jnp.ones((groups, responses)))


class _Tradeoff(NamedTuple):
    """Two groups' sums of squares as functions of one number w, the second's weight over the first's.

    S1 rises with w and S2 falls, along a convex curve. Reweighting, w -> n2 S1 / (n1 S2), is an increasing
    map, so repeating it from w = 0 and w = inf gives a bracket around every minimum.
    """

    own: tuple[Array, Array]  # each group's least sum of squares
    gaps: list[Array]  # squared differences between the groups' coefficients, one per axis
    ratios: list[Array]  # the second group's X'X on those axes

    def squares(self, w: Array, other: Array | None = None) -> tuple[Array, Array]:
        """(S1, S2) at w; with `other`, the point where the curve's tangents at the two weights cross."""
        other = w if other is None else other
        first, second = self.own
        for gap, ratio in zip(self.gaps, self.ratios, strict=True):
            term = gap * ratio / ((1 + w * ratio) * (1 + other * ratio))
            first, second = first + term * ratio * (w * other), second + term
        return first, second

    def reweight(self, rows: Array, w: Array) -> Array:
        first, second = self.squares(w)
        return rows[1] / rows[0] * first / second

    def bracket(self, rows: Array) -> tuple[Array, Array]:
        worst_first = self.own[0] + sum(self.gaps)
        worst_second = self.squares(jnp.zeros(()))[1]
        balance = rows[1] / rows[0]
        low, high = balance * self.own[0] / worst_second, balance * worst_first / self.own[1]
        return self.reweight(rows, low), self.reweight(rows, high)

    def objective(self, rows: Array, w: Array, other: Array | None = None) -> Array:
        first, second = self.squares(w, other)
        return rows[0] * jnp.log(first) + rows[1] * jnp.log(second)


def _pool_two(design: Design, rotation: Array, ratios: Array, fits: Fits, allowed: Array) -> Pooled:
    """Branch and bound: solve the candidate with the lowest bound, until no bound is below the best."""
    rows = design.rows.astype(float)
    shifts = apply(rotation[None], at_splits(design.shifts, design.splits))
    scores = [fits.scores[k, design.splits[k]][:, None] for k in range(2)]
    line_gap = (fits.line[0] - fits.line[1])[None, None]
    gaps = (apply(rotation, line_gap) + apply(shifts[0], scores[0]) - apply(shifts[1], scores[1])) ** 2
    gaps = gaps.reshape(len(gaps), -1, gaps.shape[-1])
    ratios = ratios.reshape(len(ratios), -1, 1)
    own = at_splits(fits.squares, design.splits)
    every = _Tradeoff((own[0], own[1]), list(gaps.swapaxes(0, 1)), list(ratios.swapaxes(0, 1)))

    def solve(candidate: Array) -> Pooled:
        def pick(values: Array) -> Array:
            return jnp.take_along_axis(values, candidate[None], axis=0, mode="promise_in_bounds")

        objective, w = _minimise_tradeoff(jax.tree.map(pick, every), rows)
        return Pooled(objective, candidate, jnp.stack([jnp.ones_like(w), w]))

    best = _nothing_yet(fits)
    if len(allowed) == 1:
        return _keep_better(best, solve(best.candidate), allowed)

    # The objective is concave, so on the bracket's arc it is no lower than where the two tangents cross.
    bounds = every.objective(rows, *every.bracket(rows))
    bounds = jnp.where(allowed[:, None], jnp.where(jnp.isnan(bounds), -jnp.inf, bounds), jnp.inf)

    def visit(state: tuple[Array, Array, Pooled]) -> tuple[Array, Array, Pooled]:
        bounds, lowest, best = state
        numbers = jnp.arange(len(bounds))[:, None]
        candidate = jnp.where(bounds == lowest[None], numbers, 0).max(axis=0)
        bounds = jnp.where(numbers == candidate[None], jnp.inf, bounds)
        return bounds, bounds.min(axis=0), _keep_better(best, solve(candidate), lowest < best.objective)

    start = bounds, bounds.min(axis=0), best
    return jax.lax.while_loop(lambda state: (state[1] < state[2].objective).any(), visit, start)[2]


def _minimise_tradeoff(curve: _Tradeoff, rows: Array) -> tuple[Array, Array]:
    """Newton's method for a fixed point of reweighting, from three starts, with bisection as the guard."""
    low, high = curve.bracket(rows)
    starts = jnp.concatenate([low, jnp.sqrt(low * high), high])

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        w, low, high, moving, count = state
        image, slope = jax.jvp(functools.partial(curve.reweight, rows), (w,), (jnp.ones_like(w),))
        low, high = jnp.where(image > w, w, low), jnp.where(image < w, w, high)
        newton = w + (image - w) / (1 - slope)
        trusted = (slope < 1) & (low <= newton) & (newton <= high)
        new = jnp.where(moving, jnp.where(trusted, newton, jnp.sqrt(low * high)), w)
        return new, low, high, jnp.abs(new - w) > TOLERANCE * w, count + 1

    # The margin admits a root that rounding has put just outside the bracket.
    limits = (jnp.broadcast_to(limit, starts.shape) for limit in (low * (1 - 1e-9), high * (1 + 1e-9)))
    w, _, _, moving, _ = jax.lax.while_loop(
        lambda state: state[3].any() & (state[4] < MOST_NEWTON_STEPS),
        step,
        (starts, *limits, jnp.ones(starts.shape, bool), jnp.zeros((), int)),
    )
    objectives = jnp.where(moving, jnp.nan, curve.objective(rows, w))
    best = objectives.argmin(axis=0)[None]  # a NaN wins
    return jnp.take_along_axis(objectives, best, axis=0)[0], jnp.take_along_axis(w, best, axis=0)[0]


def _pool_many(design: Design, fits: Fits, allowed: Array) -> Pooled:
    def visit(position: Array, best: Pooled) -> Pooled:
        candidate = order[position]
        splits = design.splits[:, candidate]
        own = coefficients_at(design, fits, splits)
        grams, least = at_splits(design.grams, splits), at_splits(fits.squares, splits)
        objective, weights = _reweight_from_every_start(design.rows.astype(float), grams, own, least)
        return _keep_better(best, Pooled(objective, jnp.full(len(objective), candidate), weights), jnp.array(True))

    order = jnp.argsort(~allowed)
    return jax.lax.fori_loop(0, allowed.sum(), visit, _nothing_yet(fits))


def _reweight_from_every_start(rows: Array, grams: Array, own: Array, least: Array) -> tuple[Array, Array]:
    """Each step lowers the objective, because the logarithm is concave."""
    groups, regimes, d, responses = own.shape
    moments = apply(grams, own)
    factors = jnp.linalg.cholesky(grams).mT

    def squares_at(weights: Array) -> Array:
        matrix = jnp.einsum("krij,kb->rijb", grams, weights)
        vector = sum(moments[k] * weights[k][None, None] for k in range(groups))
        misses = apply(factors, _solve(matrix, jnp.asarray(vector))[None] - own) ** 2
        return least + sum(misses[:, r, j] for r in range(regimes) for j in range(d))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, _, count = state
        new = rows[:, None] / squares_at(weights)
        return new, jnp.abs(new - weights) > TOLERANCE * new, count + 1

    def descend(best: Pooled, start: Array) -> tuple[Pooled, None]:
        # All the weight on one group gives its own fit; the last start is the compromise.
        included = (jnp.arange(groups) == start) | (start == groups)
        weights, moving, _ = jax.lax.while_loop(
            lambda state: state[1].any() & (state[2] < MOST_REWEIGHTINGS),
            step,
            (jnp.where(included[:, None], rows[:, None] / least, 0), jnp.ones(least.shape, bool), 0),
        )
        objective = jnp.where(moving.any(axis=0), jnp.nan, rows @ jnp.log(rows[:, None] / weights))
        return _keep_better(best, Pooled(objective, best.candidate, weights), jnp.array(True)), None

    nothing = Pooled(jnp.full(responses, jnp.inf, float), jnp.zeros(responses, int), jnp.ones_like(least))
    best = jax.lax.scan(descend, nothing, jnp.arange(groups + 1))[0]
    return best.objective, best.weights


def _solve(matrix: Float[Array, "regimes d d responses"], vector: Array) -> Array:
    """Gauss-Jordan elimination across all responses at once. Positive definite, so no pivoting."""
    d = matrix.shape[1]
    system = jnp.concatenate([matrix, vector[:, :, None]], axis=2)
    for j in range(d):
        pivot_row = system[:, j : j + 1, 1:] / system[:, j : j + 1, :1]
        is_pivot = (jnp.arange(d) == j).reshape(1, d, 1, 1)
        system = jnp.where(is_pivot, pivot_row, system[:, :, 1:] - system[:, :, :1] * pivot_row)
    return system[:, :, 0]
