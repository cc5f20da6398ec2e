import warnings

import numpy as np
import pytest
from reference import RATES, dense_covariance, scipy_log_path, standard_process, uneven_times, with_gaps
from scipy import stats

import lvjax as lv

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
TRUTH, EFFICIENCY = standard_process(), 0.024 / 0.028
TIMES = uneven_times(25)


def dense_parts(process, data):
    errors = (np.log([data.prey, data.predator]).T - scipy_log_path(process, data.times)).ravel()
    seen = ~np.isnan(errors)
    return errors[seen], seen, np.linalg.inv(dense_covariance(process.noise, data.times)[np.ix_(seen, seen)])


def assert_rate(rejected, expected):
    assert np.mean(rejected) == pytest.approx(
        expected, abs=3.5 * np.sqrt(expected * (1 - expected) / len(rejected))
    )


@pytest.mark.parametrize("noise", [{"rho": -0.6}, {"rho": 0.6}, {"sigma": (0.1, 0.3), "phi": 0}])
@pytest.mark.parametrize("share", [0, 0.2])
def test_exact_tests_equal_dense_least_squares(noise, share):
    known, other = standard_process(**noise), standard_process(**noise, growth=0.57)
    data = with_gaps(known.simulate(TIMES, seed=1), share)
    errors, seen, precision = dense_parts(known, data)

    levels = np.tile(np.eye(2), (len(TIMES), 1))[seen]
    covariance, contrast = np.linalg.inv(levels.T @ precision @ levels), np.array([-1, 1])
    estimate = np.log(EFFICIENCY) + contrast @ covariance @ levels.T @ precision @ errors
    error = np.sqrt(contrast @ covariance @ contrast)
    result = lv.efficiency_test(data, null=0.8, alternative="greater", known=known)
    assert result.pvalue == pytest.approx(stats.norm.sf(estimate, np.log(0.8), error), rel=1e-6)
    np.testing.assert_allclose(
        np.log(result.conf_int()), stats.norm.interval(0.95, estimate, error), rtol=1e-6
    )

    apart = (scipy_log_path(known, TIMES) - scipy_log_path(other, TIMES)).ravel()[seen]
    distance = np.sqrt(apart @ precision @ apart)
    change = lv.change_test(data, null=known, alternative=other)
    assert change.statistic == pytest.approx(apart @ precision @ errors / distance, rel=1e-6)
    assert change.power() == pytest.approx(stats.norm.cdf(stats.norm.ppf(0.05) + distance), rel=1e-6)


def test_the_exact_test_ignores_the_known_gain_and_attack():
    data = TRUTH.simulate(TIMES, seed=2)
    rescaled = standard_process(gain=0.24, attack=0.014, initial=(3.3, 12))
    first, second = (lv.efficiency_test(data, null=0.7, known=known) for known in (TRUTH, rescaled))
    means = lv.efficiency_test(data, null=0.7 * 0.55 / 0.8, of="mean_ratio", known=TRUTH)
    assert first.pvalue == pytest.approx(second.pvalue) == pytest.approx(means.pvalue)


@pytest.mark.parametrize(("alternative", "null"), [("greater", 0.7), ("less", 1.0), ("two-sided", 0.7)])
def test_simulated_power_of_the_exact_efficiency_test(alternative, null):
    result = lv.efficiency_test(
        TRUTH.simulate(TIMES, seed=3, replicates=8000), null, alternative=alternative, known=TRUTH
    )
    assert_rate(result.pvalue < 0.05, result.power(EFFICIENCY)[0])


def test_simulated_size_and_power_of_the_change_test():
    other = standard_process(growth=0.56)
    size, power = (
        lv.change_test(p.simulate(TIMES, seed=4, replicates=8000), TRUTH, other) for p in (TRUTH, other)
    )
    assert_rate(size.pvalue < 0.05, 0.05)
    assert_rate(power.pvalue < 0.05, power.power()[0])


