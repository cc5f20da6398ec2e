"""The driver of every bootstrap: it draws series from fitted points in blocks, and analyses each block."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.series import Series, with_counts
from ..engine.grid import Grid
from ..engine.likelihoods.likelihood import Likelihood
from ..engine.problem import Problem
from ..fitting.batches import as_rows, is_complete, stand_ins
from ..fitting.paths import log_paths
from ..kernels.batching import chunk_size
from ..kernels.compiling import compiled, padded, room_for, tight_capacity
from ..process.disturbed import Disturbed
from ..process.noise import replicate_key
from ..process.on_demand import LARGEST_LOG, Drawn, drawn_logs
from ..runtime.errors import InputError, check_count, check_memory, check_seed
from ..runtime.progress import progress_bar

MANY_FAILURES = 0.01  # of the resamples: fewer hardly move an interval or a p-value
LEAST_FOR_INTERVAL = 39  # resamples: with fewer, none lies in a tail of 2.5%
_STREAM = 2**32 - 1  # keeps resamples apart from series simulated with the same seed
_BLOCK_VALUES = 2**22  # times in a block of series, which bounds the working memory
_MOST_IN_BLOCK = 2**16  # short series, whose fits take more room than their counts
_LEAST_CHUNKS = 8  # in a block, so that every core has work
_MOST_RESAMPLES = 2 * 10**8  # their statistics are stored


class Calibration(NamedTuple):
    """How a test resamples."""

    replicates: int
    seed: int
    first_replicate: int
    progress: bool

    def checked(self) -> "Calibration":
        first = check_count("first_replicate", self.first_replicate, least=0)
        replicates = check_count("replicates", self.replicates)
        return Calibration(replicates, check_seed(self.seed), first, self.progress)


class Pool(NamedTuple):
    """Each series' standardised innovations to draw from, in place of normal ones."""

    values: np.ndarray  # (series, capacity, 2), the first `counts` of each species filled
    counts: np.ndarray
    paired: np.ndarray  # with complete data a time's two innovations are drawn together

    @classmethod
    def of(cls, innovations: np.ndarray) -> "Pool":
        rows = innovations.reshape(-1, *innovations.shape[-2:])
        # A hidden species is disturbed too. It borrows the other's innovations.
        hidden = np.isnan(rows).all(axis=1, keepdims=True)
        masked = np.ma.masked_invalid(np.where(hidden, rows[..., ::-1], rows))
        seen, centred = ~np.ma.getmaskarray(masked), masked - masked.mean(axis=1, keepdims=True)
        standard = (centred / masked.std(axis=1, keepdims=True)).filled(0)
        packed = np.take_along_axis(standard, np.argsort(~seen, axis=1, kind="stable"), axis=1)
        paired = np.asarray(np.isfinite(rows).all(axis=(1, 2)))
        return cls(padded(packed.swapaxes(1, 2)).swapaxes(1, 2), seen.sum(axis=1), paired)

    def draw(self, key: Array, count: int) -> Array:
        uniform = jax.random.uniform(key, (count, 2))
        places = jnp.where(self.paired, uniform[:, :1], uniform) * self.counts[None].astype(uniform.dtype)
        return jnp.take_along_axis(self.values, places.astype(int), axis=0)


class Source(NamedTuple):
    """Row r is resampled around the log path `paths[r]` from `points[r]`, and keeps the missing values of
    the data's row r. An array with a single row serves for all."""

    problem: Problem
    data: Series
    points: np.ndarray
    paths: np.ndarray
    seed: int
    pool: Pool | None = None

    @classmethod
    def at(cls, problem: Problem, data: Series, points: np.ndarray, seed: int) -> "Source":
        return cls(problem, data, points, log_paths(problem, points), seed)

    @property
    def followed(self) -> np.ndarray:
        """The rows whose path could be solved."""
        return ~np.isnan(self.paths).any(axis=(1, 2))

    def draw(
        self, rows: np.ndarray, resamples: np.ndarray, first: int = 0, matched: np.ndarray | None = None
    ) -> Series:
        """Each draw's random numbers depend on the seed, on the series' number `first + row` and on its own
        number alone. `matched` gives each draw a point of its own, which differs in the noise."""
        problem, length = self.problem, len(self.problem.times)
        room = tight_capacity(length) if problem.likelihood.departure else room_for(length, len(rows))
        kernel = compiled(draw_kernel, problem.likelihood)
        grid, seed = jax.device_put((problem.grid.resized(room), np.uint64(self.seed)))
        like = self.data  # in its missing values
        if like.replicates is not None:
            like = with_counts(like, *stand_ins(like, rows[:1] if is_complete(like) else rows))
        unseen = np.isnan(np.stack(as_rows(like), axis=1))

        def draw(members: np.ndarray) -> Array:
            own = rows[members]
            points, paths, pool = jax.tree.map(
                lambda array: array if len(array) == 1 else array[own], (self.points, self.paths, self.pool)
            )
            labels = (first + own).astype(np.uint32), resamples[members].astype(np.uint32)
            in_time = paths.swapaxes(1, 2), unseen if len(unseen) == 1 else unseen[members]
            read = (points if matched is None else matched[members])[:, problem.likelihood.reads]
            return kernel(grid, pool, seed, *labels, read, *(padded(one)[..., :room] for one in in_time))

        if problem.likelihood.departure:  # such draws are dear, and some may fail
            return Disturbed.of(like.times, drawn_logs(draw, np.arange(len(rows)), len(like.times)), unseen)
        return Drawn(like, len(rows), draw)


