import contextlib
import json
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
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
from scipy import linalg, stats

import lvjax as lv
from lvjax.kernels import batching

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
TRUTH = standard_process()


@pytest.fixture(scope="module")
def hare_lynx():
    return lv.fit(lv.example("hare_lynx"))


def process_at(values, origin):
    sigma = values["sigma"] if "sigma" in values else (values["sigma_prey"], values["sigma_predator"])
    initial, rates = (values["prey0"], values["predator0"]), {name: values[name] for name in RATES}
    return standard_process(sigma, values["phi"], values["rho"], initial, origin, **rates)


def assert_is_dense_maximum(fit, free):
    """No parameter can be moved to advantage, by SciPy's path and the dense normal density."""
    origin = fit.data.times[0]
    assert dense_log_likelihood(fit.process, fit.data) == pytest.approx(fit.llf, abs=1e-5)
    for name in free:
        step = 1e-3 * fit.bse[name]
        up, down = (
            dense_log_likelihood(
                process_at(fit.params.to_dict() | {name: fit.params[name] + move}, origin), fit.data
            )
            for move in (step, -step)
        )
        assert abs(up - down) / 2e-3 < 0.02, name
        assert max(up, down) < fit.llf + 1e-5, name


def test_hare_lynx_reaches_the_best_known_maximum(hare_lynx):
    known = RATES | {"growth": 0.5478, "attack": 0.02669, "gain": 0.02340, "death": 0.7947}
    known |= {"prey0": 34.69, "predator0": 5.553, "sigma": 0.2249, "phi": 0.5352, "rho": -0.2799}
    assert list(hare_lynx.params.index) == list(known)
    np.testing.assert_allclose(hare_lynx.params, list(known.values()), rtol=3e-4)
    assert hare_lynx.llf == pytest.approx(10.6885, abs=1e-4)
    assert hare_lynx.aic == pytest.approx(18 - 2 * 10.6885, abs=1e-3)
    assert (hare_lynx.converged, hare_lynx.warnings) == (True, ())
    assert 1 < hare_lynx.starts_agreed < hare_lynx.starts
    assert (
        json.loads(json.dumps(hare_lynx.to_dict(), allow_nan=False))["params"]["death"]
        == hare_lynx.params["death"]
    )


def test_derived_values_and_residuals(hare_lynx):
    process, data = hare_lynx.process, hare_lynx.data
    path = scipy_log_path(process, data.times)
    np.testing.assert_allclose(hare_lynx.resid, np.log([data.prey, data.predator]).T - path, atol=1e-6)
    root = linalg.cholesky(dense_covariance(process.noise, data.times), lower=True)
    white = linalg.solve_triangular(root, hare_lynx.resid.ravel(), lower=True)
    np.testing.assert_allclose(hare_lynx.innovations.ravel(), white, atol=1e-8)
    np.testing.assert_allclose(process.model.rates(*hare_lynx.equilibrium), 0, atol=1e-12)
    once_around = scipy_log_path(process, 1900 + np.array([0, hare_lynx.period]))
    np.testing.assert_allclose(once_around[1], once_around[0], atol=1e-7)
    assert hare_lynx.efficiency == pytest.approx(0.02340 / 0.02669, rel=1e-3)


def test_standard_errors_are_those_of_dense_least_squares(hare_lynx):
    names, times = hare_lynx.params.index[:6], hare_lynx.data.times

    def at(name, move):
        return process_at(hare_lynx.params.to_dict() | {name: hare_lynx.params[name] * np.exp(move)}, 1900)

    def slopes(function):
        return np.array([(function(at(name, 1e-5)) - function(at(name, -1e-5))) / 2e-5 for name in names])

    jacobian = slopes(lambda process: scipy_log_path(process, times).ravel())
    covariance = np.linalg.inv(
        jacobian @ np.linalg.solve(dense_covariance(hare_lynx.process.noise, times), jacobian.T)
    )
    np.testing.assert_allclose(
        hare_lynx.bse[names] / hare_lynx.params[names], covariance.diagonal() ** 0.5, rtol=1e-3
    )
    gradient = slopes(lambda process: np.log(process.model.period(*process.initial)))
    lower, upper = np.log(hare_lynx.conf_int(derived=True).loc["period"])
    assert (upper - lower) / 2 / stats.norm.ppf(0.975) == pytest.approx(
        (gradient @ covariance @ gradient) ** 0.5, rel=2e-3
    )


