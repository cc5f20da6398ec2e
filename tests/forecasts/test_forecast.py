import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from reference import dense_covariance, scipy_log_path, standard_process, uneven_times, with_gaps
from scipy import stats

import lvjax as lv
from lvjax.engine.solution import Solution, Status
from lvjax.fitting.setup import pose
from lvjax.inference.double_bootstrap import plausible_points
from lvjax.inference.prediction import mixture_quantile
from lvjax.report.fit_plots import plot_forecast
from lvjax.runtime.progress import ignore_progress

PROCESS = standard_process()
HOLLING = lv.Holling(growth=1, capacity=9, attack=1, half_saturation=2, gain=1, death=0.5)


def fit_at(process, data):
    """A fit whose estimates are the process's own values."""
    problem, point = pose(data, start=process)
    return lv.Fit(data, problem, Solution.failed(problem, np.zeros(1))._replace(point=point, llf=np.zeros(1)))


def dense_prediction(process, data, time, one_step, **options):
    """The mean and standard deviation of the two log counts."""
    times = np.union1d(data.times, time)
    path, covariance = scipy_log_path(process, times, **options), dense_covariance(process.noise, times)
    logs = np.full(path.shape, np.nan)
    logs[np.isin(times, data.times)] = np.log([data.prey, data.predator]).T
    if one_step:
        logs[times >= time] = np.nan
    errors, wanted = (logs - path).ravel(), np.repeat(times == time, 2)
    seen = ~np.isnan(errors)
    weights = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, wanted]).T
    variance = np.diag(covariance[wanted][:, wanted] - weights @ covariance[seen][:, wanted])
    return path.ravel()[wanted] + weights @ errors[seen], np.sqrt(np.abs(variance))


@pytest.fixture(scope="module")
def fit():
    return lv.fit(PROCESS.simulate(range(64), seed=0), start=PROCESS)


@pytest.mark.parametrize("one_step", [False, True])
@pytest.mark.parametrize(
    ("process", "kappa"),
    [
        (lv.Process(HOLLING, (3, 2), lv.OUNoise((0.2, 0.4), 0.7, -0.6)), lambda time: 1),
        (standard_process(phi=0), lambda time: 1),
        (standard_process(pace=lv.CosinePace(amplitude=0.5, period=2 * np.pi)), lambda t: 1 + np.cos(t) / 2),
    ],
)
def test_equals_dense_conditioning(process, kappa, one_step):
    data = with_gaps(
        lv.Series(uneven_times(14), *np.random.default_rng(0).uniform(2, 20, (2, 14))), share=0.35
    )
    times = np.r_[30, data.times, 2.22, data.times[-1] + 0.3, 30]
    result = lv.forecast(fit_at(process, data), times, one_step=one_step, alpha=0.2, replicates=0)
    centre, sd = np.swapaxes([dense_prediction(process, data, t, one_step, kappa=kappa) for t in times], 0, 1)
    reach = stats.norm.isf(0.1) * sd
    found = np.log([result.median, result.mean, result.lower, result.upper])
    np.testing.assert_allclose(found, [centre, centre + sd**2 / 2, centre - reach, centre + reach], atol=1e-6)


def test_an_estimated_pace_is_recovered_and_carried_forward():
    pace = lv.CosinePace(amplitude=0.4, period=13, phase=1)
    process = standard_process(sigma=0.02, origin=1900, pace=pace)
    data, times = process.simulate(1900 + np.arange(64), seed=0), 1964 + np.arange(20)
    start = dataclasses.replace(process, pace=lv.CosinePace(amplitude=0.2, period=13, phase=0.5))
    estimated, known = lv.fit(data, start=start, estimate_pace=True), lv.fit(data, start=process)
    np.testing.assert_allclose(estimated.params[["pace_amplitude", "pace_phase"]], (0.4, 1), atol=0.03)
    truth = scipy_log_path(process, times, lambda time: 1 + 0.4 * np.cos(2 * np.pi * time / 13 + 1))
    for fit in (estimated, known):
        assert fit.params["death"] == pytest.approx(0.8, rel=0.03)
        result = lv.forecast(fit, times, replicates=64)
        np.testing.assert_allclose(np.log(result.median), truth, atol=0.04)
        assert (result.upper / result.lower < 1.15).all()


def test_bootstrap_intervals_cover_where_exact_ones_fall_short():
    whole = PROCESS.simulate([*range(16), 26], seed=0, replicates=30)
    fits = lv.fit(lv.Series(range(16), whole.prey[:, :16], whole.predator[:, :16]), start=PROCESS)
    truth = scipy_log_path(PROCESS, [26])  # ten steps on, the last errors are forgotten

    def coverage(replicates):
        results = (lv.forecast(fits[i], [26], replicates=replicates, seed=i) for i in range(30))
        ends = np.log([(result.lower, result.upper) for result in results])
        return np.diff(stats.norm.cdf(ends, truth, 0.25), axis=1).mean()

    assert coverage(0) < 0.8
    assert 0.9 < coverage(64) < 0.98


