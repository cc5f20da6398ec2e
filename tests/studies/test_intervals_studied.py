"""Studies of intervals give what the public analyses give, and lose counts at random."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from reference import standard_process
from scipy import stats

import lvjax as lv
from lvjax.report.document import Failure, Table
from lvjax.report.study_report import study_report
from lvjax.studies import plan

PROCESS, TIMES = standard_process(), np.arange(40.0)
EXACT = {"name": "efficiency-test", "method": "exact", "null": 0.857}


def ends(row, names):
    return [[row[f"{name}_lower"], row[f"{name}_upper"]] for name in names]


def in_small_blocks(*arguments, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "_BLOCK", 1)
        return lv.study(*arguments, **settings)


@pytest.mark.parametrize(("method", "interval"), [("parametric", None), ("innovations", "percentile")])
def test_the_bootstrap_is_that_of_each_series_in_any_blocks(method, interval):
    analysis = {"name": "bootstrap", "replicates": 39, "method": method, "interval": interval}
    settings = {"missing": 0.1, "replicates": 3, "seed": 4, "alpha": 0.1}
    result = lv.study(PROCESS, TIMES, analysis, **settings)
    frame, fit = result.to_frame(), lv.fit(result.replay(0, 0), start=PROCESS)
    alone = lv.bootstrap(fit, replicates=39, seed=4, method=method).conf_int(
        0.1, method=interval, derived=True
    )
    np.testing.assert_allclose(ends(frame.iloc[0], alone.index), alone, rtol=5e-3, atol=1e-4)
    apart = in_small_blocks(PROCESS, TIMES, analysis, **settings).to_frame()
    np.testing.assert_allclose(apart["death_upper"], frame["death_upper"], rtol=2e-3)
    row = result.estimates.set_index("quantity").loc["death"]
    assert row["median_width"] == pytest.approx(np.median(frame["death_upper"] - frame["death_lower"]))
    assert row["coverage"] == np.mean((frame["death_lower"] < 0.8) & (frame["death_upper"] > 0.8))


def test_profile_intervals_are_those_of_each_series():
    names = ["death", "efficiency", "phi"]
    result = lv.study(PROCESS, TIMES, {"name": "profile", "of": names}, missing=0.1, replicates=3)
    fit = lv.fit(result.replay(0, 2), start=PROCESS)
    alone = [lv.profile(fit, name).conf_int() for name in names]
    np.testing.assert_allclose(ends(result.to_frame().iloc[2], names), alone, atol=3e-3)


def test_forecasts_are_set_against_each_series_own_future():
    analysis = {"name": "forecast", "ahead": [1, 10], "replicates": 20}
    result = lv.study(PROCESS, TIMES, analysis, missing=0.1, replicates=3)
    frame, fit = result.to_frame(), lv.fit(result.replay(0, 0), start=PROCESS)
    whole = PROCESS.simulate([*TIMES, 40, 49], seed=0)
    seen = ~np.isnan(fit.data.prey)
    np.testing.assert_allclose(fit.data.prey[seen], whole.prey[:40][seen])
    alone = lv.forecast(fit, [40, 49], replicates=20)
    expected = np.log([alone.median[1, 1], alone.lower[1, 1], alone.upper[1, 1]] / whole.predator[-1])
    np.testing.assert_allclose(frame.filter(like="predator_ahead_10").iloc[0], expected, atol=2e-3)
    apart = in_small_blocks(PROCESS, TIMES, analysis, missing=0.1, replicates=3).to_frame()
    np.testing.assert_allclose(apart["prey_ahead_1_upper"], frame["prey_ahead_1_upper"], atol=2e-3)
    assert result.estimates["truth"].tolist() == [0] * 4


@pytest.mark.filterwarnings("ignore:rho is undetermined")
@pytest.mark.parametrize(
    "analysis",
    [
        {"name": "bootstrap", "replicates": 39},
        {"name": "profile", "of": "rho"},
        {"name": "forecast", "replicates": 20},
    ],
    ids=lambda analysis: analysis["name"],
)
def test_series_that_lose_too_many_counts_are_failures(analysis):
    with pytest.warns(lv.LvjaxWarning, match="too few observations"):
        result = lv.study(PROCESS, TIMES[:8], analysis, missing=0.3, replicates=6)
    counts = np.array(
        [np.isfinite([one.prey, one.predator]).sum() for one in map(result.replay, [0] * 6, range(6))]
    )
    assert 0 < (counts < 11).sum() < 6
    assert (result.to_frame()["status"] == "too few observations").tolist() == (counts < 11).tolist()
    assert (result.estimates["count"] == 6 - result.table["failed"][0]).all()


def test_counts_are_lost_independently_and_by_the_replicates_number_alone():
    def lost(data):
        return {"lost": data.prey != data.prey, "also": data.predator != data.predator}

    large = lv.study(PROCESS, TIMES, lost, missing=0.2, replicates=500).to_frame()
    prey, predator = (large[[f"{name}_{k}" for k in range(40)]].to_numpy(bool) for name in ("lost", "also"))
    for hits, chance in ((prey, 0.2), (predator, 0.2), (prey & predator, 0.04), (prey[1:] & prey[:-1], 0.04)):
        assert stats.binomtest(hits.sum(), hits.size, chance).pvalue > 0.001
    short = lv.study(PROCESS, TIMES[:9], EXACT, missing=0.2, replicates=8)
    assert np.isnan(short.replay(0, 7).prey).tolist() == prey[7, :9].tolist()


def test_lost_counts_cost_power_and_leave_no_formula():
    table = lv.study(PROCESS, TIMES, EXACT | {"null": 0.7}, vary={"missing": [0, 0.7]}, replicates=2000).table
    assert table["power"][0] > table["power"][1] + 3 * table["power_se"].max()
    assert table["exact_power"].notna().tolist() == [True, False]


def test_a_sample_size_for_a_width_is_the_first_that_reaches_it():
    size = lv.sample_size(PROCESS, TIMES, EXACT, width={"efficiency": 0.45}, replicates=21)
    widths = []
    for count in (size.n - 1, size.n):
        batch = PROCESS.simulate(TIMES[:count], seed=0, replicates=21)
        widths.append(np.median(np.diff(lv.efficiency_test(batch, 0.857, known=PROCESS).conf_int())))
    assert widths[0] > 0.45 >= widths[1]
    assert f"interval of efficiency needs {size.n} times" in size.summary()
    ax = lv.plot_power_curve(size, Figure().subplots())
    assert size.table["median_width"].tolist() in [list(line.get_ydata()) for line in ax.lines]


@pytest.mark.parametrize(
    ("analysis", "aim", "message"),
    [
        (EXACT, {"width": {"efficiency": 0.001}}, "width is still"),
        (EXACT, {"width": {"eficiency": 1}}, "Did you mean 'efficiency'"),
        (EXACT, {"width": 0.3}, "name one quantity"),
        (EXACT, {"width": {"efficiency": 1}, "power": 0.9}, "not both"),
        ("bootstrap", {}, "give a width"),
    ],
)
def test_unusable_aims(analysis, aim, message):
    with pytest.raises(lv.InputError, match=message):
        lv.sample_size(PROCESS, TIMES, analysis, replicates=5, **aim)


def test_plots_and_the_report_show_coverage_and_width():
    result = lv.study(PROCESS, TIMES, {"name": "profile", "of": "death"}, vary={"n": [20, 40]}, replicates=8)
    coverage, widths = (result.estimates[name].tolist() for name in ("coverage", "median_width"))
    drawn = [line.get_xdata() for line in lv.plot_study(result, ax=Figure().subplots()).lines]
    assert all([value] in map(list, drawn) for value in coverage)
    assert widths in [
        list(line.get_ydata()) for line in lv.plot_study(result, "death_width", Figure().subplots()).lines
    ]
    (blocks,) = (part.blocks for part in study_report(result).sections if part.title == "Intervals")
    assert not any(isinstance(block, Failure) for block in blocks)
    assert [block.frame["median_width"].tolist() for block in blocks if isinstance(block, Table)] == [widths]
