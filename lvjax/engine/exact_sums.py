"""Passes of the errors' Kalman filter over time, which gather the sums that the exact likelihood needs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..dynamics.stepping import State, row
from ..noise import KalmanStep, Pair, complete_step, innovate, kalman_step
from .likelihood import Observed
from .linalg import Matrix, Vector, outer, place, total

# Variances are multiplied up and rescaled by this, because a logarithm in every step is slow. The
# rescaling keeps up with any variance that is larger, and the square still fits 32 bits.
_SMALL = 2.0**-60


class Noise(NamedTuple):
    """The noise's coordinates by name. Their vector, psi, has one sigma or two."""

    log_sigmas: Any  # a row for each sigma
    log_rate: Any  # at which the memory decays, per typical gap
    rho: Any

    @classmethod
    def of(cls, psi: Any) -> "Noise":
        *log_sigmas, log_rate, rho = psi
        return cls(log_sigmas, log_rate, rho)

    @property
    def log_sigma(self) -> Pair:
        """Of each species."""
        return self.log_sigmas[0], self.log_sigmas[-1]


class _Coefficients(NamedTuple):
    """What the filter needs of the noise."""

    rate: Array
    rho: Array
    ratio: Array | None  # predator sigma over prey sigma; None where they share one

    @classmethod
    def of(cls, psi: Vector) -> "_Coefficients":
        noise = Noise.of(psi)
        ratio = jnp.exp(noise.log_sigma[1] - noise.log_sigma[0]) if len(noise.log_sigmas) > 1 else None
        return cls(jnp.exp(noise.log_rate), noise.rho, ratio)


def _kalman(noise: _Coefficients, covariance: Any, gap: Array, seen: Pair | None) -> tuple[Any, KalmanStep]:
    """The filter's next covariance and its step. Variances are in units of each species' sigma^2."""
    memory = jnp.exp(-noise.rate * gap)
    if seen is None:
        kalman = complete_step(memory, noise.rho)
    else:
        covariance, kalman = kalman_step(covariance, memory, noise.rho, seen)
    if noise.ratio is not None:
        kalman = kalman._replace(
            prey_to_predator=kalman.prey_to_predator * noise.ratio,
            predator_to_prey=kalman.predator_to_prey / noise.ratio,
        )
    return covariance, kalman


def _filter_step(
    noise: _Coefficients, filtered: Any, gap: Array, errors: Pair, seen: Pair | None
) -> tuple[Any, Any]:
    """The filter's next state, and (innovations, their variances)."""
    covariance, kalman = _kalman(noise, filtered[0], gap, seen)
    state, innovations = innovate(kalman, filtered[1], errors)
    return (covariance, state), (innovations, kalman.variances)


def _empty_filter(observed: Observed, columns: tuple[int, ...] = ()) -> Any:
    zero = jnp.zeros_like(observed.logs[0][0])
    return () if observed.complete else (zero,) * 3, (jnp.zeros((*columns, *zero.shape), zero.dtype),) * 2


def _weights(psi: Vector) -> Pair:
    """1/sigma^2 of each species."""
    prey, predator = Noise.of(psi).log_sigma
    return jnp.exp(-2 * prey), jnp.exp(-2 * predator)


def _multiply(product: Pair, variances: Pair) -> Pair:
    value, rescalings = product
    for variance in variances:
        small = (value := value * variance) < _SMALL
        value, rescalings = jnp.where(small, value / _SMALL, value), rescalings + small.astype(value.dtype)
    return value, rescalings


def _log_determinant(product: Pair, psi: Vector, observed: Observed) -> Array:
    counts, log_sigma = observed.counts(), Noise.of(psi).log_sigma
    scale = 2 * (counts[0] * log_sigma[0] + counts[1] * log_sigma[1])
    return jnp.log(product[0]) + product[1] * jnp.log(_SMALL) + scale


def _accumulate(
    count: Array, produce: Callable[[Array, Any], tuple[Any, Any]], filtered: Any, sizes: list[int]
) -> tuple[Any, list[Matrix]]:
    """Run `produce(i, filtered) -> (filtered, groups)` over time, and sum each group's outer products.

    A group holds a vector for each species, of the length given in `sizes`.

    A step's vectors are added in the next step. Passing through the loop's state makes XLA store them;
    otherwise it computes them anew for every element of the product, in scalar code.
    """

    def add(sums: list[Matrix], groups: Any) -> list[Matrix]:
        return [sum((outer(v, v) for v in group), old) for old, group in zip(sums, groups, strict=True)]

    def step(index: Array, carry: Any) -> Any:
        filtered, groups, sums = carry
        return *produce(index, filtered), add(sums, groups)

    lanes = jax.tree.leaves(filtered)[-1]
    groups = [[jnp.zeros((size, len(lanes)), lanes.dtype)] * 2 for size in sizes]
    sums = [jnp.zeros((size, size, len(lanes)), lanes.dtype) for size in sizes]
    filtered, groups, sums = jax.lax.fori_loop(0, count, step, (filtered, groups, sums))
    return filtered, add(sums, groups)


