"""The continuous-discrete Gaussian filter: the state, (z, e) or e alone, is taken as normal.

`moments` carries z across a gap. At each count the state moves by regression on the one number s = z + e of
that species. All that the filter needs of an observation model is one of the `rules`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..dynamics.model import Model, Scalar
from ..dynamics.stepping import State, Steps
from .linalg import Matrix, Vector, symmetric
from .moments import Moments, cross
from .rules import Rule, Update

Regimes = Sequence[tuple[Model, Steps]]  # in one gap; none without process noise


class Belief(NamedTuple):
    """The normal law of the state."""

    mean: Vector
    covariance: Matrix


class Noise(NamedTuple):
    errors: Float[Array, "species species"]  # their stationary covariance
    own_error: Any = 0.0  # omega^2: the variance that each count has for itself, beside any that is known
    disturbance: State | None = None  # tau^2


class Gap(NamedTuple):
    """What lies before one time. A pace is constant within it."""

    memory: Any  # of the errors; 0 before the first time
    length: Any = None  # in time, which is what the disturbances go by
    clocks: Any = None  # (regimes,): how far the model's clock runs. A change of rates makes two regimes.
    starts: Any = None  # (regimes,): the time at which it sets out; None unless the model is forced


class Lead(NamedTuple):
    """The way to the first time: `back` on the model's clock from a known state, and then `onward`.

    If the state at the first count were known, a fit could meet that count exactly, and its likelihood would
    grow without bound as sigma went to 0.
    """

    back: Scalar
    onward: Scalar
    length: Scalar  # of the way onward, in time
    end: Scalar  # the first time; None unless the model is forced


class Counts(NamedTuple):
    """What is given at one time, for each species."""

    logs: Any  # NaN where unseen, and minus infinity for a zero
    path: Any = None  # z, if it is no part of the state
    log_limit: Any = None
    variance: Any = None  # of the count's known error


class Reading(NamedTuple):
    """A species' s at one time, before its count."""

    mean: Array
    variance: Array  # with the count's own error
    leverage: Vector  # its covariance with the state
    update: Update


class Step(NamedTuple):
    """All that happened at one time."""

    transition: Matrix
    predicted: Belief
    readings: Reading  # with a row for each species
    updated: Belief


def no_errors(noise: Noise) -> Belief:
    """Before the first time, where there is no process noise. Nothing of it is remembered."""
    return Belief(jnp.zeros_like(noise.errors[0]), jnp.zeros_like(noise.errors))


def after_lead(noise: Noise, model: Model, start: State, lead: Lead, steps: Steps) -> Belief:
    """The same with process noise."""
    none, disturbance = no_errors(noise), _per_clock(noise, lead.length, lead.onward)

    def leg(old: Moments, way: tuple[State, Array, Scalar]) -> tuple[Moments, None]:
        return cross(model, way[0], Moments.at(old.mean, none.covariance), *way[1:], steps, lead.back), None

    starts = None if lead.end is None else jnp.stack([lead.end, lead.end - lead.onward])
    ways = jnp.stack([none.mean, disturbance]), jnp.stack([-lead.back, lead.onward]), starts
    mean, covariance, _ = jax.lax.scan(leg, Moments.at(start, none.covariance), ways)[0]
    return Belief(
        jnp.concatenate([mean, none.mean]), jax.scipy.linalg.block_diag(covariance, none.covariance)
    )


def _per_clock(noise: Noise, length: Array, clock: Array) -> State:
    """The disturbances go by the time, and the equations by the model's clock."""
    return noise.disturbance * (length / jnp.where(clock > 0, clock, 1))  # type: ignore[operator]


def predict(noise: Noise, old: Belief, gap: Gap, regimes: Regimes) -> tuple[Matrix, Belief]:
    """The transition across a gap, and the belief at its end."""
    size, memory, covariance = len(noise.errors), gap.memory, symmetric(old.covariance)
    errors = memory**2 * covariance[-size:, -size:] + (1 - memory**2) * noise.errors
    decay = memory * np.eye(size, dtype=errors.dtype)
    if not regimes:
        return decay, Belief(memory * old.mean, errors)
    moments = Moments.at(old.mean[:size], covariance[:size, :size])
    disturbance = _per_clock(noise, gap.length, gap.clocks.sum())
    for k, (model, steps) in enumerate(regimes):
        start = None if gap.starts is None else gap.starts[k]
        moments = cross(model, disturbance, moments, gap.clocks[k], start, steps)
    between = covariance[size:, :size] @ moments.transition.T * memory
    mean = jnp.concatenate([moments.mean, memory * old.mean[size:]])
    covariance = symmetric(jnp.block([[moments.covariance, between.T], [between, errors]]))
    return jax.scipy.linalg.block_diag(moments.transition, decay), Belief(mean, covariance)


def read(rule: Rule, noise: Noise, belief: Belief, counts: Counts) -> tuple[Reading, Belief]:
    """Each species' count in turn."""
    size, readings = len(counts.logs), []
    for k in range(size):
        log, path, log_limit, known = (0.0 if field is None else field[k] for field in counts)
        leverage = belief.covariance.reshape(-1, size, len(belief.mean))[:, k].sum(axis=0)
        mean, variance = (vector.reshape(-1, size)[:, k].sum() for vector in (belief.mean, leverage))
        mean, variance = mean + path, variance + (known + noise.own_error)
        update = rule(log, log_limit, mean, variance)
        explained = jnp.outer(update.precision * leverage, leverage)
        belief = Belief(belief.mean + update.pull * leverage, symmetric(belief.covariance - explained))
        readings.append(Reading(mean, variance, leverage, update))
    return jax.tree.map(lambda *parts: jnp.stack(parts), *readings), belief


def step(rule: Rule, noise: Noise, old: Belief, gap: Gap, counts: Counts, regimes: Regimes = ()) -> Step:
    transition, predicted = predict(noise, old, gap, regimes)
    return Step(transition, predicted, *read(rule, noise, predicted, counts))


def run(
    rule: Rule,
    noise: Noise,
    at: Callable[[Any], tuple[Gap, Counts]],
    rows: Any,
    drift: tuple[Sequence[Model], State, Lead] | None = None,
    steps: Any = None,
) -> Step:
    """The step at each of the rows, along a first axis.

    With process noise, `drift` has each regime's model, the state before the lead, and the lead. Each gap
    is crossed by these `Steps`.
    """
    first = after_lead(noise, drift[0][0], *drift[1:], steps) if drift else no_errors(noise)
    regimes = [(model, steps) for model in drift[0]] if drift else []

    def next_step(old: Belief, row: Any) -> tuple[Belief, Step]:
        made = step(rule, noise, old, *at(row), regimes)
        return made.updated, made

    return jax.lax.scan(next_step, first, rows)[1]
