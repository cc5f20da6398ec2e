"""Advice from tests, intervals, forecasts, other estimators and commands, tested by following it."""

import dataclasses
import re
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from reference import RATES, standard_process

import lvjax as lv
from lvjax.cli.main import cli

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
TRUTH, TIMES = standard_process(sigma=0.1), np.arange(30.0)
LOGISTIC = lv.LogisticLotkaVolterra(capacity=5000, **RATES)
KNOWN = "growth=.55,attack=.028,gain=.024,death=.8,prey0=33,predator0=6"
QUICK = {"replicates": 19, "start": TRUTH}


@pytest.fixture(scope="module")
def data():
    return TRUTH.simulate(TIMES, seed=0)


def refused(words):
    return pytest.raises(lv.InputError, match=words)


def said(result):
    return " ".join(str(result).split())


def efficiency(data, **options):
    return lv.efficiency_test(data, **{"null": 0.1, "replicates": 19} | options).pvalue


def values(data, **options):
    return lv.likelihood_ratio_test(data, **{"null": {"death": 0.5}} | QUICK | options).pvalue


@pytest.mark.parametrize(
    ("test", "given", "advice", "changed"),
    [
        (efficiency, {"method": "exact"}, "go together", {"known": TRUTH}),
        (efficiency, {"known": TRUTH, "start": TRUTH}, "takes no start", {"start": None}),
        (
            efficiency,
            {"known": dataclasses.replace(TRUTH, process_noise=lv.ProcessNoise(0.1))},
            "efficiency_test without known",
            {"known": None},
        ),
        (
            efficiency,
            {"known": dataclasses.replace(TRUTH, model=LOGISTIC)},
            "use the default test",
            {"known": None, "start": dataclasses.replace(TRUTH, model=LOGISTIC)},
        ),
        (efficiency, {"method": "plug-in", "start": LOGISTIC}, "the default test", {"method": None}),
        (
            efficiency,
            {"method": "plug-in", "observation": lv.DetectionLimit(1), "start": TRUTH},
            "the default test",
            {"method": None},
        ),
        (efficiency, {"method": "closed-orbit", "fixed": {"death": 0.8}}, "default method", {"method": None}),
        (
            values,
            {"null": {"mean_ratio": 0.1}, "pace": lv.CosinePace(amplitude=0.1, period=7)},
            "Use the efficiency",
            {"null": {"efficiency": 0.1}},
        ),
        (values, {"null": 0.5}, 'null={"death": 0.8}', {"null": {"death": 0.5}}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_test_rejects_a_false_null_with_the_advised_options(data, test, given, advice, changed):
    with refused(advice):
        test(data, **given)
    assert test(data, **given | changed) <= 0.05


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"process_noise": False}, "Leave out process_noise=False"),
        ({"method": "likelihood-ratio"}, "the bootstrap"),
    ],
)
def test_no_process_noise_is_tested_with_the_defaults(data, given, advice):
    with refused(advice):
        values(data, null={"tau": 0}, **given)
    assert values(data, null={"tau": 0}) > 0.05


@pytest.mark.parametrize("method", ["plug-in", "closed-orbit", "wald", "likelihood-ratio"])
def test_a_test_that_misses_its_level_quotes_no_rate_and_sends_to_the_bootstrap(method):
    data = lv.example("hare_lynx")
    note = lv.efficiency_test(data, 0.1, method=method).notes[0]
    assert "%" not in note
    advised = lv.efficiency_test(data, 0.1, method=re.search('method="(.+)"', note)[1], replicates=19)
    assert advised.pvalue == 0.05
    assert "too" not in " ".join(advised.notes).split()


def test_a_batch_that_is_tested_in_parts_gives_the_results_of_the_whole():
    batch = TRUTH.simulate(TIMES, seed=0, replicates=11)
    with refused("Use fewer replicates, or test a batch in parts"):
        efficiency(batch, replicates=2 * 10**7, start=TRUTH)
    part = efficiency(batch[1:], null=0.9, first_replicate=1, **QUICK)
    assert part.tolist() == efficiency(batch, null=0.9, **QUICK)[1:].tolist()


def test_a_start_skips_the_searches_of_a_weak_cycle():
    process = standard_process(initial=(33, 16))
    weak = process.simulate(range(20), seed=0)
    warnings.filterwarnings("error", "The cycle is weak")
    with pytest.raises(lv.LvjaxWarning, match="give start="):
        efficiency(weak, replicates=5001)
    assert 0 < efficiency(weak, replicates=5001, start=process) <= 1


def test_the_power_of_an_estimated_test_comes_from_a_power_curve(data):
    with refused("Use lvjax.power_curve"):
        lv.efficiency_test(data, 0.1, method="wald").power(0.86)
    test = {"name": "efficiency-test", "method": "wald", "null": 0.1}
    assert lv.power_curve(TRUTH, TIMES, test, vary={"n": [30]}, replicates=8).table["power"].tolist() == [1]


