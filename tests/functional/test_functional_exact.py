"""Simulations, information and exact tests under JAX's transformations."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import RATES, dense_covariance, scipy_log_path, standard_process, uneven_times, with_gaps

import lvjax as lv
from lvjax import functional as F
from lvjax.kernels import compiling

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
TIMES, PROCESS, OTHER = uneven_times(15), standard_process(), standard_process(growth=0.57)
VALUES = np.array([*RATES.values(), 33, 6, 0.25, 0.5, 0.3])
KEY = jax.random.key(3)


def process_at(values):
    *sigma, phi, rho = values[6:]
    return standard_process(
        sigma if len(sigma) > 1 else sigma[0], phi, rho, values[4:6], **dict(zip(RATES, values, strict=False))
    )


def differences(function, at, step=1e-5):
    """Central ones, with the argument's axis first."""
    return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in step * np.diag(at)])


def test_a_mapped_simulation_is_the_batch_of_the_analysis_and_serves_as_one():
    mapped = jax.vmap(lambda number: F.simulate(PROCESS, TIMES, jax.random.fold_in(KEY, number)))(
        np.arange(4)
    )
    batch = PROCESS.simulate(TIMES, seed=3, replicates=4)
    np.testing.assert_allclose(mapped.to_frame(), batch.to_frame(), rtol=1e-7)
    np.testing.assert_allclose(mapped[2].prey, batch[2].prey, rtol=1e-7)
    np.testing.assert_allclose(PROCESS.log_likelihood(mapped), PROCESS.log_likelihood(batch), atol=1e-5)
    ours, theirs = (lv.change_test(data, PROCESS, OTHER).statistic for data in (mapped, batch))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert "(4, 15)" in repr(mapped)


def test_a_lost_path_is_nan_in_32_bits_too():
    with jax.enable_x64(False):
        assert np.isnan(jax.jit(PROCESS.path)(jnp.array([0, np.nan, 2]))[1]).all()


def test_derivatives_of_the_counts_and_of_both_powers_match_differences():
    def results(values):
        process, times = process_at(values[:-1]), TIMES * values[-1]
        powers = (
            F.efficiency_power(process, times, 0.7),
            F.change_power(dataclasses.replace(OTHER, noise=process.noise), process, TIMES),
        )
        return jnp.hstack([*powers, F.simulate(process, times, KEY).predator])

    @jax.jit
    def in_both_modes(values):
        value, forward = jax.linearize(results, values)
        (backward,) = jax.vmap(jax.linear_transpose(forward, values))(jnp.eye(len(value)))
        return value, jax.vmap(forward)(jnp.eye(len(values))), backward.T

    at = np.append(VALUES, 1.0)
    expected = differences(lambda values: in_both_modes(values)[0], at)
    for found in in_both_modes(at)[1:]:
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_the_information_is_that_of_the_dense_normal_law():
    values = np.r_[VALUES[:6], 0.2, 0.3, 0.5, -0.4]
    precision = np.linalg.inv(dense_covariance(process_at(values).noise, TIMES))
    means = differences(lambda at: scipy_log_path(process_at(at), TIMES).ravel(), values)
    spreads = precision @ differences(lambda at: dense_covariance(process_at(at).noise, TIMES), values)
    dense = means @ precision @ means.T + np.einsum("aij,bji->ab", spreads, spreads) / 2
    np.testing.assert_allclose(F.information(process_at(values), TIMES), dense, rtol=1e-5, atol=1e-5)


def test_the_exact_tests_are_those_of_the_analyses():
    data = with_gaps(PROCESS.simulate(TIMES, seed=0, replicates=4))
    efficiency, change = lv.efficiency_test(data, 0.7, known=PROCESS), lv.change_test(data, OTHER, PROCESS)
    np.testing.assert_allclose(F.efficiency_statistic(data, 0.7, PROCESS), efficiency.statistic, atol=1e-7)
    np.testing.assert_allclose(F.change_statistic(data, OTHER, PROCESS), change.statistic, atol=1e-7)

    complete = PROCESS.simulate(TIMES, seed=0)
    power = lv.change_test(complete, OTHER, PROCESS).power(alpha=0.1)
    assert F.change_power(OTHER, PROCESS, TIMES, 0.1) == pytest.approx(power)
    assert np.isnan(F.change_power(standard_process(growth=0.57, phi=0.4), PROCESS, TIMES))
    for side in "greater", "less", "two-sided":
        power = lv.efficiency_test(complete, 0.7, known=PROCESS, alternative=side).power(
            0.024 / 0.028, alpha=0.1
        )
        assert F.efficiency_power(PROCESS, TIMES, 0.7, 0.1, side) == pytest.approx(power)


