"""The continuous-discrete extended Kalman filter: the state (z, e) is taken as normal.

`moments` carries it across a gap. At each count it is moved by regression on the one number s = z + e of that
species. All that it needs of an observation model is a `Rule`.

Shapes are given for one series. In `step` every array may end in an axis of lanes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..dynamics.model import Model, Scalar
from ..dynamics.stepping import march, row
from .moments import Flow, Moments, adaptive_flow, constant, moment_field

LEAD = 1  # the gap that ends at the first time; see `Gaps.after_lead`


class System(NamedTuple):
    regimes: list[Model]  # a change of rates makes two
    start: Array  # the log abundances from which the first of the `Gaps` sets out
    first: Array  # the noise-free ones at the first time
    disturbance: Array  # (2,): tau^2
    errors: Array  # (2, 2): their stationary covariance


class Gaps(NamedTuple):
    """What lies before each time, along the first axis of every array. A pace is constant within a gap."""

    clocks: list[Any]  # how far the model's clock runs in each regime
    length: Any  # in time, which is what the disturbances go by
    memory: Any  # of the errors
    halting: Any  # see `moment_field`

    @classmethod
    def after_lead(cls, gaps: "Gaps", back: Scalar, clock: Scalar, length: Scalar) -> "Gaps":
        """Put a lead before the gaps between the times: go `back` on the clock, and then to the first time.

        If the state at the first count were known, a fit could meet that count exactly, and its likelihood
        would grow without bound as sigma went to 0.
        """
        none = [0.0, 0.0]
        lead = cls([[-back, clock], *[none] * len(gaps.clocks[1:])], [0.0, length], none, [back, back])
        return jax.tree.map(lambda rest, two: jnp.concatenate([jnp.array(two, rest.dtype), rest]), gaps, lead)


class Belief(NamedTuple):
    """The normal law of the state, and the log density of the counts so far."""

    mean: Array  # (2, 2): z and then e, each for both species
    covariance: Array  # (2, 2, 2, 2)
    llf: Array

    def flat(self) -> tuple[Array, Array]:
        """The mean (..., 4) and the covariance (..., 4, 4), where there are no lanes."""
        return self.mean.reshape(*self.llf.shape, 4), self.covariance.reshape(*self.llf.shape, 4, 4)

    @classmethod
    def known(cls, log_abundances: Array) -> "Belief":
        zero = jnp.zeros_like(log_abundances[0])
        mean = jnp.stack([log_abundances, jnp.zeros_like(log_abundances)])
        return cls(mean, constant(np.zeros((2, 2, 2, 2)), zero), zero)


class Update(NamedTuple):
    """log Z, the density of one count when s has mean m and variance v, with its first two derivatives in m.

    Given the count, s has mean m + v pull, and variance v - v^2 precision.
    """

    log_density: Any
    pull: Any
    precision: Any  # minus the second derivative


# (the datum, m, v) -> its update. The datum is NaN where nothing was observed.
Rule = Callable[[Any, Scalar, Scalar], Update]


def log_count_rule(log_count: Scalar, mean: Scalar, variance: Scalar) -> Update:
    """Kalman's update, for an s that is seen exactly."""
    seen = log_count == log_count
    miss, variance = jnp.where(seen, log_count, 0) - mean, jnp.where(seen, variance, 1)
    precision = jnp.where(seen, 1 / variance, 0)
    log_density = -(math.log(2 * math.pi) + jnp.log(variance) + miss**2 * precision) / 2
    return Update(jnp.where(seen, log_density, 0), miss * precision, precision)


class Reading(NamedTuple):
    """A species' s at one time, before its count."""

    mean: Array
    variance: Array
    leverage: Array  # (2, 2): its covariance with the state
    update: Update


class Step(NamedTuple):
    """All that happened at one time."""

    transition: Array  # (2, 2, 2): a matrix for z, and one for e
    predicted: Belief
    readings: Reading  # with a row for each species
    updated: Belief


