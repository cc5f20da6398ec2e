"""The sums of the exact likelihood for even times and complete counts, with no loop over time.

The errors are then an autoregression of order one, and seven sums of products say all about the residuals.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..dynamics.stepping import State, row
from ..tracing import array_library
from .exact_sums import Noise, NoiseSums
from .likelihood import Observed
from .linalg import Matrix, Vector, outer, place
from .path import Quadratic


class Moments(NamedTuple):
    """Products of the residuals, each as (prey with prey, predator with predator, one with the other)."""

    first: Vector  # at the first time
    earlier: Vector  # summed over all times but the last
    later: Vector  # and over all but the first
    # Of each time with the one before. Here the third is the prey's with the earlier predator's.
    lagged: Vector
    lagged_reverse: Array  # the predator's with the earlier prey's
    length: Array

    @classmethod
    def of(cls, residuals: State, count: Array) -> "Moments":
        """The residuals must be 0 beyond the first `count` times."""
        prey, predator = residuals

        def products(left: State, right: State) -> list[Array]:
            return [left[0] * right[0], left[1] * right[1], left[0] * right[1]]

        def summed(terms: Array) -> Array:
            return jnp.ones(len(terms), terms.dtype) @ terms  # XLA's own reduction is slower

        first, last = (
            jnp.stack(products(*[(row(prey, index), row(predator, index))] * 2))
            for index in (0 * count, count - 1)
        )
        whole = jnp.stack([summed(terms) for terms in products(residuals, residuals)])
        lagged = products((prey[1:], predator[1:]), (prey[:-1], predator[:-1]))
        return cls(
            first,
            whole - last,
            whole - first,
            jnp.stack([summed(terms) for terms in lagged]),
            summed(predator[1:] * prey[:-1]),
            count.astype(prey.dtype),
        )


class _Law(NamedTuple):
    memory: Array
    memory_slope: Array  # in the log of the rate of decay
    fresh: Array  # the share of the variance that is new at each time
    rho: Array
    units: tuple[Array, Array, Array]  # 1/sigma^2 for the three kinds of product

    @classmethod
    def of(cls, psi: Vector) -> "_Law":
        noise = Noise.of(psi)
        rate, (prey, predator) = jnp.exp(noise.log_rate), (jnp.exp(-log) for log in noise.log_sigma)
        memory = jnp.exp(-rate)
        return cls(memory, -rate * memory, 1 - memory**2, noise.rho, (prey**2, predator**2, prey * predator))

    def scaled(self, products: Vector) -> list[Array]:
        return [unit * product for unit, product in zip(self.units, products, strict=True)]

    def mixed(self, products: list[Array]) -> Array:
        """The quadratic form of a pair in the inverse of its correlation matrix."""
        return (products[0] + products[1] - 2 * self.rho * products[2]) / (1 - self.rho**2)


def noise_sums(moments: Moments, psi: Vector) -> NoiseSums:
    """The same as `exact_sums.noise_sums`."""
    law, count, size = _Law.of(psi), moments.length, len(psi)
    memory, slope, fresh, rho, units = law
    first, earlier, later, lagged = map(law.scaled, moments[:4])
    reverse, spread = units[2] * moments.lagged_reverse, 1 - rho**2
    both_ways = [lagged[0], lagged[1], (lagged[2] + reverse) / 2]
    # With a = error - memory x the one before: the sums of a a/fresh, and of a times the one before.
    after = [(later[k] - 2 * memory * both_ways[k] + memory**2 * earlier[k]) / fresh for k in range(3)]
    own = [first[k] + after[k] for k in range(3)]
    left_over = [both_ways[k] - memory * earlier[k] for k in range(3)]
    squares, log_sigma = law.mixed(own), Noise.of(psi).log_sigma
    log_determinant = 2 * (count - 1) * jnp.log(fresh) + count * (
        jnp.log(spread) + 2 * (log_sigma[0] + log_sigma[1])
    )

    def vector(
        prey: Array | float, predator: Array | float, rate: Array | float, by_rho: Array | float
    ) -> Vector:
        """From the entries for each sigma, the rate of decay and rho."""
        entries = [
            *([prey, predator] if len(Noise.of(psi).log_sigmas) > 1 else [prey + predator]),
            rate,
            by_rho,
        ]
        return sum((place(entry + 0 * rho, k, size) for k, entry in enumerate(entries)), jnp.zeros_like(psi))

    fresh_slope, rho_slope = -2 * memory * slope / fresh, -2 * rho / spread  # of their logs
    squares_slope = vector(
        -2 * (own[0] - rho * own[2]) / spread,
        -2 * (own[1] - rho * own[2]) / spread,
        -2 * slope * law.mixed(left_over) / fresh - fresh_slope * law.mixed(after),
        -2 * own[2] / spread - rho_slope * squares,
    )
    # How the predator's innovation moves with the prey's, and how both move with the errors before them.
    with_prey, with_earlier = vector(rho, -rho, 0, -1), vector(0, 0, -slope, 0)
    between = (lagged[2] - memory * earlier[2] - rho * left_over[0]) / (fresh * spread)
    mean_information = outer(with_prey, with_prey * (own[0] / spread)[None] + with_earlier * between[None])
    mean_information += outer(
        with_earlier, with_prey * between[None] + with_earlier * (law.mixed(earlier) / fresh)[None]
    )
    # The derivatives of the innovations' log variances: each species at the first time, and at the others.
    growths = [
        (times, vector(2 * prey, 2 - 2 * prey, rate, rho_slope * (1 - prey)))
        for times, rate in ((1, 0.0), (count - 1, fresh_slope))
        for prey in (1, 0)
    ]
    return NoiseSums(
        squares,
        log_determinant,
        squares_slope,
        sum((times * growth for times, growth in growths), jnp.zeros_like(psi)),
        mean_information,
        sum(
            (times / 2 * outer(growth, growth) for times, growth in growths), jnp.zeros_like(mean_information)
        ),
    )


def form_weights(memory: Any, sigma: Any, rho: Any) -> Any:
    """The inverse covariance is a weighted sum of nine forms.

    In time they are the products at all times, those of neighbours, and those at the inner times. Each is
    taken for the prey, the predator, and one with the other.
    """
    (prey, predator), scale = (1 / one for one in sigma), 1 / ((1 - memory**2) * (1 - rho**2))
    pairs = prey**2 * scale, predator**2 * scale, -rho * prey * predator * scale
    return array_library(memory).stack(
        [in_time * pair for in_time in (1, -memory, memory**2) for pair in pairs]
    )


def normal_equations(
    observed: Observed, residuals: State, psi: Vector, path: Quadratic
) -> tuple[Vector, Matrix]:
    """The score and the information of the path's variables."""
    noise, memory = Noise.of(psi), _Law.of(psi).memory
    weights = form_weights(memory, [jnp.exp(log) for log in noise.log_sigma], noise.rho)
    times = jnp.arange(len(residuals[0]))[:, None]
    inner = (times > 0) & (times < observed.grid.count - 1)

    def precision_times(own: int) -> Array:
        mixed = weights[own][None] * residuals[own] + weights[2][None] * residuals[1 - own]
        edged = jnp.pad(mixed, ((1, 1), (0, 0)))
        return jnp.where(inner, 1 + memory[None] ** 2, 1) * mixed - memory[None] * (edged[2:] + edged[:-2])

    return path.pull_back((precision_times(0), precision_times(1))), path.products(weights)
