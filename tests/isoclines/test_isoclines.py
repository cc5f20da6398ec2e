"""The isocline method against a plain loop and SciPy. Every series has under 33 extrema: one compilation."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, stats

import lvjax as lv
from lvjax.cli.main import cli
from lvjax.pairs.isoclines.statistics import wilcoxon_pvalue

TIMES = np.arange(120.0)


def waves(replicates, sigma=0.05):
    """Swings that shrink, about ten times to a cycle; the lag sets the predator isocline's slope."""
    random = np.random.default_rng(0)
    lag = random.uniform(0.2, 1.8, (replicates, 1))
    angle, swing = 2 * np.pi * TIMES / 9.63, 0.4 + 0.6 * np.exp(-TIMES / 50)
    errors = sigma * random.normal(size=(2, replicates, len(TIMES)))
    prey = 100 * np.exp(swing * np.sin(angle) + errors[0])
    bend = random.uniform(0, 0.6, (replicates, 1)) * np.log(prey / 100) ** 2
    return lv.Series(TIMES, prey, 20 * np.exp(0.6 * swing * np.sin(angle - lag) - bend + errors[1]))


def turning_rows(counts, other, window):
    maxima, minima = [], []
    for row in range(window, len(counts) - window):
        around = np.delete(counts[row - window : row + window + 1], window)
        if np.isnan(other[row]):
            continue
        if (counts[row] > around).all() and counts[row] > np.nanmean(counts):
            maxima.append(row)
        if (counts[row] < around).all() and counts[row] < np.nanmean(counts):
            minima.append(row)
    return np.array(maxima), np.array(minima)


def expected_row(data, window, settled_at=None, alpha=0.05):
    x, y = np.log(data.prey), np.log(data.predator)
    rows = [*turning_rows(data.prey, y, window), *turning_rows(data.predator, x, window)]
    late = [part[part >= (settled_at or 0)] for part in rows]
    early = np.concatenate([part[part < (settled_at or np.inf)] for part in rows[:2]])
    variances = [logs[part].var(ddof=1) for logs, part in zip((x, x, y, y), late, strict=True)]
    at_predator = np.concatenate(late[2:])
    line = stats.linregress(y[at_predator], x[at_predator])
    parabola, covariance = np.polyfit(data.prey[early], data.predator[early], 2, cov=True)
    row = {
        "prey_extrema": len(rows[0]) + len(rows[1]),
        "predator_extrema": len(rows[2]) + len(rows[3]),
        "variance": np.mean(variances),
        "pooled_variance": np.average(variances, weights=[len(part) - 1 for part in late]),
        "intercept": line.intercept,
        "intercept_se": line.intercept_stderr,
        "slope": line.slope,
        "slope_se": line.stderr,
        "p_slope_0": line.pvalue,
        "p_t": stats.ttest_ind(x[late[2]], x[late[3]], equal_var=False).pvalue,
        "p_wilcoxon": stats.mannwhitneyu(x[late[2]], x[late[3]], method="exact").pvalue,
        "p_slope_1": 2 * stats.t.sf(abs(line.slope - 1) / line.stderr, len(at_predator) - 2),
        "p_curvature": 2 * stats.t.sf(abs(parabola[0]) / covariance[0, 0] ** 0.5, len(early) - 3),
    }
    if row["p_slope_0"] >= alpha:
        return row | {"choice": "holling"}
    if row["p_slope_1"] < alpha:
        return row | {"choice": "none"}
    return row | {"choice": "hanski" if row["p_curvature"] < alpha else "undecided"}


def assert_row(row, expected):
    numbers = row.drop(["choice", "failure"]).astype(float)
    np.testing.assert_allclose(numbers, [expected[name] for name in numbers.index], rtol=1e-7)
    assert row["choice"] == expected["choice"]
    assert pd.isna(row["failure"])


@pytest.mark.parametrize("options", [{}, {"settled_at": 60, "alpha": 0.1}])
def test_batch_matches_scipy(options):
    batch = waves(60, sigma=0.1)
    table = lv.isocline_analysis(batch, **options).table
    for replicate, row in table.iterrows():
        assert_row(row, expected_row(batch[replicate], 3, **options))
    assert set(table["choice"]) == {"holling", "none", "hanski", "undecided"}


def test_one_series_has_a_row_per_window():
    data = waves(1, sigma=0.1)[0]
    result = lv.isocline_analysis(data, window=[500, 3])
    assert_row(result.table.loc[3], expected_row(data, 3))
    assert result.table.loc[500, "failure"] == "too few predator extrema"
    assert "No result with window 500" in result.summary()
    maxima = result.extrema.query("window == 3 and species == 'predator' and kind == 'maximum'")
    np.testing.assert_array_equal(maxima["time"], turning_rows(data.predator, data.prey, 3)[0])