def test_fits_whose_rates_run_off_along_a_narrow_valley_converge():
    """In a weak cycle one species' swing can vanish. The information's condition then reaches 1e14."""
    model = lv.LotkaVolterra(growth=1.089, attack=0.0705, gain=0.02825, death=1.108)
    process = lv.Process(model, (36.86, 14.39), lv.OUNoise(0.67, 0.78, 0.16))
    fit = lv.fit(process.simulate(range(24), seed=1, replicates=2000), start=process)
    assert (fit.params["growth"] > 1e4).any()
    assert fit.failures == {}


def test_uneven_times_with_gaps_and_two_sigmas():
    truth = standard_process(sigma=(0.15, 0.3), origin=1900)
    fit = lv.fit(with_gaps(truth.simulate(uneven_times(50, first=1900), seed=1), 0.2), sigma_per_species=True)
    assert_is_dense_maximum(fit, fit.params.index)
    assert fit.llf > dense_log_likelihood(truth, fit.data)


@pytest.mark.parametrize(
    "fixed", [{"death": 0.7}, {"sigma": 0.3, "prey0": 30}, {"attack": 0.1, "phi": 0.2, "rho": 0}]
)
def test_fixed_values_are_kept_and_the_rest_maximised(fixed, hare_lynx):
    fit = lv.fit(hare_lynx.data, fixed=fixed)
    assert fit.params[list(fixed)].to_dict() == fixed
    assert (fit.bse[list(fixed)] == 0).all()
    assert fit.df_model == 9 - len(fixed)
    assert_is_dense_maximum(fit, fit.params.index.drop(list(fixed)))


def test_a_fixed_efficiency_ties_gain_to_attack(hare_lynx):
    fit = lv.fit(hare_lynx.data, fixed={"efficiency": 0.5})
    assert fit.efficiency == pytest.approx(0.5)
    both = lv.fit(hare_lynx.data, fixed={"efficiency": 0.5, "gain": fit.params["gain"]})
    assert both.llf == pytest.approx(fit.llf, abs=1e-6)
    assert_is_dense_maximum(both, ["growth", "death", "prey0", "phi"])


@settings(max_examples=6)
@given(st.floats(-12, 12), st.floats(-12, 12), st.floats(-3, 6), st.floats(-1e4, 1e4))
def test_the_fit_does_not_depend_on_units(hare_lynx, log_prey, log_predator, log_time, shift):
    prey, predator, time = np.exp([log_prey, log_predator, log_time])
    data = hare_lynx.data
    fit = lv.fit(lv.Series(data.times * time + shift, data.prey * prey, data.predator * predator))
    back = fit.params * [time, time * predator, time * prey, time, 1 / prey, 1 / predator, 1, 1, 1]
    back["phi"] **= time
    np.testing.assert_allclose(back, hare_lynx.params, rtol=1e-4)
    assert fit.llf == pytest.approx(hare_lynx.llf, abs=1e-6)


def test_a_batch_agrees_with_single_fits_for_any_chunking():
    batch = TRUTH.simulate(range(30), seed=2, replicates=800)
    fit = lv.fit(batch, start=TRUTH)
    assert fit.converged.all()
    np.testing.assert_array_equal(fit[3:6].llf, fit.llf[3:6])
    for replicate in (0, 350, 699):
        single = lv.fit(batch[replicate], start=TRUTH)
        assert fit.llf[replicate] == pytest.approx(single.llf, abs=2e-4)
        assert (np.abs(fit.params.loc[replicate] - single.params) / single.bse).max() < 0.02
    with batching.computing(threads=1):
        np.testing.assert_array_equal(lv.fit(batch, start=TRUTH).llf, fit.llf)
    np.testing.assert_allclose(lv.fit(batch[5:300], start=TRUTH).llf, fit.llf[5:300], atol=1e-3)