def gram(
    observed: Observed, psi: Vector, path: State, columns: Callable[[Array], State], size: int
) -> tuple[Matrix, Array]:
    """Inner products of the whitened columns, with the residuals in place of the blank first one, and the
    log determinant of the covariance."""
    noise, weights, one = _Coefficients.of(psi), _weights(psi), jnp.ones_like(psi[0])

    def prepared(index: Array, covariance: Any) -> Any:
        errors, seen = observed.at(index, path)
        stacked = tuple(
            place(error, 0, size) + rest for error, rest in zip(errors, columns(index), strict=True)
        )
        return stacked, *_kalman(noise, covariance, row(observed.grid.gaps, index), seen)

    def whitened(index: Array, carry: Any) -> Any:
        # Each time's inputs are prepared one step ahead, again so that they are computed only once.
        state, (stacked, covariance, kalman), product = carry
        with jax.numpy_rank_promotion("allow"):  # the columns share the step
            state, innovations = innovate(kalman, state, stacked)
        white = [innovations[k] * jnp.sqrt(weights[k] / kalman.variances[k])[None] for k in (0, 1)]
        return (state, prepared(index + 1, covariance), _multiply(product, kalman.variances)), [white]

    covariance, state = _empty_filter(observed, (size,))
    start = state, prepared(jnp.zeros((), int), covariance), (one, 0 * one)
    (*_, product), (sums,) = _accumulate(observed.grid.count, whitened, start, [size])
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
    sigmas = len(Noise.of(psi).log_sigmas)
    # A first direction of zeros leaves a blank row for the values themselves.
    directions = jnp.broadcast_to(jnp.eye(size, dtype=one.dtype)[:, 1:, None], (size, *psi.shape))
    noise, noise_tangents = jax.vmap(lambda d: jax.jvp(_Coefficients.of, (psi,), (d,)), out_axes=(None, 0))(
        directions
    )

    def terms(index: Array, carry: Any) -> Any:
        filtered, filtered_tangents, product = carry
        errors, seen = observed.at(index, path)
        gap = row(observed.grid.gaps, index)

        def with_tangent(*tangents: Any) -> Any:
            return jax.jvp(
                functools.partial(_filter_step, gap=gap, errors=errors, seen=seen),
                (noise, filtered),
                tangents,
            )

        values, tangents = jax.vmap(with_tangent, out_axes=(None, 0))(noise_tangents, filtered_tangents)
        (filtered, (innovations, variances)), (filtered_tangents, (moves, growths)) = values, tangents
        means, spreads = [], []
        for k, own_sigma in enumerate((1, sigmas)):
            reciprocal = 1 / variances[k]
            root = jnp.sqrt(weights[k] * reciprocal)
            white = innovations[k] * root
            growth = growths[k] * reciprocal[None] + place(2 * one, own_sigma, size)
            if seen is not None:
                growth = jnp.where(seen[k][None], growth, 0)
            means.append(place(white, 0, size) + moves[k] * root[None])
            spreads.append(place(white**2, 0, size) + growth)
        return (filtered, filtered_tangents, _multiply(product, variances)), [means, spreads]

    filtered = _empty_filter(observed)
    tangents = jax.tree.map(lambda _: jnp.zeros_like(directions[:, 0]), filtered)
    (*_, product), (means, spreads) = _accumulate(
        observed.grid.count, terms, (filtered, tangents, (one, 0 * one)), [size, size]
    )
    # The sigmas' entries of d log v add up to 2 wherever a species is seen, which yields the plain sum.
    determinant_slope = total(spreads[1 : 1 + sigmas, 1:]) / 2
    return NoiseSums(
        means[0, 0],
        _log_determinant(product, psi, observed),
        2 * means[0, 1:] - spreads[0, 1:],
        determinant_slope,
        means[1:, 1:],
        spreads[1:, 1:] / 2,
    )
