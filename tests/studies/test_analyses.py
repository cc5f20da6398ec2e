"""A study gives what the public analysis gives on the same series, however it is cut into blocks."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import RATES, scipy_log_path, standard_process

import lvjax as lv
from lvjax.kernels import batching
from lvjax.studies import plan

PROCESS, TIMES = standard_process(), np.arange(40.0)
RATIO = {"name": "efficiency-test", "method": "likelihood-ratio", "null": 0.857, "alternative": "greater"}


def drawn(count, seed=0):
    return PROCESS.simulate(TIMES, seed=seed, replicates=count)


def test_fit_summaries_agree_with_the_fits(monkeypatch):
    monkeypatch.setattr(plan, "_BLOCK", 128)
    result = lv.study(PROCESS, TIMES, "fit", replicates=200, seed=3, alpha=0.2)
    fits = lv.fit(drawn(200, seed=3), start=PROCESS)
    row, death = result.estimates.set_index("quantity").loc["death"], fits.params["death"]
    lower, upper = fits.conf_int(0.2)["death"].T.to_numpy()
    np.testing.assert_allclose(result.to_frame()["death"], death, rtol=2e-3)
    assert row["bias"] == pytest.approx(death.mean() - 0.8, abs=1e-4)
    assert row["bias_se"] == pytest.approx(death.sem(), rel=1e-2)
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean((death - 0.8) ** 2)), rel=1e-2)
    assert row["coverage"] == pytest.approx(np.mean((lower < 0.8) & (upper > 0.8)), abs=0.006)
    np.testing.assert_allclose(row[["q1", "median", "q3"]], death.quantile([0.25, 0.5, 0.75]), rtol=2e-3)
    assert "started at the true values" in result.notes[0]


def test_the_true_state_is_that_of_the_first_time():
    result = lv.study(PROCESS, TIMES + 3, {"name": "fit", "fixed": {"death": 0.8}}, replicates=4)
    truth = result.estimates.set_index("quantity")["truth"]
    np.testing.assert_allclose(truth[["prey0", "predator0"]], np.exp(scipy_log_path(PROCESS, [3.0])[0]))
    assert "death" not in truth


def test_a_search_is_not_told_the_truth():
    other = lv.Holling(growth=0.55, capacity=900, attack=28, half_saturation=1000, gain=24, death=0.8)
    process = lv.Process(other, (33, 6), PROCESS.noise)
    result = lv.study(process, TIMES, {"name": "fit", "model": "lotka-volterra"}, replicates=2)
    assert result.to_frame()["llf"][1] == pytest.approx(lv.fit(result.replay(0, 1)).llf, abs=1e-3)
    truth = result.estimates.set_index("quantity")["truth"]
    assert np.isnan(truth["attack"])  # Holling's attack is another quantity
    assert truth["sigma"] == 0.25
    assert "full search" in result.notes[0]


def test_failures_are_counted_by_cause_and_power_is_given_both_ways():
    with pytest.warns(lv.LvjaxWarning, match="20 x too few observations") as caught:
        result = lv.study(PROCESS, TIMES, RATIO, vary={"n": [4, 40]}, replicates=20)
    assert len(caught) == 1
    assert result.failures.values.tolist() == [[0, 4, "too few observations", 20]]
    assert result.table["failed"].tolist() == [20, 0]
    assert np.isnan(result.table["power"][0])
    assert result.table["power_all"][0] == 0


def test_a_nested_bootstrap_draws_the_same_in_any_blocks(monkeypatch):
    monkeypatch.setattr(plan, "_BLOCK", 20)
    result = lv.study(
        PROCESS, TIMES, RATIO | {"method": "bootstrap", "replicates": 19}, replicates=10, seed=2
    )
    whole = lv.efficiency_test(
        drawn(10, 2), 0.857, alternative="greater", start=PROCESS, replicates=19, seed=2
    )
    np.testing.assert_array_equal(result.to_frame()["pvalue"], whole.pvalue)


def test_the_shortcut_tests_against_the_whole_scenario(monkeypatch):
    monkeypatch.setattr(plan, "_BLOCK", 64)
    analysis = functools.partial(lv.efficiency_test, null=1.1, alternative="less", shortcut=True)
    result = lv.study(PROCESS, TIMES, analysis, replicates=100)
    whole = lv.efficiency_test(drawn(100), 1.1, alternative="less", start=PROCESS, replicates=1)
    expected = (1 + (whole.statistic[:, None] >= whole.resampled.T).sum(axis=1)) / 101
    np.testing.assert_allclose(result.to_frame()["pvalue"], expected, atol=0.011)
    assert result.table["power"][0] == np.mean(result.to_frame()["pvalue"] <= 0.05)


def test_methods_are_compared_on_the_same_series():
    methods = ["wald", "likelihood-ratio", "exact"]
    result = lv.study(PROCESS, TIMES, RATIO, vary={"method": methods}, replicates=8)
    for index, method in enumerate(methods):
        source = {"known": PROCESS} if method == "exact" else {"start": PROCESS}
        test = lv.efficiency_test(drawn(8), 0.857, alternative="greater", method=method, **source)
        np.testing.assert_allclose(result.to_frame(index)["pvalue"], test.pvalue)
    assert result.table["exact_power"].notna().tolist() == [False, False, True]


def test_likelihood_ratio_test_of_a_value():
    options = {"null": {"death": 0.7}, "method": "likelihood-ratio"}
    result = lv.study(PROCESS, TIMES, {"name": "likelihood-ratio-test"} | options, replicates=8)
    expected = lv.likelihood_ratio_test(drawn(8), start=PROCESS, **options)
    np.testing.assert_allclose(result.to_frame()["pvalue"], expected.pvalue)


def test_the_state_carries_on_across_a_change_of_rates():
    quiet, change = standard_process(sigma=0), {"time": 19.5, "factors": {"death": 1.3}}
    result = lv.study(quiet, TIMES, lambda data: data.prey[0], change=change, replicates=1)
    state = np.exp(scipy_log_path(quiet, [19.5])[0])
    after = standard_process(death=0.8 * 1.3, initial=state, origin=19.5)
    expected = np.vstack([scipy_log_path(quiet, TIMES[:20]), scipy_log_path(after, TIMES[20:])])
    np.testing.assert_allclose(np.log(result.replay(0, 0).predator), expected[:, 1], atol=1e-6)


def test_a_change_of_rates_is_detected_and_estimated():
    analysis = {"name": "rate-change-test", "rates": "death", "method": "likelihood-ratio"}
    vary = {"death_change": [1, 1.25]}
    result = lv.study(PROCESS, TIMES, analysis, change={"time": 20}, vary=vary, replicates=100)
    assert result.table["power"][0] < 0.2 < 0.9 < result.table["power"][1]
    assert result.estimates["truth"].tolist() == [1, 1.25]
    assert (result.estimates["bias"].abs() < 4 * result.estimates["bias_se"]).all()


@pytest.mark.filterwarnings("ignore:.*fits of alias failed")
def test_compare_counts_the_winners():
    models = {"near": PROCESS, "alias": standard_process(**{name: 2 * rate for name, rate in RATES.items()})}
    result = lv.study(PROCESS, TIMES, {"name": "compare", "models": models}, replicates=6)
    weights = lv.compare(drawn(6), models)["weight"]
    np.testing.assert_allclose(result.to_frame()["weight_near"], weights["near"])
    assert result.table["chose_near"][0] == np.mean(weights.idxmax(axis=1) == "near")


def test_isoclines_are_set_against_the_true_ratios():
    result = lv.study(standard_process(sigma=0.05), TIMES, "isoclines", replicates=20)
    expected = lv.isocline_analysis(standard_process(sigma=0.05).simulate(TIMES, seed=0, replicates=20)).table
    assert result.table["chose_holling"][0] == np.mean(expected["choice"] == "holling")
    row = result.estimates.set_index("quantity").loc["lotka-volterra_growth/attack"]
    assert row["truth"] == 0.55 / 0.028
    assert row["median"] == pytest.approx(row["truth"], rel=0.1)


def test_only_the_last_sites_of_a_panel_differ():
    analysis = {"name": "panel-test", "sites": 6, "replicates": 99}
    change, times = {"factors": dict.fromkeys(RATES, 2)}, TIMES[:25]
    result = lv.study(PROCESS, times, analysis, change=change, vary={"change_sites": [0, 2]}, replicates=20)
    assert result.table["power"][0] < 0.2 < 0.6 < result.table["power"][1]
    paths = [scipy_log_path(PROCESS, times * speed)[:, 0] for speed in (1, 1, 1, 1, 2, 2)]
    errors = np.log(result.replay(1, 7).prey) - paths
    assert errors.std(axis=1).max() < 0.4
    assert abs(np.corrcoef(errors)[0, 1]) < 0.8


def test_the_joint_test_sees_a_site_with_other_rates():
    analysis = {"name": "joint-test", "sites": 2, "shortcut": True}
    change = {"factors": dict.fromkeys(RATES, 1.2)}
    result = lv.study(
        PROCESS, TIMES[:24], analysis, change=change, vary={"change_sites": [0, 1]}, replicates=60
    )
    assert result.table["power"][0] < 0.2 < 0.8 < result.table["power"][1]


def test_a_users_function_with_intervals_rates_and_failures():
    def analysis(data):
        level = jnp.log(data.prey[0])
        first = jnp.exp(jnp.where(level > 3.8, jnp.nan, level))
        return {
            "prey0": first,
            "prey0_lower": first / 1.2,
            "prey0_upper": jnp.inf,
            "high": first > 33,
            "pvalue": 0.01,
        }

    with pytest.warns(lv.LvjaxWarning, match="not finite"):
        result = lv.study(PROCESS, TIMES, analysis, replicates=300)
    first = drawn(300).prey[:, 0]
    kept = first[np.log(first) <= 3.8]
    row, estimate = result.table.iloc[0], result.estimates.iloc[0]
    assert (row["failed"], row["power"], row["power_all"]) == (300 - len(kept), 1, len(kept) / 300)
    assert row["high"] == np.mean(kept > 33)
    assert estimate["coverage"] == np.mean(kept / 1.2 <= 33)
    assert estimate["bias"] == pytest.approx(kept.mean() - 33)


def test_a_function_is_traced_again_when_what_it_reads_has_changed():
    settings = {"scale": 1.0}

    def analysis(data):
        return data.prey[0] * settings["scale"]

    before = lv.study(PROCESS, TIMES, analysis, replicates=4)
    settings["scale"] = 2.0
    after = lv.study(PROCESS, TIMES, analysis, replicates=4)
    assert after.estimates["mean"][0] == pytest.approx(2 * before.estimates["mean"][0])


def test_a_users_model_can_be_varied_and_is_checked():
    class Own(lv.Model):
        growth: float

        def rates(self, prey, predator):
            return self.growth - 0.028 * predator, 0.024 * prey - 0.8

    process = lv.Process(Own(0.5), (33, 6), lv.OUNoise(0))
    result = lv.study(process, TIMES, lambda data: data.prey[0], vary={"growth": [0.55]}, replicates=1)
    np.testing.assert_allclose(
        np.log(result.replay(0, 0).prey), scipy_log_path(PROCESS, TIMES)[:, 0], atol=1e-6
    )
    with pytest.raises(lv.InputError, match="growth must be positive"):
        lv.study(process, TIMES, lambda data: data.prey[0], vary={"growth": [-1]})


def test_a_scenario_keeps_its_draws_in_another_grid_and_any_chunks():
    def run(vary, replicates):
        return lv.study(PROCESS, TIMES, lambda data: data.prey[0], vary=vary, replicates=replicates)

    one = run({"gain": [0.02, 0.03], "rho": [0]}, 30)
    with batching.computing(chunk=7, threads=3):
        other = run({"rho": [0.0], "gain": [0.03]}, 50)
    np.testing.assert_allclose(one.to_frame(1)["value"], other.to_frame()["value"][:30], rtol=1e-12)
    assert not np.allclose(one.to_frame(0)["value"], one.to_frame(1)["value"])
    assert one.replay(1, 17).prey[0] == pytest.approx(one.to_frame(1)["value"][17], rel=1e-12)


def test_a_sweep_compiles_nothing_after_its_first_scenario():
    compilations = []

    def count(event, duration, **_):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    lv.study(PROCESS, TIMES, RATIO, replicates=20)
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        vary = {"gain": [0.02, 0.03], "sigma": [0.1, 0.3], "phi": [0, 0.6], "null": [0.5, 1]}
        lv.study(PROCESS, TIMES, RATIO, vary=vary, replicates=20, seed=5)
        assert not compilations
        jax.jit(lambda value: value + 1)(1.0)
        assert compilations  # so the listener does hear them
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


def test_large_results_stay_on_the_disk_until_the_study_is_dropped(monkeypatch, tmp_path, study_file):
    held = lv.study(study_file).to_frame()
    monkeypatch.setattr("lvjax.studies.study._HELD_BYTES", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    result = lv.study(study_file)
    assert list(tmp_path.iterdir())
    pd.testing.assert_frame_equal(result.to_frame(), held)
    del result
    assert not list(tmp_path.iterdir())
