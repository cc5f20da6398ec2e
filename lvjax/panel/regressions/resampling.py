"""What the residual bootstraps of all models share: the draws, the variance statistic and the summary."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...kernels.batching import map_chunks
from ...runtime.progress import Advance, ignore_progress
from .regression import Groups

HYPOTHESES = ("coefficients", "variances")
BLOCK = 400  # resamples for each call of a kernel, so that their number causes no compilation
# Tests are summarised this many resamples at a time, which bounds the memory.
_RESAMPLES_HELD = 2**21


class Status(enum.IntEnum):
    OK = 0
    UNUSABLE_GROUP = 1
    NO_COMMON_THRESHOLD = 2
    FIT_FAILED = 3
    RESAMPLES_FAILED = 4

    @property
    def message(self) -> str:
        return (
            "",
            "a group is too short or constant, or has collinear regressors or too few points in a regime",
            "no common threshold leaves every group enough points in both regimes",
            "a fit was exact or did not converge",
            "most resamples could not be fitted",
        )[self]


class Outcome(NamedTuple):
    """What a kernel returns for one test. The first axis of the first three is the hypothesis."""

    statistic: Any
    status: Any
    resampled: Any  # (hypotheses, resamples); NaN where a fit failed
    coefficients: Any  # of the pooled fit
    threshold: Any
    kurtosis: Any  # of each group's own residuals


class Tests(NamedTuple):
    """Shape (tests, hypotheses), or (tests,) for one. The numbers are NaN unless the status is OK."""

    statistic: np.ndarray
    pvalue: np.ndarray
    similarity: np.ndarray
    failed: np.ndarray
    status: np.ndarray


# (groups, the uniform draws of one block, how many of its resamples are wanted) -> Outcome
Kernel = Callable[[Groups, np.ndarray, int], Outcome]


def uniform_draws(seed: int, number: int, block: int, groups: int, rows: int) -> np.ndarray:
    """Shape (groups, rows, BLOCK). They are drawn row by row, so padding does not change them."""
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number, block)))
    return generator.random((rows, groups, BLOCK)).swapaxes(0, 1).copy()


def present_rows(groups: Groups) -> Array:
    return jnp.arange(groups.y.shape[1])[None] < groups.rows[:, None]


def centre(groups: Groups, residuals: Float[Array, "groups n"]) -> tuple[Array, Float[Array, " groups"]]:
    """Each group's centred residuals, and the factors that give them all one variance."""
    present, rows = present_rows(groups), groups.rows.astype(float)[:, None]
    residuals = jnp.where(present, residuals, 0)
    centred = jnp.where(present, residuals - residuals.sum(axis=1, keepdims=True) / rows, 0)
    variances = (centred**2 / rows).sum(axis=1)
    return centred, jnp.sqrt(variances.mean() / variances)


def kurtosis(groups: Groups, centred: Float[Array, "groups n"]) -> Float[Array, " groups"]:
    squares = (centred / jnp.abs(centred).max(axis=1, keepdims=True)) ** 2
    return groups.rows.astype(float) * (squares**2).sum(axis=1) / squares.sum(axis=1) ** 2


def draw(groups: Groups, residuals: Float[Array, "groups n"], uniforms: Array) -> Array:
    """Resample within each group, with replacement. Shape (groups, n, resamples)."""
    picks = (uniforms * groups.rows.astype(float)[:, None, None]).astype(jnp.int32)
    draws = jax.vmap(lambda values, chosen: values.at[chosen].get(mode="promise_in_bounds"))(residuals, picks)
    return jnp.where(present_rows(groups)[..., None], draws, 0)


def variance_statistic(rows: Any, squares: Any) -> Any:
    """T_J = n log(sum S_k / n) - sum n_k log(S_k / n_k), from squares (groups, responses) in JAX or NumPy."""
    rows, log = rows.astype(float), np.log if isinstance(squares, np.ndarray) else jnp.log
    return rows @ log(squares.sum(axis=0, keepdims=True) / rows.sum() * rows[:, None] / squares)


def block_count(replicates: int) -> int:
    return -(-replicates // BLOCK)


def run_kernel(
    kernel: Kernel,
    groups_of: Callable[[int], Groups],
    numbers: np.ndarray,
    seed: int,
    replicates: int,
    advance: Advance = ignore_progress,
) -> Outcome:
    """Run test i on `groups_of(i)`, with draws fixed by the seed and `numbers[i]`. Advances once a block."""
    blocks = block_count(replicates)
    draws = functools.lru_cache(maxsize=4)(uniform_draws)  # tests with one number share them

    def run(jobs: np.ndarray) -> Outcome:
        test, block = divmod(int(jobs[0]), blocks)
        groups = groups_of(test)
        uniforms = draws(seed, int(numbers[test]), block, *groups.y.shape)
        outcome = kernel(groups, uniforms, min(BLOCK, replicates - block * BLOCK))
        return Outcome(*(np.asarray(part)[None] for part in outcome))

    # One test fills the vector lanes and the cache, and its loops need not wait for another's.
    joined = map_chunks(run, np.arange(len(numbers) * blocks), size=1, advance=advance)
    resampled = joined.resampled.reshape(len(numbers), blocks, -1, BLOCK).swapaxes(1, 2)
    resampled = resampled.reshape(len(numbers), -1, blocks * BLOCK)[..., :replicates]
    return Outcome(*(part[::blocks] for part in joined))._replace(resampled=resampled)


def summarise(outcome: Outcome) -> Tests:
    """p = (1 + #{T* >= T}) / (1 + B) over the B resamples that could be fitted, and the similarity."""
    fitted = np.isfinite(outcome.resampled)
    count = fitted.sum(axis=-1)
    failed = fitted.shape[-1] - count
    mostly_failed = (outcome.status == Status.OK) & (failed > count)
    status = np.where(mostly_failed, Status.RESAMPLES_FAILED, outcome.status)
    statistic = np.where(status == Status.OK, np.maximum(outcome.statistic, 0), np.nan)
    resampled = np.where(fitted, outcome.resampled, 0)
    # Ties are common with few distinct residuals, and rounding must not break them.
    reached = (fitted & (resampled >= statistic[..., None] - 1e-9)).sum(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = resampled.sum(axis=-1) / count
        variance = (fitted * (resampled - mean[..., None]) ** 2).sum(axis=-1) / count
        similarity = np.where(statistic <= mean, 1, 1 / (1 + (statistic - mean) ** 2 / variance))
    pvalue = np.where(status == Status.OK, (1 + reached) / (1 + count), np.nan)
    return Tests(statistic, pvalue, similarity, failed, status)


def run_tests(
    kernel: Kernel,
    groups_of: Callable[[int], Groups],
    numbers: np.ndarray,
    seed: int,
    replicates: int,
    advance: Advance = ignore_progress,
) -> Tests:
    """`run_kernel` and `summarise` for any number of tests."""
    held = max(1, _RESAMPLES_HELD // replicates)

    def run(first: int) -> Tests:
        part = numbers[first : first + held]
        return summarise(run_kernel(kernel, lambda i: groups_of(first + i), part, seed, replicates, advance))

    return Tests(*map(np.concatenate, zip(*map(run, range(0, len(numbers), held)), strict=True)))


def select(groups: Groups, index: Any) -> Groups:
    return Groups(*(None if part is None else part[index] for part in groups))
