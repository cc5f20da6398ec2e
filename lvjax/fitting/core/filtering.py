"""Passes of the noise filter over time, which gather the sums that a step needs.

The noise vector psi is (log sigma, once or per species; log of the decay rate per typical gap; rho).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...dynamics.stepping import State, row
from ...noise import Gains, Pair, complete_gains, innovate, kalman_gains
from .curve import Grid
from .linalg import Matrix, Vector, outer, place, total

# Variances are multiplied up and rescaled by this, because a logarithm in every step is slow.
_SMALL = 2.0**-40


class Observed(NamedTuple):
    """Log counts (capacity, lanes) of each species, NaN where unseen."""

    logs: State
    grid: Grid
    complete: bool

    def at(self, index: Array, path: State) -> tuple[Pair, Pair | None]:
        """The residuals at one time (0 where unseen), and which species are seen."""
        logs = row(self.logs[0], index), row(self.logs[1], index)
        errors = logs[0] - row(path[0], index), logs[1] - row(path[1], index)
        if self.complete:
            return errors, None
        seen = logs[0] == logs[0], logs[1] == logs[1]
        return (jnp.where(seen[0], errors[0], 0), jnp.where(seen[1], errors[1], 0)), seen

    def counts(self) -> Pair:
        """How often each species is seen."""
        dtype = self.logs[0].dtype
        if self.complete:
            return (self.grid.used.astype(dtype),) * 2
        used = jnp.arange(len(self.logs[0]))[:, None] < self.grid.used
        prey, predator = (jnp.sum(used & (logs == logs), axis=0, dtype=dtype) for logs in self.logs)
        return prey, predator


class _Noise(NamedTuple):
    rate: Array
    rho: Array
    ratio: Array | None  # predator sigma over prey sigma; None where they share one

    @classmethod
    def of(cls, psi: Vector) -> "_Noise":
        return cls(jnp.exp(psi[-2]), psi[-1], jnp.exp(psi[1] - psi[0]) if len(psi) == 4 else None)


def _gains(noise: _Noise, unknown: Any, gap: Array, seen: Pair | None) -> tuple[Any, Gains]:
    """The filter's next covariance and its gains. Variances are in units of each species' sigma^2."""
    kept = jnp.exp(-noise.rate * gap)
    if seen is None:
        gains = complete_gains(kept, noise.rho)
    else:
        unknown, gains = kalman_gains(unknown, kept, noise.rho, seen)
    if noise.ratio is not None:
        gains = gains._replace(
            prey_to_predator=gains.prey_to_predator * noise.ratio,
            predator_to_prey=gains.predator_to_prey / noise.ratio,
        )
    return unknown, gains


def _filter_step(noise: _Noise, memory: Any, gap: Array, errors: Pair, seen: Pair | None) -> tuple[Any, Any]:
    """The filter's next memory, and (innovations, their variances)."""
    unknown, gains = _gains(noise, memory[0], gap, seen)
    state, innovations = innovate(gains, memory[1], errors)
    return (unknown, state), (innovations, gains.variances)


def _empty_memory(observed: Observed, columns: tuple[int, ...] = ()) -> Any:
    zero = jnp.zeros_like(observed.logs[0][0])
    return () if observed.complete else (zero,) * 3, (jnp.zeros((*columns, *zero.shape), zero.dtype),) * 2


def _weights(psi: Vector) -> Pair:
    """1/sigma^2 of each species."""
    return jnp.exp(-2 * psi[0]), jnp.exp(-2 * psi[-3])


def _multiply(product: Pair, variances: Pair) -> Pair:
    value = product[0] * variances[0] * variances[1]
    return jnp.where(value < _SMALL, value / _SMALL, value), product[1] + (value < _SMALL).astype(value.dtype)


def _log_determinant(product: Pair, psi: Vector, observed: Observed) -> Array:
    prey, predator = observed.counts()
    return jnp.log(product[0]) + product[1] * jnp.log(_SMALL) + 2 * (prey * psi[0] + predator * psi[-3])


def _accumulate(
    count: Array, produce: Callable[[Array, Any], tuple[Any, Any]], memory: Any, sizes: list[int]
) -> tuple[Any, list[Matrix]]:
    """Run `produce(i, memory) -> (memory, groups)` over time, and sum each group's outer products.

    A group holds a vector for each species, of the length given in `sizes`.

    A step's vectors are added in the next step. Passing through the loop's state makes XLA store them;
    otherwise it computes them anew for every element of the product, in scalar code.
    """

    def add(sums: list[Matrix], groups: Any) -> list[Matrix]:
        return [sum((outer(v, v) for v in group), old) for old, group in zip(sums, groups, strict=True)]

    def step(index: Array, carry: Any) -> Any:
        memory, groups, sums = carry
        return *produce(index, memory), add(sums, groups)

    lanes = jax.tree.leaves(memory)[-1]
    groups = [[jnp.zeros((size, len(lanes)), lanes.dtype)] * 2 for size in sizes]
    sums = [jnp.zeros((size, size, len(lanes)), lanes.dtype) for size in sizes]
    memory, groups, sums = jax.lax.fori_loop(0, count, step, (memory, groups, sums))
    return memory, add(sums, groups)


