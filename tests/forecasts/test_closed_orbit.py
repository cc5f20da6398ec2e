import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from reference import RATES, dense_log_likelihood, standard_process, uneven_times, with_gaps
from scipy import optimize

import lvjax as lv

PROCESS = standard_process()
PERIOD = float(PROCESS.model.period(33, 6))


def closed_orbit(data, **options):
    return lv.fit(data, method="closed-orbit", **options)


def log_errors(fit):
    return np.log(fit.params[list(RATES)] / list(RATES.values()))


@pytest.fixture(scope="module")
def data():
    return PROCESS.simulate(range(64), seed=0)


@pytest.fixture(scope="module")
def fit(data):
    return closed_orbit(data)


def test_both_steps_are_nearly_unbiased_and_improve_with_length():
    short, long = (closed_orbit(PROCESS.simulate(range(n), seed=1, replicates=256)) for n in (64, 128))
    assert not long.failures
    for few, many in ((short, long), (short.preliminary, long.preliminary)):
        assert log_errors(many).mean().abs().max() < 0.02
        assert (log_errors(many).std() < 0.85 * log_errors(few).std()).all()
    assert log_errors(long.preliminary)["attack"].std() < 0.12


def test_quiet_uneven_counts_with_a_pace_give_the_truth():
    pace = lv.CosinePace(amplitude=0.6, period=17, phase=1)
    data = standard_process(sigma=0.002, pace=pace).simulate(uneven_times(128), seed=0)
    result = closed_orbit(data, pace=pace)
    for step in (result, result.preliminary):
        np.testing.assert_allclose(log_errors(step), 0, atol=0.01)
        np.testing.assert_allclose(step.process.initial, (33, 6), rtol=0.01)
    assert closed_orbit(data).params["sigma"] > 20 * result.params["sigma"]


@settings(max_examples=8)
@example(np.log(0.1236), np.log(0.1236), 0, 0)  # H is about 0 in these units, and negative in the original
@given(st.floats(-12, 12), st.floats(-12, 12), st.floats(-2, 4), st.floats(-3000, 3000))
def test_estimates_follow_units_and_shifts_of_time(data, fit, log_prey, log_predator, log_time, shift):
    prey, predator, time = np.exp([log_prey, log_predator, log_time])
    moved = closed_orbit(lv.Series(shift + time * data.times, prey * data.prey, predator * data.predator))
    factors = [1 / time, 1 / time / predator, 1 / time / prey, 1 / time, prey, predator, 1, 1, 1]
    for new, old in ((moved, fit), (moved.preliminary, fit.preliminary)):
        expected = old.params * factors
        expected["phi"] **= 1 / time
        np.testing.assert_allclose(new.params, expected, rtol=1e-5)
        assert new.llf == pytest.approx(old.llf, abs=1e-5)


def test_second_step_is_the_weighted_regression_on_conserved_moments(data):
    logs = np.log([data.prey, data.predator])
    unit = lv.Series(data.times, *np.exp(logs - logs.mean(axis=1, keepdims=True)))
    result = closed_orbit(unit, period=PERIOD)
    mean, variance = lv.conserved_moments(result.preliminary.process, unit.times, unit)
    member = np.floor(unit.times / PERIOD % 1 * 10) == np.arange(10)[:, None]
    terms = np.column_stack([unit.prey, unit.predator, -np.log(unit.prey), -np.log(unit.predator)])
    root = np.sqrt(member @ variance)
    expected = np.linalg.lstsq(member @ terms / root[:, None], member @ mean / root)[0]
    ratios = result.params[["gain", "attack", "death", "growth"]] / expected
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=1e-5)
    assert (result.period, result.preliminary.period) == pytest.approx((PERIOD, PERIOD), rel=1e-9)


def test_noise_maximises_the_exact_likelihood_with_missing_counts():
    data = with_gaps(standard_process(sigma=(0.15, 0.3)).simulate(uneven_times(64), seed=2))
    result = closed_orbit(data, sigma_per_species=True)
    found = result.process
    assert result.llf == pytest.approx(dense_log_likelihood(found, data), abs=1e-4)

    def loss(noise):
        process = lv.Process(found.model, found.initial, lv.OUNoise(noise[:2], *noise[2:]), found.origin)
        return -dense_log_likelihood(process, data)

    slope = optimize.approx_fprime(result.params.to_numpy()[-4:], loss, 1e-7)
    np.testing.assert_allclose(slope, 0, atol=0.01)


def test_fixed_noise_is_honoured(data):
    result = closed_orbit(data, independent=True, fixed={"sigma": 0.3})
    assert tuple(result.params[-3:]) == (0.3, 0, 0)
    assert result.llf == pytest.approx(dense_log_likelihood(result.process, data), abs=1e-4)


def test_a_batch_counts_its_failures_and_fits_the_rest_alike(data, fit):
    slow = standard_process(growth=0.1, death=0.15, attack=0.005, gain=0.0045).simulate(data.times, seed=0)
    wave = np.sin(data.times * 2 * np.pi / PERIOD)
    arch = np.exp([wave, -(wave**2)])  # there and back along a curve that encloses nothing
    rows = [(data.prey, data.predator), (slow.prey, slow.predator), (data.prey, np.ones(64)), arch]
    with pytest.warns(lv.LvjaxWarning, match="3 of 4 fits failed"):
        batch = closed_orbit(lv.Series(data.times, *np.swapaxes(rows, 0, 1)))
    assert list(batch.status[1:]) == [
        "fewer than two cycles",
        "a species is constant",
        "the coefficients describe no closed orbit",
    ]
    assert batch.params[1:].isna().all(axis=None)
    np.testing.assert_allclose(batch[0].params, fit.params, rtol=1e-6)
    np.testing.assert_allclose(batch[0].preliminary.params, fit.preliminary.params, rtol=1e-6)
    with pytest.raises(lv.InputError, match="no closed orbit"):
        closed_orbit(batch.data[3])


def test_bootstrap_refits_by_the_same_step(data, fit):
    assert fit.bse.isna().all()
    for step in (fit, fit.preliminary):
        np.testing.assert_allclose(step._estimator(step._problem, data, None).point, step._solution.point)
    interval = lv.bootstrap(fit, replicates=128).conf_int().loc["attack"]
    assert 0.4 < np.log(interval["upper"] / interval["lower"]) < 1


def test_doubtful_fits_warn(data):
    with pytest.warns(lv.LvjaxWarning, match="Without grouping"):
        closed_orbit(data, grouped=False)
    with pytest.warns(lv.LvjaxWarning, match="constant means"):
        closed_orbit(lv.Series(data.times, data.predator, data.prey))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"period": 40}, "fewer than two cycles"),
        ({"period": 2}, "two sampling gaps"),
        ({"period": np.nan}, "positive number"),
        ({"period": "10"}, "positive number"),
        ({"grouped": "no"}, "True or False"),
        ({"model": "holling"}, "only Lotka-Volterra"),
        ({"fixed": {"efficiency": 1}}, "cannot hold efficiency"),
        ({"pace": lv.CosinePace(amplitude=0.1, period=5), "estimate_pace": True}, "known pace"),
        ({"pace": lambda time: 1 - time / 30}, "must be positive"),
    ],
)
def test_refusals(data, options, cause):
    with pytest.raises(lv.InputError, match=cause):
        closed_orbit(data, **options)


def test_a_cycle_and_a_half_is_refused(data):
    with pytest.raises(lv.InputError, match=r"fewer than two cycles \(1\.[45]"):
        closed_orbit(lv.Series(data.times[:15], data.prey[:15], data.predator[:15]))
