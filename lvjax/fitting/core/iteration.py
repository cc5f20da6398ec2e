"""Damped Gauss-Newton on the exact likelihood, for a chunk of fits at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .curve import Curve, Grid
from .filtering import Observed, gram
from .jacobian import linearise
from .linalg import (
    Data,
    Matrix,
    Vector,
    inverse,
    outer,
    sandwich,
    total,
    transposed_product,
    transposed_times,
)
from .noise_step import NoiseLimits, movable, noise_step, profile_scale

# The least damping of a log parameter, as if it had a prior standard deviation of 100. A parameter that
# runs off to 0 or infinity then stops once nothing more is to be gained.
RIDGE = 1e-4
LONGEST_STEP = 1.5  # in a log parameter
_QUADRATIC = 0.3  # over a step that promises less, the log-likelihood is taken as quadratic


class Rules(NamedTuple):
    """What all lanes share. All of it is data, so a new constraint or tolerance compiles nothing."""

    ties: Data  # (p, p); column j: how theta moves with coordinate j, zero where that is held
    lower: Data  # (p, 1)
    upper: Data
    noise: NoiseLimits
    tolerance: Data  # stop when a full step promises less log-likelihood than this
    iterations: Data  # at most
    near: Data  # do not wait for lanes that promise less than this
    stragglers: Data  # nor for this many others


class Lanes(NamedTuple):
    logs: tuple[Data, Data]
    theta: Data
    psi: Data
    damping: Data


class Outcome(NamedTuple):
    theta: Vector
    psi: Vector
    llf: Array
    onward: Vector  # where the next step would go; not evaluated
    damping: Array
    gain: Array  # what a further step promises
    stopped: Bool[Array, " lanes"]
    iterations: Array
    covariance: Matrix  # of theta
    noise_variance: Vector


class Evaluation(NamedTuple):
    """The likelihood at a point and its quadratic model, in the free coordinates."""

    theta: Vector
    psi: Vector
    llf: Array
    score: Vector
    information: Matrix
    noise_gain: Array
    noise_information: Matrix


def evaluate(
    curve: Curve, observed: Observed, rules: Rules, theta: Vector, psi: Vector, trust: Array
) -> tuple[Evaluation, Array]:
    """Solve the path and improve the noise for it. Also returns the likelihood before that improvement."""
    path, columns, basis = linearise(curve, theta, observed.grid)
    noise = noise_step(observed, psi, path, rules.noise, trust)
    sums, log_determinant = gram(observed, noise.psi, path, columns, 1 + len(theta))
    psi, llf, variance = profile_scale(sums[0, 0], log_determinant, noise.psi, observed, rules.noise)
    ties = rules.ties[..., None]
    basis = ties if basis is None else transposed_product(jnp.swapaxes(basis, 0, 1), ties)
    sums = sums / variance[None, None]
    score, information = transposed_times(basis, sums[0, 1:]), sandwich(basis, sums[1:, 1:])
    llf = jnp.where(jnp.isfinite(llf + total(score)), llf, -jnp.inf)
    return Evaluation(theta, psi, llf, score, information, noise.gain, noise.information), noise.llf_before


class _Progress(NamedTuple):
    best: Evaluation
    trial: Vector
    step: Vector  # to the trial, in the free coordinates
    promised: Array  # by that step
    curvature: Array  # along that step
    damping: Array
    trust: Array  # in the noise step
    gain: Array
    mending: Array  # the trial is a second step, taken from a rejected one
    stopped: Array
    iterations: Array


def maximise(curve: Curve, complete: bool, grid: Grid, rules: Rules, lanes: Lanes) -> Outcome:
    """Climb from each lane's start. One iteration only evaluates theta, and improves the noise."""
    observed = Observed(lanes.logs, grid, complete)
    dtype, (size, width) = lanes.theta.dtype, lanes.theta.shape
    free = jnp.any(rules.ties != 0, axis=0)[:, None]
    alone = jnp.sum(rules.ties != 0, axis=0) == 1
    logged = curve.logged[:, None]
    ridge = jnp.broadcast_to(jnp.asarray(np.where(logged, RIDGE, 0), dtype), (size, width))

    def iterate(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        done, old = carry
        new, llf_before = evaluate(curve, observed, rules, old.trial, old.best.psi, old.trust)
        slack = rules.tolerance / 100
        alive = jnp.isfinite(new.llf) & ~old.stopped
        better = alive & (new.llf > old.best.llf - slack)
        best = _choose(better, new, old.best)
        # Each half answers for its own failure: the dynamics by damping, the noise by a shorter step.
        noise_failed = new.llf < llf_before - slack
        trust = jnp.where(noise_failed, old.trust / 3, jnp.minimum(1.5 * old.trust, 1))
        # In a curved valley a straight step runs up the wall. One short step from there finds the floor
        # again, further on than any damped step would have come.
        mending = alive & ~better & ~old.mending & (llf_before < old.best.llf - slack)
        agreement = (llf_before - old.best.llf + slack) / (old.promised + slack)
        unchanged = (done == 0) | mending | old.stopped
        damping = jnp.where(unchanged, old.damping, _next_damping(old.damping, agreement, old.curvature))

        base = _choose(mending, new, best)
        moving = movable(free, base.theta, base.score, rules.lower, rules.upper)
        brake = jnp.where(mending, 10 * (damping + old.curvature), damping)
        informed = better & (done > 0) & ~old.mending & (old.promised < _QUADRATIC)
        information = _secant(base.information, old.step, old.best.score - base.score, informed)
        ridges = jnp.stack([ridge, ridge + brake[None]])
        inverses = jax.vmap(inverse, in_axes=(None, None, 0))(information, moving, ridges)
        full, step = jax.vmap(transposed_times, in_axes=(0, None))(inverses, base.score)
        # The noise has already taken its step, which leaves little of what it promised.
        gain = jnp.abs(total(full * base.score)) / 2 + base.noise_gain / 20
        gain = jnp.where(mending | old.stopped, old.gain, gain)
        longest = jnp.max(jnp.where(logged, jnp.abs(step), 0), axis=0)
        step = step * jnp.minimum(1, LONGEST_STEP / longest)[None]
        step = jnp.where(moving, jnp.clip(step, rules.lower - base.theta, rules.upper - base.theta), 0)
        bend = total(step * transposed_times(information, step))
        promised = jnp.where(mending, old.promised, jnp.abs(total(step * base.score) - bend / 2))
        stuck = ~better & (promised < slack) & ~noise_failed
        stopped = old.stopped | ~(gain >= rules.tolerance) | stuck | ~jnp.isfinite(best.llf)
        trial = curve.moved(base.theta, transposed_times(rules.ties.T[..., None], step), alone)
        return done + 1, _Progress(
            best,
            jnp.where(old.stopped[None], old.trial, trial),
            step,
            promised,
            jnp.where(mending, old.curvature, jnp.abs(bend) / (total(step**2) + 1e-30)),
            damping,
            trust,
            gain,
            mending,
            stopped,
            old.iterations + (~old.stopped).astype(old.iterations.dtype),
        )

    def unfinished(carry: tuple[Array, _Progress]) -> Array:
        done, now = carry
        far = ~now.stopped & (now.gain >= rules.near)
        return (done == 0) | (done < rules.iterations) & (jnp.sum(far) > rules.stragglers)

    zero, square = jnp.zeros(width, dtype), lambda count: jnp.zeros((count, count, width), dtype)
    nothing = Evaluation(
        lanes.theta, lanes.psi, zero - jnp.inf, 0 * ridge, square(size), zero, square(len(lanes.psi))
    )
    no = zero > 0
    start = _Progress(
        nothing, lanes.theta, 0 * ridge, zero, zero, lanes.damping, zero + 1, zero, no, no, zero.astype(int)
    )
    _, end = jax.lax.while_loop(unfinished, iterate, (jnp.zeros((), int), start))

    best = end.best
    covariance = sandwich(rules.ties.T[..., None], inverse(best.information, free, ridge))
    noise_covariance = inverse(best.noise_information, rules.noise.free[:, None], jnp.zeros_like(best.psi))
    noise_variance = jnp.stack([noise_covariance[index, index] for index in range(len(best.psi))])
    climb = (
        jnp.where(end.mending[None], best.theta, end.trial),
        end.damping,
        end.gain,
        end.stopped,
        end.iterations,
    )
    return Outcome(best.theta, best.psi, best.llf, *climb, covariance, noise_variance)


def _choose(first: Bool[Array, " lanes"], one: Evaluation, other: Evaluation) -> Evaluation:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(first, a.shape), a, b), one, other)


def _secant(information: Matrix, step: Vector, fall: Vector, usable: Array) -> Matrix:
    """Set the curvature along the last step to what the fall of the score showed.

    Gauss-Newton leaves out the residuals' own curvature and the pull of the noise, so in short series it
    creeps or swings along one direction. That is the direction of its last step.
    """
    pushed = transposed_times(information, step)
    expected = total(step * pushed)
    excess = jnp.clip(total(step * fall) / expected, 0.2, 3) - 1
    return (
        information
        + outer(pushed, pushed) * jnp.where(usable & (expected > 0), excess / expected, 0)[None, None]
    )


def _next_damping(damping: Array, agreement: Array, curvature: Array) -> Array:
    """Less damping after a step that kept its promise; after a poor one, enough to shorten it."""
    growth = jnp.where(agreement > 0, 1.0, 3.0)
    raised = damping + growth * (damping + curvature)
    return jnp.where(agreement > 0.7, damping / 5, jnp.where(agreement > 0.2, damping, raised))
