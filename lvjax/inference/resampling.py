"""New series from fitted points: the draws behind every bootstrap."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching import map_chunks
from ..compiling import capacity, compiled, padded
from ..data.series import Series
from ..fitting.paths import noise_arrays
from ..fitting.problem import Problem
from ..fitting.rounds import lane_count
from ..fitting.solution import as_rows
from ..noise import colour, replicate_key

# Keeps resamples apart from series simulated with the same seed.
_STREAM = 2**32 - 1
_BLOCK_VALUES = 2**21


class Pool(NamedTuple):
    """Standardised innovations to draw from, in place of normal ones."""

    values: np.ndarray  # (capacity, 2), the first `counts` of each species filled
    counts: np.ndarray
    paired: np.ndarray  # with complete data a time's two innovations are drawn together

    @classmethod
    def of(cls, innovations: np.ndarray) -> "Pool":
        seen = ~np.isnan(innovations)
        standard = (innovations - np.nanmean(innovations, axis=0)) / np.nanstd(innovations, axis=0)
        packed = np.take_along_axis(standard, np.argsort(~seen, axis=0, kind="stable"), axis=0)
        return cls(padded(np.nan_to_num(packed).T).T, seen.sum(axis=0), np.array(seen.all()))


def error_kernel(seed: Array, pool: Pool | None, series: Array, resamples: Array, *noise: Array) -> Array:
    """Errors (lanes, 2, capacity). Each depends on the seed and its series' and resample's numbers alone."""

    def one(series: Array, resample: Array, kept: Array, sigma: Array, rho: Array) -> Array:
        key = jax.random.fold_in(jax.random.fold_in(replicate_key(seed, _STREAM), series), resample)
        if pool is None:
            white = jax.random.normal(key, (len(kept), 2))
        else:
            uniform = jax.random.uniform(key, (len(kept), 2))
            places = jnp.where(pool.paired, uniform[:, :1], uniform) * pool.counts[None].astype(uniform.dtype)
            white = jnp.take_along_axis(pool.values, places.astype(int), axis=0)
        return colour(white, kept, sigma, rho).T

    return jax.vmap(one)(series, resamples, *noise)


def resample(
    problem: Problem,
    data: Series,
    points: np.ndarray,
    paths: np.ndarray,
    rows: np.ndarray,
    replicates: int,
    seed: int,
    *,
    first: int = 0,
    pool: Pool | None = None,
) -> Iterator[tuple[np.ndarray, Series]]:
    """Yield `replicates` resamples of each of the data's `rows`, in blocks: (the row of each, the batch).

    Row r is resampled around the log path `paths[r]` with the noise of `points[r]`, and keeps its missing
    values. Its draws are those of series `first + r`, where the data are part of a larger batch.
    """
    count, total = len(problem.times), len(rows) * replicates
    width, kernel = lane_count(problem, total), compiled(error_kernel)
    block = max(_BLOCK_VALUES // capacity(count) // 2, 8 * width)

    def draw(members: np.ndarray) -> np.ndarray:
        own = rows[members // replicates]
        labels = (label.astype(np.uint32) for label in (first + own, members % replicates))
        errors = np.asarray(kernel(np.uint64(seed), pool, *labels, *noise_arrays(problem, points[own])))[
            ..., :count
        ]
        missing = 0 * np.stack([counts[own] for counts in as_rows(data)], axis=1)
        return np.exp(np.clip(paths[own].swapaxes(1, 2) + errors, -700, 700)) + missing

    for done in range(0, total, block):
        members = np.arange(done, min(done + block, total))
        counts = map_chunks(draw, members, size=width)
        yield rows[members // replicates], Series(data.times, counts[:, 0], counts[:, 1])
