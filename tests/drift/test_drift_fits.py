"""Fits with process noise, and the analyses that build on them."""

import dataclasses
import json
import shlex

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from drift.drift_reference import RATES, disturbed, flat_logs, linearised, wander
from matplotlib.figure import Figure

import lvjax as lv
from lvjax import functional as F
from lvjax.cli.main import cli
from lvjax.inference.drift import find_drift

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
TIMES = np.arange(64.0)


def test_the_fit_is_a_maximum_of_the_processs_likelihood(drifting, x64):
    process, data = drifting.process, drifting.data
    assert list(drifting.params.index[-5:]) == ["sigma", "phi", "rho", "tau_prey", "tau_predator"]
    assert process.log_likelihood(data) == pytest.approx(drifting.llf, abs=1e-4)
    assert drifting.llf >= lv.fit(data, start=disturbed()).llf - 1e-4
    for factor in (0.98, 1.02):
        moved = {
            "process_noise": lv.ProcessNoise(process.process_noise.tau * [factor, 1]),
            "noise": dataclasses.replace(process.noise, sigma=process.noise.sigma * factor),
            "model": dataclasses.replace(process.model, death=process.model.death * factor),
            "initial": process.initial * factor,
        }
        for name, value in moved.items():
            assert dataclasses.replace(process, **{name: value}).log_likelihood(data) < drifting.llf, name


def test_hare_and_lynx_reach_the_reference_and_are_too_short_to_tell_the_noises_apart():
    data = lv.example("hare_lynx")
    fit = lv.fit(data, process_noise=True)
    assert fit.llf == pytest.approx(11.53, abs=0.01)
    assert any("too few to tell process noise" in warning for warning in fit.warnings)
    assert fit.params["tau_prey"] == fit.conf_int().loc["tau_prey", "lower"] == 0
    assert np.isfinite(fit.bse).all()
    held, regular = lv.fit(data, process_noise=True, fixed={"tau": 0}), lv.fit(data)
    assert held.llf == pytest.approx(regular.llf, abs=1e-4)
    np.testing.assert_allclose(held.params[:9], regular.params, rtol=1e-3)
    np.testing.assert_allclose(held.bse[:6], regular.bse[:6], rtol=0.15)
    assert find_drift(regular) is None


def test_intervals_for_tau_and_sigma_hold_their_level():
    """Wald intervals for tau cover about 75% here. With 150 series the standard error is 1.8 points."""
    fits = lv.fit(disturbed().simulate(range(64), seed=3, replicates=150), start=disturbed())
    ends = fits.conf_int()
    for name, truth in {"sigma": 0.2, "tau_prey": 0.15, "tau_predator": 0.15}.items():
        assert 0.89 < np.mean((ends[name, "lower"] <= truth) & (truth <= ends[name, "upper"])) <= 0.995
    on_boundary = fits.params["tau_prey"] == 0
    assert on_boundary.any()
    assert (ends["tau_prey", "lower"][on_boundary] == 0).all()
    assert (ends["tau_prey", "upper"][on_boundary] > 0.02).all()
    np.testing.assert_allclose(fits[0].conf_int().loc["tau_prey"], ends["tau_prey"].iloc[0], atol=1e-3)


def test_a_fit_follows_the_units(drifting):
    data = drifting.data
    other = lv.fit(lv.Series(1900 + data.times / 4, 1000 * data.prey, data.predator), process_noise=True)
    assert other.llf == pytest.approx(drifting.llf, abs=1e-4)
    for name, factor in {"growth": 4, "gain": 0.004, "sigma": 1, "tau_prey": 2}.items():
        assert other.params[name] == pytest.approx(factor * drifting.params[name], rel=1e-3)
        assert other.bse[name] == pytest.approx(factor * drifting.bse[name], rel=1e-3)


def test_with_no_errors_phi_and_rho_have_their_whole_range():
    fit = lv.fit(disturbed(sigma=0).simulate(TIMES, seed=1), start=disturbed(), fixed={"sigma": 0})
    assert fit.converged
    assert fit.conf_int().loc[["phi", "rho"]].to_numpy().tolist() == [[0, 1], [-1, 1]]
    np.testing.assert_allclose(fit.fittedvalues[:, 0], fit.data.prey, rtol=1e-6)


def test_the_smoothed_abundances_are_those_of_the_dense_normal():
    noise = {"sigma": 1e-3, "phi": 0.4, "rho": 0.3}
    process = disturbed(1e-3, **noise)
    data = process.simulate(TIMES[:12], seed=1)
    fit = lv.fit(data, start=process, fixed=noise | {"tau": 1e-3})
    times = np.union1d(data.times, [0.25, 6.5])
    mean, covariance, errors = linearised(fit.process, times, -1)
    seen = np.isin(times, data.times).repeat(2)
    weights = np.linalg.solve((covariance + errors)[np.ix_(seen, seen)], covariance[seen]).T
    centre = mean + weights @ (flat_logs(data) - mean[seen])
    spread = np.sqrt(np.diag(covariance - weights @ covariance[seen]))
    found = lv.forecast(fit, times, abundances=True, replicates=0)
    np.testing.assert_allclose(np.log(found.median).ravel(), centre, atol=2e-5)
    np.testing.assert_allclose(np.log(found.upper / found.median).ravel(), 1.96 * spread, rtol=0.01)
    np.testing.assert_allclose(np.log(fit.fittedvalues).ravel(), centre[seen], atol=2e-5)
    np.testing.assert_allclose(lv.forecast(fit, data.times, replicates=0).upper[:, 0], data.prey)


