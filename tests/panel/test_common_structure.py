"""Shapes are reused on purpose: each new one is another compilation."""

import json

import jax.numpy as jnp
import numpy as np
import panel_reference as reference
import pytest
from scipy import integrate, optimize, stats

import lvjax as lv
from lvjax.panel.regressions.kurtosis_law import kurtosis_pvalue, weighted_chi_square_tail

pytestmark = pytest.mark.filterwarnings("ignore:With thresholds frozen")


def regressions(sizes, seed=0, shift=0.4):
    rng, groups = np.random.default_rng(seed), []
    for k, n in enumerate(sizes):
        X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
        groups.append((X, k * shift + X[:, 1] + np.abs(X[:, 2]) + (1 + k / 2) * rng.normal(size=n)))
    return groups


def test_two_minima():
    ones = np.ones((4, 1))
    with pytest.warns(lv.LvjaxWarning, match="resamples could not be fitted"):
        result = lv.common_structure_test([(ones, [-1, 1, -1, 1]), (ones, [3, 5, 3, 5])], replicates=2000)
    assert result.statistic == pytest.approx(4 * np.log(16), abs=1e-9)
    assert abs(result.pooled.iloc[0, 0] - 2) == pytest.approx(np.sqrt(3))
    assert result.asymptotic_pvalue == pytest.approx(stats.chi2.sf(4 * np.log(16), 1))
    # A group's four draws are all equal, and so fitted exactly, one time in eight.
    assert result.failed_resamples == np.isnan(result.resampled).sum()
    assert stats.binomtest(result.failed_resamples, 2000, 1 - (7 / 8) ** 2).pvalue > 0.001


def test_pooled_minimum_is_global():
    rng = np.random.default_rng(1)
    grid = np.linspace(-3, 12, 30001)[:, None]
    for _ in range(30):
        ys = rng.normal(size=7), rng.uniform(0, 8) + rng.uniform(0.3, 2) * rng.normal(size=8)
        dense = sum(len(y) * np.log(np.mean((y - grid) ** 2, axis=1) / y.var()) for y in ys).min()
        result = lv.common_structure_test([(np.ones(len(y)), y) for y in ys], replicates=9)
        assert result.statistic == pytest.approx(dense, abs=1e-4)


@pytest.mark.parametrize("of", ["coefficients", "variances"])
@pytest.mark.parametrize(
    ("sizes", "rule", "shift"),
    [
        ((24, 19), "search", 0.4),
        ((24, 24), "search", 4),
        ((24, 19), "common", 0.4),
        ((24, 19), "frozen", 0.4),
        ((16, 15, 14), "search", 3),
    ],
)
def test_threshold_statistics_match_the_definitions(sizes, rule, shift, of):
    groups = regressions(sizes, shift=shift)
    result = lv.common_structure_test(
        groups, of=of, model="threshold", threshold=rule, replicates=410, seed=3
    )
    numbers = [0, 57, 409, int(result.resampled.argmax())]
    statistic, resampled = reference.bootstrap(groups, of, rule, numbers, seed=3)
    assert result.statistic == pytest.approx(statistic, abs=1e-7)
    assert result.resampled[numbers] == pytest.approx(resampled, abs=1e-4)
    assert result.pvalue == (1 + np.sum(result.resampled >= statistic)) / 411
    excess = max(statistic - result.resampled.mean(), 0)
    assert result.similarity == pytest.approx(1 / (1 + excess**2 / result.resampled.var()))


def test_tied_levels_stay_in_one_regime():
    groups = [(np.round(X * 4), y) for X, y in regressions((24, 22), seed=2)]
    result = lv.common_structure_test(groups, model="threshold", replicates=2)
    statistic, resampled = reference.bootstrap(groups, "coefficients", "search", [0, 1])
    assert [result.statistic, *result.resampled] == pytest.approx([statistic, *resampled], abs=1e-4)