def test_the_bootstrap_holds_the_level_that_the_plug_in_misses():
    batch = TRUTH.simulate(range(20), seed=5, replicates=700)
    arguments = {"null": EFFICIENCY, "alternative": "greater", "start": TRUTH}
    result = lv.efficiency_test(batch, replicates=19, **arguments)
    assert_rate(result.pvalue <= 0.05, 0.05)
    counts = np.sum(result.resampled >= result.statistic[:, None], axis=1)
    np.testing.assert_allclose(result.pvalue, (1 + counts) / (20 - result.failed_resamples))
    with pytest.warns(lv.LvjaxWarning, match="far too often"):
        assert np.mean(lv.efficiency_test(batch, method="plug-in", **arguments).pvalue < 0.05) > 0.25
    replayed = lv.efficiency_test(batch[7], replicates=19, first_replicate=7, **arguments)
    np.testing.assert_allclose(replayed.resampled, result.resampled[7], atol=0.03)


@pytest.mark.parametrize("of", ["efficiency", "mean_ratio"])
def test_the_signed_root_and_its_interval_agree_with_constrained_fits(of):
    data = with_gaps(TRUTH.simulate(uneven_times(40), seed=6))
    result, free = lv.efficiency_test(data, 0.3, of=of, method="likelihood-ratio"), lv.fit(data)
    prey, predator = free.equilibrium
    assert result.estimate == pytest.approx(
        free.efficiency if of == "efficiency" else predator / prey, rel=1e-4
    )
    drops = [2 * (free.llf - lv.fit(data, fixed={of: value}).llf) for value in (0.3, *result.conf_int())]
    np.testing.assert_allclose(drops, [result.statistic**2, 3.841, 3.841], atol=0.02)
    assert result.statistic > 0
    assert result.pvalue == pytest.approx(stats.chi2.sf(drops[0], 1), rel=1e-3)


def test_the_closed_orbit_test_is_the_papers_formula():
    data = lv.example("hare_lynx")
    fit = lv.fit(data, method="closed-orbit", fixed={"rho": 0})
    gain, attack, sigma, phi = fit.params[["gain", "attack", "sigma", "phi"]]
    gaps = np.log([data.prey, data.predator]).T - scipy_log_path(fit.process, data.times)
    gaps -= np.log([gain, attack])
    prey, predator = gaps[0] + np.sum(gaps[1:] - phi * gaps[:-1], axis=0) / (1 + phi)  # (3.4), (3.5)
    zeta = (2 + (1 - phi) * 19) / (1 + phi)
    printed = np.sqrt(zeta / (2 * sigma**2)) * ((prey - predator) / zeta + np.log(0.5))  # (4.2)
    options = {"method": "closed-orbit", "fixed": {"rho": 0}}
    with pytest.warns(lv.LvjaxWarning, match="rejects a true null"):
        result = lv.efficiency_test(data, 0.5, alternative="greater", **options)
    assert result.statistic == pytest.approx(-printed, abs=1e-4)
    flat = np.ones(21)
    batch = lv.Series(data.times, [flat, data.prey, data.prey], [flat, data.predator, 3 * data.predator])
    estimates = lv.efficiency_test(batch, 0.5, **options).estimate
    np.testing.assert_allclose(estimates, np.array([np.nan, 1, 3]) * result.estimate, rtol=1e-4)
    with pytest.raises(lv.InputError, match="no start"):
        lv.efficiency_test(data, 0.5, start=TRUTH, **options)


def test_the_default_test_says_when_a_weak_cycle_spoils_its_level():
    for predators, weak in ((6, False), (16, True)):
        process = standard_process(initial=(33, predators))
        result = lv.efficiency_test(process.simulate(range(20), seed=0), 1, replicates=19, start=process)
        assert ("may be too small" in result.notes[0]) == weak


def test_the_resamples_of_a_weak_cycle_are_searched_as_the_data_were():
    strong, weak = (standard_process(initial=(33, k)).simulate(range(20), seed=0) for k in (6, 16))
    batch = lv.Series(weak.times, [strong.prey, weak.prey], [strong.predator, weak.predator])
    searched = lv.efficiency_test(batch, 1, replicates=19)
    for row, data in enumerate((strong, weak)):
        start = lv.fit(data, fixed={"efficiency": 1}).process
        local = lv.efficiency_test(data, 1, replicates=19, start=start, first_replicate=row)
        assert local.statistic == pytest.approx(searched.statistic[row], abs=0.01)
        other_peaks = np.abs(local.resampled - searched.resampled[row]) > 0.2
        assert other_peaks.any() == (data is weak)


def test_very_many_searches_are_announced_before_they_begin():
    weak = standard_process(initial=(33, 16)).simulate(range(20), seed=0)
    warnings.filterwarnings("error", "The cycle is weak")  # which spares us the searches
    with pytest.raises(lv.LvjaxWarning, match="9,999 resamples will be searched"):
        lv.efficiency_test(weak, 1, replicates=9999)