def test_far_forecasts_lose_the_phase_as_a_simulation_does():
    data = disturbed(sigma=0).simulate(TIMES[:40], seed=1)
    fit = lv.fit(data, start=disturbed(), fixed={"sigma": 0, "tau": 0.15}, independent=True)
    start = flat_logs(data)[-2:, None].repeat(4000, axis=1)
    futures = wander(fit.process, start, 20, np.random.default_rng(0), steps=200)
    found = lv.forecast(fit, [59], replicates=0)
    for share, counts in {0.025: found.lower, 0.5: found.median, 0.975: found.upper}.items():
        below = np.mean(futures < np.log(counts).T, axis=1)
        np.testing.assert_allclose(below, share, atol=4 * np.sqrt(2 * share * (1 - share) / 4000))


def test_the_plot_follows_the_counts(drifting):
    line = lv.plot_fit(drifting, Figure().subplots()).lines[0]
    drawn = np.interp(TIMES, line.get_xdata(), np.log(line.get_ydata()))
    assert np.std(drawn - np.log(drifting.data.prey)) < drifting.params["sigma"]


def test_the_bootstrap_and_the_profile_agree_with_the_information(drifting):
    refits, wald = lv.bootstrap(drifting, replicates=64), drifting.conf_int()
    assert not refits.failures
    np.testing.assert_allclose(refits.bse[list(RATES)] / drifting.bse[list(RATES)], 1, atol=0.6)
    assert (refits.conf_int().loc["tau_prey"] > drifting.params["tau_prey"]).tolist() == [False, True]
    np.testing.assert_allclose(lv.profile(drifting, "death").conf_int(), wald.loc["death"], rtol=0.03)


def test_drift_is_found_by_the_test_and_reported_first(drifting, tmp_path):
    test = lv.likelihood_ratio_test(drifting.data, {"tau": 0}, replicates=19)
    assert test.pvalue == 0.05
    assert test.statistic == pytest.approx(2 * (drifting.llf - lv.fit(drifting.data).llf), abs=1e-3)
    drifting.data.to_frame().to_csv(file := tmp_path / "counts.csv", index=False)
    arguments = ["analyze", str(file), "--replicates", "39", "--no-compare", "--out", str(tmp_path / "out")]
    output = CliRunner().invoke(cli, arguments, catch_exceptions=False).stdout
    assert output.startswith("The cycle drifts")
    assert "--no-compare --out" in output
    assert "--process-noise" in output
    record = json.loads((tmp_path / "out" / "report.json").read_bytes())
    assert record["warnings"][0].startswith("The cycle drifts")
    assert not [warning for warning in record["warnings"] if " failed. " in warning]
    assert record["results"]["drift"]["llf"] == pytest.approx(drifting.llf)
    assert "tau_prey" not in record["results"]["fit"]["params"]
    advised = shlex.split(output.partition("To use it: lvjax")[2].splitlines()[0])
    assert "The cycle drifts" not in CliRunner().invoke(cli, advised, catch_exceptions=False).stdout
    assert (
        "tau_prey" in json.loads((tmp_path / "out" / "report.json").read_bytes())["results"]["fit"]["params"]
    )


def test_a_study_can_analyse_the_same_series_with_and_without_process_noise():
    study = lv.study(disturbed(), TIMES, "fit", vary={"process_noise": [False, True]}, replicates=32)
    without, with_it = (study.to_frame(k) for k in (0, 1))
    assert (with_it["llf"] > without["llf"].fillna(-np.inf)).all()
    errors = [np.log(table["growth"] / RATES["growth"]).std() for table in (without, with_it)]
    assert errors[1] < 0.1 < errors[0]
    assert study.description["process_noise"] == {"tau": 0.15}
    exact = lv.study(
        disturbed(), TIMES, {"name": "change-test", "alternative": {"death": 0.9}}, replicates=64
    )
    assert exact.table["power"].item() > 0.15  # of a true null
    assert "ignored the process noise" in exact.notes[0]


def test_a_joint_fit_is_the_best_of_the_sites_fits_with_its_shared_rates():
    sites = {
        "a": disturbed().simulate(TIMES[:24], seed=1),
        "b": disturbed((0, 0.1)).simulate(TIMES[:24], seed=2),
    }
    joint = lv.joint_fit(sites, start=disturbed())

    def height(shared):
        return sum(lv.fit(sites[site], start=joint.processes[site], fixed=shared).llf for site in sites)

    assert joint.converged
    assert height(dict(joint.params)) == pytest.approx(joint.llf, abs=1e-3)
    for step in ([1, 0], [0, 1], [-1, -1]):
        assert height(dict(joint.params + 0.1 * joint.bse * step)) < joint.llf


def test_the_functional_layer_draws_and_fits_alike(drifting, x64):
    data = F.simulate(disturbed(), TIMES, jax.random.fold_in(jax.random.key(1), 0))
    np.testing.assert_allclose(data.prey, drifting.data.prey, rtol=1e-8)
    end = F.fit(data, disturbed())
    assert end.llf == pytest.approx(drifting.llf, abs=1e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(end.covariance))[:7], drifting.bse[:7], rtol=0.01)


def test_sigma_is_not_held_at_zero_by_the_phi_and_rho_that_it_left_behind(drifting):
    stuck = dataclasses.replace(drifting.process, noise=lv.OUNoise(0, phi=0.999, rho=0.99))
    assert lv.fit(drifting.data, start=stuck).llf == pytest.approx(drifting.llf, abs=1e-4)


@pytest.mark.parametrize(
    ("file", "llf"),
    [("veilleux_fig11a", -21.67), ("mink_muskrat_1848_1911", None)],
)
def test_the_check_finds_the_reference_maxima_of_real_series_that_drift(real_data, file, llf):
    drift = find_drift(lv.fit(lv.read(real_data / f"{file}.csv")))
    assert (drift and drift.fit.llf) == pytest.approx(llf, abs=0.05)