@pytest.mark.parametrize(("of", "df"), [("coefficients", 3), ("variances", 1)])
def test_linear_statistics_match_the_definitions(of, df):
    groups = regressions((24, 11))
    result = lv.common_structure_test(groups, of=of, replicates=50)
    statistic, resampled = reference.bootstrap(groups, of, None, range(50))
    assert [result.statistic, *result.resampled] == pytest.approx([statistic, *resampled], abs=1e-5)
    assert result.asymptotic_pvalue == pytest.approx(stats.chi2.sf(statistic, df))
    assert result.pooled.to_numpy()[0] == pytest.approx(reference.pooled_fit(groups, [None])[1], abs=1e-6)
    if of == "variances":
        # For two groups the law is one scaled chi-square, in which each kurtosis has the other's share.
        excess = [stats.kurtosis(y - reference.own_fit(X, y, [None])[1]) for X, y in groups]
        scale = 1 + np.average(excess, weights=[11, 24]) / 2
        assert result.kurtosis_pvalue == pytest.approx(stats.chi2.sf(statistic / scale, 1))
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["seed"] == 0
    assert f"equal {of}" in repr(result)


def test_the_kurtosis_law_matches_simulated_statistics():
    rng, rows = np.random.default_rng(0), np.array([600, 200, 400])
    errors = (
        rng.uniform(-(3**0.5), 3**0.5, (8000, 600)),
        rng.laplace(0, 0.5**0.5, (8000, 200)),
        rng.normal(size=(8000, 400)),
    )
    variances = np.array([each.var(axis=1) for each in errors])
    statistics = rows.sum() * np.log(rows @ variances / rows.sum()) - rows @ np.log(variances)
    for tail in (0.5, 0.05):
        point, error = np.quantile(statistics, 1 - tail), np.sqrt(tail * (1 - tail) / 8000)
        assert kurtosis_pvalue(point, rows, np.array([1.8, 6, 3])) == pytest.approx(tail, abs=3 * error)
    assert stats.chi2.sf(point, 2) < 0.025
    assert kurtosis_pvalue(point, rows, np.full(3, 3)) == pytest.approx(stats.chi2.sf(point, 2))


@pytest.mark.parametrize("small", [0.001, 0.4])
@pytest.mark.parametrize("value", [0, 3, 30])
def test_weighted_chi_squares_match_quadrature(small, value):
    def given_angle(angle):
        return np.exp(-value / 2 / (small * np.cos(angle) ** 2 + 2 * np.sin(angle) ** 2)) * 2 / np.pi

    expected = integrate.quad(given_angle, 0, np.pi / 2, epsabs=0)[0]
    assert weighted_chi_square_tail(value, np.array([small, 2])) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("model", ["linear", "threshold"])
def test_units_and_origins_do_not_matter(model):
    groups = regressions((24, 20))
    moved = [(X * [1, 1e-6, 1] + [0, 0, 2000], 1e30 * (y + 1e5)) for X, y in groups]
    first, second = (lv.common_structure_test(data, model=model) for data in (groups, moved))
    assert second.statistic == pytest.approx(first.statistic, abs=1e-6)
    assert second.pvalue == first.pvalue


def test_no_lag_crosses_a_gap():
    series = np.random.default_rng(0).normal(size=(2, 26))
    series[0, 10] = np.nan
    result = lv.common_structure_test(series, lags=2)
    rows = [np.array([(1, y[t - 1], y[t - 2], y[t]) for t in range(2, 26)]) for y in series]
    groups = [(table[:, :3], table[:, 3]) for table in (row[~np.isnan(row).any(axis=1)] for row in rows)]
    assert list(result.rows) == [21, 24]
    assert result.statistic == pytest.approx(reference.bootstrap(groups, "coefficients", None, [])[0])


def saturating(X, parameters):
    return parameters[0] * X[:, 0] / (jnp.exp(parameters[1]) + X[:, 0])


