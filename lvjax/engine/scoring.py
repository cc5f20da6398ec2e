"""Fisher scoring with Levenberg-Marquardt damping. It maximises every likelihood, of one culture or several.

An *increase* is the log-likelihood that a step is predicted to add. The damping follows Marquardt (1963),
and the second-order correction Nocedal and Wright (2006, section 15.6).
"""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..kernels.mapping import along
from ..runtime.tracing import array_library
from ..statespace.linalg import Data, Matrix, Vector, sandwich, symmetric
from .grid import Grid
from .likelihoods.likelihood import RIDGE, Evaluation, Likelihood
from .parameters.cultures import Parameters, Vectors
from .paths.path import Fineness, Path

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


@along("cultures")
class Cultures(NamedTuple):
    """All that a fit is of. Each array has a first axis of cultures; one series is the case of one."""

    path: Path
    grid: Grid  # with the counts
    parameters: Parameters


@along("cultures")
class Positions(NamedTuple):
    best: Evaluation  # in the free coordinates
    trial: Vectors  # where the next step goes
    gain: Array  # the increase from that step
    relaxation: Array  # of the profiled coordinates' step
    learnt: Array | None  # the curvature less the information, if that is being learnt


class Ascent(NamedTuple):
    at: Positions
    damping: Array
    predicted: Array  # the increase from the step to the trial
    curvature: Array  # along that step
    increase: Array  # of a full step from the best point
    reach: Array  # that step's largest move
    correcting: Array  # the trial is a second step, taken from a rejected one
    stopped: Array
    iterations: Array

    @classmethod
    def start(cls, likelihood: Likelihood, points: Data, damping: Data) -> Self:
        """At points (..., cultures, coordinates), in NumPy or JAX. Shared fields may lack those axes."""
        xp, size = array_library(points, damping), points.shape[-1] - likelihood.profiled
        lead = (1,) * (points.ndim - 2)

        def zeros(*shape: int, dtype: Any = points.dtype) -> Any:
            return xp.zeros((*lead, *shape), dtype)

        each = functools.partial(zeros, points.shape[-2])
        stepped, profiled, square = points[..., :size], points[..., size:], each(size, size)
        none, zero, no, noise = each(), zeros(), zeros(dtype=bool), each(*profiled.shape[-1:] * 2)
        best = Evaluation(stepped, profiled, none - xp.inf, each(size), square, none, none, none, noise)
        at = Positions(best, stepped, none, none + 1, square if likelihood.learns_curvature else None)
        return cls(at, damping, zero, zero, zero, zero, no, no, zero)

    @property
    def llf(self) -> Array:
        return self.at.best.llf.sum()

    @property
    def point(self) -> Vectors:
        return jnp.concatenate([self.at.best.stepped, self.at.best.profiled], axis=1)

    @property
    def onward(self) -> Vectors:
        """Where the next step would go; not evaluated."""
        stepped = jnp.where(self.correcting, self.at.best.stepped, self.at.trial)
        return jnp.concatenate([stepped, self.at.best.profiled], axis=1)

    def restarted(self, wanted: Array, points: Vectors, damping: Array) -> Self:
        """If that is `wanted`, with nothing remembered but the relaxation and the curvature."""
        size, best = self.at.trial.shape[1], self.at.best
        fresh = points[:, :size], points[:, size:], jnp.full_like(best.llf, -jnp.inf)
        stepped, profiled, llf = choose(wanted, fresh, (best.stepped, best.profiled, best.llf))
        best = best._replace(stepped=stepped, profiled=profiled, llf=llf)
        return self._replace(
            at=self.at._replace(best=best, trial=jnp.where(wanted, stepped, self.at.trial)),
            damping=jnp.where(wanted, damping, self.damping),
            correcting=self.correcting & ~wanted,
            iterations=jnp.where(wanted, 0, self.iterations),
        )


def noise_level(llf: Array, counts: Array) -> Array:
    """The standard deviation of independent normal errors that would have this log-likelihood."""
    return jnp.exp(-llf / counts - math.log(2 * math.pi * math.e) / 2)


def _evaluate(likelihood: Likelihood, fineness: Fineness, culture: Cultures, at: Positions) -> Evaluation:
    found = likelihood.evaluate(*culture, fineness, at.trial, at.best.profiled, at.relaxation)
    ties = culture.parameters.of(slice(len(at.trial))).ties
    llf = jnp.where(jnp.isfinite(found.llf + found.score.sum()), found.llf, -jnp.inf)
    return found._replace(llf=llf, score=found.score @ ties, information=sandwich(ties, found.information))


