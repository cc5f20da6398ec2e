"""Replicate cultures. Every culture lacks a count, so that these tests compile one program."""

import json
import pathlib
import re
import shlex
import types

import numpy as np
import pytest
from click.testing import CliRunner
from reference import RATES, dense_covariance, standard_process
from scipy import integrate, linalg, optimize, stats

import lvjax as lv
from lvjax.cli.main import cli
from lvjax.panel.joint.setup import pose_sites

TRUTH = standard_process(sigma=0.15)
NAMES = [*RATES, "sigma", "phi", "rho"]


def culture(initial, times, seed, hidden=None):
    """By SciPy on the abundances themselves, where 0 is an ordinary value."""
    errors = stats.multivariate_normal.rvs(cov=dense_covariance(TRUTH.noise, times), random_state=seed)
    counts = path(RATES.values(), initial, times) * np.exp(errors.reshape(-1, 2))
    counts[3, 0] = np.nan
    if hidden is not None:
        counts[:, hidden] = np.nan
    return lv.Series(times, *counts.T, zeros="keep")


def path(rates, initial, times):
    growth, attack, gain, death = rates

    def field(time, state):
        return state[0] * (growth - attack * state[1]), state[1] * (gain * state[0] - death)

    return integrate.solve_ivp(field, times[[0, -1]], initial, "DOP853", times, rtol=1e-9, atol=1e-14).y.T


STARTS = {"a": (33, 6), "b": (60, 20), "prey alone": (2, 0), "predator alone": (0, 50), "uncounted": (15, 25)}
TIMES = [np.arange(14.0), 3 + 1.5 * np.arange(10), np.arange(7.0), np.arange(7.0) / 2, np.arange(14.0)]
FLASKS = {
    name: culture(start, times, seed, hidden=1 if name == "uncounted" else None)
    for seed, ((name, start), times) in enumerate(zip(STARTS.items(), TIMES, strict=True))
}


@pytest.fixture(scope="module")
def against_separate_fits():
    return lv.joint_test(FLASKS, share="all", start=TRUTH.model, method="likelihood-ratio")


@pytest.fixture(scope="module")
def fit(against_separate_fits):
    return against_separate_fits.fit


def whitened(x):
    """At (log rates, sigma, phi, rho, the log starts that are not 0): the residuals, and the log determinant
    of their covariance's root."""
    starts = np.array(list(STARTS.values()), float)
    starts[starts > 0] = np.exp(x[7:])
    noise, white, size = types.SimpleNamespace(sigma=x[4], phi=x[5], rho=x[6]), [], 0
    for start, data in zip(starts, FLASKS.values(), strict=True):
        counts = np.column_stack([data.prey, data.predator]).ravel()
        seen = counts > 0
        errors = np.log(counts[seen] / path(np.exp(x[:4]), start, data.times).ravel()[seen])
        root = np.linalg.cholesky(dense_covariance(noise, data.times)[np.ix_(seen, seen)])
        white.append(linalg.solve_triangular(root, errors, lower=True))
        size += np.log(root.diagonal()).sum()
    return np.concatenate(white), size


def test_the_maximum_and_its_errors_are_those_of_scipy_on_the_dense_likelihood(fit):
    def balanced(x):
        """Its squares sum to a function of the likelihood with sigma at its best, so least squares serves."""
        white, size = whitened(np.insert(x, 4, 1))
        return white * np.exp(size / len(white))

    starts = np.ravel(list(STARTS.values()))
    x = np.r_[np.log(list(RATES.values())), 0.5, 0.3, np.log(starts[starts > 0])]
    found = optimize.least_squares(balanced, x, diff_step=1e-6, ftol=1e-9)
    x = np.insert(found.x, 4, np.sqrt(np.mean(whitened(np.insert(found.x, 4, 1))[0] ** 2)))
    white, size = whitened(x)
    assert (fit.converged, fit.nobs, fit.df_model) == (True, len(white), len(x))
    assert fit.llf == pytest.approx(stats.norm.logpdf(white).sum() - size, abs=1e-5)
    np.testing.assert_allclose(fit.params[NAMES], np.r_[np.exp(x[:4]), x[4:7]], rtol=3e-3)

    slopes = np.delete(found.jac, [4, 5], axis=1) / np.sqrt(np.mean(found.fun**2))
    errors = np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal()[:4])
    np.testing.assert_allclose((fit.bse / fit.params)[:4], errors, rtol=0.05)
    ends = fit.conf_int()
    assert ((ends["lower"] < fit.params) & (fit.params < ends["upper"])).all()


def test_the_result_names_the_controls_and_what_they_tell(fit, x64):
    assert fit.controls == {"prey alone": "predator", "predator alone": "prey"}
    assert "controls: prey alone (no predator), predator alone (no prey)" in " ".join(fit.summary().split())
    assert "the intervals are too narrow" in " ".join(fit.summary().split())
    assert list(fit.processes) == ["a", "b", "uncounted"]
    sites = fit.sites
    assert (sites.loc["prey alone", "predator0"], sites.loc["predator alone", "prey0"]) == (0, 0)
    known = sites[[f"{name}_alone" for name in RATES]].notna().to_numpy().tolist()
    assert known[2:] == [[1, 0, 0, 0], [0, 0, 0, 1], [1, 0, 1, 1]]
    for name in "ab":
        assert fit.processes[name].log_likelihood(FLASKS[name]) == pytest.approx(
            sites.loc[name, "llf"], abs=1e-5
        )