def test_plausible_noise_lies_above_the_low_estimates():
    fit = lv.fit(lv.example("hare_lynx"), start=standard_process(origin=1900))
    values = fit._problem.values(plausible_points(fit, 256, 0, ignore_progress)[0])
    assert (np.nanmedian(values[:, -3:-1], axis=0) > 1.05 * fit.params[["sigma", "phi"]]).all()


@settings(max_examples=4)
@given(st.floats(-9, 9), st.floats(-2, 3), st.floats(-3000, 3000))
def test_forecasts_follow_units_and_shifts_of_time(fit, log_unit, log_time, shift):
    (unit, time), data = np.exp([log_unit, log_time]), fit.data
    rates = {"growth": 0.55 / time, "attack": 0.028 / time, "gain": 0.024 / time / unit, "death": 0.8 / time}
    start = standard_process(phi=0.5 ** (1 / time), initial=(33 * unit, 6), origin=shift, **rates)
    moved = lv.fit(lv.Series(shift + time * data.times, unit * data.prey, data.predator), start=start)
    new, old = lv.forecast(moved, replicates=32), lv.forecast(fit, replicates=32)
    np.testing.assert_allclose(new.times, shift + time * old.times)
    np.testing.assert_allclose(new.to_frame(), old.to_frame() * np.repeat([unit, 1], 4), rtol=1e-3)


def test_a_time_is_forecast_alike_among_dense_or_sparse_others(fit):
    alone = lv.forecast(fit, 70, replicates=0).upper[0]
    for others in (70 + 1e-7 * np.arange(64), 70 + 10 * np.arange(64)):
        np.testing.assert_allclose(lv.forecast(fit, others, replicates=0).upper[0], alone, rtol=1e-5)


def test_observed_counts_come_back_even_at_rounded_times(fit):
    result = lv.forecast(fit, fit.data.times * (1 + 2e-16), replicates=32)
    for counts in (result.median, result.mean, result.lower, result.upper):
        np.testing.assert_allclose(counts.T, [fit.data.prey, fit.data.predator], rtol=1e-12)


def test_defaults_and_the_seed(fit):
    first, again, other = (lv.forecast(fit, replicates=32, seed=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.times, np.arange(64, 75))
    np.testing.assert_array_equal(first.upper, again.upper)
    np.testing.assert_array_equal(first.median, other.median)
    assert (first.upper != other.upper).all()
    np.testing.assert_array_equal(lv.forecast(fit, one_step=True, replicates=0).times, fit.data.times)


def test_mixture_quantile_of_distant_unequal_parts():
    rng = np.random.default_rng(0)
    means, sds = rng.normal(0, 5, (7, 200)), np.exp(rng.normal(-1, 2, (7, 200)))
    quantiles = mixture_quantile(means, sds, 0.3)
    np.testing.assert_allclose(stats.norm.cdf(quantiles, means, sds).mean(axis=0), 0.3, atol=1e-7)


def test_failed_refits_are_counted(fit):
    def failing(share):
        def estimator(problem, batch, starts, advance):
            solution = fit._estimator(problem, batch, starts)
            solution.status[: int(share * batch.replicates)] = Status.NOT_CONVERGED
            return solution

        return dataclasses.replace(fit, _estimator=estimator)

    with pytest.warns(lv.LvjaxWarning, match="28 of 64"):
        result = lv.forecast(failing(0.25), replicates=64)
    assert result.failures == {"did not converge": 28}
    assert np.isfinite(result.upper).all()
    with pytest.raises(lv.InputError, match=r"too few for intervals\. With replicates=0"):
        lv.forecast(failing(1), replicates=64)
    assert np.isfinite(lv.forecast(failing(1), replicates=0).upper).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"times": [70, -1]}, "before the data"),
        ({"times": [1e12]}, "too far ahead"),
        ({"times": [np.nan]}, "missing"),
        ({"times": []}, "non-empty"),
        ({"alpha": 95}, "between 0 and 1"),
        ({"replicates": 5}, "at least 20"),
    ],
)
def test_refusals(fit, options, cause):
    with pytest.raises(lv.InputError, match=cause):
        lv.forecast(fit, **options)


def test_the_pace_must_stay_positive_up_to_the_forecast(fit):
    with pytest.raises(lv.InputError, match="pace must be positive"):
        lv.forecast(fit_at(standard_process(pace=lambda time: 1 - time / 70), fit.data), [80])


def test_names_stay_text_in_tables_and_plots(fit):
    names = "$t^$", "_hare", r"$\lynx$"
    data = lv.Series(fit.data.times, fit.data.prey, fit.data.predator, names=names)
    result = lv.forecast(dataclasses.replace(fit, data=data), replicates=0)
    assert names[2] in result.summary()
    assert json.loads(json.dumps(result.to_dict()))["upper"] == result.upper.tolist()
    ax = plot_forecast(result, Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(names[1:])
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == result.upper[:, 1].max()
