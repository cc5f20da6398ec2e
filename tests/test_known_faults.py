"""Inputs that once gave a wrong number, a false cause or no answer."""

import dataclasses
import pathlib
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import RATES, standard_process
from scipy import integrate, stats

import lvjax as lv
from lvjax import functional as F

INPUTS = pathlib.Path(__file__).parent / "inputs"
pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")


def said(fit, words):
    return [message for message in fit.warnings if words in message]


def test_a_restocking_is_set_against_its_own_prediction_and_may_be_real():
    data = lv.read(INPUTS / "restocked_last_year.csv")
    (message,) = said(lv.fit(data), "outlier")
    assert "predator at year 2020" in message
    assert "If the jump is real" in message
    # The three counts before it are 2, and it is 13.
    assert 1 < float(re.search(r"The others predict ([\d.]+)\. ", message)[1]) < 4
    before = lv.Series(data.times[:-1], data.prey[:-1], data.predator[:-1])
    assert not said(lv.fit(before), "outlier")
    emptied = lv.Series(data.times, data.prey, np.r_[data.predator[:-1], np.nan])
    assert not said(lv.fit(emptied), "outlier")


def test_drift_that_hides_a_cycle_is_sent_to_process_noise():
    data = lv.read(INPUTS / "drift_read_as_no_cycle.csv")
    regular, drifting = lv.fit(data), lv.fit(data, process_noise=True)
    (message,) = said(regular, "no cycle that stands out")
    assert "process_noise=True (--process-noise)" in message
    assert regular.aic - drifting.aic > 30
    assert not said(drifting, "process_noise=True")


class Rivals(lv.Model):
    r1: float
    r2: float
    k1: float
    k2: float
    a12: float
    a21: float

    def rates(self, x, y):
        return self.r1 * (1 - (x + self.a12 * y) / self.k1), self.r2 * (1 - (y + self.a21 * x) / self.k2)


@pytest.mark.parametrize("whole_process", [False, True])
def test_a_rate_that_runs_to_infinity_is_named_with_the_best_fit_found(whole_process):
    data = lv.read(INPUTS / "competitor_drops_to_floor.csv", prey="winner", predator="loser")
    guess = Rivals(r1=0.03, r2=0.08, k1=110.0, k2=4000.0, a12=0.005, a21=45.0)
    start = lv.Process(guess, (2, 300), lv.OUNoise(1.0)) if whole_process else guess
    fit = lv.fit(data, start=start, independent=True)
    assert said(fit, "r2 goes to infinity")
    assert not fit.converged
    # With r2 held near its guess, the best is -26.9. Rounding decides how far towards -23 the fit creeps.
    assert fit.llf > -25

    model, first = fit.process.model, np.log(fit.process.initial)
    path = integrate.solve_ivp(
        lambda _, logs: model.rates(*np.exp(logs)),
        (0, 360),
        first,
        "LSODA",
        data.times,
        rtol=1e-10,
        atol=1e-10,
    ).y
    density = stats.norm.logpdf(np.log([data.prey, data.predator]), path, fit.params["sigma"])
    assert fit.llf == pytest.approx(density.sum(), abs=0.02)


class Seasonal(lv.Model):
    growth: float
    attack: float
    gain: float
    death: float
    warming: float
    heat: tuple = eqx.field(static=True, default=tuple((6 * np.sin(np.arange(100) / 16)).tolist()))

    signed = ("warming",)

    def rates(self, prey, predator, time):
        heat = jnp.interp(time, np.arange(100.0), np.array(self.heat))
        return self.growth * jnp.exp(
            self.warming * heat
        ) - self.attack * predator, self.gain * prey - self.death


SEASONAL = lv.Process(Seasonal(0.3, 0.02, 0.005, 0.25, 0.06), (90, 7), lv.OUNoise(sigma=0.15))


def test_a_rough_guess_gets_a_search_and_a_whole_process_does_not():
    data = SEASONAL.simulate(range(0, 100, 3), seed=0)
    refit = lv.fit(data, start=SEASONAL)
    assert refit.starts == 1
    assert refit.llf == pytest.approx(34.4, abs=0.1)
    for guess in (Seasonal(0.6, 0.01, 0.01, 0.6, 0.0), Seasonal(0.1, 0.01, 0.002, 0.1, -0.02)):
        assert lv.fit(data, start=guess).llf == pytest.approx(refit.llf, abs=1e-4)


def test_a_rough_guess_serves_batches_and_joint_fits():
    truth, guess = (
        standard_process(sigma=0.1),
        lv.LotkaVolterra(growth=1.4, attack=0.05, gain=0.06, death=2.0),
    )
    batch = truth.simulate(range(40), seed=0, replicates=2)
    np.testing.assert_allclose(lv.fit(batch, start=guess).llf, lv.fit(batch, start=truth).llf, atol=1e-3)
    sites = {"north": batch[0], "south": batch[1]}
    assert lv.joint_fit(sites, start=guess).llf == pytest.approx(
        lv.joint_fit(sites, start=truth).llf, abs=1e-3
    )


