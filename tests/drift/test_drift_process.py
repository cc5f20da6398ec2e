"""Simulation with process noise, and the filter's likelihood."""

import dataclasses

import jax
import numpy as np
import pytest
from drift.drift_reference import (
    CROWDED,
    HOLLING,
    RATES,
    dense_log_likelihood,
    disturbed,
    gaussian_log_likelihood,
    linearised,
    particle_log_likelihood,
    wander,
)

import lvjax as lv

TIMES = np.arange(24.0)
UNEVEN = np.r_[0, np.cumsum(np.resize([1, 0.6, 1, 1.7, 1], 23))]


def logs_of(batch):
    return np.log(np.stack([batch.prey, batch.predator], axis=-1))


def regular(process):
    return dataclasses.replace(process, process_noise=None)


def with_holes(data):
    prey, predator = data.prey.copy(), data.predator.copy()
    prey[[0, 9]] = predator[[9, 14]] = np.nan
    return lv.Series(data.times, prey, predator)


def test_without_disturbances_the_draws_and_the_likelihood_are_the_regular_ones(x64):
    process = disturbed(0.0, (0.2, 0.3), 0.5, 0.3, origin=-2.5)
    data = process.simulate(UNEVEN, seed=3)
    np.testing.assert_allclose(logs_of(data), logs_of(regular(process).simulate(UNEVEN, seed=3)), atol=1e-6)
    data = with_holes(data)
    assert process.log_likelihood(data) == pytest.approx(
        float(regular(process).log_likelihood(data)), abs=1e-6
    )


@pytest.mark.parametrize(("origin", "begin"), [(0, -1), (5, -1), (-3, -3)])
def test_small_disturbances_give_the_dense_normal_of_the_linearised_model(x64, origin, begin):
    process = disturbed((2e-5, 1e-5), (2e-5, 3e-5), 0.5, 0.3, origin=origin)
    data = with_holes(process.simulate(UNEVEN, seed=3))
    dense = dense_log_likelihood(process, data, begin)
    assert process.log_likelihood(data) == pytest.approx(dense, abs=2e-3)
    assert abs(dense - dense_log_likelihood(process, data, begin + 0.5)) > 0.02


def test_the_likelihood_is_near_a_particle_filters(x64):
    process = disturbed(0.1, 0.3, origin=-1)
    series, rng = [process.simulate(TIMES, seed=seed) for seed in range(6)], np.random.default_rng(0)
    particles = np.array([particle_log_likelihood(process, data, 4000, rng) for data in series])  # to 0.1
    assert np.abs([process.log_likelihood(data) for data in series] - particles).mean() < 0.4
    assert np.abs([regular(process).log_likelihood(data) for data in series] - particles).mean() > 3


@pytest.mark.parametrize(
    ("model", "initial", "near"), [(CROWDED, (50, 12), 1e-5), (HOLLING, (150, 120), 0.06)]
)
def test_the_filter_averages_the_rates_over_the_normal_law(x64, model, initial, near):
    """Exactly where they are linear in the abundances, and otherwise to the second order."""
    process = dataclasses.replace(disturbed((0.3, 0.2), 0.4, 0.4, 0.3, initial, origin=-1.5), model=model)
    data = process.simulate(UNEVEN, seed=0)
    averaged = gaussian_log_likelihood(process, data)
    assert process.log_likelihood(data) == pytest.approx(averaged, abs=near)
    assert abs(gaussian_log_likelihood(process, data, averaged=False) - averaged) > 0.3


def test_a_vast_uncertainty_does_not_overflow(x64):
    assert np.isfinite(disturbed(0.6, origin=-1900).log_likelihood(disturbed().simulate(TIMES, seed=1)))


def test_small_disturbances_spread_as_the_linearised_model_says():
    process = disturbed((0.01, 0.02), sigma=0)
    logs = logs_of(process.simulate(UNEVEN[:8], seed=0, replicates=3000)).reshape(3000, -1)
    mean, covariance, _ = linearised(process, UNEVEN[:8], 0)
    np.testing.assert_allclose(logs[:, :2], np.tile(mean[:2], (3000, 1)), atol=1e-9)
    white = np.linalg.solve(np.linalg.cholesky(covariance[2:, 2:]), (logs - mean)[:, 2:].T)
    np.testing.assert_allclose(np.cov(white), np.eye(14), atol=0.1)  # four standard errors


