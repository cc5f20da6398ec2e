"""The continuous-discrete extended Kalman filter: the state, (z, e) or e alone, is taken as normal.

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
from ..dynamics.stepping import State
from .linalg import Matrix, Vector, symmetric
from .moments import Moments, Steps, cross
from .rules import Rule, Update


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


def lead_moments(model: Model, start: State, lead: Lead, steps: Steps) -> Moments:
    def leg(moments: Moments, way: tuple[Array, Scalar]) -> tuple[Moments, None]:
        return cross(model, Moments.at(moments.state), *way, steps, halting=lead.back), None

    starts = None if lead.end is None else jnp.stack([lead.end, lead.end - lead.onward])
    return jax.lax.scan(leg, Moments.at(start), (jnp.stack([-lead.back, lead.onward]), starts))[0]


def gap_moments(regimes: Sequence[Model], state: State, gap: Gap, steps: Sequence[Steps]) -> Moments:
    moments = Moments.at(state)
    for k, model in enumerate(regimes):
        moments = cross(
            model, moments, gap.clocks[k], None if gap.starts is None else gap.starts[k], steps[k]
        )
    return moments


def no_errors(noise: Noise) -> Belief:
    """Before the first time, where there is no process noise. Nothing of it is remembered."""
    return Belief(jnp.zeros_like(noise.errors[0]), jnp.zeros_like(noise.errors))


def after_lead(noise: Noise, first: State, lead: Lead, moments: Moments) -> Belief:
    """The same with process noise, where the noise-free path has the state `first` at the first time."""
    none, spread = no_errors(noise), _disturbances(noise, moments, lead.length, lead.onward)
    return Belief(jnp.concatenate([first, none.mean]), jax.scipy.linalg.block_diag(spread, none.covariance))


def _disturbances(noise: Noise, moments: Moments, length: Array, clock: Array) -> Matrix:
    return jnp.tensordot(noise.disturbance * (length / jnp.where(clock > 0, clock, 1)), moments.added, 1)  # type: ignore[operator]


def predict(noise: Noise, old: Belief, gap: Gap, moments: Moments | None) -> tuple[Matrix, Belief]:
    """The transition across a gap, and the belief at its end."""
    size, memory, covariance = len(noise.errors), gap.memory, symmetric(old.covariance)
    errors = memory**2 * covariance[-size:, -size:] + (1 - memory**2) * noise.errors
    decay = memory * np.eye(size, dtype=errors.dtype)
    if moments is None:
        return decay, Belief(memory * old.mean, errors)
    flow, added = moments.transition, _disturbances(noise, moments, gap.length, gap.clocks.sum())
    states, between = (
        flow @ covariance[:size, :size] @ flow.T + added,
        covariance[size:, :size] @ flow.T * memory,
    )
    mean = jnp.concatenate([moments.state, memory * old.mean[size:]])
    covariance = symmetric(jnp.block([[states, between.T], [between, errors]]))
    return jax.scipy.linalg.block_diag(flow, decay), Belief(mean, covariance)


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


def step(
    rule: Rule, noise: Noise, old: Belief, gap: Gap, counts: Counts, moments: Moments | None = None
) -> Step:
    transition, predicted = predict(noise, old, gap, moments)
    return Step(transition, predicted, *read(rule, noise, predicted, counts))


def run(
    rule: Rule,
    noise: Noise,
    at: Callable[[Any], tuple[Gap, Counts]],
    rows: Any,
    drift: tuple[Sequence[Model], State, State, Lead] | None = None,
    steps: int | None = None,
) -> Step:
    """The step at each of the rows, along a first axis.

    With process noise, `drift` has the regimes, the states before the lead and after it, and the lead.
    """
    first = no_errors(noise)
    if drift:
        regimes, start, state, lead = drift
        first = after_lead(noise, state, lead, lead_moments(regimes[0], start, lead, steps))

    def next_step(old: Belief, row: Any) -> tuple[Belief, Step]:
        gap, counts = at(row)
        moments = drift and gap_moments(regimes, old.mean[: len(state)], gap, [steps] * len(regimes))
        made = step(rule, noise, old, gap, counts, moments)
        return made.updated, made

    return jax.lax.scan(next_step, first, rows)[1]