def test_the_test_counts_only_what_each_culture_can_estimate(against_separate_fits, fit):
    test = against_separate_fits
    assert test.statistic == pytest.approx(2 * (fit.sites["llf_alone"].sum() - fit.llf), abs=1e-3)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 9 + 9 + 4 + 4 + 7 - 15))


def test_the_command_needs_no_start_and_holds_fixed_values(tmp_path):
    flasks = {name: FLASKS[name] for name in ("a", "prey alone")}
    table = lv.Panel(flasks).to_frame()
    table.insert(0, "shelf", "top")
    table.to_csv(path := tmp_path / "flasks.csv", index=False)
    arguments = ["panel", str(path), "--site", "shelf", "--site", "site", "--fix", "efficiency=0.9,rho=0.3"]
    more = ["--share", "all", "--replicates", "9", "--json"]
    printed = json.loads(CliRunner().invoke(cli, arguments + more).stdout)
    assert printed["fit"]["controls"] == {"top / prey alone": "predator"}
    assert (printed["failed_resamples"], printed["fit"]["df_model"]) == (0, 8)
    params, errors = printed["fit"]["params"], printed["fit"]["bse"]
    assert (params["gain"] / params["attack"], params["rho"], errors["rho"]) == pytest.approx((0.9, 0.3, 0))
    assert errors["gain"] == pytest.approx(0.9 * errors["attack"])
    refused = CliRunner().invoke(cli, arguments)
    assert (refused.exit_code, "--fix goes with --joint" in refused.stderr) == (2, True)
    assert "--share all" in refused.stderr  # from the reader, which left the control out


def test_flasks_that_were_pooled_are_fitted_as_advised():
    path = pathlib.Path(__file__).parents[1] / "data" / "inputs" / "flasks_taken_as_repeats.csv"
    with pytest.warns(lv.LvjaxWarning, match="differ by 'flask'") as caught:
        lv.read(path, repeats="keep")
    flags = shlex.split(" ".join(re.findall(r"--(?:site|share) [^)]+", str(caught[0].message))))
    printed = CliRunner().invoke(cli, ["panel", str(path), *flags, "--replicates", "9", "--json"]).stdout
    alone = lv.fit(lv.read(path, where={"flask": "A"}))  # the other flask holds nine times as many
    assert json.loads(printed)["fit"]["params"]["growth"] == pytest.approx(alone.params["growth"], rel=1e-3)


def posed(sites, shares_all=True, **options):
    unset = dict.fromkeys(["fixed", "observation", "process_noise", "sigma_per_species"])
    return pose_sites(sites, {}, shares_all, False, unset | options)


def test_sites_that_cannot_serve_are_left_out_with_the_reason():
    skipped = posed(FLASKS, shares_all=False)[1]
    assert list(skipped) == list(FLASKS)[2:]
    assert all('share="all"' in reason for reason in skipped.values())
    assert "not finite without the prey" in posed(FLASKS, model="hanski")[1]["predator alone"]
    with pytest.raises(lv.InputError, match="both species"):
        posed({name: FLASKS[name] for name in list(FLASKS)[2:]})
    stray = lv.Series(TIMES[0], FLASKS["a"].prey, np.arange(14), zeros="keep")
    with pytest.raises(lv.InputError, match="Site c: predator is zero in row 1"):
        posed(FLASKS | {"c": stray})


@pytest.mark.parametrize("model", ["logistic", "holling", "arditi"])
def test_a_control_informs_only_the_rates_that_act_in_it(model):
    prey, predator = (one.alone for one in posed(FLASKS, model=model)[0].problems[2:4])
    assert list(np.array(prey.names)[prey.free]) == ["growth", "capacity", "prey0", "sigma", "phi"]
    assert list(np.array(predator.names)[predator.free]) == ["death", "predator0", "sigma", "phi"]


@pytest.mark.parametrize("shares_all", [False, True])
def test_what_one_site_needs_becomes_a_parameter_of_all(shares_all):
    a = FLASKS["a"]
    below = a.predator < 8
    sites = {
        "plain": lv.Series(a.times, a.prey, a.predator + 8),
        "censored": lv.Series(
            a.times, a.prey, a.predator * ~below, limits=(None, np.where(below, 8, np.nan))
        ),
        "repeated": lv.Series(a.times // 2, a.prey, a.predator + 8, repeats="keep"),
    }
    stack = posed(sites, shares_all)[0]
    assert len({problem.likelihood for problem in stack.problems}) == 1
    assert "omega" in stack.problem.names
    assert all(list(problem.observation.limit) == [0, 8] for problem in stack.problems)
