import numpy as np
import pytest
from reference import dense_covariance, scipy_log_path, standard_process, uneven_times, with_gaps
from scipy import stats

import lvjax as lv
from lvjax.fitting.driver import solve
from lvjax.inference.matching import matched_points, unbounded_noise, working_noise
from lvjax.inference.resampling import Pool, Source

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
TRUTH = standard_process()


@pytest.fixture(scope="module")
def fit():
    return lv.fit(TRUTH.simulate(range(64), seed=0), start=TRUTH)


@pytest.mark.parametrize("innovations", [False, True])
def test_resamples_have_the_fitted_law_and_the_same_gaps(innovations, x64):
    fit = lv.fit(with_gaps(TRUTH.simulate(uneven_times(30), seed=1)), start=TRUTH)
    pool, count = Pool.of(fit.innovations) if innovations else None, 8000
    source = Source.at(fit._problem, fit.data, fit._solution.point, seed=0)._replace(pool=pool)
    batch = source.draw(np.zeros(count, int), np.arange(count))
    errors = np.log(np.stack([batch.prey, batch.predator], -1)) - scipy_log_path(fit.process, batch.times)
    errors, seen = errors.reshape(count, -1), ~np.isnan(fit.resid.ravel())
    assert (np.isnan(errors) == ~seen).all()
    expected = dense_covariance(fit.process.noise, batch.times)[np.ix_(seen, seen)]
    # The largest of some 1,300 entries, each with a standard error of at most this.
    assert np.abs(errors[:, seen].T @ errors[:, seen] / count - expected).max() < 4.5 * expected[
        0, 0
    ] * np.sqrt(2 / count)


def test_with_only_sigma_free_the_studentised_interval_is_the_chi_square_one(fit):
    known = fit.params.drop("sigma").to_dict()
    only_sigma = lv.fit(fit.data, start=fit.process, fixed=known)
    exact = only_sigma.params["sigma"] * np.sqrt(128 / stats.chi2.ppf([0.975, 0.025], 128))
    intervals = lv.bootstrap(only_sigma, replicates=4000, seed=1).conf_int()
    np.testing.assert_allclose(intervals.loc["sigma"], exact, rtol=0.009)  # three Monte Carlo errors
    np.testing.assert_allclose(intervals.loc["death"], known["death"])


def test_interval_formulas(fit):
    result = lv.bootstrap(fit, replicates=199, seed=2)
    draws, estimate = np.sort(result.params["death"]), fit.params["death"]
    np.testing.assert_allclose(result.conf_int(method="percentile").loc["death"], draws[[4, 194]])
    np.testing.assert_allclose(result.conf_int(method="basic").loc["death"], estimate**2 / draws[[194, 4]])
    assert list(result.conf_int(derived=True).index) == [*fit.params.index, "efficiency", "period"]
    with pytest.raises(lv.InputError, match="too few"):
        result.conf_int(alpha=0.001)


def test_a_resample_depends_on_the_seed_and_its_number_alone(fit):
    few, many, other = (
        lv.bootstrap(fit, replicates=count, seed=seed).params for count, seed in ((50, 3), (900, 3), (50, 4))
    )
    assert ((few - many[:50]).abs() / fit.bse).max(axis=None) < 0.03
    assert ((few - other).abs() / fit.bse).mean(axis=None) > 0.5


def test_intervals_cover_in_a_short_series():
    study = lv.study(TRUTH, range(21), {"name": "bootstrap", "replicates": 19}, replicates=500, alpha=0.2)
    coverage = study.estimates.set_index("quantity")["coverage"]
    # Three standard errors. Without the matched noise, sigma and phi cover about 72%.
    assert coverage[["growth", "attack", "gain", "death"]].mean() == pytest.approx(0.81, abs=0.055)
    assert 0.77 < coverage[["sigma", "phi"]].mean() < 0.9


def test_matched_noise_gives_back_the_estimates(x64):
    fit = lv.fit(with_gaps(TRUTH.simulate(range(21), seed=3), 0.1), start=TRUTH)
    problem, rows = fit._problem, np.zeros(200, int)
    source, points = Source.at(problem, fit.data, fit._solution.point, seed=0), fit._solution.point[rows]

    def errors(matched):
        refits = solve(problem, batch := source.draw(rows, np.arange(200), matched=matched), points)
        found = unbounded_noise(problem, batch, refits) - working_noise(problem, points)
        return np.median(np.abs(found), axis=0), matched_points(problem, points, batch, refits)

    plain, matched = errors(None)
    assert (errors(matched)[0] < plain / 2).all()
    assert (matched[:, problem.theta] == points[:, problem.theta]).all()


def test_a_short_series_says_which_results_miss_their_level():
    for count, short in ((21, True), (128, False)):
        fit = lv.fit(data := TRUTH.simulate(range(count), seed=0), start=TRUTH)
        results = [fit, lv.profile(fit, "death", values=[0.8])]
        results += [lv.efficiency_test(data, 1, method="wald", start=TRUTH)]
        results += [lv.likelihood_ratio_test(data, {"death": 1}, method="likelihood-ratio", start=TRUTH)]
        assert [f"With only {2 * count} counts" in str(result) for result in results] == [short] * 4


def test_an_estimate_of_no_memory_does_not_look_certain():
    batch = lv.fit(TRUTH.simulate(range(21), seed=5, replicates=150), start=TRUTH)
    forgetful = batch[int(np.flatnonzero(batch.params["phi"] == 0)[0])]
    assert (
        lv.bootstrap(forgetful, replicates=199).conf_int().loc["phi", "upper"]
        > 2 * forgetful.bse["phi"]
        > 0.2
    )


def test_the_profile_of_sigma_has_its_closed_form(fit):
    only_sigma = lv.fit(fit.data, start=fit.process, fixed=fit.params.drop("sigma").to_dict())
    table = lv.profile(only_sigma, "sigma").table
    ratio = (only_sigma.params["sigma"] / table["value"]) ** 2
    np.testing.assert_allclose(table["deviance"], 128 * (ratio - 1 - np.log(ratio)), atol=1e-3)


@pytest.mark.parametrize("name", ["death", "efficiency", "phi"])
def test_profile_interval_ends_have_the_chi_square_deviance(name, fit):
    for end in lv.profile(fit, name).conf_int():
        held = lv.fit(fit.data, fixed={name: end})
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.03)


def test_an_end_that_the_profile_does_not_reach_is_not_invented(fit):
    assert (
        lv.profile(fit, "death", values=fit.params["death"] * np.array([0.99, 1.01])).conf_int().isna().all()
    )


def test_bad_input_names_its_cause(fit):
    batch = lv.fit(TRUTH.simulate(range(21), seed=0, replicates=2), start=TRUTH)
    for work, message in [
        (lambda: lv.bootstrap(batch), r"fit\[0\]"),
        (lambda: lv.bootstrap(fit.data), "result of lvjax.fit"),
        (lambda: lv.bootstrap(fit, replicates=0), "replicates"),
        (lambda: lv.bootstrap(fit, method="residual"), "parametric, innovations"),
        (lambda: lv.profile(fit, "gamma"), "Unknown parameter"),
        (lambda: lv.profile(fit, "death", values=[-1]), "must be positive"),
        (lambda: lv.profile(lv.fit(fit.data, start=TRUTH, independent=True), "phi"), "fixed"),
    ]:
        with pytest.raises(lv.InputError, match=message):
            work()
