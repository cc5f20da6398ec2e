"""In 32-bit, compiled and mapped programs see the same times as eager ones."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import RATES, standard_process

import lvjax as lv

CLOCKS = {"decimal years": (2020.3, 1 / 365), "Unix seconds": (1.7e9 + 37, 86400.0)}
TOLERANCE = 5e-3  # of a log-likelihood in 32-bit; rounded times cost 1 or more


def daily(origin, day, paced=False):
    """The standard process with a day for its unit of time, and 40 days of counts."""
    pace = lv.CosinePace(amplitude=0.5, period=7.1 * day) if paced else None
    rates = {name: rate / day for name, rate in RATES.items()}
    process = standard_process(sigma=0.1, phi=0.5 ** (1 / day), origin=origin, pace=pace, **rates)
    return process, process.simulate(origin + day * np.arange(40), seed=0)


def in_double(process, data):
    with jax.enable_x64(True):
        return float(process.log_likelihood(data))


def stacked(*trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


both = jax.jit(lv.Process.log_likelihood)


@pytest.mark.parametrize("paced", [False, True])
@pytest.mark.parametrize("clock", CLOCKS)
def test_compiling_keeps_the_times(clock, paced):
    process, data = daily(*CLOCKS[clock], paced)
    values = [process.log_likelihood(data), both(process, data)]
    assert values[1].dtype == jnp.float32
    assert values == pytest.approx([in_double(process, data)] * 2, abs=TOLERANCE)


@pytest.mark.parametrize("clock", CLOCKS)
def test_either_may_be_the_argument(clock):
    process, data = daily(*CLOCKS[clock])
    values = [
        jax.jit(process.log_likelihood)(data),
        jax.jit(lambda given: dataclasses.replace(given, pace=None).log_likelihood(data))(process),
        jax.jit(lambda prey: process.log_likelihood(lv.Series(data.times, prey, data.predator)))(data.prey),
    ]
    assert values == pytest.approx([in_double(process, data)] * 3, abs=TOLERANCE)


def test_series_and_processes_with_different_clocks_stack_and_map():
    pairs = [daily(*clock) for clock in CLOCKS.values()]
    values = jax.vmap(both)(*stacked(*pairs))
    assert list(values) == pytest.approx([in_double(*pair) for pair in pairs], abs=TOLERANCE)


def test_a_batch_maps_over_its_counts_alone():
    process, data = daily(*CLOCKS["decimal years"])
    batch = process.simulate(data.times, seed=0, replicates=2)
    axes = eqx.tree_at(lambda series: series.times, jax.tree.map(lambda _: 0, batch), None)
    values = jax.vmap(both, in_axes=(None, axes))(process, batch)
    assert list(values) == pytest.approx([in_double(process, batch[k]) for k in (0, 1)], abs=TOLERANCE)


def test_replaced_leaves_leave_no_trace():
    process, data = daily(*CLOCKS["Unix seconds"])
    process, data = eqx.tree_at(
        lambda pair: (pair[0].origin, pair[0].noise.phi, pair[1].times),
        (process, data),
        (np.float64(0), np.float64(0), data.times - data.times[0]),
    )
    assert both(process, data) == pytest.approx(in_double(process, data), abs=TOLERANCE)


def test_the_compiled_gradient_is_that_of_double_precision():
    process, data = daily(*CLOCKS["Unix seconds"])
    slopes = jax.grad(both)(process, data)
    step = 1e-5 * process.model.death
    ahead, behind = (
        in_double(eqx.tree_at(lambda p: p.model.death, process, process.model.death + move), data)
        for move in (step, -step)
    )
    assert slopes.model.death == pytest.approx((ahead - behind) / (2 * step), rel=0.01)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