def test_a_covariate_that_holds_nan_is_named():
    data, heat = SEASONAL.simulate(range(0, 100, 3), seed=0), SEASONAL.model.heat
    model = dataclasses.replace(SEASONAL.model, heat=(*heat[:40], np.nan, *heat[41:]))
    broken = dataclasses.replace(SEASONAL, model=model)
    for call in (
        lambda: lv.fit(data, start=model),
        lambda: lv.fit(data, start=broken, process_noise=True),
        lambda: lv.joint_fit({"a": data, "b": data}, start=model),
        lambda: broken.simulate(data.times, seed=0),
        lambda: dataclasses.replace(broken, process_noise=lv.ProcessNoise(0.1)).simulate(data.times, seed=0),
    ):
        with pytest.raises(lv.InputError, match=r"NaN or infinite at times from 39 to 41.*covariate"):
            call()
    filled = dataclasses.replace(model, heat=(*heat[:40], (heat[39] + heat[41]) / 2, *heat[41:]))
    assert np.isfinite(dataclasses.replace(SEASONAL, model=filled).simulate(data.times, seed=0).prey).all()
    np.testing.assert_allclose(broken.simulate(data.times[:12], seed=0).prey, data.prey[:12], rtol=1e-6)


@pytest.mark.parametrize("size", [1e8, 1e11, 1e14])
def test_huge_poisson_counts_are_fitted_as_their_logs_are(size):
    rates = {name: RATES[name] / size for name in ("attack", "gain")}
    truth = standard_process(initial=(33 * size, 6 * size), **rates)
    data = dataclasses.replace(truth, observation=lv.Poisson()).simulate(range(30), seed=0)
    counted, logged = lv.fit(data, start=truth, observation=lv.Poisson()), lv.fit(data, start=truth)
    assert counted.converged
    np.testing.assert_allclose(counted.params, logged.params, rtol=1e-4)
    # A count's probability is the density of its log, over the count.
    assert counted.llf + np.log([data.prey, data.predator]).sum() == pytest.approx(logged.llf, abs=1e-5)


@pytest.mark.parametrize("observation", [lv.Poisson(), lv.DetectionLimit(10)])
def test_draws_that_jump_refuse_to_be_differentiated(observation, x64):
    def process(prey, observation=observation):
        return dataclasses.replace(standard_process(initial=jnp.array([prey, 6.0])), observation=observation)

    def first_count(process):
        return F.simulate(process, np.arange(3.0), jax.random.key(0)).prey[0]

    for slope in (
        jax.grad(lambda prey: first_count(process(prey))),
        jax.jacfwd(lambda prey: F.information(process(prey), np.arange(3.0))),
    ):
        with pytest.raises(lv.InputError, match=r"cannot be differentiated.*stop_gradient"):
            slope(33.0)
    held = jax.grad(lambda prey: prey * first_count(jax.lax.stop_gradient(process(prey))))
    assert held(33.0) == first_count(process(33.0))


def test_a_control_that_dies_out_keeps_its_zeros():
    truth, times = dataclasses.replace(standard_process(sigma=0.1), observation=lv.Poisson()), np.arange(14.0)
    starving = np.random.default_rng(0).poisson(50 * np.exp(-RATES["death"] * times))
    assert not starving[-6:].any()
    flasks = {name: truth.simulate(times, seed=seed) for seed, name in enumerate("ab")}
    flasks["control"] = lv.Series(times, 0 * times, starving, zeros="keep")
    fit = lv.joint_fit(flasks, share="all", start=truth)
    assert not said(fit, "leave those times out")
    assert fit.params["death"] == pytest.approx(RATES["death"], rel=0.15)


def test_a_huge_tau_ends_in_a_count_of_collapses():
    wild = dataclasses.replace(standard_process(), process_noise=lv.ProcessNoise(5))
    with pytest.warns(lv.LvjaxWarning, match=r"\d of 8 simulated series are left empty"):
        batch = wild.simulate(range(30), seed=0, replicates=8)
    kept = ~np.isnan(batch.prey).any(axis=1)
    assert kept.tolist() == [False, True, False, False, False, False, True, True]
    with pytest.raises(lv.InputError, match="Check tau"):
        wild.simulate(range(30), seed=0)
    calm = dataclasses.replace(wild, process_noise=lv.ProcessNoise(0.1))
    assert np.isfinite(calm.simulate(range(30), seed=0).prey).all()