def iterate(
    likelihood: Likelihood, cultures: Cultures, fineness: Fineness, tolerance: Array, old: Ascent
) -> Ascent:
    """Evaluate the trial, accept or reject it, and propose the next. It has `stopped` when a full step would
    increase the log-likelihood by less than the tolerance."""
    new = jax.lax.map(lambda pair: _evaluate(likelihood, fineness, *pair), (cultures, old.at))
    limits, first = cultures.parameters.of(slice(new.stepped.shape[1])), old.iterations == 0
    llf, unimproved, counts = new.llf.sum(), new.llf_unimproved.sum(), new.counts.sum()
    tolerance = jnp.maximum(tolerance, counts / 2 * (_PATH_ROUNDING / noise_level(old.llf, counts)) ** 2)
    slack = _ROUNDING * tolerance
    accepted = llf > old.llf - slack
    best = choose(accepted, new, old.at.best)

    # Each part answers for its own failure: the stepped one by damping, the profiled one by relaxation.
    overshot = new.llf < new.llf_unimproved - slack
    relaxation = jnp.minimum(old.at.relaxation * jnp.where(overshot, _RELAXATION_DOWN, _RELAXATION_UP), 1)

    # In a curved valley a straight step runs up the wall. One short step from there finds the floor
    # again, further on than any damped step would have come.
    correcting = jnp.isfinite(llf) & ~accepted & ~old.correcting & (unimproved < old.llf - slack)
    ratio = (unimproved - old.llf + slack) / (old.predicted + slack)
    damping = jnp.where(first | correcting, old.damping, _next_damping(old.damping, ratio, old.curvature))
    base, learnt = choose(correcting, new, best), None
    if (known := old.at.learnt) is not None:
        moves = jnp.where(limits.free, new.stepped - old.at.best.stepped, 0), old.at.best.score - new.score
        learnt = known + jax.lax.map(lambda one: _secant_correction(*one), (new.information + known, *moves))
        near = accepted & ~first & (old.increase < _QUADRATIC) & jnp.isfinite(learnt).all()
        learnt = jnp.where(near, learnt, jnp.where(first & (old.increase < _QUADRATIC), known, 0))
        base = base._replace(information=base.information + learnt)

    applied = jnp.where(correcting, _CORRECTION_DAMPING * (damping + old.curvature), damping)
    step, full = _damped_step(base, limits, applied)
    increase = jnp.abs(jnp.sum(full * base.score)) / 2 + base.profiled_increase.sum()
    increase = jnp.where(correcting, old.increase, increase)
    bend = jnp.sum(step * _times(base.information, step), axis=1)
    gain = jnp.sum(step * base.score, axis=1) - bend / 2
    predicted = jnp.where(correcting, old.predicted, jnp.abs(gain.sum()))
    stalled = ~accepted & (predicted < slack) & ~overshot.any()
    step, curvature = _times(limits.ties, step), jnp.abs(bend.sum()) / (jnp.sum(step**2) + 1e-30)
    step += jax.lax.map(lambda one: one[0].bend(*one[1:]), (cultures.path, base.stepped, step, limits.alone))
    return Ascent(
        Positions(best, base.stepped + step, jnp.where(correcting, 0, gain), relaxation, learnt),
        damping,
        predicted,
        jnp.where(correcting, old.curvature, curvature),
        increase,
        jnp.abs(full).max(),
        correcting,
        ~(increase >= tolerance) | stalled | ~jnp.isfinite(best.llf.sum()),
        old.iterations + 1,
    )


def _times(matrices: Array, vectors: Vectors) -> Vectors:
    return jnp.einsum("cij,cj->ci", matrices, vectors)


def _secant_correction(curvature: Matrix, step: Vector, fall: Vector) -> Matrix:
    """What BFGS with Powell's damping adds, so that the curvature agrees with the fall in score over a step.

    In short series the information on variances is far from their curvature, and scoring converges slowly.
    """
    expected = curvature @ step
    bend, seen = step @ expected, step @ fall
    share = jnp.where(seen < _LEAST_CURVATURE * bend, (1 - _LEAST_CURVATURE) * bend / (bend - seen), 1)
    fall = share * fall + (1 - share) * expected
    update = jnp.outer(fall, fall / (step @ fall)) - jnp.outer(expected, expected / bend)
    return symmetric(jnp.where(bend > 0, update, jnp.nan))


def _damped_step(at: Evaluation, limits: Parameters, damping: Array) -> tuple[Vectors, Vectors]:
    """The step in the free coordinates, within the bounds; and a full one."""
    moving, ridge = limits.movable(at.stepped, at.score), RIDGE * limits.logged.astype(damping.dtype)
    newton_step = functools.partial(jax.jit(Parameters.newton_step), limits, at.information)
    full, step = newton_step(at.score, moving, ridge), newton_step(at.score, moving, ridge + damping)
    room = limits.lower - at.stepped, limits.upper - at.stepped
    if not at.profiled.shape[1]:
        # The noise is stepped too, and often meets a bound. It stops there, and the rest is chosen anew.
        inside = jnp.clip(step, *room)
        met = jnp.where(inside != step, inside, 0)
        step = met + newton_step(
            at.score - _times(at.information, met), moving & (inside == step), ridge + damping
        )
    step *= jnp.minimum(1, _LONGEST_STEP / jnp.where(limits.logged, jnp.abs(step), 0).max())
    return jnp.where(moving, jnp.clip(step, *room), 0), full


def choose(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(functools.partial(jax.lax.select, condition), one, other)


def _next_damping(damping: Array, ratio: Array, curvature: Array) -> Array:
    shortening = jnp.where(ratio > 0, _POOR_SHORTENING, _FAILED_SHORTENING)
    raised = shortening * (damping + curvature) - curvature
    return jnp.where(
        ratio > _GOOD_RATIO, _DAMPING_DOWN * damping, jnp.where(ratio > _POOR_RATIO, damping, raised)
    )
