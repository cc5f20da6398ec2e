"""Fisher scoring with Levenberg-Marquardt damping, for many fits at once. It maximises every likelihood.

An *increase* is the log-likelihood that a step is predicted to add. The damping follows Marquardt (1963),
and the second-order correction Nocedal and Wright (2006, section 15.6).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..tracing import array_library
from .likelihood import Constraints, Evaluation, Likelihood, Observed
from .linalg import Data, Matrix, Vector, inverse, outer, sandwich, total, transposed_times
from .path import Path

# The least damping of a log parameter, as if it had a prior standard deviation of 100. A parameter that
# runs off to 0 or infinity then stops once nothing more is to be gained.
RIDGE = 1e-4
_LONGEST_STEP = 1.5  # in a log parameter; a longer one would leave the peak for another period's
_ROUNDING = 0.01  # of the tolerance: a smaller change in the log-likelihood counts as none
_PATH_ROUNDING = 1e-12  # in a log path, after many steps. Noise-free counts magnify it past any tolerance.
# The profiled coordinates' step is shortened at once when it fails. It is lengthened again slowly, so that
# it does not oscillate.
_RELAXATION_DOWN, _RELAXATION_UP = 1 / 3, 1.5
# Actual over predicted increase. Above the first the damping falls, and below the second it rises.
_GOOD_RATIO, _POOR_RATIO = 0.7, 0.2
# It falls to a fifth. It rises so as to halve a step that gained little, and quarter one that lost.
_DAMPING_DOWN, _POOR_SHORTENING, _FAILED_SHORTENING = 0.2, 2.0, 4.0
# A correction is damped this much more than the step before it, so it moves only across the valley.
_CORRECTION_DAMPING = 10.0
_QUADRATIC = 2.0  # below this increase the curvature is steady enough to be learnt from the steps
_LEAST_CURVATURE = 0.2  # of the assumed one, that a step may teach: Powell's safeguard


class Stopping(NamedTuple):
    tolerance: Data  # a lane stops when a full step would increase its log-likelihood by less
    iterations: Data  # at most
    near: Data  # do not wait for lanes whose increase is below this
    stragglers: Data  # nor for this many others


class Maximum(NamedTuple):
    point: Vector
    llf: Array
    score: Vector  # in the stepped coordinates that are free
    information: Matrix  # in the same
    covariance: Matrix  # of the stepped coordinates
    profiled_covariance: Matrix
    onward: Vector  # where the next step would go; not evaluated
    increase: Array  # of a further, full step
    damping: Array
    relaxation: Array
    stopped: Bool[Array, " lanes"]
    iterations: Array

    @classmethod
    def unevaluated(cls, likelihood: Likelihood, point: Vector, damping: Array) -> "Maximum":
        zero, blank = jnp.zeros_like(damping), jnp.zeros_like(point)
        stepped, profiled = jnp.split(blank, [len(point) - likelihood.profiled])
        square, no = outer(stepped, stepped), zero > 0
        blocks = square, square, outer(profiled, profiled)
        return cls(
            point, zero - jnp.inf, stepped, *blocks, point, zero, damping, zero + 1, no, zero.astype(int)
        )


class _State(NamedTuple):
    best: Evaluation
    trial: Vector
    predicted: Array  # the increase from the step to the trial
    curvature: Array  # along that step
    damping: Array
    relaxation: Array  # of the profiled coordinates' step
    increase: Array  # of a full step from the best point
    correcting: Array  # the trial is a second step, taken from a rejected one
    stopped: Array
    iterations: Array
    learnt: Matrix | None  # the curvature less the information, if that is being learnt


def noise_level(llf: Array, counts: Array) -> Array:
    """The standard deviation of independent normal errors that would have this log-likelihood."""
    return jnp.exp(-llf / counts - math.log(2 * math.pi * math.e) / 2)


def lost_to_rounding(llf: Array, counts: Data) -> Array:
    """No increase can be trusted that is smaller."""
    return counts / 2 * (_PATH_ROUNDING / noise_level(llf, counts)) ** 2


def maximise(
    likelihood: Likelihood,
    path: Path,
    observed: Observed,
    constraints: Constraints,
    stopping: Stopping,
    start: Vector,
    damping: Array,
    relaxation: Array | float = 1.0,
) -> Maximum:
    """The local maximum from each lane's start. A single iteration moves only the profiled coordinates."""
    size = len(start) - likelihood.profiled
    limits, stepped, profiled = constraints.of(slice(size)), start[:size], start[size:]
    ridge = jnp.where(limits.logged[:, None], RIDGE, jnp.zeros_like(stepped))
    counts = sum(observed.counts())

    def iterate(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        done, old = carry
        new = likelihood.evaluate(path, observed, constraints, old.trial, old.best.profiled, old.relaxation)
        tolerance = jnp.maximum(stopping.tolerance, lost_to_rounding(old.best.llf, counts))
        return done + 1, _next_state(path, limits, ridge, tolerance, done == 0, old, new)

    def unfinished(carry: tuple[Array, _State]) -> Array:
        done, now = carry
        far = ~now.stopped & (now.increase >= stopping.near)
        return (done == 0) | (done < stopping.iterations) & (jnp.sum(far) > stopping.stragglers)

    blank, zero = Maximum.unevaluated(likelihood, start, damping), jnp.zeros_like(damping)
    nothing = Evaluation(
        stepped, profiled, blank.llf, blank.score, blank.information, zero, zero, blank.profiled_covariance
    )
    no, learnt = blank.stopped, blank.information if likelihood.learns_curvature else None
    first = _State(
        nothing, stepped, zero, zero, damping, zero + relaxation, zero, no, no, blank.iterations, learnt
    )
    _, end = jax.lax.while_loop(unfinished, iterate, (jnp.zeros((), int), first))

    best, free = end.best, constraints.free[:, None]
    covariance = inverse(best.information, free[:size], ridge)
    return Maximum(
        jnp.concatenate([best.stepped, best.profiled]),
        best.llf,
        best.score,
        best.information,
        covariance if path.is_constrained else sandwich(limits.ties.T[..., None], covariance),
        inverse(best.profiled_information, free[size:], jnp.zeros_like(profiled)),
        jnp.concatenate([jnp.where(end.correcting[None], best.stepped, end.trial), best.profiled]),
        end.increase,
        end.damping,
        end.relaxation,
        end.stopped,
        end.iterations,
    )


def _next_state(
    path: Path,
    limits: Constraints,
    ridge: Vector,
    tolerance: Array,
    first: Array,
    old: _State,
    new: Evaluation,
) -> _State:
    """Accept or reject the trial that was evaluated, and propose the next."""
    slack, alive = _ROUNDING * tolerance, jnp.isfinite(new.llf) & ~old.stopped
    accepted = alive & (new.llf > old.best.llf - slack)
    best = _choose(accepted, new, old.best)
    # Each part answers for its own failure: the stepped one by damping, the profiled one by relaxation.
    overshot = new.llf < new.llf_unimproved - slack
    relaxation = jnp.minimum(old.relaxation * jnp.where(overshot, _RELAXATION_DOWN, _RELAXATION_UP), 1)
    # In a curved valley a straight step runs up the wall. One short step from there finds the floor
    # again, further on than any damped step would have come.
    correcting = alive & ~accepted & ~old.correcting & (new.llf_unimproved < old.best.llf - slack)
    ratio = (new.llf_unimproved - old.best.llf + slack) / (old.predicted + slack)
    unchanged = first | correcting | old.stopped
    damping = jnp.where(unchanged, old.damping, _next_damping(old.damping, ratio, old.curvature))

    base, learnt = _choose(correcting, new, best), old.learnt
    if learnt is not None:
        near = accepted & ~first & (old.increase < _QUADRATIC)
        learnt = _secant_update(learnt, old.best, new, limits.free, near)
        base = base._replace(information=base.information + learnt)
    applied = jnp.where(correcting, _CORRECTION_DAMPING * (damping + old.curvature), damping)
    step, increase = _damped_step(base, limits, ridge, applied)
    increase = jnp.where(correcting | old.stopped, old.increase, increase)
    bend = total(step * transposed_times(base.information, step))
    predicted = jnp.where(correcting, old.predicted, jnp.abs(total(step * base.score) - bend / 2))
    stalled = ~accepted & (predicted < slack) & ~overshot
    alone = jnp.sum(limits.ties != 0, axis=0) == 1
    trial = path.moved(base.stepped, transposed_times(limits.ties.T[..., None], step), alone)
    return _State(
        best,
        jnp.where(old.stopped[None], old.trial, trial),
        predicted,
        jnp.where(correcting, old.curvature, jnp.abs(bend) / (total(step**2) + 1e-30)),
        damping,
        relaxation,
        increase,
        correcting,
        old.stopped | ~(increase >= tolerance) | stalled | ~jnp.isfinite(best.llf),
        old.iterations + (~old.stopped).astype(old.iterations.dtype),
        learnt,
    )


def _secant_update(learnt: Matrix, old: Evaluation, new: Evaluation, free: Array, near: Array) -> Matrix:
    """Make the information plus `learnt` agree with the fall in score over the last step (damped BFGS).

    In short series the information on variances is far from their curvature, and scoring converges slowly.
    All is forgotten after a step that failed, or that was not `near` the peak.
    """
    step, fall = jnp.where(free[:, None], new.stepped - old.stepped, 0), old.score - new.score
    update, defined = secant_correction(new.information + learnt, step, fall)
    return jnp.where((near & defined)[None, None], learnt + update, 0)


def secant_correction(curvature: Data, step: Data, fall: Data) -> tuple[Data, Data]:
    """What BFGS with Powell's damping adds to a curvature, and the lanes where that is defined."""
    expected, where = transposed_times(curvature, step), array_library(curvature).where
    bend, seen = total(step * expected), total(step * fall)
    share = where(seen < _LEAST_CURVATURE * bend, (1 - _LEAST_CURVATURE) * bend / (bend - seen), 1)[None]
    fall = share * fall + (1 - share) * expected
    return outer(fall, fall / total(step * fall)[None]) - outer(expected, expected / bend[None]), bend > 0


def _damped_step(at: Evaluation, limits: Constraints, ridge: Vector, damping: Array) -> tuple[Vector, Array]:
    """The step in the free coordinates, within the bounds; and the increase of an undamped one."""
    moving = limits.movable(at.stepped, at.score)
    inverses = jax.vmap(functools.partial(inverse, at.information, moving))(
        jnp.stack([ridge, ridge + damping[None]])
    )
    full, step = jax.vmap(transposed_times, in_axes=(0, None))(inverses, at.score)
    if not len(at.profiled):  # the noise is stepped too, and its bounds are met as a rule
        step = _along_bounds(at, limits, moving, ridge + damping[None], step)
    longest = jnp.max(jnp.where(limits.logged[:, None], jnp.abs(step), 0), axis=0)
    step = step * jnp.minimum(1, _LONGEST_STEP / longest)[None]
    step = jnp.clip(step, limits.lower[:, None] - at.stepped, limits.upper[:, None] - at.stepped)
    increase = jnp.abs(total(full * at.score)) / 2 + at.profiled_increase
    return jnp.where(moving, step, 0), increase


def _along_bounds(at: Evaluation, limits: Constraints, moving: Array, ridge: Vector, step: Vector) -> Vector:
    """Stop the coordinates that the step would take out of bounds, and choose the others' step again."""
    inside = jnp.clip(step, limits.lower[:, None] - at.stepped, limits.upper[:, None] - at.stepped)
    stopped = jnp.where(inside != step, inside, 0)
    rest = inverse(at.information, moving & (inside == step), ridge)
    return stopped + transposed_times(rest, at.score - transposed_times(at.information, stopped))


def _choose(first: Bool[Array, " lanes"], one: Evaluation, other: Evaluation) -> Evaluation:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(first, a.shape), a, b), one, other)


def _next_damping(damping: Array, ratio: Array, curvature: Array) -> Array:
    shortening = jnp.where(ratio > 0, _POOR_SHORTENING, _FAILED_SHORTENING)
    raised = shortening * (damping + curvature) - curvature
    return jnp.where(
        ratio > _GOOD_RATIO, _DAMPING_DOWN * damping, jnp.where(ratio > _POOR_RATIO, damping, raised)
    )