def test_a_users_function_matches_scipy():
    rng = np.random.default_rng(0)
    xs = [rng.uniform(0.1, 6, n) for n in (16, 13)]
    groups = [
        (x, top * x / (1 + x) + 0.2 * rng.normal(size=len(x))) for x, top in zip(xs, (3, 3.2), strict=True)
    ]

    def mean(x, theta):
        return theta[0] * x / (np.exp(theta[1]) + x)

    def fit(groups):
        def objective(theta):
            return sum(len(y) * np.log(np.sum((y - mean(x, theta)) ** 2)) for x, y in groups)

        return optimize.minimize(objective, [3, 0], method="Nelder-Mead", tol=1e-10)

    def statistic(groups):
        return fit(groups).fun - sum(fit([group]).fun for group in groups)

    result = lv.common_structure_test(groups, model=saturating, start=[0, 0])
    assert result.failed_resamples == 0
    assert result.statistic == pytest.approx(statistic(groups), abs=1e-7)
    drawn = []
    for (x, y), u in zip(groups, reference.uniform_draws(0, 0, 0, 2, 16)[..., 5], strict=True):
        e = y - mean(x, fit([(x, y)]).x)
        drawn.append((x, mean(x, fit(groups).x) + (e - e.mean())[(u[: len(x)] * len(x)).astype(int)]))
    assert result.resampled[5] == pytest.approx(statistic(drawn), abs=1e-4)

    residuals = [y - mean(x, fit([(x, y)]).x) for x, y in groups]
    expected = 29 * np.log(np.mean(np.concatenate(residuals) ** 2))
    expected -= sum(len(e) * np.log(np.mean(e**2)) for e in residuals)
    variances = lv.common_structure_test(groups, of="variances", model=saturating, start=[1, 1])
    assert variances.statistic == pytest.approx(expected, abs=1e-7)
    scale = 1 + np.average([stats.kurtosis(e) for e in residuals], weights=[13, 16]) / 2
    assert variances.kurtosis_pvalue == pytest.approx(stats.chi2.sf(expected / scale, 1), rel=1e-4)
    assert variances.resampled.mean() == pytest.approx(1, abs=0.5)  # about chi-square(1)


def test_frozen_thresholds_warn():
    with pytest.warns(lv.LvjaxWarning, match="frozen"):
        lv.common_structure_test(regressions((24, 24)), model="threshold", threshold="frozen")


X, y = regressions((24,))[0]
TWO_REGIMES = {"model": "threshold"}


@pytest.mark.parametrize(
    ("bad", "options", "cause"),
    [
        ((X[:4], y[:4]), {}, "bad .* too short"),
        ((X[:13], y[:13]), TWO_REGIMES, "bad .* too short"),
        ((X[:, [0, 1, 1]], y), {}, "bad .* collinear"),
        ((X, np.ones(24)), {}, "bad .* constant"),
        ((X, X @ [1, 2, 3]), {}, "bad .* exactly"),
        ((np.column_stack([X[:, :2], np.arange(24) > 21]), y), TWO_REGIMES, "bad .* too few points"),
        ((np.column_stack([X[:, :2], np.arange(24) > 11]), y), TWO_REGIMES, "bad .* regime with collinear"),
        ((X + np.array([0, 0, 50]), y), TWO_REGIMES, "good, bad .* no common threshold"),
        ((X, np.where(np.arange(24) == 6, np.nan, y)), {}, "bad .* row 7"),
        ((X, y[:-1]), {}, "bad needs X of shape"),
        ((X[:, :2], y), {}, "same columns"),
        (y, {}, "give lags="),
        ((X, y), {"of": "variance"}, "Did you mean 'variances'"),
        ((X, y), {"replicates": 0}, "replicates"),
        ((X, y), {"threshold": "common"}, "applies only"),
        ((X, y), {**TWO_REGIMES, "threshold_column": 3}, "threshold_column"),
        ((X, y), {"model": saturating}, "needs start="),
        ((X, y), {"model": lambda X, p: np.exp(p[0]) * X[:, 0], "start": [1]}, "jax.numpy"),
        ((X, y), {"model": lambda X, p: p[0] * X, "start": [1]}, "one value for each"),
    ],
)
def test_bad_input_names_its_cause(bad, options, cause):
    with pytest.raises(lv.InputError, match=cause):
        lv.common_structure_test({"good": (X, y), "bad": bad}, **options)


def test_one_group_is_refused():
    with pytest.raises(lv.InputError, match="two or more"):
        lv.common_structure_test([(X, y)])
