import json
import math
import types

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import RATES, dense_covariance, dense_log_likelihood, standard_process, uneven_times, with_gaps
from scipy import integrate, optimize, stats

import lvjax as lv
from lvjax.cli.main import cli
from lvjax.data.panel import Panel
from lvjax.dynamics.model import parameter
from lvjax.engine.parameters.coordinates import Coordinates
from lvjax.inference import resampling
from lvjax.panel.joint.sharing import scale_free

TIMES = np.arange(24.0)
TRUTH = {
    "north": standard_process(),
    "south": standard_process(initial=(700, 2.5), gain=0.0024, attack=0.28, sigma=0.2, phi=0.6, rho=-0.2),
}


def simulated(processes=TRUTH, replicates=None):
    """Every series lacks one count, so that these tests compile one variant of the core."""
    sites = {}
    for k, (site, process) in enumerate(processes.items()):
        data = process.simulate(TIMES, seed=k, replicates=replicates)
        sites[site] = lv.Series(TIMES, np.where(np.isin(TIMES, 5 + k), np.nan, data.prey), data.predator)
    return sites


@pytest.fixture(scope="module")
def sites():
    return simulated()


@pytest.fixture(scope="module")
def fit(sites):
    return lv.joint_fit(sites, start=TRUTH)


class Unitless(lv.Model):
    growth: float
    attack: float
    gain: float
    death: float

    def rates(self, prey, predator):
        return self.growth - self.attack * predator, self.gain * prey - self.death


def dense_loss(x, data):
    """Of one site, at (log rates, log initial state, log sigma, phi, rho). Constants are left out."""
    growth, death, attack, gain = np.exp(x[:4])

    def field(state, time):
        return growth - attack * math.exp(state[1]), gain * math.exp(state[0]) - death

    path = integrate.odeint(field, x[4:6], data.times, rtol=1e-10, atol=1e-10)
    errors = (np.log([data.prey, data.predator]).T - path).ravel()
    seen = ~np.isnan(errors)
    noise = types.SimpleNamespace(sigma=np.exp(x[6]), phi=x[7], rho=x[8])
    root = np.linalg.cholesky(dense_covariance(noise, data.times)[np.ix_(seen, seen)])
    return np.log(root.diagonal()).sum() + np.sum(np.linalg.solve(root, errors[seen]) ** 2) / 2


def test_the_maximum_is_that_of_scipy_on_the_dense_likelihood():
    sites = {
        "north": with_gaps(simulated()["north"]),
        "south": with_gaps(TRUTH["south"].simulate(uneven_times(20), seed=5), seed=1),
    }
    fit = lv.joint_fit(sites, start=TRUTH)
    dense = sum(dense_log_likelihood(fit.processes[site], data) for site, data in sites.items())
    assert fit.llf == pytest.approx(dense, abs=1e-5)

    def loss_and_gradient(x):
        loss, gradient = 0, np.zeros(16)
        for data, used in zip(sites.values(), (np.r_[:9], np.r_[:2, 9:16]), strict=True):
            loss += dense_loss(x[used], data)
            gradient[used] += optimize.approx_fprime(x[used], dense_loss, 1e-6, data)
        return loss, gradient

    start = list(np.log([RATES["growth"], RATES["death"]]))
    for one in TRUTH.values():
        start += [*np.log([one.model.attack, one.model.gain, *one.initial, one.noise.sigma]), 0.5, 0]
    bounds = [(x - 1, x + 1) for x in start]
    bounds[7:9] = bounds[14:] = (0, 0.95), (-0.95, 0.95)
    found = optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds, method="SLSQP", tol=1e-7)
    assert fit.llf == pytest.approx(-found.fun - fit.nobs * np.log(2 * np.pi) / 2, abs=1e-4)
    np.testing.assert_allclose(fit.params, np.exp(found.x[:2]), rtol=1e-3)


def test_the_profile_of_ordinary_fits_peaks_at_the_estimates(sites, fit):
    def profile(shift):
        fixed = dict(fit.params * np.exp(shift))
        return sum(lv.fit(sites[site], start=TRUTH[site], fixed=fixed).llf for site in sites)

    assert profile(np.zeros(2)) == pytest.approx(fit.llf, abs=1e-6)
    assert all(profile(shift) < fit.llf for shift in 0.002 * np.array([[1, -1], [-1, 1], [1, 1], [-1, -1]]))
    assert fit.aic == pytest.approx(2 * 16 - 2 * fit.llf)
    assert fit.sites["llf"].sum() == pytest.approx(fit.llf)


