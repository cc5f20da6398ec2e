"""Fits to zeros, detection limits, repeated counts and one species, and what builds on them."""

import dataclasses
import json
import pathlib
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from counts.counts_reference import counted, flat, log_densities, normal_log_likelihood
from drift.drift_reference import RATES
from matplotlib.figure import Figure
from scipy import stats

import lvjax as lv
from lvjax.cli.main import cli
from lvjax.inference.resampling import Pool
from lvjax.studies.plan import make_plan
from lvjax.studies.study_file import read_document, study_arguments

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
INPUTS = pathlib.Path(__file__).parents[1] / "data" / "inputs"
TIMES, LIMIT = np.arange(64.0), lv.DetectionLimit(10)


def assert_peak(fit, height, error):
    """No nudge of the fitted process raises the independent log-likelihood `height`."""
    process = fit.process
    assert height(process) == pytest.approx(fit.llf, abs=error)
    for factor in (0.98, 1.02):
        moves = [
            {"model": dataclasses.replace(process.model, death=process.model.death * factor)},
            {"initial": process.initial * [1, factor]},
            {
                "noise": dataclasses.replace(
                    process.noise, sigma=process.noise.sigma * factor + 0.01 * (factor > 1)
                )
            },
        ]
        assert max(height(dataclasses.replace(process, **move)) for move in moves) <= height(process) + 1e-9


@pytest.fixture(scope="module")
def censored():
    return lv.fit(lv.read(INPUTS / "detection_limit.csv"), independent=True)


def test_cells_below_a_limit_are_censored_at_it(censored):
    assert_peak(censored, lambda process: normal_log_likelihood(process, censored.data, 8), 1e-4)
    assert censored.process.observation.limit.tolist() == [0, 8]
    assert censored.nobs == 48
    below = censored.data.predator == 0
    assert np.isnan(censored.resid[below, 1]).all()
    room = np.log(8 / censored.fittedvalues[below, 1]) / censored.params["sigma"]
    assert (censored.innovations[below, 1] < room).all()
    triangles = next(
        line for line in lv.plot_fit(censored, Figure().subplots()).lines if line.get_marker() == "v"
    )
    np.testing.assert_allclose(triangles.get_xydata(), [(time, 8) for time in censored.data.times[below]])


def test_a_censored_fit_follows_the_units_and_the_command_line(censored, tmp_path):
    data = censored.data
    other = lv.Series(1900 + 2 * data.times, data.prey, 100 * data.predator, zeros="keep")
    other.to_frame().to_csv(file := tmp_path / "zeros.csv", index=False)
    arguments = ["fit", str(file), "--detection-limit", "0,800", "--independent", "--json"]
    found = json.loads(CliRunner().invoke(cli, arguments, catch_exceptions=False).stdout)
    assert found["llf"] == pytest.approx(censored.llf, abs=1e-4)
    assert found["params"]["attack"] == pytest.approx(censored.params["attack"] / 200, rel=1e-3)


@pytest.mark.parametrize(("cell", "offers"), [("0", 2), ("bdl", 1)])
def test_the_readers_advice_on_what_a_zero_means(censored, tmp_path, cell, offers):
    data = censored.data
    counts = pd.DataFrame({"day": data.times, "prey": data.prey, "predator": data.predator * 1.25}).round()
    with pytest.raises(lv.InputError) as refusal:
        lv.read(counts.assign(predator=[count or cell for count in counts["predator"]]))
    counts.to_csv(path := tmp_path / "zeros.csv", index=False)
    found = re.findall(r"observation=lvjax\.(\w+)\((\d*)\), (--[^)]*)\)", str(refusal.value))
    assert len(found) == offers
    for kind, limit, flags in found:
        observation = getattr(lv, kind)(*map(int, limit.split()))
        fit = lv.fit(lv.read(path, zeros="keep"), observation=observation, independent=True)
        arguments = ["fit", str(path), *flags.split(), "--independent", "--json"]
        assert json.loads(CliRunner().invoke(cli, arguments).stdout)["llf"] == pytest.approx(fit.llf)
        assert fit.period == pytest.approx(censored.period, rel=0.05)


def test_resamples_and_forecasts_are_censored_too(censored):
    refits = lv.bootstrap(censored, replicates=64)
    assert not refits.failures
    np.testing.assert_allclose(refits.bse[list(RATES)] / censored.bse[list(RATES)], 1, atol=0.35)
    ahead, sigma = lv.forecast(censored, range(24, 36), replicates=0), censored.params["sigma"]
    lower = np.exp(log_densities(censored.process, ahead.times)[0][1::2] - stats.norm.isf(0.025) * sigma)
    np.testing.assert_allclose(ahead.lower[:, 1], np.where(lower < 8, 0, lower), rtol=1e-4)
    assert 0 < np.sum(lower < 8) < 12
    scores = lv.evaluate_forecasts(censored.data, holdout=5, independent=True)
    assert scores.rmse["both"].idxmin() == scores.log_score["both"].idxmax() == "model"


def test_the_residuals_of_censored_counts_are_normal():
    batch = counted(LIMIT).simulate(TIMES, seed=0, replicates=8)
    assert stats.kstest(lv.fit(batch, start=counted(LIMIT)).innovations.ravel(), "norm").pvalue > 0.01