def test_one_failing_replicate_does_not_spoil_its_batch():
    clean = TRUTH.simulate(range(30), seed=3, replicates=5)
    prey = clean.prey.copy()
    prey[1], prey[2], prey[3, ::2] = 7, np.nan, 1e200
    with pytest.warns(lv.LvjaxWarning, match="of 5 fits failed"):
        fit = lv.fit(lv.Series(clean.times, prey, clean.predator), start=TRUTH)
    assert list(fit.status[:3]) == ["converged", "a species is constant", "too few observations"]
    assert fit.params.loc[[1, 2]].isna().all(axis=None)
    np.testing.assert_allclose(fit.llf[[0, 4]], lv.fit(clean, start=TRUTH).llf[[0, 4]], atol=1e-4)


@pytest.mark.parametrize("replicates", [None, 800])
def test_steps_are_refined_for_a_violent_cycle(replicates):
    truth = standard_process(initial=(33, 0.02), sigma=0.1)
    fit = lv.fit(truth.simulate(3.0 * np.arange(30), seed=4, replicates=replicates), start=truth)
    assert np.all(fit.converged)
    one = fit if replicates is None else fit[17]
    assert one.llf == pytest.approx(dense_log_likelihood(one.process, one.data), abs=2e-3)


def test_a_path_too_stiff_to_follow_is_reported():
    with pytest.raises(lv.InputError, match="too stiff"):
        lv.fit(lv.example("hare_lynx"), start=standard_process(growth=5e5, death=5e5, origin=1900))


def test_noise_free_data_give_the_truth():
    with pytest.warns(lv.LvjaxWarning, match="exactly"):
        fit = lv.fit(standard_process(sigma=0).simulate(range(25), seed=0))
    np.testing.assert_allclose(fit.params[:6], [*RATES.values(), 33, 6], rtol=1e-5)
    assert fit.converged
    assert np.isfinite([fit.llf, *fit.params, *fit.bse]).all()


def test_the_search_passes_over_an_alias():
    # These rates give the same samples as the standard ones, with a period below one gap.
    speed = 1 + float(TRUTH.model.period(33, 6))
    alias = standard_process(sigma=0.05, **{name: speed * rate for name, rate in RATES.items()})
    assert lv.fit(alias.simulate(range(30), seed=5)).period == pytest.approx(speed - 1, rel=0.01)


def test_empty_rows_let_no_alias_in():
    yearly = TRUTH.simulate(range(21), seed=0, replicates=12)
    counts = np.full((2, 12, 81), np.nan)
    counts[..., ::4] = yearly.prey, yearly.predator
    np.testing.assert_allclose(
        lv.fit(lv.Series(np.arange(81) / 4, *counts)).period, lv.fit(yearly).period, rtol=1e-3
    )


def test_a_bare_model_starts_from_the_first_counts(hare_lynx):
    data = hare_lynx.data
    earlier = lv.Series(np.r_[1899.5, data.times], np.r_[np.nan, data.prey], np.r_[np.nan, data.predator])
    assert lv.fit(earlier, start=TRUTH.model).llf == pytest.approx(hare_lynx.llf, abs=1e-6)


def test_a_phi_that_underflows_is_admitted(hare_lynx):
    data = hare_lynx.data
    with pytest.warns(lv.LvjaxWarning, match="underflows"):
        fit = lv.fit(lv.Series(data.times * 1e-4, data.prey, data.predator))
    assert np.isnan(fit.bse["phi"])
    assert fit.llf == pytest.approx(hare_lynx.llf, abs=1e-6)


def test_a_result_survives_the_trip_to_another_process(hare_lynx):
    copy = pickle.loads(pickle.dumps(hare_lynx))
    assert copy.process.model == hare_lynx.process.model
    assert lv.bootstrap(copy, replicates=9).params.equals(lv.bootstrap(hare_lynx, replicates=9).params)


