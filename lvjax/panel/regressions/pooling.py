"""The pooled fit: the minimum of sum_k n_k log S_k over common coefficients and a common threshold.

At a minimum the coefficients are those of weighted least squares, with weights n_k / S_k. There can be
several minima, so the search starts from every group's own fit and from a compromise between them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .splits import Design, Fits, apply, at_splits, coefficients_at, total

# On the relative change of the weights. The objective is stationary, so its error is about the square.
# Newton's method squares it once more.
NEWTON_TOLERANCE, TOLERANCE = 1e-5, 1e-7
MOST_NEWTON_STEPS, MOST_REWEIGHTINGS = 100, 5000
SCREENING_STEPS = 2  # reweightings of every candidate before any is solved; it affects only the speed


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
    # The gap between the groups' coefficients is linear in that between their lines and in their scores.
    shifts = at_splits(design.shifts, design.splits)
    parts = [rotation, apply(rotation, shifts[0]), -apply(rotation, shifts[1])]
    contrast = jnp.concatenate(parts if first.shape[1] == 2 else parts[:1], axis=3)
    contrast = contrast.reshape(len(first), -1, contrast.shape[3]).T
    return functools.partial(_pool_two, design, contrast, jnp.maximum(ratios, 0).reshape(len(first), -1).T)


def weighted_coefficients(grams: Array, own: Array, weights: Array) -> Float[Array, "regimes d"]:
    """The common coefficients for one response, from the groups' own."""
    weighted = weights[:, None, None, None] * grams
    return jnp.linalg.solve(weighted.sum(axis=0), (weighted @ own[..., None]).sum(axis=0))[..., 0]


def _keep_better(best: Pooled, other: Pooled, considered: Array | bool = True) -> Pooled:
    """A failure (NaN) in either stays, since the minimum is then unknown."""
    better = considered & ((other.objective < best.objective) | jnp.isnan(other.objective))
    pairs = zip(other, best, strict=True)
    return Pooled._make(jnp.where(jnp.broadcast_to(better, old.shape), new, old) for new, old in pairs)


def nothing_pooled(fits: Fits) -> Pooled:
    weights = jnp.ones_like(fits.line[:, 0])
    return Pooled(jnp.full_like(weights[0], jnp.inf), jnp.zeros_like(weights[0], int), weights)


class _Tradeoff(NamedTuple):
    """Two groups' sums of squares as functions of one number w, the second's weight over the first's.

    S1 rises with w and S2 falls, along a convex curve. Reweighting, w -> n2 S1 / (n1 S2), is an increasing
    map, so repeating it from w = 0 and w = inf gives a bracket around every minimum.
    """

    rows: Float[Array, " 2"]
    own: Float[Array, "2 candidates responses"]  # each group's least sum of squares
    gaps: Float[Array, "axes candidates responses"]  # squared differences of the groups' coefficients
    ratios: Float[Array, "axes candidates #responses"]  # the second group's X'X on those axes

    def shrinkage(self, w: Array, other: Array) -> Array:
        return 1 / ((1 + w[None] * self.ratios) * (1 + other[None] * self.ratios))

    def squares(self, w: Array, other: Array) -> tuple[Array, Array]:
        """(S1, S2) where the curve's tangents at two weights cross: on the curve, if they are equal."""
        terms = self.gaps * self.ratios * self.shrinkage(w, other)
        return self.own[0] + w * other * total(terms * self.ratios), self.own[1] + total(terms)

    def reweight(self, w: Array) -> Array:
        first, second = self.squares(w, w)
        return self.rows[1] * first / (self.rows[0] * second)

    def bracket(self) -> tuple[Array, Array]:
        worst = self.own[0] + total(self.gaps), self.own[1] + total(self.gaps * self.ratios)
        low = self.rows[1] * self.own[0] / (self.rows[0] * worst[1])
        return low, self.rows[1] * worst[0] / (self.rows[0] * self.own[1])

    def objective(self, w: Array) -> Array:
        first, second = self.squares(w, w)
        return self.rows[0] * jnp.log(first) + self.rows[1] * jnp.log(second)

    def newton(self, w: Array) -> tuple[Array, Array]:
        """How far reweighting moves w, and minus the derivative of that move, both times n1 S2."""
        first, second = self.squares(w, w)
        cubes = self.shrinkage(w, w) ** 2 * (1 + w[None] * self.ratios)
        falling = 2 * total(self.gaps * self.ratios**2 * cubes)  # minus dS2/dw; dS1/dw is w times this
        move = self.rows[1] * first - self.rows[0] * w * second
        return move, self.rows[0] * second - self.rows[1] * falling * (first / second + w)


