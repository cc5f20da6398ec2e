"""The continuous-discrete extended Kalman filter: the state (z, e) is taken as normal.

`moments` carries it across a gap. At each count it is moved by regression on the one number s = z + e of that
species. All that it needs of an observation model is one of the `rules`.

Shapes are given for one series. In `step` every array may end in an axis of lanes.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..dynamics.model import Model, Scalar
from ..dynamics.stepping import march, row
from ..observation import Assay
from .moments import Flow, Moments, adaptive_flow, storing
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
    """The normal law of the state, and the log density of the counts so far.

    It is held entry by entry, so that nothing is worked out twice or for entries that are always 0.
    """

    mean: list[Array]  # z and then e, each for both species
    covariance: dict[tuple[int, int], Array]  # the upper triangle. Without process noise z has no entries.
    llf: Array

    def flat(self) -> tuple[Array, Array]:
        """The mean (..., 4) and the covariance (..., 4, 4), where there are no lanes."""
        zero = jnp.zeros_like(self.llf)
        rows = [jnp.stack([self.covariance.get(_upper(i, k), zero) for k in range(4)], -1) for i in range(4)]
        return jnp.stack(self.mean, -1), jnp.stack(rows, -1)

    @classmethod
    def known(cls, system: System) -> "Belief":
        zero, random = jnp.zeros_like(system.start[0]), range(2 * (system.disturbance is None), 4)
        entries = itertools.combinations_with_replacement(random, 2)
        return cls([*system.start, zero, zero], dict.fromkeys(entries, zero), zero)


def _upper(i: int, k: int) -> tuple[int, int]:
    return min(i, k), max(i, k)


class Reading(NamedTuple):
    """A species' s at one time, before its count."""

    mean: Array
    variance: Array  # with the count's own error
    leverage: list[Array]  # its covariance with the state
    update: Update


class Step(NamedTuple):
    """All that happened at one time."""

    transition: list[list[Array]]  # of the state
    predicted: Belief
    readings: Reading  # with a row for each species
    updated: Belief


def cross(flow: Flow, system: System, state: list[Array], gap: Gaps) -> Moments:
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
    zero, stored, memory = jnp.zeros_like(old.llf), storing(gap.length), gap.memory
    weights = {(2, 2): memory, (3, 3): memory}  # the entries of the transition that are not 0
    added = {(2 + i, 2 + k): (1 - memory**2) * system.errors[i, k] for i in (0, 1) for k in (0, 1)}
    if moments.transition is not None and moments.added is not None and system.disturbance is not None:
        whole = sum(gap.clocks)
        intensity = system.disturbance * (gap.length / jnp.where(whole > 0, whole, 1))[None]
        weights |= stored({(i, k): moments.transition[i][k] for i in (0, 1) for k in (0, 1)})
        for entry, each in zip([(0, 0), (0, 1), (1, 1)], moments.added, strict=True):
            added[entry] = each[0] * intensity[0] + each[1] * intensity[1]

    def carried(i: int, k: int) -> Array:
        pairs = ((a, b) for a in range(4) for b in range(4) if (i, a) in weights and (k, b) in weights)
        terms = [weights[i, a] * weights[k, b] * old.covariance[_upper(a, b)] for a, b in pairs]
        return sum(terms[1:], terms[0] + added[i, k] if (i, k) in added else terms[0])

    state = [jnp.where(is_first, system.first[k], moments.state[k]) for k in (0, 1)]
    covariance = {entry: carried(*entry) for entry in old.covariance}
    predicted = Belief([*state, memory * old.mean[2], memory * old.mean[3]], covariance, old.llf)
    random = sorted({i for i, _ in covariance})

    def read(belief: Belief, inputs: tuple[Any, Any]) -> tuple[Belief, Reading]:
        is_prey, (log_count, assay) = inputs

        def summed(entries: dict[int, Array]) -> Array:
            """From something of each part of the state to that of this species' s."""
            prey, predator = (entries[k] + entries[k + 2] if k in entries else entries[k + 2] for k in (0, 1))
            return jnp.where(is_prey, prey, predator)

        leverage = stored({i: summed({k: belief.covariance[_upper(i, k)] for k in random}) for i in random})
        mean, variance = summed(dict(enumerate(belief.mean))), summed(leverage)
        mean, variance = stored((mean, variance + assay.variance + system.own_error))
        log_density, pull, precision, *_ = update = stored(rule(log_count, assay.log_limit, mean, variance))
        new = Belief(
            [part + leverage[i] * pull if i in random else part for i, part in enumerate(belief.mean)],
            {
                (i, k): entry - leverage[i] * leverage[k] * precision
                for (i, k), entry in belief.covariance.items()
            },
            belief.llf + log_density,
        )
        return new, Reading(mean, variance, [leverage.get(i, zero) for i in range(4)], update)

    updated, readings = jax.lax.scan(read, predicted, (np.array([True, False]), data))
    transition = [[weights.get((i, k), zero) for k in range(4)] for i in range(4)]
    return Step(transition, predicted, readings, updated)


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
        moments = cross(flow, system, last.updated.mean[:2], gap)
        return step(rule, system, last.updated, gap, moments, index == LEAD, data_at(index, logs, assay))

    known, pair = Belief.known(system), jnp.zeros_like(system.start)
    first = Step(
        [[known.llf] * 4] * 4,
        known,
        Reading(pair, pair, [pair] * 4, Update(*[pair] * len(Update._fields))),
        known,
    )
    steps = march(next_step, first, size if count is None else count + LEAD, size)
    return jax.tree.map(lambda rows: rows[LEAD:], steps)


def data_at(index: Array, logs: Any, assay: Assay) -> tuple[Array, Assay]:
    """What a step reads. Each species' log counts have the time on their first axis."""
    time = jnp.maximum(index - LEAD, 0)
    counted = jnp.where(index < LEAD, jnp.nan, jnp.stack([row(species, time) for species in logs]))
    return counted, jax.tree.map(lambda rows: row(rows, time, 1), assay)