def test_a_change_of_noise_is_tested_by_the_likelihood_ratio(data):
    with refused("use likelihood_ratio_test"):
        lv.change_test(data, TRUTH, standard_process(sigma=0.5))
    assert values(data, null={"sigma": 0.5}) == 0.05


def test_intervals_need_as_many_replicates_as_they_say(data):
    fit = lv.fit(data, start=TRUTH)
    with refused("needs at least 39 replicates"):
        lv.efficiency_test(data, 1, **QUICK).conf_int()
    with refused("which needs 39"):
        lv.bootstrap(fit, replicates=19).conf_int()
    with refused("or 0 for no bootstrap") as error:
        lv.forecast(fit, replicates=1)
    assert np.isfinite(lv.efficiency_test(data, 1, start=TRUTH, replicates=39).conf_int()).all()
    assert np.isfinite(lv.bootstrap(fit, replicates=39).conf_int().loc["death"]).all()
    for replicates in 0, int(re.search(r"at least (\d+)", str(error.value))[1]):
        assert np.isfinite(lv.forecast(fit, replicates=replicates).upper).all()


def test_censored_counts_are_resampled_parametrically(data):
    fit = lv.fit(data, start=TRUTH, observation=lv.DetectionLimit(1))
    with refused("Use the parametric bootstrap"):
        lv.bootstrap(fit, method="innovations", replicates=39)
    lower, upper = lv.bootstrap(fit, method="parametric", replicates=39).conf_int().loc["death"]
    assert lower < fit.params["death"] < upper


def test_the_bootstrap_widens_a_short_series_profile():
    fit = lv.fit(lv.example("hare_lynx"))
    profile = lv.profile(fit, "death")
    assert "Use lvjax.bootstrap" in said(profile)
    assert np.ptp(lv.bootstrap(fit, replicates=199).conf_int().loc["death"]) > np.ptp(profile.conf_int())


def test_a_closed_orbit_fit_is_sent_to_percentiles_and_to_maximum_likelihood():
    data = lv.example("hare_lynx")
    orbit, best = lv.fit(data, method="closed-orbit"), lv.fit(data)
    refits = lv.bootstrap(orbit, replicates=79)
    with refused('Use method="percentile"'):
        refits.conf_int(method="studentised")
    assert np.isfinite(refits.conf_int(method="percentile").loc["death"]).all()
    assert "Use a maximum-likelihood fit" in said(refits)
    assert "too narrow" not in said(lv.bootstrap(best, replicates=79))
    with refused("needs a maximum-likelihood fit"):
        lv.profile(orbit, "death")
    assert np.isfinite(lv.profile(best, "death").conf_int()).all()


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (TIMES, {"observation": lv.DetectionLimit(1)}),
        (TIMES, {"pace": lv.CosinePace(amplitude=0.1, period=7), "estimate_pace": True}),
        (TIMES, {"fixed": {"death": 0.8}}),
        (TIMES / 2, {}),
    ],
)
def test_the_default_method_fits_what_the_closed_orbit_cannot(times, options):
    data = TRUTH.simulate(times, seed=0)
    with refused("default method"):
        lv.fit(data, method="closed-orbit", **options)
    assert lv.fit(data, **options).params["death"] == pytest.approx(0.8, rel=0.2)


def test_a_closed_orbit_stands_out_once_the_species_are_swapped_back():
    data = lv.example("hare_lynx")
    swapped = lv.Series(data.times, data.predator, data.prey)
    assert "not swapped" in " ".join(lv.fit(swapped, method="closed-orbit").warnings)
    assert "not swapped" not in " ".join(lv.fit(data, method="closed-orbit").warnings)


@pytest.mark.parametrize(
    ("times", "advice"), [(TIMES**1.1, "Use fit or compare"), (TIMES / 2.5, "fit and compare need fewer")]
)
def test_fit_and_compare_take_what_isoclines_cannot(times, advice):
    data = TRUTH.simulate(times, seed=0)
    with refused(advice):
        lv.isocline_analysis(data)
    assert lv.fit(data).params["death"] == pytest.approx(0.8, rel=0.2)
    assert np.isfinite(lv.compare(data, [TRUTH, LOGISTIC])["llf"]).all()


def test_a_comparison_is_given_its_starts_labels_and_one_observation(data):
    limited = dataclasses.replace(TRUTH, observation=lv.DetectionLimit(2))
    with refused("in models="):
        lv.compare(data, start=TRUTH)
    with refused("Give one observation= for all"):
        lv.compare(data, [TRUTH, limited])
    with refused("Label them"):
        lv.compare(data, [TRUTH, limited], observation=lv.DetectionLimit(1))
    table = lv.compare(data, models={"a": TRUTH, "b": limited}, observation=lv.DetectionLimit(1))
    assert table["llf"]["a"] == pytest.approx(table["llf"]["b"], abs=1e-3)


