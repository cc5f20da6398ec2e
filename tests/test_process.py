import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    RATES,
    dense_covariance,
    dense_log_likelihood,
    scipy_log_path,
    standard_process,
    uneven_times,
    with_gaps,
)
from scipy import integrate

import lvjax as lv

TIMES = uneven_times(40, first=1900.0)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("noise", [{}, {"sigma": (0.2, 0.4), "rho": -0.6, "phi": 0.8}, {"phi": 0}])
def test_likelihood_equals_dense_normal(noise, share, double):
    process = standard_process(origin=1900, **noise)
    data = with_gaps(process.simulate(TIMES, seed=1), share)
    with jax.enable_x64(double), jax.numpy_rank_promotion("raise"):
        value = process.log_likelihood(data)
    assert value.dtype == (np.float64 if double else np.float32)
    assert float(value) == pytest.approx(dense_log_likelihood(process, data), abs=1e-7 if double else 1e-3)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradient_equals_finite_differences(mode, x64):
    data = with_gaps(standard_process(origin=1900).simulate(TIMES, seed=2))

    def build(v):
        rates = dict(zip(RATES, v[:4], strict=True))
        return standard_process(v[6], v[7], v[8], (v[4], v[5]), v[9], **rates)

    values = np.array([*RATES.values(), 33, 6, 0.25, 0.5, 0.3, 1899.5])
    steps = 1e-6 * np.diag(np.minimum(values, 1))
    expected = [
        (dense_log_likelihood(build(values + h), data) - dense_log_likelihood(build(values - h), data))
        / (2 * h.sum())
        for h in steps
    ]
    gradient = jax.jit(mode(lambda v: build(v).log_likelihood(data)))(values)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4)


def test_likelihood_of_a_batch_and_of_traced_data(x64):
    process = standard_process(origin=1900)
    batch = with_gaps(process.simulate(TIMES, seed=3, replicates=3))
    expected = [dense_log_likelihood(process, batch[i]) for i in range(3)]
    mapped = jax.vmap(lambda x, y: process.log_likelihood(lv.Series(TIMES, x, y)))(batch.prey, batch.predator)
    np.testing.assert_allclose(process.log_likelihood(batch), expected, atol=1e-7)
    np.testing.assert_allclose(mapped, expected, atol=1e-7)


@pytest.mark.parametrize("unit", [1 / 200, 3e7])
def test_methods_can_be_jitted_as_they_are_in_any_unit_of_time(unit):
    plain = standard_process(sigma=(0.2, 0.3))
    data = plain.simulate(range(20), seed=0)
    rates = {name: rate / unit for name, rate in RATES.items()}
    process = standard_process(sigma=(0.2, 0.3), phi=0.5 ** (1 / unit), **rates)
    moved = lv.Series(data.times * unit, data.prey, data.predator)
    assert float(jax.jit(process.log_likelihood)(moved)) == pytest.approx(
        dense_log_likelihood(plain, data), abs=1e-3
    )
    np.testing.assert_allclose(
        np.log(jax.jit(process.path)(moved.times)), scipy_log_path(plain, data.times), atol=1e-4
    )


def test_path_takes_times_in_any_order_and_before_the_origin(x64):
    process = standard_process()
    period = float(process.model.period(33, 6))
    expected = np.exp(scipy_log_path(process, np.array([0, 1, 3.0])))
    np.testing.assert_allclose(process.path([3, 1 - period, 0]), expected[::-1], rtol=1e-8)


def test_simulated_errors_have_the_stated_covariance():
    process = standard_process(sigma=(0.2, 0.4), phi=0.7, rho=-0.5)
    times, replicates = np.array([0, 0.3, 2.0, 2.5]), 40_000
    batch = process.simulate(times, seed=0, replicates=replicates)
    errors = np.log(np.stack([batch.prey, batch.predator], -1)) - scipy_log_path(process, times)
    errors = errors.reshape(replicates, -1)
    expected = dense_covariance(process.noise, times)
    error = np.sqrt((np.outer(*[expected.diagonal()] * 2) + expected**2) / replicates)
    assert np.abs((errors.T @ errors / replicates - expected) / error).max() < 4


def test_a_replicate_does_not_depend_on_its_batch():
    process = standard_process()
    few, many = (process.simulate(range(9), seed=5, replicates=count) for count in (3, 700))
    np.testing.assert_array_equal(few.prey, many.prey[:3])
    np.testing.assert_array_equal(process.simulate(range(9), seed=5).prey, many.prey[0])
    assert not np.allclose(process.simulate(range(9), seed=6).prey, many.prey[0])