@pytest.mark.parametrize("fixed", [{"growth": 0.5}, {"mean_ratio": 0.6}])
def test_fixed_values_hold_at_every_site(sites, fixed):
    twins = {"north": sites["north"], "twin": simulated({"a": TRUTH["north"], "b": TRUTH["north"]})["b"]}
    fit = lv.joint_fit(twins, start=TRUTH["north"], fixed=fixed)

    def profile(factor):
        shared = dict(fit.params * [1, factor]) | fixed
        return sum(lv.fit(twins[site], start=fit.processes[site], fixed=shared).llf for site in twins)

    assert profile(1) == pytest.approx(fit.llf, abs=1e-6)
    assert max(profile(0.998), profile(1.002)) < fit.llf
    assert (fit.bse["growth"] == 0, fit.df_model) == ((True, 15) if "growth" in fixed else (False, 14))


def test_copies_of_a_site_give_its_fit_with_smaller_errors(sites):
    alone = lv.fit(sites["north"], start=TRUTH["north"])
    with pytest.warns(lv.LvjaxWarning, match="synchronous"):
        test = lv.joint_test(dict.fromkeys("abcd", sites["north"]), start=TRUTH["north"], replicates=19)
    shared = ["growth", "death"]
    np.testing.assert_allclose(test.estimate, alone.params[shared], rtol=1e-4)
    np.testing.assert_allclose(test.fit.bse, alone.bse[shared] / 2, rtol=1e-3)
    assert test.statistic == pytest.approx(0, abs=1e-5)
    assert test.resampled.min() > 0.1  # the copies are resampled independently


@settings(max_examples=4)
@given(st.floats(-12, 12), st.floats(-12, 12), st.floats(-2, 2))
def test_units_do_not_matter(sites, fit, log_prey, log_predator, log_time):
    south, stretch = sites["south"], np.exp(log_time)
    rescaled = {
        "north": lv.Series(TIMES * stretch, sites["north"].prey, sites["north"].predator),
        "south": lv.Series(
            TIMES * stretch, south.prey * np.exp(log_prey), south.predator * np.exp(log_predator)
        ),
    }
    other = lv.joint_fit(rescaled, start=lv.LotkaVolterra(**{k: rate / stretch for k, rate in RATES.items()}))
    assert other.llf == pytest.approx(fit.llf, abs=1e-5)
    np.testing.assert_allclose(other.params * stretch, fit.params, rtol=1e-3)
    np.testing.assert_allclose(other.bse * stretch, fit.bse, rtol=1e-2)
    gain = other.processes["south"].model.gain * stretch * np.exp(log_prey)
    assert gain == pytest.approx(fit.sites.loc["south", "gain"], rel=1e-3)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (lv.LotkaVolterra, ["growth", "death"]),
        (lv.Holling, ["growth", "half_saturation/capacity", "gain", "death"]),
        (lv.Hanski, ["growth", "half_saturation/capacity", "predator_growth", "prey_per_predator/attack"]),
        (lv.Arditi, ["growth", "interference/attack", "gain", "death"]),
    ],
)
def test_shared_values_are_free_of_the_scales(model, names):
    products, rescaling = scale_free(Coordinates.of_kind(model))
    assert list(products) == names
    np.testing.assert_allclose(list(products.values()) @ rescaling[:, :-2].T, 0, atol=1e-12)


def test_models_without_usable_units_share_everything():
    class Signed(lv.Model):
        growth: float = parameter(time=-1)
        crowding: float = parameter(prey=-1, time=-1)
        signed = ("crowding",)

        def rates(self, prey, predator):
            return self.growth - self.crowding * prey, -self.growth

    for model, names in (
        (Unitless(**RATES), list(RATES)),
        (Signed(growth=1, crowding=-1), ["growth", "crowding"]),
    ):
        products, rescaling = scale_free(Coordinates.of(model))
        assert (list(products), rescaling) == (names, None)


def test_the_statistic_compares_with_separate_fits(sites, fit):
    test = lv.joint_test(sites, start=TRUTH, method="likelihood-ratio")
    apart = sum(lv.fit(sites[site], start=TRUTH[site]).llf for site in sites)
    assert test.statistic == pytest.approx(2 * (apart - fit.llf), abs=1e-5)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))