def test_noise_alone_is_called_no_cycle():
    counts = np.exp(0.3 * np.random.default_rng(0).normal(size=(2, 40)))
    with pytest.warns(lv.LvjaxWarning, match="no cycle"):
        lv.fit(lv.Series(range(40), *counts))


def test_errors_without_memory_are_on_the_boundary():
    path = np.exp(scipy_log_path(TRUTH, np.arange(30.0)).T)
    zigzag = 0.1 * (-1) ** np.arange(30) + 0.05 * np.random.default_rng(1).normal(size=(2, 30))
    fit = lv.fit(lv.Series(range(30), *(path * np.exp(zigzag))), start=TRUTH)
    assert fit.params["phi"] == 0
    assert any("phi is on its boundary" in message for message in fit.warnings)
    assert any("autocorrelated" in message for message in fit.warnings)


def test_new_values_and_lengths_compile_nothing():
    def work(length, death):
        process = standard_process(death=death)
        data = process.simulate(range(length), seed=length)
        with compilations() as seen:
            str(lv.bootstrap(lv.fit(data, fixed={"death": death}), replicates=40 + length))
        return seen

    work(40, 0.8)
    assert work(57, 0.7) == []


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        if "jaxpr_to_mlir" in event:
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.jit(lambda x: x + 1)(0)
        assert seen.pop()
        seen.clear()
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_core_passes_strict_promotion_rules():
    data = with_gaps(TRUTH.simulate(range(30), seed=6))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = lv.fit(data, start=TRUTH)
    assert fit.llf == pytest.approx(dense_log_likelihood(fit.process, data), abs=1e-5)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (lv.Series(range(5), [1, 2, 3, 2, 1], [3, 1, 2, 3, 2]), {}, "Too few points"),
        (lv.Series(range(9), np.arange(1, 10), np.full(9, 4)), {}, "predator count is constant"),
        ("hare_lynx.csv", {}, "Expected a Series"),
        (None, {"fixed": {"deth": 1}}, "Did you mean 'death'"),
        (None, {"fixed": {"death": 0}}, "death must be positive"),
        (None, {"fixed": {"phi": 1.2}}, "phi must be"),
        (None, {"fixed": {"gain": 1, "attack": 1, "efficiency": 1}}, "determine it"),
        (None, {"fixed": {"phi": 0.5}, "independent": True}, "Independent errors"),
        (None, {"model": TRUTH.model}, "must be a class"),
        (None, {"model": lv.Holling, "start": TRUTH}, "start holds a LotkaVolterra"),
        (None, {"method": "closed orbit"}, "Did you mean 'closed-orbit'"),
        (None, {"estimate_pace": True}, "Only a cosine"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.fit(data or lv.example("hare_lynx"), **options)


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("mink_muskrat_1848_1911", -4.0087),
        ("veilleux_fig11a", -44.4647),
        ("as-found/hudson-bay-lynx-hare", 10.6885),
    ],
)
def test_real_series_reach_their_best_known_maxima(name, best, real_data):
    assert lv.fit(lv.read(real_data / f"{name}.csv")).llf == pytest.approx(best, abs=1e-4)


def test_isle_royale_is_poorly_determined(real_data):
    with pytest.warns(lv.LvjaxWarning, match="poorly determined"):
        lv.fit(lv.read(real_data / "isle_royale_1959_2019.csv"))


def test_species_seen_at_different_times(real_data):
    fit = lv.fit(lv.read(real_data / "luckinbill_1973_digitised.csv"))
    assert_is_dense_maximum(fit, ["growth", "death", "phi", "rho"])


def test_independent_errors_agree_with_the_stan_posterior(real_data):
    posterior = pd.read_csv(real_data / "reference_posterior_hare_lynx_1900_1920.csv").iloc[:4]
    with warnings.catch_warnings(action="ignore"):
        fit = lv.fit(lv.example("hare_lynx"), independent=True)
    ours = fit.params[["growth", "attack", "death", "gain"]].to_numpy()
    assert (np.abs(ours - posterior["mean"]) < posterior["sd"] / 2).all()
