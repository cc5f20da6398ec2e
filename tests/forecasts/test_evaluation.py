import json

import numpy as np
import pytest
from click.testing import CliRunner
from reference import scipy_log_path, standard_process
from scipy import stats

import lvjax as lv
from lvjax.cli.main import cli

PROCESS = standard_process()


@pytest.fixture(scope="module")
def data():
    return first(PROCESS.simulate(range(64), seed=3), 50)


def first(data, count):
    return lv.Series(data.times[:count], data.prey[:count], data.predator[:count])


def test_holdout_equals_the_formulas(data):
    result = lv.evaluate_forecasts(data, holdout=6, horizon=2, start=PROCESS)
    logs, process = np.log([data.prey, data.predator]).T, lv.fit(first(data, 44), start=PROCESS).process
    path = scipy_log_path(process, data.times)
    model = path[45:] + process.noise.phi**2 * (logs - path)[43:48]
    np.testing.assert_array_equal(result.times, range(45, 50))
    np.testing.assert_allclose(np.log(result.predicted["model"]), model, atol=1e-3)
    np.testing.assert_allclose(np.log(result.predicted["persistence"]), logs[43:48])
    for y, found in zip(logs.T, result.predicted["ar2"].T, strict=True):
        c, a, b = np.linalg.lstsq(np.column_stack([np.ones(42), y[1:43], y[:42]]), y[2:44])[0]
        np.testing.assert_allclose(np.log(found), c + a * (c + a * y[43:48] + b * y[42:47]) + b * y[43:48])
    assert result.rmse.loc["persistence", "both"] == pytest.approx(
        np.mean((logs[45:] - logs[43:48]) ** 2) ** 0.5
    )


def test_rolling_forecasts_come_from_fits_to_the_past_alone(data):
    result = lv.evaluate_forecasts(data, holdout=3, rolling=True, method="closed-orbit")
    for count, found in zip(range(47, 50), result.predicted["model"], strict=True):
        past = lv.fit(first(data, count), method="closed-orbit")
        np.testing.assert_allclose(found, lv.forecast(past, [count], replicates=0).median[0], rtol=1e-6)


def test_missing_counts_are_bridged_and_not_scored(data):
    prey = np.where(data.times == 47, np.nan, data.prey)
    with pytest.warns(lv.LvjaxWarning, match="unevenly spaced"):
        result = lv.evaluate_forecasts(lv.Series(data.times, prey, data.predator), holdout=3, start=PROCESS)
    assert result.predicted["persistence"][1, 0] == pytest.approx(prey[46])
    expected = np.mean(np.log(prey[[48, 49]] / prey[[46, 48]]) ** 2) ** 0.5
    assert result.rmse.loc["persistence", "prey"] == pytest.approx(expected)


def test_a_failed_origin_is_counted_and_scored_for_no_method(data, monkeypatch):
    def failing_last(earlier):
        if len(earlier.times) == 49:
            raise lv.InputError("No orbit.")
        return lv.fit(earlier, start=PROCESS)

    monkeypatch.setattr("lvjax.inference.evaluation.fit", failing_last)
    with pytest.warns(lv.LvjaxWarning, match="1 of 3 forecasts failed"):
        result = lv.evaluate_forecasts(data, holdout=3, rolling=True)
    assert result.failures == {49: "No orbit."}
    expected = np.mean(np.diff(np.log(data.prey[46:49])) ** 2) ** 0.5
    assert result.rmse.loc["persistence", "prey"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"holdout": 0}, "at least 1"),
        ({"holdout": 60}, "leaves fewer"),
        ({"holdout": 2, "horizon": 3}, "needs a holdout"),
        ({"holdout": 35, "method": "closed-orbit"}, "first 15 times.*two cycles"),
    ],
)
def test_refusals(data, options, cause):
    with pytest.raises(lv.InputError, match=cause):
        lv.evaluate_forecasts(data, **options)


def run(*arguments):
    return CliRunner().invoke(cli, ["forecast", "hare_lynx", *arguments])


def test_command_forecasts_plots_and_evaluates(tmp_path):
    result = run("--times", "1921,1925", "--replicates", "64", "--json", "--plot", str(tmp_path / "a.svg"))
    expected = lv.forecast(lv.fit(lv.example("hare_lynx")), [1921, 1925], replicates=64)
    np.testing.assert_allclose(json.loads(result.stdout)["upper"], expected.upper)
    assert "<svg" in (tmp_path / "a.svg").read_text()
    assert json.loads(run("--holdout", "2", "--json").stdout)["times"] == [1919, 1920]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--times 1:5", "before the data"),
        ("--rolling", "without --holdout"),
        ("--holdout 3 --one-step", "with --holdout"),
        ("--plot a.doc", "plot format"),
    ],
)
def test_command_refuses_mistakes(arguments, cause):
    result = run(*arguments.split())
    assert result.exit_code == 2
    assert cause in result.stderr


@pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
@pytest.mark.parametrize("horizon", [1, 2])
def test_the_var_and_the_log_scores_follow_their_formulas(horizon):
    data = lv.example("hare_lynx")
    result = lv.evaluate_forecasts(data, holdout=5, horizon=horizon)
    logs = np.log(np.column_stack([data.prey, data.predator]))
    design = np.column_stack([np.ones(19), logs[1:-1], logs[:-2]])
    weights, squares = np.linalg.lstsq(design[:14], logs[2:16])[:2]
    mean, variance = design[14:] @ weights, squares / 9
    if horizon == 2:
        shock = np.cov((logs[2:16] - design[:14] @ weights).T, ddof=5)
        mean = np.column_stack([np.ones(4), mean[:-1], logs[15:19]]) @ weights
        variance = np.diag(shock + weights[1:3].T @ shock @ weights[1:3])
    np.testing.assert_allclose(np.log(result.predicted["var2"]), mean)
    noise = lv.fit(lv.Series(data.times[:16], data.prey[:16], data.predator[:16])).process.noise
    spreads = {"var2": np.sqrt(variance), "model": noise.sigma * np.sqrt(1 - noise.phi ** (2 * horizon))}
    for method, spread in spreads.items():
        densities = stats.norm.logpdf(np.log(result.observed), np.log(result.predicted[method]), spread)
        np.testing.assert_allclose(result.log_score.loc[method], [*densities.mean(axis=0), densities.mean()])