def test_a_clear_difference_is_found():
    processes = TRUTH | {"south": standard_process(growth=1.0, death=1.2, initial=(50, 12), sigma=0.15)}
    test = lv.joint_test(simulated(processes), start=processes, replicates=39)
    assert (test.pvalue, test.failed_resamples) == (1 / 40, 0)
    assert 1.5 < test.resampled.mean() < 4.5  # a little above the chi-square's 2


def test_replicates_do_not_depend_on_their_batch(monkeypatch):
    batches = simulated(replicates=5)
    whole = lv.joint_test(batches, start=TRUTH, replicates=50, seed=3)
    monkeypatch.setattr(resampling, "_BLOCK_VALUES", 1)
    monkeypatch.setattr(resampling, "_LEAST_CHUNKS", 1)
    last = {site: batches[site][2:] for site in reversed(batches)}
    part = lv.joint_test(last, start=TRUTH, replicates=50, seed=3, first_replicate=2)
    np.testing.assert_allclose(part.statistic, whole.statistic[2:], atol=0.01)
    np.testing.assert_allclose(part.resampled, whole.resampled[2:], atol=0.02)
    assert whole.fit.sites.shape[0] == 10
    assert len(json.loads(json.dumps(whole.to_dict(), allow_nan=False))["fit"]["sites"]) == 10
    assert "of 5 series" in whole.summary()


def test_a_failed_replicate_is_counted():
    batches = simulated(replicates=3)
    prey = batches["south"].prey.copy()
    prey[1] = 7 + 0 * prey[1]
    batches["south"] = lv.Series(TIMES, prey, batches["south"].predator)
    with pytest.warns(lv.LvjaxWarning, match="1 of 3 series failed"):
        test = lv.joint_test(batches, start=TRUTH, replicates=19)
    assert np.isnan(test.pvalue).tolist() == [False, True, False]
    assert test.estimate.isna().all(axis=1).tolist() == [False, True, False]
    assert test.failures == test.fit.failures == {"a species is constant": 1}


def test_unusable_sites_are_named_and_the_others_go_on(sites, fit):
    north = sites["north"]
    unusable = {
        "flat": lv.Series(TIMES, np.ones(24), north.predator),
        "short": lv.Series(TIMES[:4], north.prey[:4], north.predator[:4]),
        "tiny": lv.Series([1], [2], [3]),
    }
    with pytest.warns(lv.LvjaxWarning, match="'flat', 'short', 'tiny'"):
        other = lv.joint_fit(unusable | sites, start=TRUTH["north"])
    assert other.llf == pytest.approx(fit.llf, abs=1e-6)
    assert "constant" in other.skipped["flat"]
    assert "short: Too few" in other.summary()
    with pytest.raises(lv.InputError, match=r"only north is usable.*'flat'"):
        lv.joint_fit(unusable | {"north": north})


def test_refusals(sites):
    north = sites["north"]
    one_species = dict.fromkeys("ab", lv.Series(TIMES, north.prey, np.full(24, np.nan)))
    cases = [
        (north, {}, "Expected a Panel"),
        (one_species, {}, "one species"),
        (sites | {"many": simulated(replicates=2)["north"]}, {}, "same number of replicates"),
        (sites, {"start": {"north": TRUTH["north"]}}, "nothing for 'south'"),
        (sites, {"start": TRUTH | {"south": Unitless(**RATES)}}, "different models"),
        (sites, {"model": Unitless}, "needs rough values"),
        (sites, {"replicates": 0}, "replicates"),
    ]
    for panel, options, message in cases:
        with pytest.raises(lv.InputError, match=message):
            lv.joint_test(panel, **options)


def test_command_needs_no_start(sites, fit, tmp_path):
    path = tmp_path / "sites.csv"
    Panel(sites).to_frame().to_csv(path, index=False)
    arguments = ["panel", str(path), "--joint", "lotka-volterra"]
    printed = json.loads(CliRunner().invoke(cli, [*arguments, "--replicates", "19", "--json"]).stdout)
    assert printed["fit"]["llf"] == pytest.approx(fit.llf, abs=1e-5)
    assert printed["replicates"] == 19
    refused = CliRunner().invoke(cli, [*arguments, "--groups", "2"])
    assert (refused.exit_code, "--groups" in refused.stderr) == (2, True)