def test_coefficients_and_lognormal_corrections():
    """The ratios are checked by the forward formulas, of which the product holds only the inverses."""
    batch = waves(30, sigma=0.1)
    result = lv.isocline_analysis(batch)
    for replicate, s in result.table["variance"].items():
        data = batch[replicate]
        rows = np.concatenate(turning_rows(data.prey, data.predator, 3))
        x, y = data.prey[rows], data.predator[rows]
        rows = np.concatenate(turning_rows(data.predator, data.prey, 3))
        level, ratio = stats.gmean(data.prey[rows]), stats.gmean((data.prey / data.predator)[rows])
        lotka, holling, hanski, arditi = (table.loc[replicate] for table in result.estimates.values())

        assert [lotka["growth/attack"], lotka["gain/death"]] == pytest.approx([stats.gmean(y), 1 / level])

        parabola = np.polyfit(x, y, 2)
        for fit in (holling, hanski):
            assert list(fit[["quadratic", "linear", "constant"]]) == pytest.approx(parabola)
            assert fit["admissible"] == (parabola[0] < 0 < parabola[2]) == pd.notna(fit["capacity"])
            if fit["admissible"]:
                k, w, r = fit[["capacity", "half_saturation", "growth/attack"]]
                implied = [-r / k * np.exp(-1.5 * s), r * (k - w) / k, r * w * np.exp(s / 2)]
                assert implied == pytest.approx(parabola)
        if holling["admissible"]:
            assert holling["half_saturation"] / (holling["gain/death"] - 1) == pytest.approx(level)
            assert hanski["prey_per_predator"] == pytest.approx(ratio)

        if arditi["admissible"]:
            fitted = arditi[["linear", "quadratic", "denominator"]].to_numpy(float)
            best = optimize.least_squares(
                lambda c, x=x, y=y: (c[0] * x + c[1] * x**2) / (1 + c[2] * x) - y,
                1.1 * fitted,
                x_scale=np.abs(fitted),
                **dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14),
            )
            assert fitted == pytest.approx(best.x, rel=1e-3)
            k, w, r, gain = arditi[["capacity", "interference", "growth/attack", "gain/death"]]
            c = 1 / r - w
            assert [1 / c, -np.exp(-1.5 * s) / (k * c), w / (k * c) * np.exp(-s / 2)] == pytest.approx(fitted)
            assert w / (gain - 1) == pytest.approx(ratio)
    for name in ("holling", "arditi"):
        assert 0.1 < result.estimates[name]["admissible"].mean() < 1


@pytest.mark.parametrize(("sizes", "digits"), [((20, 20), 9), ((25, 9), 9), ((8, 9), 0)])
def test_wilcoxon_with_large_groups_and_ties(x64, sizes, digits):
    group = np.repeat([1, 2, 0], [*sizes, 48 - sum(sizes)])
    values = (np.random.default_rng(2).normal(size=48) + 0.6 * group - 1).round(digits)
    method = "exact" if sizes == (20, 20) else "asymptotic"
    expected = stats.mannwhitneyu(values[group == 1], values[group == 2], method=method).pvalue
    assert jax.jit(wilcoxon_pvalue)(values, group == 1, group == 2) == pytest.approx(expected)


def test_missing_counts_and_skipped_rows():
    data = waves(1)[0]
    prey, predator = data.prey.copy(), data.predator.copy()
    prey[[12, 50, 51, 90]] = predator[[31, 50, 51, 72]] = np.nan
    holed = lv.Series(TIMES, prey, predator)
    expected = expected_row(holed, 3)
    assert expected["prey_extrema"] < expected_row(data, 3)["prey_extrema"]
    assert_row(lv.isocline_analysis(holed, window=3).table.loc[3], expected)
    skipped = lv.Series(*np.delete([TIMES, prey, predator], [50, 51], axis=1))
    assert_row(lv.isocline_analysis(skipped, window=3).table.loc[3], expected)


def test_failures_keep_their_rows():
    batch = waves(4)
    prey, predator = batch.prey.copy(), batch.predator.copy()
    predator[1], prey[2] = np.nan, 1 + TIMES
    prey[3], predator[3] = 2 + np.sin(np.pi * TIMES / 6), 2 + np.cos(np.pi * TIMES / 6)
    result = lv.isocline_analysis(lv.Series(TIMES, prey, predator))
    causes = ["too few predator extrema", "too few prey extrema", "no scatter among the extrema"]
    assert list(result.table["failure"][1:]) == causes
    assert result.table.loc[1:, "variance":"choice"].isna().all(axis=None)
    assert list(result.estimates["lotka-volterra"]["admissible"]) == [True, False, False, False]
    assert "of which 3 failed" in result.summary()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["table"][0]["failure"] is None


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (waves(1)[0], {"window": 3, "settled_at": 110}, "too few predator extrema"),
        (waves(1)[0], {"window": 3, "settled_at": 10}, "before settled_at"),
        (waves(1)[0], {"settled_at": 500}, "between 0 and 119"),
        (lv.Series([0, 1, 2, 3.5, 4.5], np.ones(5), np.ones(5)), {}, "gap from 2 to 3.5"),
        (waves(2), {"window": [2, 3]}, "batch takes one window"),
        (waves(2), {"window": 0}, "whole number"),
        (waves(2), {"alpha": 5}, "between 0 and 1"),
        ([1, 2], {}, "Expected a Series"),
    ],
)
def test_refusals(data, options, cause):
    with pytest.raises(lv.InputError, match=cause):
        lv.isocline_analysis(data, **options)


def test_mink_muskrat_verdict_depends_on_the_window(real_data):
    data = lv.Series(*np.loadtxt(real_data / "mink_muskrat_1848_1911.csv", delimiter=",", skiprows=1).T)
    result = lv.isocline_analysis(data, window=[3, 4])
    assert list(result.table["predator_extrema"]) == [13, 11]
    assert list(result.table["slope"]) == pytest.approx([0.6145, 0.4949], abs=1e-4)
    assert "depends on the window" in result.summary()


def test_command(tmp_path):
    data, file = waves(1)[0], tmp_path / "counts.csv"
    data.to_frame().to_csv(file, index=False)
    printed = json.loads(CliRunner().invoke(cli, ["isoclines", str(file), "--window", "3", "--json"]).stdout)
    assert printed["table"]["3"]["slope"] == pytest.approx(expected_row(data, 3)["slope"])
    run = CliRunner().invoke(cli, ["isoclines", "hare_lynx", "--window", "2"])
    assert run.exit_code == 2
    assert "too few predator extrema" in run.stderr