def test_a_negative_count_does_not_pass_for_a_missing_one():
    data = PROCESS.simulate(TIMES, seed=0, replicates=4)
    spoiled = jax.tree.map(
        lambda leaf: leaf * np.array([[1], [-1], [1], [1]]) if leaf.ndim == 2 else leaf, data
    )
    assert np.isnan(F.change_statistic(spoiled, OTHER, PROCESS)).tolist() == [False, True, False, False]


def test_a_studys_own_analysis_can_fit_and_test(monkeypatch, unoptimised):
    def analysis(data):
        end = F.fit(data, PROCESS)
        return {"llf": end.llf, "exact": F.efficiency_statistic(data, 0.7, end.process)}

    fits = lv.fit(PROCESS.simulate(range(30), seed=1, replicates=8), start=PROCESS)
    with monkeypatch.context() as patch:
        patch.setattr(compiling, "_options", lambda: unoptimised)
        frame = lv.study(PROCESS, range(30), analysis, replicates=8, seed=1).to_frame()
    np.testing.assert_allclose(frame["llf"], fits.llf, atol=1e-3)
    plug_in = lv.efficiency_test(fits[0].data, 0.7, known=fits[0].process)
    assert frame["exact"].iloc[0] == pytest.approx(plug_in.statistic, abs=0.05)


DATA = lv.example("hare_lynx")


def scaled(factor):
    return lv.Series(DATA.times, factor * DATA.prey, DATA.predator)


ANALYSES = {
    "fit": lambda x: lv.fit(scaled(x)),
    "fixed": lambda x: lv.fit(DATA, fixed={"death": x}),
    "simulate": lambda x: standard_process(death=x).simulate(TIMES, seed=0),
    "efficiency": lambda x: lv.efficiency_test(DATA, x),
    "change": lambda x: lv.change_test(DATA, PROCESS, standard_process(death=x)),
    "rate change": lambda x: lv.rate_change_test(scaled(x), 1910),
    "values": lambda x: lv.likelihood_ratio_test(DATA, {"death": x}),
    "compare": lambda x: lv.compare(scaled(x)),
    "isoclines": lambda x: lv.isocline_analysis(scaled(x)),
    "forecasts": lambda x: lv.evaluate_forecasts(scaled(x), holdout=3),
    "stability": lambda x: lv.stability(standard_process(death=x).model),
    "moments": lambda x: lv.conserved_moments(standard_process(death=x), DATA),
    "study": lambda x: lv.study(standard_process(death=x), TIMES, "fit"),
    "panel": lambda x: lv.joint_fit(lv.Panel({"a": scaled(x), "b": DATA})),
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_an_analysis_refuses_traced_values_and_says_where_to_go(analysis):
    for transformed, argument in (jax.jit, 1.0), (jax.grad, 1.0), (jax.vmap, jnp.ones(2)):
        with pytest.raises(lv.InputError, match=r"lvjax\.functional"):
            transformed(ANALYSES[analysis])(argument)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: F.simulate(PROCESS, TIMES, 0), "random key"),
        (lambda: F.simulate(jax.tree.map(lambda x: np.stack([x, x]), PROCESS), TIMES, KEY), "jax.vmap"),
        (lambda: F.fit(DATA, PROCESS.model), "must be a Process"),
        (lambda: F.fit(DATA, PROCESS, {"deth": 1}), "Did you mean 'death'"),
        (lambda: F.fit(DATA, PROCESS, {"death": [1, 2]}), "one number"),
        (
            lambda: F.fit(
                DATA, standard_process(pace=lv.CosinePace(amplitude=0.2, period=5)), {"mean_ratio": 1}
            ),
            "pace",
        ),
        (lambda: jax.jit(lambda prey: lv.Series(TIMES, prey, prey))(jnp.ones(3)), "With 15 times"),
    ],
)
def test_a_mistake_in_the_arguments_is_named(call, words):
    with pytest.raises(lv.InputError, match=words):
        call()
