"""`lvjax.functional.fit` against `lvjax.fit`. Each new program takes long to compile, so tests share them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import standard_process, uneven_times, with_gaps

import lvjax as lv
from lvjax import functional as F

pytestmark = [
    pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
HARE_LYNX, START = lv.example("hare_lynx"), standard_process(origin=1900)
LOGS = np.log([HARE_LYNX.prey, HARE_LYNX.predator])
REPLICATES = 36  # more than a chunk holds


def values_of(process):
    model, noise = process.model, process.noise
    rates = model.growth, model.attack, model.gain, model.death
    initial = process.initial[..., 0], process.initial[..., 1]
    return jnp.stack([*rates, *initial, noise.sigma, noise.phi, noise.rho], axis=-1)


@jax.jit
@jax.vmap
def fit_designs(times, prey, predator, death):
    """The outer map is over designs, and the inner over the replicates of each."""
    return jax.vmap(lambda *counts: F.fit(lv.Series(times, *counts), standard_process(), {"death": death}))(
        prey, predator
    )


@pytest.fixture(scope="module")
def designs():
    even, uneven = (
        standard_process().simulate(times, seed=4, replicates=REPLICATES)
        for times in (range(30), uneven_times(30))
    )
    return [(even, 0.8), (with_gaps(uneven), 0.75)]


def as_arrays(designs):
    rows = [(data.times, data.prey, data.predator, death) for data, death in designs]
    return [np.array(column) for column in zip(*rows, strict=True)]


def test_nested_maps_under_jit_reach_the_maxima_of_the_analysis(designs, x64):
    ends = fit_designs(*as_arrays(designs))
    assert ends.converged.all()
    for row, (data, death) in enumerate(designs):
        fit = lv.fit(data, start=standard_process(), fixed={"death": death})
        np.testing.assert_allclose(ends.llf[row], fit.llf, atol=1e-3)
        assert (abs(fit.params - np.asarray(values_of(ends.process)[row])) <= 0.03 * fit.bse).all(axis=None)
        errors, alike = np.einsum("rii->ri", ends.covariance[row]) ** 0.5, np.ones(fit.bse.shape, bool)
        alike[:, 7] = fit.params["phi"] > 0.2  # nearer to 0 the analysis widens the error of phi
        np.testing.assert_allclose(errors[alike], fit.bse.to_numpy()[alike], rtol=0.02)


def test_each_failure_has_its_status_and_leaves_the_others_alone(designs, x64):
    times, prey, predator, death = as_arrays(designs)
    clean = fit_designs(times, prey, predator, death)
    prey[0, 0, 2:], prey[0, 1], prey[0, 2, 5], prey[0, 3, 5], predator[0, 4, 5] = np.nan, 7, 0, -1, np.inf
    for wrong_times, wrong_death, status in [
        (times[1, ::-1], 0.8, 9),
        (times[1], -1, 9),
        (times[1], 1e300, 2),
    ]:
        ends = fit_designs(np.array([times[0], wrong_times]), prey, predator, np.array([0.8, wrong_death]))
        assert ends.status.tolist() == [[3, 4, 9, 9, 9] + [0] * (REPLICATES - 5), [status] * REPLICATES]
        np.testing.assert_allclose(ends.llf[0, 5:], clean.llf[0, 5:], atol=1e-3)
        for numbers in ends.llf, ends.covariance, values_of(ends.process):
            assert np.isnan(numbers[~ends.converged]).all()


def test_a_fit_in_32_bits():
    end, fit = F.fit(HARE_LYNX, standard_process(origin=1900, growth=0.5, death=0.9)), lv.fit(HARE_LYNX)
    assert end.converged
    assert end.llf.dtype == end.covariance.dtype == jnp.float32
    assert end.llf == pytest.approx(fit.llf, abs=0.01)
    assert (np.abs(values_of(end.process) - fit.params) < 0.15 * fit.bse).all()


@pytest.mark.parametrize("dtype", ["f64", "f32"])
def test_simulating_and_fitting_lowers_for_cuda(dtype):
    def trial(key):
        return F.fit(F.simulate(START, HARE_LYNX.times, key), START).llf

    with jax.enable_x64(dtype == "f64"):
        keys = jax.random.split(jax.random.key(0), 4096)
        program = jax.export.export(jax.jit(jax.vmap(trial)), platforms=["cuda"])(keys).mlir_module()
    assert f"tensor<4096x{dtype}>" in program
    assert "callback" not in program
    assert ("f64" in program) == (dtype == "f64")


def results(logs, rho):
    end = F.fit(lv.Series(HARE_LYNX.times, *jnp.exp(logs)), START, {"rho": rho})
    return jnp.hstack([values_of(end.process), end.llf, end.covariance[0, 3], end.covariance[6, 7]])


def test_derivatives_in_counts_and_fixed_values_match_differences_in_both_modes(x64):
    logs, rho = jnp.asarray(LOGS).at[1, 4].set(np.nan), jnp.array(0.2, float)
    forward, backward = jax.linearize(results, logs, rho)[1], jax.vjp(results, logs, rho)[1]
    rows = [backward(row) for row in np.eye(12)]
    for move, turn in (np.random.default_rng(0).normal(size=logs.shape), 0.0), (np.zeros(logs.shape), 1.0):
        ahead, behind = (results(logs + step * move, rho + step * turn) for step in (1e-3, -1e-3))
        close = functools.partial(np.testing.assert_allclose, desired=(ahead - behind) / 2e-3, rtol=2e-3)
        close(forward(move, np.float64(turn)))
        close([np.nansum(by_logs * move) + by_rho * turn for by_logs, by_rho in rows])

    # A failed fit adds nothing to the gradient of a value that it may share.
    value, backward = jax.vjp(results, logs.at[0, 0].set(-np.inf), rho)
    assert np.isnan(value).all()
    assert backward(value)[1] == 0
