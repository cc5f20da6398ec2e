"""The likelihood of counts under a given process, and how it predicts each from those before."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.rounding import Precise
from ..data.series import Series, log_counts, precise_times
from ..data.spacing import observed_gap
from ..dynamics.pace import clock, pace_at
from ..dynamics.solve import Adaptive
from ..runtime.errors import InputError
from ..runtime.tracing import array_library, is_traced
from ..statespace import filter as gaussian
from ..statespace.linalg import equicorrelation
from ..statespace.rules import Rule, Update, log_count_rule
from .noise import Errors, log_density, whiten
from .observation import RULES, Assay, Poisson, has_repeats, kind_of, observation_for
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


def log_likelihood(process: Specification, data: Series) -> Array:
    if not is_traced((process, data)):
        _check_scatter(process, data)
    if _needs_filter(process, data):
        return _filtered(process, data).update.log_density.sum(axis=(-2, -1))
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
        mean, variance, _, update = _filtered(process, data)
        return Foresight(jnp.sum(update.log_density), mean, variance, update)
    errors, seen, law = _errors(process, data)
    white, log_variance = whiten(errors, seen, *law)
    mean, variance = -white * jnp.exp(log_variance / 2), jnp.exp(log_variance)  # as if the count were 1
    update = log_count_rule(jnp.zeros_like(mean), None, mean, variance)
    return Foresight(jnp.sum(update.log_density), mean, variance, update)


def _filtered(process: Specification, data: Series) -> gaussian.Reading:
    """The filter's readings, for one series or each of a batch."""
    times, origin = precise_times(data), Precise(process.origin, process._origin_dropped)
    logs, first = log_counts(data), times.take(0)
    since, gaps, law = first.minus(origin), times.gaps(), error_law(process, times.gaps())
    gap = observed_gap(times.minus(first), (logs == logs).reshape(-1, *logs.shape[-2:]).any(axis=0).T)
    clocks = jnp.diff(jnp.asarray(clock(process.pace, first.value, times.minus(first), first.dropped), float))
    forcing = forcing_times(process, jnp.concatenate([times.value[:1], times.value[:-1]])[:, None])
    between = gaussian.Gap(
        law.memory, jnp.pad(jnp.asarray(gaps, float), (1, 0)), jnp.pad(clocks, (1, 0))[:, None], forcing
    )
    sigmas, observation = jnp.asarray(law.sigma, float), observation_for(data, process.observation)
    errors = jnp.outer(sigmas, sigmas) * equicorrelation(law.rho, len(sigmas))
    noise = gaussian.Noise(errors, jnp.asarray(own_variance(process), float))
    assay = (jnp.asarray(field, float).T for field in Assay.of(data, observation))
    counts, rule = gaussian.Counts(jnp.asarray(logs, float), None, *assay), RULES[kind_of(observation)]
    if process.process_noise is None:
        return _run_each(
            rule, noise, between, counts._replace(path=process_log_path(process, times)), None, None
        )
    # An origin that is early enough is where the lead starts. Otherwise the filter finds its way back.
    early, back = since >= gap, gap * pace_at(process.pace, first.value)
    from_origin = clock(process.pace, origin.value, jnp.asarray(since, float)[None], origin.dropped)[0]
    way = jnp.where(early, 0, back), jnp.where(early, from_origin, back), jnp.where(early, since, gap)
    start = log_state(process, array_library(since, early).where(early, 0, since))
    drift = [process.model], start, gaussian.Lead(*way, forcing_times(process, first.value))
    noise = noise._replace(disturbance=taus(process) ** 2)
    return _run_each(rule, noise, between, counts, drift, Adaptive(process._solver))


@eqx.filter_jit
def _run_each(
    rule: Rule, noise: gaussian.Noise, gaps: gaussian.Gap, counts: gaussian.Counts, drift: Any, steps: Any
) -> gaussian.Reading:
    def one(logs: Array) -> gaussian.Reading:
        rows = gaps, counts._replace(logs=logs)
        return gaussian.run(rule, noise, lambda row: row, rows, drift, steps).readings

    return one(counts.logs) if counts.logs.ndim == 2 else jax.vmap(one)(counts.logs)