def test_large_disturbances_over_a_long_gap_push_the_orbit_out_as_heuns_method_does():
    process = disturbed(0.2, sigma=0)
    ours = process.simulate([0, 12], seed=0, replicates=960)
    start = np.log(process.initial)[:, None].repeat(4000, axis=1)
    theirs = process.model.conserved(*np.exp(wander(process, start, 12, np.random.default_rng(0), 240)))
    gained = process.model.conserved(ours.prey[:, 1], ours.predator[:, 1]).mean() - process.model.conserved(
        33, 6
    )
    error = theirs.std() * np.hypot(960**-0.5, 4000**-0.5)
    assert gained == pytest.approx(theirs.mean() - process.model.conserved(33, 6), abs=3 * error)
    assert gained > 8 * error


def test_a_replicate_depends_on_the_seed_and_its_number_alone():
    many = disturbed().simulate(TIMES, seed=5, replicates=100)
    np.testing.assert_allclose(disturbed().simulate(TIMES[:9], seed=5, replicates=3).prey, many.prey[:3, :9])
    assert len(np.unique(many.prey[:, -1])) == 100
    assert not np.allclose(disturbed().simulate(TIMES, seed=6).prey, many.prey[0])


def test_a_pace_multiplies_the_rates_but_not_tau_and_time_has_no_unit(x64):
    data = disturbed().simulate(TIMES, seed=1)
    llf = float(disturbed(phi=0.5).log_likelihood(data))
    halved = {name: value / 2 for name, value in RATES.items()}
    doubling = lv.CosinePace(amplitude=0.999999999, period=1e9)
    assert disturbed(phi=0.5, rates=halved, pace=doubling).log_likelihood(data) == pytest.approx(
        llf, abs=1e-5
    )
    slow = disturbed(0.15 / np.sqrt(2), phi=np.sqrt(0.5), rates=halved, origin=1900)
    assert slow.log_likelihood(lv.Series(1900 + 2 * TIMES, data.prey, data.predator)) == pytest.approx(llf)


def test_the_likelihood_has_the_gradient_of_its_differences(x64):
    data = with_holes(disturbed().simulate(TIMES, seed=1))

    def llf(scale):
        return disturbed(0.15 * scale, 0.2 / scale, 0.4 * scale, initial=(33 * scale, 6)).log_likelihood(data)

    assert jax.grad(llf)(1.0) == pytest.approx(float(llf(1 + 1e-5) - llf(1 - 1e-5)) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("tau", [-0.1, (0.1, -0.1), np.nan, np.inf, (0.1, 0.1, 0.1), "much"])
def test_a_bad_tau_is_refused(tau):
    with pytest.raises(lv.InputError, match=r"tau|number"):
        lv.ProcessNoise(tau)


def test_a_collapse_is_counted_with_its_cause_and_spoils_nothing_else():
    # The predator's log falls by about 640, give or take 10, and a path is lost at -650.
    doomed = disturbed((0, 2.1), rates=RATES | {"death": 28, "gain": 1e-12, "growth": 1e-3})
    with pytest.warns(lv.LvjaxWarning, match=r"\d+ of 24 simulated series.*collapsed"):
        batch = doomed.simulate(TIMES, seed=0, replicates=24)
    lost = np.isnan(batch.predator).all(axis=1)
    assert 0 < lost.sum() < 24
    assert np.isfinite(batch.predator[~lost]).all()
    study = lv.study(doomed, TIMES, lambda data: (data.prey > 0).sum(), replicates=24)
    assert study.table["failed"].item() == lost.sum()
    assert "collapsed" in study.failures.to_string()
    with pytest.raises(lv.InputError, match="collapsed"):
        doomed.simulate(range(30), seed=0)


def test_what_needs_a_known_path_refuses_process_noise():
    process, data = disturbed(), lv.example("hare_lynx")
    for refused in (
        lambda: lv.efficiency_test(data, 1, known=process),
        lambda: lv.efficiency_test(data, 1, method="plug-in", process_noise=True),
        lambda: lv.change_test(data, regular(process), process),
        lambda: lv.functional.efficiency_power(process, TIMES, 1),
        lambda: lv.functional.change_power(process, regular(process), TIMES),
        lambda: lv.fit(data, method="closed-orbit", process_noise=True),
    ):
        with pytest.raises(lv.InputError, match="process noise"):
            refused()
    with pytest.raises(lv.InputError, match="boundary"):
        lv.likelihood_ratio_test(data, {"tau": 0}, method="likelihood-ratio")
    with pytest.raises(lv.InputError, match="process_noise=True"):
        lv.fit(data, fixed={"tau": 0.1})
    with pytest.raises(lv.InputError, match="positive or 0"):
        lv.fit(data, fixed={"tau": -0.1}, process_noise=True)