@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(-2, 2), st.floats(-2000, 2000))
def test_likelihood_is_the_same_in_any_units(log_prey, log_predator, log_time, shift):
    prey, predator, time = np.exp([log_prey, log_predator, log_time])
    data = with_gaps(standard_process(origin=1900).simulate(TIMES, seed=4))
    moved = lv.Series(data.times * time + shift, data.prey * prey, data.predator * predator)
    rates = np.array(list(RATES.values())) / time / [1, predator, prey, 1]
    process = standard_process(
        phi=0.5 ** (1 / time),
        initial=(33 * prey, 6 * predator),
        origin=moved.times[0],
        **dict(zip(RATES, rates, strict=True)),
    )
    with jax.enable_x64(True):
        expected = float(standard_process(origin=1900).log_likelihood(data))
        assert float(process.log_likelihood(moved)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("predator", [19.6, 16, 6, 0.01, 1e-8])
def test_period_is_the_time_of_first_return(predator, x64):
    model = lv.LotkaVolterra(**RATES)
    start = np.log([RATES["death"] / RATES["gain"], predator])

    def crossing(time, state):
        return state[0] - start[0]

    crossing.direction = 1
    solution = integrate.solve_ivp(
        lambda time, state: model.rates(*np.exp(state)),
        (0, 90),
        start,
        "DOP853",
        events=crossing,
        rtol=1e-13,
        atol=1e-13,
    )
    returns = solution.t_events[0]
    assert float(model.period(*np.exp(start))) == pytest.approx(returns[returns > 1][0], rel=1e-8)


@pytest.mark.parametrize("predator", [6.0, 0.55 / 0.028])
def test_period_gradient_equals_finite_differences(predator, x64):
    def period(growth):
        return lv.LotkaVolterra(**RATES | {"growth": growth}).period(0.8 / 0.024, predator)

    assert float(jax.grad(period)(0.55)) == pytest.approx(
        float(period(0.550001) - period(0.549999)) / 2e-6, rel=1e-5
    )


@pytest.mark.parametrize(
    "pace",
    [lv.CosinePace(amplitude=0.6, period=7, phase=1), lambda time: 1.2 + jnp.tanh(time - 1910)],
)
def test_change_of_clock_equals_the_time_varying_equations(pace, x64):
    process = standard_process(origin=1900, pace=pace)
    expected = scipy_log_path(process, TIMES[:20], kappa=lambda time: float(pace(time)))
    np.testing.assert_allclose(np.log(process.path(TIMES[:20])), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: standard_process(growth=-1), "growth must be positive"),
        (lambda: standard_process(death=np.nan), "death must be positive"),
        (lambda: standard_process(sigma=-0.1), "sigma must be positive"),
        (lambda: standard_process(phi=1), "phi must be"),
        (lambda: standard_process(rho=-1), "rho must lie"),
        (lambda: standard_process(initial=(0, 1)), "initial must be positive"),
        (lambda: standard_process(initial=3), "two numbers"),
        (lambda: standard_process().simulate([0, 1], seed=0, replicates=0), "replicates"),
        (lambda: standard_process().simulate([0, 1, 1], seed=0), "repeated in rows 2, 3"),
        (lambda: lv.CosinePace(amplitude=1, period=10), "must stay positive"),
        (lambda: standard_process(pace=jnp.cos).path([0, 5]), "pace must be positive.*at time 1.57"),
        (lambda: standard_process(pace=np.cosh).path([0, 5]), "jax.numpy"),
        (lambda: lv.Series([1, 2, 3], [1, 0, 0], [1, 1, 1]), "prey is zero in rows 2, 3.*missing"),
        (lambda: lv.Series([1, 2], [1, 1], [-1, 1], zeros="missing"), "negative, but predator is in row 1"),
        (lambda: lv.Series([1, 2], [[1, 1], [1, np.inf]], np.ones((2, 2))), "row 2 .* of replicate 1"),
        (lambda: lv.Series([1, 2], [1, 1], [1]), "shape"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(lv.InputError, match=message):
        build()


def test_series_sorts_rows_and_replaces_zeros_without_touching_the_input():
    prey = np.array([3.0, 0, 2])
    data = lv.Series([3, 1, 2], prey, [30, 10, 20], zeros=0.5)
    assert data.to_frame().to_numpy().tolist() == [[1, 0.5, 10], [2, 2, 20], [3, 3, 30]]
    assert prey[1] == 0