def test_a_species_that_dies_out_is_named():
    data = counted(LIMIT).simulate(TIMES[:40], seed=0)
    gone = lv.Series(data.times, data.prey, data.predator * (data.times < 27), zeros="keep")
    assert any(
        "predator is zero at all 13 times after" in one for one in lv.fit(gone, observation=LIMIT).warnings
    )
    assert not any("died out" in one for one in lv.fit(data, observation=LIMIT).warnings)


def test_three_counts_at_each_time_are_fitted_with_an_error_of_their_own():
    data = lv.read(INPUTS / "three_counts_per_time.csv", repeats="keep")
    fit = lv.fit(data)
    assert_peak(fit, lambda process: normal_log_likelihood(process, data), 1e-4)
    within = np.log([data.prey, data.predator]).reshape(2, -1, 3).var(axis=-1, ddof=1).mean()
    assert fit.params["omega"] == pytest.approx(np.sqrt(within), rel=0.1)
    ahead = lv.forecast(fit, [5, 30], replicates=0)
    spread = np.hypot(fit.params["omega"], fit.params["sigma"])
    np.testing.assert_allclose(np.log(ahead.upper / ahead.median), 1.96 * spread, rtol=0.02)


def test_a_hidden_species_gets_a_unit_that_changes_nothing_else():
    data = lv.read(INPUTS / "predator_only.csv")
    fit = lv.fit(data)
    assert fit.fixed == {"rho": 0, "prey0": 1}
    assert "prey0 is held at 1" in fit.warnings[0]
    assert_peak(fit, lambda process: normal_log_likelihood(process, data), 1e-4)
    other = lv.fit(data, start=counted(), fixed={"gain": 0.024})
    assert other.llf == pytest.approx(fit.llf, abs=1e-5)
    assert 0.024 * other.params["prey0"] == pytest.approx(fit.params["gain"], rel=1e-3)
    assert not lv.bootstrap(fit, replicates=39).failures
    assert Pool.of(fit.innovations).counts.tolist() == [[24, 24]]  # the hidden species borrows


def test_the_search_finds_the_peak_with_either_species_hidden():
    batch, nothing = counted(sigma=0.1).simulate(TIMES[:40], seed=0, replicates=3), np.full((3, 40), np.nan)
    for counts in ((batch.prey, nothing), (nothing, batch.predator)):
        data = lv.Series(batch.times, *counts)
        assert (lv.fit(data).llf > lv.fit(data, start=counted()).llf - 0.01).all()


def test_poisson_counts_are_fitted_and_forecast_as_whole_numbers():
    data = counted(lv.Poisson(), 0.1).simulate(TIMES[:40], seed=3, replicates=1)
    fit = lv.fit(data, observation=lv.Poisson(), independent=True, fixed={"sigma": 0})[0]
    assert (fit.data.predator == 0).any()

    def height(process):
        return stats.poisson.logpmf(flat(fit.data), np.exp(log_densities(process, fit.data.times)[0])).sum()

    assert_peak(fit, height, 1e-3)
    ahead = lv.forecast(fit, [40, 43], replicates=0)
    means = np.exp(log_densities(fit.process, ahead.times)[0]).reshape(2, 2)
    np.testing.assert_allclose(ahead.upper, stats.poisson.ppf(0.975, means))


def test_gauses_didinium_fits_with_its_zeros(real_data):
    data = lv.read(real_data / "gause_1934_paramecium_didinium.csv", zeros="keep")
    fit = lv.fit(data, observation=lv.DetectionLimit(0.4))
    assert fit.converged
    assert fit.llf == pytest.approx(normal_log_likelihood(fit.process, data, 0.4), abs=0.4)  # sigma is 1.2


def test_a_study_can_keep_drop_or_replace_zeros_and_count_one_species():
    vary = {"zeros": ["keep", "missing", 5]}
    study = lv.study(counted(LIMIT), TIMES, "fit", vary=vary, replicates=64)
    kept, dropped, replaced = (study.replay(k, 0).predator for k in range(3))
    np.testing.assert_array_equal(dropped, np.where(kept == 0, np.nan, kept))
    np.testing.assert_array_equal(replaced, np.where(kept == 0, 5, kept))
    medians = np.log([study.to_frame(k)["death"].median() / RATES["death"] for k in range(3)])
    assert np.abs(medians).argmin() == 0
    alone = lv.study(counted(sigma=0.05), TIMES, {"name": "fit", "only": "prey"}, replicates=16)
    assert alone.to_frame()["attack"].median() == pytest.approx(RATES["attack"], rel=0.1)


def test_a_study_file_can_repeat_its_times_and_vary_the_sample(tmp_path):
    text = (pathlib.Path(__file__).parents[2] / "docs" / "examples" / "sample.toml").read_text()
    (file := tmp_path / "study.toml").write_text(text.replace("step = 1", "repeats = 2") + "n = [3, 65]\n")
    scenarios = make_plan(**study_arguments(read_document(file))).scenarios
    assert scenarios[0].times.tolist() == [0, 0, 1, 1, 2, 2]
    assert scenarios[1].times[-4:].tolist() == [63, 63, 64, 64]
    np.testing.assert_allclose(scenarios[2].process.path([7]), 3 * scenarios[0].process.path([7]), rtol=1e-4)
    with pytest.raises(lv.InputError, match=r"repeated.*omega"):
        lv.study(counted(), [0, 1, 1, 2], "fit")
