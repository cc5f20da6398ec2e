"""The likelihood of counts under a given process, and how it predicts each from those before."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .data.series import Series, log_counts, precise_times
from .data.spacing import observed_gap
from .drift import filter as gaussian
from .drift.rules import RULES, Rule, Update, log_count_rule
from .dynamics.pace import clock, pace_at
from .dynamics.rounding import Precise
from .errors import InputError
from .noise import Errors, log_density, whiten
from .observation import (
    Assay,
    Poisson,
    has_repeats,
    kind_of,
    observation_for,
)
from .specification import (
    Specification,
    departure,
    error_law,
    forcing_times,
    log_state,
    own_variance,
    process_log_path,
    taus,
)
from .tracing import is_traced


def log_likelihood(process: Specification, data: Series) -> Array:
    if not is_traced((process, data)):
        _check_scatter(process, data)
    if _needs_filter(process, data):
        return _filtered(process, data).updated.llf[..., -1]
    errors, seen, law = _errors(process, data)
    density = functools.partial(log_density, **law._asdict())
    return density(errors, seen) if data.replicates is None else jax.vmap(density)(errors, seen)


def _needs_filter(process: Specification, data: Series) -> bool:
    observation = observation_for(data, process.observation)
    return bool(departure(process)) or observation is not None or data.relative_errors is not None


def _check_scatter(process: Specification, data: Series) -> None:
    if isinstance(process.observation, Poisson):
        return
    counted = ~np.isnan(log_counts(data)).reshape(-1, len(data.times), 2).all(axis=0).T
    own = np.where(counted, Assay.of(data, None).variance, np.inf).min(axis=1) + own_variance(process)
    tau = 0.0 if process.process_noise is None else np.max(process.process_noise.tau)
    if np.any(process.noise.sigma + tau + own == 0):
        raise InputError("A process with sigma = 0 has no likelihood, unless it has process noise.")
    if has_repeats(data) and not np.all(own):
        raise InputError("Several counts at one time need an error of their own. Give OUNoise an omega.")


def _errors(process: Specification, data: Series) -> tuple[Array, Array | None, Errors]:
    """The log counts less the path, which of them are seen (None if all are), and their law."""
    logs, times = log_counts(data), precise_times(data)
    complete = not is_traced(logs) and not np.isnan(logs).any()
    path = jnp.broadcast_to(process_log_path(process, times), logs.shape)
    errors = jnp.where(jnp.isnan(logs), 0, logs) - path
    return errors, None if complete else ~jnp.isnan(logs), error_law(process, times.gaps())


class Foresight(NamedTuple):
    """How each of a series' log counts (n, 2) was predicted from those before it."""

    llf: Array  # but for a constant
    mean: Array  # the same
    variance: Array
    update: Update


def foresight(process: Specification, data: Series) -> Foresight:
    if _needs_filter(process, data):
        steps = _filtered(process, data)
        return Foresight(steps.updated.llf[-1], *steps.readings[:2], steps.readings.update)
    errors, seen, law = _errors(process, data)
    white, log_variance = whiten(errors, seen, *law)
    mean, variance = -white * jnp.exp(log_variance / 2), jnp.exp(log_variance)  # as if the count were 1
    update = log_count_rule(jnp.zeros_like(mean), None, mean, variance)
    return Foresight(jnp.sum(update.log_density), mean, variance, update)


def _filtered(process: Specification, data: Series) -> gaussian.Step:
    """The filter's steps, for one series or each of a batch."""
    times, origin = precise_times(data), Precise(process.origin, process._origin_dropped)
    logs, first = log_counts(data), times.take(0)
    since, gaps, law = first.minus(origin), times.gaps(), error_law(process, times.gaps())
    gap = observed_gap(times.minus(first), (logs == logs).reshape(-1, *logs.shape[-2:]).any(axis=0).T)
    clocks = jnp.diff(jnp.asarray(clock(process.pace, first.value, times.minus(first), first.dropped), float))
    starts = [forcing_times(process, times.value[:-1])]
    between = gaussian.Gaps(
        [clocks], jnp.asarray(gaps, float), law.memory[1:], jnp.zeros_like(clocks), starts
    )
    # An origin that is early enough is where the lead starts. Otherwise the filter finds its way back.
    early, back = since >= gap, gap * pace_at(process.pace, first.value)
    from_origin = clock(process.pace, origin.value, jnp.asarray(since, float)[None], origin.dropped)[0]
    lead = jnp.where(early, 0, back), jnp.where(early, from_origin, back), jnp.where(early, since, gap)
    disturbed, there = process.process_noise is not None, log_state(process, since)
    observation = observation_for(data, process.observation)
    system = gaussian.System(
        [process.model],
        jnp.where(early, jnp.log(process.initial), there),
        there,
        taus(process) ** 2 if disturbed else None,
        jnp.outer(law.sigma, law.sigma) * jnp.where(np.eye(2, dtype=bool), 1, law.rho),
        jnp.asarray(own_variance(process), float),
    )
    counts = jax.tree.map(lambda array: jnp.asarray(array, float), (logs, Assay.of(data, observation)))
    back, onward, length = (part * disturbed for part in lead)
    gaps = gaussian.Gaps.after_lead(between, back, onward, length, forcing_times(process, first.value))
    return _run_each(RULES[kind_of(observation)], system, gaps, *counts)


@eqx.filter_jit
def _run_each(
    rule: Rule, system: gaussian.System, gaps: gaussian.Gaps, logs: Array, assay: Assay
) -> gaussian.Step:
    def one(logs: Array) -> gaussian.Step:
        return gaussian.run(rule, system, gaps, logs.T, assay)

    return one(logs) if logs.ndim == 2 else jax.vmap(one)(logs)
