import numpy as np
import pytest
from matplotlib.figure import Figure
from reference import dense_covariance, scipy_log_path, standard_process
from scipy import stats

import lvjax as lv
from lvjax.report.study_plots import plot_study
from lvjax.studies import summaries

PROCESS, TIMES = standard_process(), np.arange(40.0)
EXACT = {"name": "efficiency-test", "method": "exact", "null": 0.8, "alternative": "greater"}


def dense_power(efficiency, times):
    levels = np.tile(np.eye(2), (len(times), 1))
    covariance = np.linalg.inv(levels.T @ np.linalg.solve(dense_covariance(PROCESS.noise, times), levels))
    return stats.norm.sf(
        stats.norm.isf(0.05) - np.log(efficiency / 0.8) / np.sqrt([1, -1] @ covariance @ [1, -1])
    )


@pytest.fixture(scope="module")
def curve():
    return lv.power_curve(
        PROCESS, TIMES, EXACT, vary={"efficiency": np.linspace(0.8, 1.1, 7)}, replicates=4000
    )


@pytest.fixture(scope="module")
def size():
    return lv.sample_size(standard_process(gain=0.028), TIMES, EXACT, power=0.85, replicates=50)


def test_the_simulated_curve_lies_within_monte_carlo_error_of_the_formula(curve):
    table = curve.table
    np.testing.assert_allclose(table["exact_power"], dense_power(table["efficiency"], TIMES), atol=1e-6)
    deviates = (table["power"] - table["exact_power"]) / table["power_se"]
    assert stats.chi2.sf(np.sum(deviates**2), len(table)) > 0.01


def test_the_change_test_keeps_its_null_while_the_truth_moves():
    analysis = {"name": "change-test", "alternative": {"growth": 0.56}}
    table = lv.power_curve(
        PROCESS, TIMES, analysis, vary={"growth": [0.55, 0.555, 0.56]}, replicates=2000
    ).table
    apart = (scipy_log_path(PROCESS, TIMES) - scipy_log_path(standard_process(growth=0.56), TIMES)).ravel()
    distance = np.sqrt(apart @ np.linalg.solve(dense_covariance(PROCESS.noise, TIMES), apart))
    np.testing.assert_allclose(
        table["exact_power"][[0, 2]], stats.norm.sf(1.644854 - np.r_[0, distance]), atol=1e-5
    )
    assert ((table["power"] - table["exact_power"]).abs() < 3.5 * table["power_se"]).all()


def test_no_formula_is_given_when_the_test_assumes_other_noise():
    analysis = EXACT | {"known": PROCESS}
    table = lv.power_curve(PROCESS, TIMES, analysis, vary={"sigma": [0.25, 0.5]}, replicates=10).table
    assert table["exact_power"].notna().tolist() == [True, False]


def test_the_sample_size_is_the_first_that_reaches_the_power(size):
    assert dense_power(1, TIMES[: size.n - 1]) < 0.85 <= dense_power(1, TIMES[: size.n])
    assert f"needs {size.n} times" in size.summary()


def test_a_simulated_sample_size_and_one_out_of_reach():
    def test(data):
        return {"pvalue": 0.09 / len(data.times)}

    assert lv.sample_size(PROCESS, TIMES[:2], test, replicates=50).n == 2
    with pytest.raises(lv.InputError, match="power is only 0"):
        lv.sample_size(PROCESS, TIMES[:1], test, replicates=50)


def test_power_needs_a_test_and_something_to_vary():
    with pytest.raises(lv.InputError, match="needs a test"):
        lv.power_curve(PROCESS, TIMES, "fit", vary={"n": [20]})
    with pytest.raises(lv.InputError, match="something to vary"):
        lv.power_curve(PROCESS, TIMES, EXACT)


def test_standard_errors_match_the_spread_over_repeated_studies():
    generator = np.random.default_rng(0)
    rows = []
    for _ in range(600):
        statistic, resampled = generator.normal([[1.6], [0]], size=(2, 1000))
        rows.append(
            summaries.pooled_power(statistic, resampled, 1000, 0.05) | summaries.spread(statistic, 1.5)
        )
    for name in ("power", "power_all", "bias", "rmse", "q1", "median"):
        stated = np.mean([row[f"{name}_se"] for row in rows])
        assert stated == pytest.approx(np.std([row[name] for row in rows]), rel=0.12), name


def test_plots_draw_the_tables(curve, size):
    ax = lv.plot_power_curve(curve, Figure().subplots())
    drawn = [list(line.get_ydata()) for line in ax.lines]
    assert curve.table["power"].tolist() in drawn
    assert curve.table["exact_power"].tolist() in drawn
    ax = lv.plot_power_curve(size, Figure().subplots())
    assert [size.n, size.n] in [list(line.get_xdata()) for line in ax.lines]
    ax = plot_study(curve.study, "efficiency", Figure().subplots())
    assert curve.study.estimates["median"].tolist() in [list(line.get_ydata()) for line in ax.lines]
