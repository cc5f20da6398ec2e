"""The continuous-discrete extended Kalman filter: the state (z, e) is taken as normal.

`moments` carries it across a gap. At each count it is moved by regression on the one number s = z + e of that
species. All that it needs of an observation model is one of the `rules`.

Shapes are given for one series. In `step` every array may end in an axis of lanes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..dynamics.model import Model, Scalar
from ..dynamics.stepping import march, row
from ..observation import Assay
from .moments import Flow, Moments, adaptive_flow, constant, storing
from .rules import Rule, Update

LEAD = 1  # the gap that ends at the first time; see `Gaps.after_lead`


class System(NamedTuple):
    regimes: list[Model]  # a change of rates makes two
    start: Array  # the log abundances from which the first of the `Gaps` sets out
    first: Array  # the noise-free ones at the first time
    disturbance: Array | None  # (2,): tau^2
    errors: Array  # (2, 2): their stationary covariance
    own_error: Array  # omega^2: the variance that each count has for itself, beside any that is known


class Gaps(NamedTuple):
    """What lies before each time, along the first axis of every array. A pace is constant within a gap."""

    clocks: list[Any]  # how far the model's clock runs in each regime
    length: Any  # in time, which is what the disturbances go by
    memory: Any  # of the errors
    halting: Any  # see `moments._halting_velocity`
    starts: list[Any]  # the time at which each regime's clock sets out; None unless the model is forced

    @classmethod
    def after_lead(cls, gaps: "Gaps", back: Scalar, clock: Scalar, length: Scalar, first: Scalar) -> "Gaps":
        """Put a lead before the gaps between the times: go `back` on the clock, and then to the first time.

        If the state at the first count were known, a fit could meet that count exactly, and its likelihood
        would grow without bound as sigma went to 0.
        """
        none = [0.0, 0.0]
        starts = [None if first is None else [first, first - clock]] * len(gaps.clocks)
        lead = cls(
            [[-back, clock], *[none] * len(gaps.clocks[1:])], [0.0, length], none, [back, back], starts
        )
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


class Reading(NamedTuple):
    """A species' s at one time, before its count."""

    mean: Array
    variance: Array  # with the count's own error
    leverage: Array  # (2, 2): its covariance with the state
    update: Update


class Step(NamedTuple):
    """All that happened at one time."""

    transition: Array  # (2, 2, 2): a matrix for z, and one for e
    predicted: Belief
    readings: Reading  # with a row for each species
    updated: Belief


def cross(flow: Flow, system: System, state: Array, gap: Gaps) -> Moments:
    disturbed = system.disturbance is not None
    moments = Moments.at((state[0], state[1]), disturbed)
    for regime, (model, clock, start) in enumerate(zip(system.regimes, gap.clocks, gap.starts, strict=True)):
        moments = flow(regime, model, gap.halting if disturbed else None, moments, clock, start)
    return moments


def step(
    rule: Rule,
    system: System,
    old: Belief,
    gap: Gaps,
    moments: Moments,
    is_first: Scalar,
    data: tuple[Any, Assay],
) -> Step:
    """Move the belief across a gap by its `moments`, and read the prey and then the predator."""
    identity, stored = constant(np.eye(2), old.llf), storing(gap.length)
    carrying = disturbed = jnp.zeros_like(identity)
    if moments.transition is not None and moments.added is not None and system.disturbance is not None:
        whole = sum(gap.clocks)
        intensity = system.disturbance * (gap.length / jnp.where(whole > 0, whole, 1))[None]
        prey, both, predator = (entry[0] * intensity[0] + entry[1] * intensity[1] for entry in moments.added)
        carrying, disturbed = _pair(*moments.transition), _pair(_pair(prey, both), _pair(both, predator))

    state, memory = jnp.where(is_first, system.first, _pair(*moments.state)), gap.memory[None, None]
    transition = stored(_pair(carrying, memory * identity))
    added = stored(_pair(disturbed, (1 - memory**2) * system.errors))

    def one_side(covariance: Array) -> Array:
        prey, predator = (transition[:, :, k, None, None] * covariance[:, None, k] for k in (0, 1))
        return _transposed(prey + predator)

    carried = one_side(stored(one_side(old.covariance)))
    covariance = (carried + _transposed(carried)) / 2 + added[:, :, None] * identity[:, None, :, None]
    predicted = Belief(_pair(state, memory[0] * old.mean[1]), covariance, old.llf)

    def read(belief: Belief, inputs: tuple[Array, Any]) -> tuple[Belief, Reading]:
        def summed(state: Array) -> Array:
            return row(state[0], inputs[0]) + row(state[1], inputs[0])

        leverage = stored(summed(belief.covariance))
        log_count, assay = inputs[1]
        mean, variance = summed(belief.mean), summed(leverage) + assay.variance + system.own_error
        log_density, pull, precision = update = rule(log_count, assay.log_limit, mean, variance)
        explained = leverage[:, :, None, None] * (leverage * precision[None, None])[None, None]
        new = (
            belief.mean + leverage * pull[None, None],
            belief.covariance - explained,
            belief.llf + log_density,
        )
        return Belief(*new), Reading(mean, variance, leverage, update)

    updated, readings = jax.lax.scan(read, predicted, (jnp.arange(2), data))
    return Step(transition, predicted, readings, updated)


def _pair(first: Array, second: Array) -> Array:
    """Stacked, in a way that XLA vectorises."""
    is_second = jax.lax.broadcasted_iota(int, (2, *second.shape), 0) == 1
    return jnp.where(is_second, second[None], first[None])


def _transposed(covariance: Array) -> Array:
    return jnp.moveaxis(covariance, (0, 1), (2, 3))


def run(
    rule: Rule,
    system: System,
    gaps: Gaps,
    logs: Array,
    assay: Assay,
    count: Any = None,
    flow: Flow = adaptive_flow,
) -> Step:
    """The steps at the first `count` times of one series (2, n), along a first axis; zeros after them."""
    size = len(gaps.length)

    def next_step(index: Array, last: Step) -> Step:
        gap = jax.tree.map(lambda rows: row(rows, index), gaps)
        moments = cross(flow, system, last.updated.mean[0], gap)
        return step(rule, system, last.updated, gap, moments, index == LEAD, data_at(index, logs, assay))

    known, pair = Belief.known(system.start), jnp.zeros_like(system.start)
    first = Step(
        known.covariance[0], known, Reading(pair, pair, known.covariance[0], Update(*[pair] * 3)), known
    )
    steps = march(next_step, first, size if count is None else count + LEAD, size)
    return jax.tree.map(lambda rows: rows[LEAD:], steps)


def data_at(index: Array, logs: Any, assay: Assay) -> tuple[Array, Assay]:
    """What a step reads. Each species' log counts have the time on their first axis."""
    time = jnp.maximum(index - LEAD, 0)
    counted = jnp.where(index < LEAD, jnp.nan, jnp.stack([row(species, time) for species in logs]))
    return counted, jax.tree.map(lambda rows: row(rows, time, 1), assay)
