"""The engine's rounds under `vmap`: the mapped fits become lanes, which are packed into chunks.

`vmap` alone would put the fits on a first axis, where a CPU cannot vectorise over them, and would make every
fit wait for the slowest. So a batching rule gathers all mapped axes into one, and loops over its chunks.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..batching import ACCELERATOR_CHUNK, CPU_CHUNK
from ..engine.curve import Curve, Grid
from ..engine.likelihood import Constraints, Likelihood
from ..engine.refinement import (
    BATCH,
    PILOT_SHARE,
    STRAGGLERS,
    TIGHT,
    USUAL_LEVEL,
    Iterates,
    Precision,
    Round,
    Rules,
    checked_fit,
)
from ..engine.solution import Solution

# Where each fit brings its own times, a chunk holds only neighbours whose times are equal. This width
# wastes little if none are, and is nearly as fast as the usual one if all are.
_MIXED_CHUNK = 32


class Design(NamedTuple):
    grid: Grid
    constraints: Constraints


class _Kind(NamedTuple):
    curve: Curve
    likelihood: Likelihood
    precision: Precision
    own_designs: bool  # each fit has one, along a first axis


@eqx.filter_jit
def local_maximum(
    curve: Curve, likelihood: Likelihood, design: Design, logs: Array, start: Array, fault: Array
) -> Solution:
    """For one series of log counts (2, n). One with a `fault` is not fitted, and gets that as its status.

    Like `lvjax.fit`, it fits one series to every printed digit, and a batch to a hundredth of an error.
    """
    fit = _mappable(_Kind(curve, likelihood, TIGHT, own_designs=False))
    found = fit(design, logs[None], start[None], fault[None] == 0).take(0)
    return found._replace(status=jnp.where(fault == 0, found.status, fault).astype(int))


@functools.cache
def _mappable(kind: _Kind) -> Any:
    fit = jax.custom_batching.custom_vmap(functools.partial(_fit_all, kind))

    @fit.def_vmap
    def as_lanes(size: int, batched: list[Any], design: Design, *arrays: Array) -> tuple[Solution, Any]:
        def spread(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        def merged(tree: Any, is_batched: Any) -> Any:
            return jax.tree.map(
                lambda leaf: jax.lax.collapse(leaf, 0, 2), jax.tree.map(spread, tree, is_batched)
            )

        arrays = merged(arrays, tuple(batched[1:]))
        own_designs, each = kind.own_designs or any(jax.tree.leaves(batched[0])), len(arrays[0]) // size
        if kind.own_designs:
            design = merged(design, batched[0])
        elif own_designs:
            design = jax.tree.map(lambda leaf, flag: spread(leaf, flag).repeat(each, 0), design, batched[0])
        found = _mappable(kind._replace(precision=BATCH, own_designs=own_designs))(design, *arrays)
        found = jax.tree.map(lambda leaf: leaf.reshape(size, each, *leaf.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return fit


class _Pool(NamedTuple):
    iterates: Iterates
    solution: Solution
    finished: Array
    queue: Array  # the unfinished fits first, by design and level
    waiting: Array  # how many of them there were
    served: Array  # and how many of those have had their round
    fresh: Array  # this is the first pass over the queue
    pilot_level: Array  # for fresh fits: what the first chunk needed


def _fit_all(kind: _Kind, design: Design, logs: Array, starts: Array, wanted: Array) -> Solution:
    count, on_cpu = len(starts), jax.default_backend() == "cpu"
    width = min(count, (_MIXED_CHUNK if kind.own_designs else CPU_CHUNK) if on_cpu else ACCELERATOR_CHUNK)
    groups = _runs_of_equals(design) if kind.own_designs else jnp.zeros(count, int)

    def queued(pool: _Pool) -> _Pool:
        queue = jnp.lexsort((pool.iterates.level, groups, pool.finished)).astype(int)
        return pool._replace(queue=queue, waiting=jnp.sum(~pool.finished), served=jnp.zeros((), int))

    def next_chunk(pool: _Pool) -> _Pool:
        places = pool.served + jnp.arange(width)
        rows = pool.queue[jnp.minimum(places, count - 1)]
        joining = (places < pool.waiting) & (groups[rows] == groups[rows[0]])
        rows = jnp.where(joining, rows, rows[0])
        grid, constraints = jax.tree.map(lambda leaf: leaf[rows[0]], design) if kind.own_designs else design
        pilot, chunk = pool.fresh & (pool.served == 0), pool.iterates.take(rows)
        rules = Rules.of(
            constraints,
            kind.precision,
            starts.dtype,
            stragglers=jnp.where(pool.waiting > 2 * width, width // STRAGGLERS, 0),
            look_ahead=pool.fresh & ~pilot,
        )
        chunk = chunk._replace(level=jnp.where(pool.fresh, pool.pilot_level, chunk.level))
        prey, predator = jnp.moveaxis(logs[rows], 0, -1)
        end = checked_fit(kind.curve, kind.likelihood, None, grid, rules, (prey, predator), chunk)
        iterates, solution, finished = jax.tree.map(
            lambda whole, part: whole.at[rows].set(part),
            Round(pool.iterates, pool.solution, pool.finished),
            end,
        )
        needed = jnp.ceil(jnp.sort(end.result.level)[int(PILOT_SHARE * (width - 1))]).astype(int)
        pool = pool._replace(
            iterates=iterates,
            solution=solution,
            finished=finished,
            served=pool.served + jnp.sum(joining),
            pilot_level=jnp.where(pilot, needed, pool.pilot_level),
        )
        next_pass = pool.served >= pool.waiting
        return jax.lax.cond(next_pass, lambda: queued(pool._replace(fresh=jnp.array(False))), lambda: pool)

    zero, numbers = jnp.zeros((), int), jnp.arange(count)
    blank = Solution.blank(starts.shape[-1], kind.likelihood.profiled, jnp.zeros(count, jnp.int8))
    first = _Pool(
        Iterates.at(numbers, starts), blank, ~wanted, numbers, zero, zero, jnp.array(True), zero + USUAL_LEVEL
    )
    return jax.lax.while_loop(lambda pool: pool.waiting > 0, next_chunk, queued(first)).solution


def _runs_of_equals(designs: Design) -> Array:
    """A number for each design, which rises wherever it differs from the one before."""
    rows = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(designs)]
    return jnp.cumsum(jnp.stack([(row != jnp.roll(row, 1, axis=0)).any(axis=1) for row in rows]).any(axis=0))