def _pool_two(design: Design, contrast: Array, ratios: Array, fits: Fits, allowed: Array) -> Pooled:
    """Branch and bound: solve the candidate with the lowest bound, until no bound is below the best."""
    scores = at_splits(fits.scores, design.splits)
    # A linear model has no scores, and its contrast ends after the lines.
    inputs = [*(fits.line[0] - fits.line[1])[:, None], *scores[0].swapaxes(0, 1), *scores[1].swapaxes(0, 1)]
    gaps = sum(weights[..., None] * values[None] for weights, values in zip(contrast, inputs, strict=False))
    own = at_splits(fits.squares, design.splits)
    every = _Tradeoff(design.rows.astype(float), own, jnp.square(gaps), ratios[..., None])

    low, high = every.bracket()
    best = nothing_pooled(fits)

    def solve(candidate: Array, wanted: Array) -> Pooled:
        def pick(values: Array) -> Array:
            index = candidate.reshape((1,) * (values.ndim - 1) + (-1,))
            return jnp.take_along_axis(values, index, -2, mode="promise_in_bounds")

        curve = _Tradeoff(every.rows, *map(pick, every[1:]))
        objective, w = _minimise_tradeoff(curve, pick(low), pick(high), wanted)
        return Pooled(objective, candidate, jnp.stack([jnp.ones_like(w), w]))

    if len(allowed) == 1:
        return _keep_better(best, solve(best.candidate, allowed), allowed)

    for _ in range(SCREENING_STEPS):
        low, high = every.reweight(low), every.reweight(high)
    # The objective is concave, so on the bracket's arc it is no lower than where the two tangents cross.
    first, second = every.squares(low, high)
    bounds = every.rows[0] * _log_from_below(first) + every.rows[1] * _log_from_below(second)
    bounds = jnp.where(allowed[:, None], jnp.where(jnp.isnan(bounds), -jnp.inf, bounds), jnp.inf)

    def visit(state: tuple[Array, Pooled]) -> tuple[Array, Pooled]:
        bounds, best = state
        numbers, lowest = jnp.arange(len(bounds))[:, None], total(bounds, jnp.minimum)
        candidate = total(jnp.where(bounds == lowest[None], numbers, 0), jnp.maximum)  # a faster argmin
        wanted = lowest < best.objective
        best = _keep_better(best, solve(candidate, wanted), wanted)
        return jnp.where(numbers == candidate[None], jnp.inf, bounds), best

    def undecided(state: tuple[Array, Pooled]) -> Array:
        return (total(state[0], jnp.minimum) < state[1].objective).any()

    return jax.lax.while_loop(undecided, visit, (bounds, best))[1]


def _log_from_below(values: Array) -> Array:
    """At most the logarithm. Single precision is vectorised, and double is not."""
    single = jnp.minimum(values, 1e38).astype(jnp.float32)
    return jnp.log(single).astype(float) - 1e-4


def _minimise_tradeoff(curve: _Tradeoff, low: Array, high: Array, wanted: Array) -> tuple[Array, Array]:
    """Newton's method for a fixed point of reweighting, from three starts, with bisection as the guard."""
    starts = jnp.concatenate([low, jnp.sqrt(low * high), high])

    def moving(w: Array, before: Array) -> Array:
        return wanted[None] & (jnp.abs(w - before) > NEWTON_TOLERANCE * w)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        w, _, low, high, count = state
        move, resistance = curve.newton(w)
        low, high = jnp.where(move > 0, w, low), jnp.where(move < 0, w, high)
        newton = w + move / resistance
        # The margin admits a root that rounding has put just outside the bracket.
        trusted = (resistance > 0) & (low * (1 - 1e-9) <= newton) & (newton <= high * (1 + 1e-9))
        return jnp.where(trusted, newton, jnp.sqrt(low * high)), w, low, high, count + 1

    limits = (jnp.broadcast_to(end, starts.shape) for end in (low, high))
    start: tuple[Any, ...] = starts, jnp.zeros_like(starts), *limits, 0
    w, before, *_ = jax.lax.while_loop(
        lambda state: moving(*state[:2]).any() & (state[4] < MOST_NEWTON_STEPS), step, start
    )
    objectives = jnp.where(moving(w, before), jnp.nan, curve.objective(w))
    weight = jnp.take_along_axis(w, objectives.argmin(axis=0)[None], axis=0)[0]
    return total(objectives, jnp.minimum), weight


def _pool_many(design: Design, fits: Fits, allowed: Array) -> Pooled:
    def visit(position: Array, best: Pooled) -> Pooled:
        candidate = order[position]
        splits = design.splits[:, candidate]
        own = coefficients_at(design, fits, splits)
        grams, least = at_splits(design.grams, splits), at_splits(fits.squares, splits)
        objective, weights = _reweight_from_every_start(design.rows.astype(float), grams, own, least)
        return _keep_better(best, Pooled(objective, jnp.full(len(objective), candidate), weights))

    order = jnp.argsort(~allowed)
    return jax.lax.fori_loop(0, allowed.sum(), visit, nothing_pooled(fits))


def _reweight_from_every_start(rows: Array, grams: Array, own: Array, least: Array) -> tuple[Array, Array]:
    """Each step lowers the objective, because the logarithm is concave."""
    groups, regimes, d, responses = own.shape
    moments = apply(grams, own)
    factors = jnp.linalg.cholesky(grams).mT

    def squares_at(weights: Array) -> Array:
        matrix = jnp.einsum("krij,kb->rijb", grams, weights)
        vector = total(moments * weights[:, None, None])
        misses = apply(factors, _solve(matrix, vector)[None] - own) ** 2
        return least + total(misses.reshape(groups, regimes * d, responses).swapaxes(0, 1))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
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
        return _keep_better(best, Pooled(objective, best.candidate, weights)), None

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
