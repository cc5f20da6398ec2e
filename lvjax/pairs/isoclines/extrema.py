"""The turning points of one series, which lie on the isoclines."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8

MAXIMUM, MINIMUM = 1, -1


class Extrema(NamedTuple):
    """One species' turning points, in arrays of fixed length whose spare slots have kind 0."""

    prey: Float[Array, " slots"]
    predator: Float[Array, " slots"]
    kind: Int8[Array, " slots"]

    @property
    def used(self) -> Bool[Array, " slots"]:
        return self.kind != 0

    @property
    def maxima(self) -> Bool[Array, " slots"]:
        return self.kind == MAXIMUM

    @property
    def minima(self) -> Bool[Array, " slots"]:
        return self.kind == MINIMUM


def mark_extrema(window: int, counts: Float[Array, "2 n"]) -> Int8[Array, "2 n"]:
    """MAXIMUM where a count exceeds its species' mean and `window` neighbours on each side; MINIMUM likewise.

    The window must be complete, since a missing neighbour could be the true extremum, and the other
    species must be observed at the extremum itself.
    """
    length = counts.shape[1]
    missing = jnp.isnan(counts)

    def peaks(values: Array) -> Array:
        known = jnp.where(missing, jnp.inf, values)
        padded = jnp.pad(known, [(0, 0), (window, window)], constant_values=jnp.inf)
        highest = jax.lax.reduce_window(padded, -jnp.inf, jax.lax.max, (1, window), (1, 1), "VALID")
        return values > jnp.maximum(highest[:, :length], highest[:, window + 1 :])

    mean = jnp.nanmean(counts, axis=1, keepdims=True)
    maxima, minima = peaks(counts) & (counts > mean), peaks(-counts) & (counts < mean)
    kinds = jnp.select([maxima, minima], [MAXIMUM, MINIMUM])
    return jnp.where(missing.any(axis=0, keepdims=True), 0, kinds).astype(jnp.int8)


def gather(
    counts: Float[Array, "2 n"], marks: Int8[Array, "2 n"], rows: Bool[Array, "sets n"], slots: int
) -> Extrema:
    """The extrema in each set of rows, as arrays of shape (sets, species, slots); there must be room."""

    def one(marked: Array) -> Extrema:
        found = jnp.searchsorted(jnp.cumsum(marked != 0), jnp.arange(1, slots + 1))
        prey, predator = jnp.take(counts, found, axis=1, mode="fill", fill_value=1.0)
        return Extrema(prey, predator, jnp.take(marked, found, mode="fill", fill_value=0))

    return jax.vmap(jax.vmap(one))(jnp.where(rows[:, None], marks[None], 0))