def step(flow: Flow, rule: Rule, system: System, old: Belief, gap: Gaps, is_first: Scalar, data: Any) -> Step:
    """Cross one gap, and read the prey and then the predator. The data have a row for each."""
    moments, whole = Moments.at((old.mean[0, 0], old.mean[0, 1])), sum(gap.clocks)
    identity = moments.transition
    intensity = identity * (system.disturbance * (gap.length / jnp.where(whole > 0, whole, 1))[None])[None]
    for regime, (model, clock) in enumerate(zip(system.regimes, gap.clocks, strict=True)):
        field = eqx.Partial(moment_field, model, intensity, gap.halting, (clock > 0).astype(clock.dtype))
        moments = flow(regime, field, moments, clock)

    state, memory = jnp.where(is_first, system.first, jnp.stack(moments.state)), gap.memory[None, None]
    transition = _both_parts(moments.transition, memory * identity)
    added = _both_parts(moments.added, (1 - memory**2) * system.errors)

    def one_side(_: Array, covariance: Array) -> Array:
        prey, predator = (transition[:, :, k, None, None] * covariance[:, None, k] for k in (0, 1))
        return _transposed(prey + predator)

    # Loops over both sides and both species keep XLA from working out each stage anew for the next.
    carried = jax.lax.fori_loop(0, 2, one_side, old.covariance)
    covariance = (carried + _transposed(carried)) / 2 + added[:, :, None] * identity[:, None, :, None]
    predicted = Belief(_both_parts(state, memory[0] * old.mean[1]), covariance, old.llf)

    def read(belief: Belief, inputs: tuple[Array, Any]) -> tuple[Belief, Reading]:
        def summed(state: Array) -> Array:
            return row(state[0], inputs[0]) + row(state[1], inputs[0])

        leverage = summed(belief.covariance)
        mean, variance = summed(belief.mean), summed(leverage)
        log_density, pull, precision = update = rule(inputs[1], mean, variance)
        explained = leverage[:, :, None, None] * (leverage * precision[None, None])[None, None]
        new = (
            belief.mean + leverage * pull[None, None],
            belief.covariance - explained,
            belief.llf + log_density,
        )
        return Belief(*new), Reading(mean, variance, leverage, update)

    updated, readings = jax.lax.scan(read, predicted, (jnp.arange(2), data))
    return Step(transition, predicted, readings, updated)


def _both_parts(abundances: Array, errors: Array) -> Array:
    """Stacked, in a way that XLA vectorises."""
    is_error = jax.lax.broadcasted_iota(int, (2, *errors.shape), 0) == 1
    return jnp.where(is_error, errors[None], abundances[None])


def _transposed(covariance: Array) -> Array:
    return jnp.moveaxis(covariance, (0, 1), (2, 3))


def run(
    system: System,
    gaps: Gaps,
    data: Array,
    count: Any = None,
    flow: Flow = adaptive_flow,
    rule: Rule = log_count_rule,
) -> Step:
    """The steps at the first `count` times of one series (2, n), along a first axis; zeros after them."""
    data, size = jnp.pad(data, ((0, 0), (LEAD, 0)), constant_values=jnp.nan), len(gaps.length)

    def next_step(index: Array, last: Step) -> Step:
        gap = jax.tree.map(lambda rows: row(rows, index), gaps)
        return step(flow, rule, system, last.updated, gap, index == LEAD, row(data, index, 1))

    known, pair = Belief.known(system.start), jnp.zeros_like(system.start)
    first = Step(
        known.covariance[0], known, Reading(pair, pair, known.covariance[0], Update(*[pair] * 3)), known
    )
    steps = march(next_step, first, size if count is None else count + LEAD, size)
    return jax.tree.map(lambda rows: rows[LEAD:], steps)


def whitened(steps: Step) -> tuple[Array, Array]:
    """(n, 2): the standardised innovations, and their log variances. Both are 0 where unseen."""
    _, pull, precision = steps.readings.update
    precision = jnp.where(precision == 0, 1, precision)
    return pull / jnp.sqrt(precision), -jnp.log(precision)