def test_forecasts_are_scored_on_one_series_of_averages_and_dated_as_the_data_are():
    batch = TRUTH.simulate(TIMES, seed=0, replicates=2)
    twice = lv.Series(np.repeat(TIMES, 2), batch.prey.T.ravel(), batch.predator.T.ravel(), repeats="keep")
    averages = lv.Series(TIMES, batch.prey.mean(axis=0), batch.predator.mean(axis=0))
    for given, advice, advised in (batch, r"data\[0\]", batch[0]), (twice, "Average the counts", averages):
        with refused(advice):
            lv.evaluate_forecasts(given, holdout=3)
        assert "var2" in said(lv.evaluate_forecasts(advised, holdout=3))
    with refused("holdout of at least as many"):
        lv.evaluate_forecasts(averages, holdout=2, horizon=3)
    assert "var2" in said(lv.evaluate_forecasts(averages, holdout=3, horizon=3))
    fit = lv.fit(lv.example("hare_lynx"))
    with refused("own scale, not steps ahead"):
        lv.forecast(fit, times=[1, 2], replicates=0)
    assert np.isfinite(lv.forecast(fit, times=[1921, 1922], replicates=0).upper).all()


def run(command):
    return CliRunner().invoke(cli, command.split(), catch_exceptions=False)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """The replicates of a user's file need not start at 0."""
    monkeypatch.chdir(tmp_path)
    batch = TRUTH.simulate(TIMES, seed=0, replicates=2).to_frame()
    batch.assign(replicate=batch["replicate"] + 1).to_csv("batch.csv", index=False)


WEST = "panel simulated_panel --where site=west-1 --where site=west-2 --replicates 19"
LOGISTIC_VALUES = "--model logistic --set growth=.55,attack=.028,gain=.024,death=.8"


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("command", "advice", "followed"),
    [
        ("analyze batch.csv --replicates 39", "--where replicate=VALUE", "{} --where replicate=1"),
        ("analyze batch.csv", "fit them all with lvjax fit", "fit batch.csv"),
        (
            "compare batch.csv --model lotka-volterra --model logistic",
            "--where replicate=VALUE",
            "{} --where replicate=1",
        ),
        ("forecast batch.csv --holdout 3", "--where replicate=VALUE", "{} --where replicate=1"),
        (f"stability {LOGISTIC_VALUES}", "add --set capacity=VALUE", "{} --set capacity=500"),
        (
            f"simulate {LOGISTIC_VALUES},capacity=500,prey0=9",
            "add --set predator0=VALUE",
            "{} --set predator0=6",
        ),
        (f"test hare_lynx --efficiency 1 --known {KNOWN}", "add --known sigma=VALUE", "{} --known sigma=.2"),
        ("test hare_lynx --against death=.7", "in --known", f"{{}} --known {KNOWN},sigma=.2"),
        ("test hare_lynx --replicates 19", "one of --efficiency", "{} --efficiency 1"),
        ("test hare_lynx --value phi=0 --alternative less", "see lvjax test --help", "test --help"),
        ("simulate --out batch.csv", "Choose another name", "simulate --out other.csv"),
        ("simulate --times 1;2", "a list such as 1,2,4", "simulate --times 1,2,4"),
        ("simulate --times 0-5", "a range such as 0:20:0.5", "simulate --times 0:20:0.5"),
        ("simulate --pace phase=1", "--pace amplitude=0.5,period=10", "{} --pace amplitude=0.5,period=10"),
        ("simulate --detection-limit low", "two such as 0,10", "simulate --detection-limit 0,10"),
        ("simulate --detection-limit 1 --observation poisson", "not both", "simulate --observation poisson"),
        (f"{WEST} --independent", "goes with --joint", "{} --joint lotka-volterra"),
        (f"{WEST} --lags 2 --joint logistic", "which --joint replaces", f"{WEST} --lags 2"),
        (f"{WEST} --groups 1 --group a=west-1", "with --groups", f"{WEST} --groups 1"),
        (f"{WEST} --group west-1", "NAME=SITE,SITE", f"{WEST} --group a=west-1,west-2"),
    ],
    ids=lambda text: text[:20],
)
def test_a_refused_command_works_as_advised(command, advice, followed):
    refusal = run(command)
    assert refusal.exit_code == 2
    assert advice in refusal.stderr
    result = run(followed.format(command))
    assert result.exit_code == 0, result.stderr


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("test hare_lynx --efficiency 1 --replicates 19 --method plug-in", "--method bootstrap"),
        ("test hare_lynx --efficiency 1 --replicates 19 --method wald", "--method bootstrap"),
        (f"{WEST} --threshold frozen", "--threshold search"),
        (f"{WEST} --threshold frozen", "--no-standardize"),
    ],
)
def test_a_commands_caution_goes_with_the_advised_flags(command, flags):
    assert f"({flags})" in said(run(command).output)
    result = run(f"{command} {flags}")
    assert result.exit_code == 0
    assert f"({flags})" not in said(result.output)