def gram(
    observed: Observed, psi: Vector, path: State, columns: Callable[[Array], State], size: int
) -> tuple[Matrix, Array]:
    """Inner products of the whitened columns, with the residuals in place of the blank first one, and the
    log determinant of the covariance."""
    noise, weights, one = _Noise.of(psi), _weights(psi), jnp.ones_like(psi[0])

    def prepared(index: Array, unknown: Any) -> Any:
        errors, seen = observed.at(index, path)
        stacked = tuple(
            place(error, 0, size) + rest for error, rest in zip(errors, columns(index), strict=True)
        )
        return stacked, *_gains(noise, unknown, row(observed.grid.gaps, index), seen)

    def whitened(index: Array, carry: Any) -> Any:
        # Each time's inputs are prepared one step ahead, again so that they are computed only once.
        state, (stacked, unknown, gains), product = carry
        with jax.numpy_rank_promotion("allow"):  # the columns share the gains
            state, innovations = innovate(gains, state, stacked)
        white = [innovations[k] * jnp.sqrt(weights[k] / gains.variances[k])[None] for k in (0, 1)]
        return (state, prepared(index + 1, unknown), _multiply(product, gains.variances)), [white]

    unknown, state = _empty_memory(observed, (size,))
    start = state, prepared(jnp.zeros((), int), unknown), (one, 0 * one)
    (*_, product), (sums,) = _accumulate(observed.grid.used, whitened, start, [size])
    return sums, _log_determinant(product, psi, observed)


class NoiseSums(NamedTuple):
    """With e an innovation, v its variance and d the derivative in psi, sums over the observations of:"""

    squares: Array  # e^2/v
    log_determinant: Array  # log v
    squares_slope: Vector  # d(e^2/v)
    determinant_slope: Vector  # d log v
    mean_information: Matrix  # de de'/v
    variance_information: Matrix  # d log v d log v'/2


def noise_sums(observed: Observed, psi: Vector, path: State) -> NoiseSums:
    """The ingredients of the likelihood, its score and its information in the noise parameters."""
    size, one, weights = 1 + len(psi), jnp.ones_like(psi[0]), _weights(psi)
    # A first direction of zeros leaves a blank row for the values themselves.
    directions = jnp.broadcast_to(jnp.eye(size, dtype=one.dtype)[:, 1:, None], (size, *psi.shape))
    noise, noise_tangents = jax.vmap(lambda d: jax.jvp(_Noise.of, (psi,), (d,)), out_axes=(None, 0))(
        directions
    )

    def terms(index: Array, carry: Any) -> Any:
        memory, memory_tangents, product = carry
        errors, seen = observed.at(index, path)
        gap = row(observed.grid.gaps, index)

        def with_tangent(*tangents: Any) -> Any:
            return jax.jvp(
                functools.partial(_filter_step, gap=gap, errors=errors, seen=seen), (noise, memory), tangents
            )

        values, tangents = jax.vmap(with_tangent, out_axes=(None, 0))(noise_tangents, memory_tangents)
        (memory, (innovations, variances)), (memory_tangents, (moves, growths)) = values, tangents
        means, spreads = [], []
        for k, own_sigma in enumerate((1, size - 3)):
            reciprocal = 1 / variances[k]
            root = jnp.sqrt(weights[k] * reciprocal)
            white = innovations[k] * root
            growth = growths[k] * reciprocal[None] + place(2 * one, own_sigma, size)
            if seen is not None:
                growth = jnp.where(seen[k][None], growth, 0)
            means.append(place(white, 0, size) + moves[k] * root[None])
            spreads.append(place(white**2, 0, size) + growth)
        return (memory, memory_tangents, _multiply(product, variances)), [means, spreads]

    memory = _empty_memory(observed)
    tangents = jax.tree.map(lambda _: jnp.zeros_like(directions[:, 0]), memory)
    (*_, product), (means, spreads) = _accumulate(
        observed.grid.used, terms, (memory, tangents, (one, 0 * one)), [size, size]
    )
    # The sigmas' entries of d log v add up to 2 wherever a species is seen, which yields the plain sum.
    determinant_slope = total(spreads[1:-2, 1:]) / 2
    return NoiseSums(
        means[0, 0],
        _log_determinant(product, psi, observed),
        2 * means[0, 1:] - spreads[0, 1:],
        determinant_slope,
        means[1:, 1:],
        spreads[1:, 1:] / 2,
    )
