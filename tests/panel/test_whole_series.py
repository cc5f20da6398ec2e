"""The tests on standardised counts, whose resamples are whole series."""

import numpy as np
import panel_reference as reference
import pytest
from panel_models import PAPER_GROUP_2, PLANTED, V_SHAPED, as_panel, simulate_logs
from scipy import stats

import lvjax as lv
from lvjax.panel.regressions import whole_series
from lvjax.panel.regressions.autoregression import SiteSeries, standardized
from lvjax.panel.regressions.batch import common_structure_batch


def site(kind, years=25, lags=1, threshold=True):
    logs = simulate_logs(np.random.default_rng(3), kind, (), years)
    return SiteSeries(standardized(logs), np.ones(years - 1, bool), lags, threshold)


def simulate(series, seed):
    equations = whole_series._equations(series)
    return whole_series._simulate(series, equations, len(series.values), 400, seed), equations


@pytest.mark.parametrize(("threshold", "lower_rows"), [(True, None), (True, 9), (False, None)])
def test_each_resample_is_standardised_and_fitted_as_the_data_are(threshold, lower_rows):
    series = site(PAPER_GROUP_2, threshold=threshold)
    series.values[7, 1] = series.values[15, 0] = np.nan
    simulated, equations = simulate(series, 5)
    expected = []
    for logs in simulated[:6]:
        prey, predator = stats.zscore(logs + 0 * series.values, ddof=1, nan_policy="omit").T
        table = np.column_stack([np.ones(24), predator[:-1], prey[:-1], predator[1:]])
        X, y = np.hsplit(table[np.isfinite(table).all(axis=1)], [3])
        candidates = reference.inner_values(X[:, 2]) if lower_rows is None else np.sort(X[:, 2])[[8]]
        expected.append(reference.own_fit(X, y[:, 0], candidates if threshold else [None])[0] / 21)
    truth = np.nanvar(equations[1].residuals) / simulated[..., 1].var()
    assert whole_series.resampled_variances(series, 5, 6, lower_rows) * truth == pytest.approx(expected)


@pytest.mark.parametrize(("kind", "lags"), [(V_SHAPED, 1), (PLANTED["east"], 3)])
def test_resamples_move_as_a_long_series_does(kind, lags):
    def moments(logs):
        prey, predator = np.moveaxis(logs, -1, 0)
        columns = [prey, np.abs(prey), predator]
        return np.corrcoef([np.roll(each, lag, -1).ravel() for each in columns for lag in range(3)])

    series = site(kind, 2000, lags)
    assert moments(simulate(series, 0)[0][:20]) == pytest.approx(moments(series.values), abs=0.06)


def test_size_where_fixed_regressors_reject_a_quarter():
    logs = simulate_logs(np.random.default_rng(0), PLANTED["west"], (200, 2))
    tests = common_structure_batch(logs, 0, range(200), of="variances", model="threshold", replicates=19)
    assert 0.01 < np.mean(tests.pvalue <= 0.05) < 0.1  # the standard error is 0.015
    assert not tests.failed.any()


@pytest.mark.parametrize("threshold", ["search", "common"])
@pytest.mark.parametrize("of", ["coefficients", "variances"])
def test_units_and_the_batch_change_nothing(threshold, of):
    logs = simulate_logs(np.random.default_rng(1), PAPER_GROUP_2, (2,))
    options = {"of": of, "model": "threshold", "threshold": threshold, "replicates": 39}
    first, second = (
        lv.common_structure_test(as_panel(each), **options) for each in (logs, logs * [2, 3] + 5)
    )
    assert second.resampled == pytest.approx(first.resampled, abs=1e-6)
    assert common_structure_batch(logs[None], 0, [0], **options).pvalue[0] == first.pvalue
    assert "too seldom" in " ".join(first.notes)


@pytest.mark.parametrize(
    "options", [{"model": "threshold"}, {"model": "threshold", "threshold": "common"}, {"model": "linear"}]
)
@pytest.mark.parametrize(("sites", "kind"), [(2, V_SHAPED), (3, PAPER_GROUP_2)])
def test_a_resample_gets_the_statistic_that_it_would_get_as_data(options, sites, kind, monkeypatch):
    logs, drawn = np.split(simulate_logs(np.random.default_rng(2), kind, (2 * sites,)), 2)
    gaps = np.zeros_like(logs)
    gaps[0, 7, 1] = gaps[1, -2:] = np.nan
    monkeypatch.setattr(whole_series, "_simulate", lambda *given: drawn.repeat(given[3] // sites, axis=0))
    resampled = lv.common_structure_test(as_panel(logs + gaps), replicates=1, **options).resampled
    as_data = lv.common_structure_test(as_panel(drawn + gaps), replicates=1, **options).statistic
    assert resampled == pytest.approx([as_data], abs=1e-3)


@pytest.mark.filterwarnings("ignore:The sites are strongly synchronous")
def test_equal_sites_with_opposite_slopes_are_seldom_told_apart_and_unequal_ones_are():
    def pvalues(logs):
        pairs = lv.group_sites(as_panel(logs), replicates=39).pairs
        return pairs["coefficients_pvalue"].to_numpy()

    rng = np.random.default_rng(0)
    assert np.mean(pvalues(simulate_logs(rng, V_SHAPED, (24,))) <= 0.05) < 0.15  # 0.41 with fixed regressors
    assert pvalues(np.array([simulate_logs(rng, PLANTED[name], ()) for name in ("west", "central")])) <= 0.05
    panels = map(as_panel, simulate_logs(rng, V_SHAPED, (200, 2)))
    found = [lv.common_structure_test(panel, model="threshold", replicates=19).pvalue for panel in panels]
    assert 0.01 < np.mean(np.array(found) <= 0.05) < 0.1  # the standard error is 0.015


def test_the_resamples_of_many_sites_spread_as_their_statistic_does():
    panels = map(as_panel, simulate_logs(np.random.default_rng(0), V_SHAPED, (6, 8)))
    spreads = [lv.common_structure_test(p, model="threshold", replicates=80).resampled.std() for p in panels]
    assert np.mean(spreads) == pytest.approx(28, rel=0.3)  # over 150 such panels; unscaled resamples give 48


def test_prey_that_is_never_counted_twice_running_is_still_resampled():
    series = site(PAPER_GROUP_2, threshold=False)
    series.values[::2, 0] = np.nan
    assert np.isfinite(whole_series.resampled_variances(series, 0, 20, None)).all()
