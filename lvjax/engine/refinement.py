"""The check on the solver's steps: everything is computed again with twice as many, and must agree.

One round does that for all lanes at the finest level among them, and says for each lane whether it is
finished, or else where and at what level it goes on. Callers repeat rounds on the unfinished lanes. Here
lanes lie along the first axis, except in the log counts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..dynamics.stepping import State
from ..errors import MOST_STEPS
from ..tracing import array_library
from .chosen import ChosenPath
from .curve import Curve, Grid
from .likelihood import Constraints, Likelihood, Observed
from .linalg import Data
from .scoring import Maximum, Stopping, maximise, noise_level
from .solution import Solution, Status
from .solved import SolvedPath


class Precision(NamedTuple):
    """Both in units of log-likelihood: a loss of x moves the estimates by sqrt(2x) standard errors."""

    tolerance: float  # left to gain when the iteration stops
    accuracy: float  # lost to the solver's steps


ROUGH = Precision(1e-3, 3e-2)  # for telling peaks apart
BATCH = Precision(5e-6, 1e-4)  # a hundredth of a standard error
TIGHT = Precision(1e-10, 1e-9)  # every printed digit
SINGLE = Precision(1e-3, 1e-2)  # the best that 32 bits can hold

# A level stands for 2^(level/2) solver steps to a typical gap.
USUAL_LEVEL = 2  # enough for a moderate cycle of ten gaps
_MOST_LEVEL, _MOST_PATH_LEVEL = 16, 20  # beyond them a path counts as too stiff, for a fit and at all
_CHEAP_LEVEL = 6  # up to here the rest of an iteration costs about as much as its steps
# Tsit5's error goes as the fifth power of the step, so a squared error falls 32-fold with each level. That
# law holds only for small errors, so no jump is long.
_ERROR_RATIO, MOST_JUMP, _MOST_DROP = 32, 3, 2
_PATH_AGREEMENT = 3e-6  # between two solves, of which the finer is some thirty times closer
# Where a force jumps within a step, twice the steps only halve the error. From this level on, less will do.
_JUMP_LEVEL, _JUMP_AGREEMENT = 12, 1e-3
# Where the noise is faint, the likelihood magnifies any error of the solver. A fit then stands if finer steps
# neither move a coordinate nor lower the noise by more than these amounts.
_FAINT_NOISE, _UNMOVED, _NOISE_UNCHANGED = 1e-4, 1e-7, 1e-8

ROUND_ITERATIONS = 40  # between two checks
MOST_WORK = 600  # iterations for one fit, of which those above the cheap level count for more
STRAGGLERS = 8  # a chunk does not wait for one lane in so many, where later chunks can gather them
PILOT_SHARE = 0.9  # of a first chunk's fits, that the level for the rest of a batch must serve
_FLAT = 1e-3  # a whole round that gains less has nowhere left to go
_NEGLIGIBLE = 1e-2  # a fit that stalls with less to gain has converged: that is 0.14 standard errors
_NEAR = 3e-3  # a fit with a smaller increase is, as a rule, one step from the peak
LOOK_AHEAD = 0.1  # below this increase a step is as good as certain to be accepted
_SHORT_STEP = 0.01  # in every coordinate: the quadratic model is exact enough to go unevaluated


class Round(NamedTuple):
    state: Any  # to go on from
    result: Any
    finished: Any


def _levels_short(error: Array, accuracy: Any) -> Array:
    """How many more levels would bring a squared error to half of what is allowed."""
    levels = jnp.log(2 * jnp.nan_to_num(error, nan=jnp.inf) / accuracy) / float(np.log(_ERROR_RATIO))
    return jnp.clip(levels, -_MOST_DROP, MOST_JUMP)


def _raised(level: Array, short: Array, most: Data) -> Array:
    return jnp.minimum(level + jnp.maximum(jnp.ceil(short), 1).astype(level.dtype), most)


def checked_path(curve: Curve, grid: Grid, theta: Array, levels: Array) -> Round:
    """The result is the log path (lanes, capacity, 2); NaN for one that cannot be followed."""
    level = levels.max()
    path = SolvedPath.at_level(curve, grid, level)
    coarse, fine = jax.lax.map(
        lambda factor: jnp.stack(path.finer(factor).values(theta.T)), jnp.array([1, 2])
    )
    differences = jnp.nan_to_num(fine - coarse, nan=jnp.inf)
    error = jnp.max(differences**2, axis=(0, 1))
    accurate = error < _PATH_AGREEMENT**2
    if curve.forced:
        accurate |= (level >= _JUMP_LEVEL) & (error < _JUMP_AGREEMENT**2)
    raised = _raised(level, _levels_short(error, _PATH_AGREEMENT**2), _MOST_PATH_LEVEL)
    result = jnp.where(accurate[:, None, None], fine.T, jnp.nan)
    return Round((theta, raised), result, accurate | (level >= _MOST_PATH_LEVEL))


class Iterates(NamedTuple):
    """Fits under way."""

    series: Any  # the replicate that each one fits
    point: Any
    damping: Any
    level: Any
    work: Any  # spent so far
    llf: Any  # after the last checked round, on the path nearest to this level

    @classmethod
    def at(cls, series: Any, points: Any, level: Any = USUAL_LEVEL, damping: float = 0.0) -> "Iterates":
        xp = array_library(series, points)
        zero = xp.zeros(len(series), points.dtype)
        points = xp.broadcast_to(points, (len(series), points.shape[-1])).copy()
        return cls(series, points, zero + damping, (zero + level).astype(int), zero, zero - np.inf)

    def take(self, rows: Any) -> "Iterates":
        return Iterates(*(field[rows] for field in self))


class Rules(NamedTuple):
    """What all lanes of a round share. All of it is data, so none of it compiles anything."""

    constraints: Constraints
    stopping: Stopping
    accuracy: Data
    work: Data  # the most for one fit
    checked: Data  # otherwise the round only iterates
    chosen: Data = np.int32(0)  # which curve, where a program holds several

    @classmethod
    def of(
        cls,
        constraints: Constraints,
        precision: Precision,
        dtype: Any,
        *,
        iterations: int = ROUND_ITERATIONS,
        work: int = MOST_WORK,
        checked: bool = True,
        stragglers: Data = 0,
        look_ahead: Data = False,
    ) -> "Rules":
        """With `look_ahead` the iteration stops a step short and the check evaluates that step, which saves
        an iteration. Such a round cannot tell an inaccurate fit from an unfinished one, and refines none."""
        real, xp = np.dtype(dtype).type, array_library(stragglers, look_ahead)
        tolerance, accuracy = map(real, np.maximum(precision, SINGLE if real is np.float32 else 0))
        near = xp.where(look_ahead, real(_NEAR), real(0))
        stopping = Stopping(tolerance, np.int64(min(iterations, work)), near, xp.asarray(stragglers, int))
        return cls(constraints, stopping, accuracy, real(work), np.bool_(checked))


def checked_fit(
    curve: Curve | tuple[Curve, ...],
    likelihood: Likelihood,
    complete: bool | None,
    grid: Grid,
    rules: Rules,
    logs: State,
    old: Iterates,
) -> Round:
    """The result is a `Solution`, whose failed rows are not yet blank. The state is `Iterates`."""
    level, look_ahead = old.level.max(), rules.stopping.near > 0
    rules, observed = jax.tree.map(jnp.asarray, rules), Observed(logs, grid, complete)
    path = (
        SolvedPath.at_level(curve, grid, level)
        if isinstance(curve, Curve)
        else ChosenPath.at_level(curve, rules.chosen, grid, level)
    )

    def one_pass(stopping: Stopping, factor: Any, start: Array, last: Maximum) -> Maximum:
        return maximise(
            likelihood,
            path.finer(factor),
            observed,
            rules.constraints,
            stopping,
            start,
            last.damping,
            last.relaxation,
        )

    # Both passes go through one loop, so that the iteration is compiled once.
    def next_pass(done: Array, passes: tuple[Maximum, Maximum]) -> tuple[Maximum, Maximum]:
        last, checking = passes[1], done > 0
        start = jnp.where(
            (checking & look_ahead & (last.increase < LOOK_AHEAD))[None], last.onward, last.point
        )
        stopping = rules.stopping._replace(iterations=jnp.where(checking, 1, rules.stopping.iterations))
        new = one_pass(stopping, 1 + done, start, last)
        return jax.tree.map(lambda a, b: jnp.where(checking, a, b), last, new), new

    first = Maximum.unevaluated(likelihood, old.point.T, old.damping)
    passes = jax.lax.fori_loop(0, 1 + rules.checked.astype(int), next_pass, (first, first))
    coarse, fine = jax.tree.map(lambda field: jnp.moveaxis(field, -1, 0), passes)
    exact = jnp.isfinite(fine.llf) & likelihood.is_exact(fine.point[:, -len(likelihood.scales) :])
    unaffected = _is_unaffected(coarse, fine, sum(observed.counts()))
    old = old._replace(level=jnp.full_like(old.level, level))
    most = jnp.minimum(2 * jnp.log2(MOST_STEPS / grid.spacing.span), _MOST_LEVEL).astype(level.dtype)
    verdicts = (
        _verdict_ahead(rules, old, coarse, fine),
        _verdict(rules, old, coarse, fine, exact, unaffected, most),
    )
    return jax.tree.map(lambda a, b: jnp.where(look_ahead, a, b), *verdicts)


def _is_unaffected(coarse: Maximum, fine: Maximum, counts: Data) -> Array:
    """Whether the noise is faint, and the finer steps change nothing that matters."""
    noise, finer_noise = noise_level(coarse.llf, counts), noise_level(fine.llf, counts)
    move = jnp.abs(jnp.sum(fine.covariance * fine.score[:, None], axis=2)).max(axis=1)
    return (
        (noise < _FAINT_NOISE)
        & (noise - finer_noise < _NOISE_UNCHANGED)
        & (move < _UNMOVED)
        & jnp.isfinite(fine.llf)
    )


def solution_at(end: Maximum, status: Array, level: Array) -> Solution:
    """With the last step too, where that is so short that it needs no evaluation."""
    short = (end.increase < BATCH.accuracy) & (jnp.abs(end.onward - end.point).max(axis=1) < _SHORT_STEP)
    point, llf = jnp.where(short[:, None], end.onward, end.point), end.llf + jnp.where(short, end.increase, 0)
    fields = end.score, end.covariance, end.profiled_covariance
    return Solution(point, llf, status.astype(jnp.int8), *fields, level.astype(llf.dtype))


def _status(converged: Array, usable: Any = True) -> Array:
    return jnp.where(
        usable, jnp.where(converged, int(Status.CONVERGED), int(Status.NOT_CONVERGED)), int(Status.LOST_PATH)
    )


def _verdict_ahead(rules: Rules, old: Iterates, coarse: Maximum, fine: Maximum) -> Round:
    """The finer path must give the likelihood that the coarse one predicted, and have its peak there."""
    agreed = (fine.llf - coarse.llf - coarse.increase) ** 2 / 4 <= rules.accuracy
    finished = agreed & (fine.increase <= rules.accuracy)
    state = old._replace(point=jnp.where(agreed[:, None], fine.point, coarse.point), damping=coarse.damping)
    return Round(state, solution_at(fine, _status(finished), old.level), finished)


def _verdict(
    rules: Rules, old: Iterates, coarse: Maximum, fine: Maximum, exact: Array, unaffected: Array, most: Array
) -> Round:
    # What the coarse steps cost: by where the best point moves to, and by the finer path's likelihood.
    moved = (jnp.sqrt(jnp.abs(fine.increase)) - jnp.sqrt(jnp.abs(coarse.increase))) ** 2
    error = jnp.nan_to_num(jnp.maximum(moved, (fine.llf - coarse.llf) ** 2 / 4), nan=jnp.inf, posinf=jnp.inf)
    error = jnp.where(jnp.isfinite(fine.llf + coarse.llf), error, jnp.inf)
    accurate, short = (error <= rules.accuracy) | exact | unaffected, _levels_short(error, rules.accuracy)

    level, dtype, loose = old.level, error.dtype, 10 * rules.stopping.tolerance
    flat = (coarse.iterations >= ROUND_ITERATIONS) & (
        (jnp.abs(coarse.llf - old.llf) < jnp.maximum(_FLAT, loose)) | unaffected
    )
    arrived = coarse.stopped | flat
    converged = flat | (
        coarse.stopped & ((coarse.increase < jnp.maximum(_NEGLIGIBLE, loose)) | exact | unaffected)
    )
    cost = jnp.exp2(jnp.maximum(level - _CHEAP_LEVEL, 0).astype(dtype) / 2)
    work = old.work + coarse.iterations.astype(dtype) * cost
    exhausted = (work >= rules.work) | (~accurate & (level >= most))
    # Out of time, a result stands if its error is within the usual limit. One that is flagged anyway may be
    # rougher, unless it is still wandering at the finest steps.
    usable = jnp.where(
        arrived, accurate | (error <= BATCH.accuracy), (accurate | (error <= ROUGH.accuracy)) & (level < most)
    )

    refine = rules.checked & ~accurate & (arrived | (error > ROUGH.accuracy))
    state = Iterates(
        old.series,
        coarse.point,
        jnp.where(rules.checked & arrived, 0, coarse.damping),
        jnp.where(refine, _raised(level, short, most), level),
        jnp.where(rules.checked, work, old.work),
        jnp.where(rules.checked, jnp.where(refine, fine.llf, coarse.llf), -jnp.inf),
    )
    # Such a fit keeps the likelihood at which it peaked: over many cycles the finer path drifts from it.
    peak = fine._replace(
        point=jnp.where(unaffected[:, None], coarse.point, fine.point),
        llf=jnp.where(unaffected, coarse.llf, fine.llf),
    )
    needed = level.astype(dtype) + jnp.where(exact | unaffected, jnp.minimum(short, 0), short)
    solution = solution_at(peak, _status(converged, usable), needed)
    return Round(state, solution, (arrived & accurate) | exhausted)