def draw_kernel(likelihood: Likelihood, grid: Grid, pool: Pool | None, seed: Array, *lanes: Array) -> Array:
    """Log counts (lanes, 2, capacity). An array with a single lane serves for all."""

    def one(
        pool: Pool | None, series: Array, resample: Array, point: Array, path: Array, unseen: Array
    ) -> Array:
        key = jax.random.fold_in(jax.random.fold_in(replicate_key(seed, _STREAM), series), resample)
        rows, at_path = grid.rows, grid.with_counts(path=path.T)
        if pool is None:
            logs = likelihood.draw(at_path, point, key).T
        else:
            innovations = pool.draw(key, len(rows.used))
            logs = likelihood.from_innovations(at_path.with_counts(logs=innovations), point).T
        zero = rows.counts.log_limit is not None and (logs == -jnp.inf) & (-jnp.inf < rows.counts.log_limit.T)
        return jnp.where(unseen, jnp.nan, jnp.where(zero, logs, jnp.clip(logs, -LARGEST_LOG, LARGEST_LOG)))

    count = len(lanes[0])
    return jax.vmap(one)(*jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[1:])), (pool, *lanes)))


def resample(
    sources: Sequence[Source], rows: np.ndarray, replicates: int, analyse: Callable[..., Any], first: int = 0
) -> Any:
    """Draw `replicates` resamples of each row from every source, and analyse them.

    `analyse(the row of each resample, a batch from each source)` returns arrays with an entry for each
    resample, and so does this. `first` numbers the first series, where the data are part of a larger batch.
    """

    def of_block(own: np.ndarray, resamples: np.ndarray) -> Any:
        return analyse(own, *(source.draw(own, resamples, first) for source in sources))

    return in_blocks(sources, rows, replicates, of_block)


def in_blocks(
    sources: Sequence[Source], rows: np.ndarray, replicates: int, analyse: Callable[..., Any]
) -> Any:
    """Like `resample`, for an `analyse(the row of each resample, its number)` that makes its own draws."""
    total, joined = len(rows) * replicates, None
    times = sum(tight_capacity(len(source.problem.times)) for source in sources)
    least = _LEAST_CHUNKS * chunk_size(total) // len(sources)
    size = max(min(_BLOCK_VALUES // times, _MOST_IN_BLOCK), least, 1)
    for done in range(0, total, size):
        own, resamples = np.divmod(np.arange(done, min(done + size, total)), replicates)
        found = analyse(rows[own], resamples)
        if joined is None:
            each = sum(part[:1].nbytes for part in jax.tree.leaves(found))
            check_memory(f"The results for {total:,} resamples", total * each)
            joined = jax.tree.map(lambda part: np.empty((total, *part.shape[1:]), part.dtype), found)
        for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(found), strict=True):
            whole[done : done + size] = part
    return joined


def null_distribution(
    sources: Sequence[Source],
    usable: np.ndarray,
    statistic: Callable[..., np.ndarray],
    how: Calibration,
    match: Callable[..., np.ndarray] | None = None,
) -> np.ndarray:
    """(series, replicates): a statistic of the resamples of each usable row; NaN for the other rows.

    `match(rows, *batches)` gives points, for each row and source, from which those are drawn again; see
    `matching`.
    """
    if len(usable) * how.replicates > _MOST_RESAMPLES:
        raise InputError(
            f"That is over {_MOST_RESAMPLES:,} resamples. Use fewer replicates, or test a batch in parts."
        )
    rows = np.flatnonzero(usable & np.all([source.followed for source in sources], axis=0))
    resampled = np.full((len(usable), how.replicates), np.nan)
    with progress_bar(how.progress, "Resamples", len(rows) * how.replicates) as advance:

        def analyse(own: np.ndarray, resamples: np.ndarray) -> np.ndarray:
            labels = own, resamples, how.first_replicate
            batches = [source.draw(*labels) for source in sources]
            if match:
                points = match(own, *batches).reshape(len(own), len(sources), -1)
                batches = [source.draw(*labels, points[:, k]) for k, source in enumerate(sources)]
            values = statistic(own, *batches)
            advance(len(own))
            return values

        if len(rows):
            values = in_blocks(sources, rows, how.replicates, analyse)
            resampled[rows] = values.reshape(-1, how.replicates)
    return resampled