def test_wald_agrees_with_the_fit():
    data = lv.example("hare_lynx")
    lower, upper = lv.fit(data).conf_int(derived=True).loc["efficiency"]
    assert lv.efficiency_test(data, lower, alternative="greater", method="wald").pvalue == pytest.approx(
        0.025
    )
    assert lv.efficiency_test(data, upper, alternative="less", method="wald").pvalue == pytest.approx(0.025)


def test_fixed_values_follow_the_chi_square_law_in_a_long_series():
    batch = TRUTH.simulate(range(128), seed=7, replicates=1000)
    result = lv.likelihood_ratio_test(
        batch, {"growth": 0.55, "rho": 0.3}, method="likelihood-ratio", start=TRUTH
    )
    assert stats.kstest(result.pvalue, "uniform").statistic < 0.06  # the 0.1% point for 1,000 draws is 0.062


def changed_series(sigma, ratio, time=30.5):
    times = np.arange(64.0)
    before = scipy_log_path(TRUTH, np.r_[times[times < time], time])
    after = standard_process(initial=np.exp(before[-1]), origin=time, death=ratio * RATES["death"])
    path = np.vstack([before[:-1], scipy_log_path(after, times[times > time])])
    return lv.Series(times, *np.exp(path + sigma * np.random.default_rng(8).normal(size=path.shape)).T)


@pytest.mark.parametrize("options", [{"rates": "death"}, {"start": TRUTH}])
def test_a_change_of_rate_is_found_and_measured(options):
    result = lv.rate_change_test(changed_series(0.01, 1.2), 30.5, replicates=19, **options)
    assert result.pvalue == 0.05
    np.testing.assert_allclose(result.estimate, [1, 1, 1, 1.2][-len(result.estimate) :], atol=0.02)


def test_no_change_is_rejected_at_the_nominal_rate():
    batch = TRUTH.simulate(range(40), seed=9, replicates=200)
    assert_rate(lv.rate_change_test(batch, 20, replicates=9, start=TRUTH).pvalue <= 0.2, 0.2)


def test_a_failed_replicate_is_counted_and_the_others_go_on():
    clean = TRUTH.simulate(range(20), seed=10, replicates=3)
    batch = lv.Series(clean.times, np.where([[False], [True], [False]], 5.0, clean.prey), clean.predator)
    with pytest.warns(lv.LvjaxWarning, match="1 of 3 series failed"):
        result = lv.efficiency_test(batch, 0.5, start=TRUTH, replicates=39)
    assert result.failures == {"a species is constant": 1}
    assert (
        np.isnan(result.pvalue).tolist()
        == result.conf_int().isna().any(axis=1).tolist()
        == [False, True, False]
    )


ALIAS = standard_process(**{name: rate * (1 + TRUTH.model.period(33, 6)) for name, rate in RATES.items()})


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda data: lv.efficiency_test(data, 0), "null must be positive"),
        (lambda data: lv.efficiency_test(data, 1, alternative="larger"), "Unknown alternative"),
        (lambda data: lv.efficiency_test(data, 1, method="exact"), "go together"),
        (lambda data: lv.efficiency_test(data, 1, model=lv.Hanski), "no efficiency"),
        (lambda data: lv.efficiency_test(data, 1, strat=TRUTH), "Did you mean 'start'"),
        (lambda data: lv.efficiency_test(data, 1, fixed={"gain": 1, "attack": 1}), "determine it"),
        (lambda data: lv.change_test(data, TRUTH, TRUTH), "same path"),
        (lambda data: lv.change_test(data, TRUTH, ALIAS), "same path"),
        (lambda data: lv.change_test(data, TRUTH, standard_process(growth=1, phi=0)), "same noise"),
        (lambda data: lv.rate_change_test(data, 25), "outside the data"),
        (lambda data: lv.rate_change_test(data, 17), "too near an end"),
        (lambda data: lv.rate_change_test(data, 10, rates=["sigma"]), "Unknown parameter"),
        (lambda data: lv.likelihood_ratio_test(data, {"phi": 0}, independent=True), "phi is fixed"),
    ],
)
def test_bad_input_names_its_cause(work, message):
    with pytest.raises(lv.InputError, match=message):
        work(TRUTH.simulate(range(20), seed=0))
