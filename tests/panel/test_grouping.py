import json
import pickle

import numpy as np
import pandas as pd
import panel_reference as reference
import pytest
from click.testing import CliRunner
from make_simulated_panel import simulated_panel
from matplotlib.figure import Figure
from panel_models import PAPER_GROUP_2, as_panel, is_recovered, planted_panel, simulate_logs
from scipy import stats

import lvjax as lv
from lvjax.cli.main import cli
from lvjax.data.panel import Panel
from lvjax.panel.regressions.batch import common_structure_batch
from lvjax.panel.regressions.resampling import Status
from lvjax.report.panel_plots import plot_dendrogram, plot_group_fits, plot_similarity, plot_site_map

NAMED = {"mixed": ["west-1", "east-1"], r"_$\notmaths$": ["west-2", "east-2", "east-3"]}


@pytest.fixture(scope="module")
def panel():
    return lv.example("simulated_panel")


@pytest.fixture(scope="module")
def result(panel):
    return lv.group_sites(panel)


@pytest.fixture(scope="module")
def named(panel):
    return lv.group_sites(panel, groups=NAMED, replicates=19)


def dense_regression(series):
    prey, predator = (stats.zscore(np.log(counts), ddof=1) for counts in (series.prey, series.predator))
    return np.column_stack([np.ones(24), predator[:-1], prey[:-1]]), predator[1:]


def some_sites(panel, **added):
    return Panel({name: panel.sites[name] for name in ("west-1", "west-2", "east-3")} | added)


def test_the_example_is_what_its_script_makes(panel):
    pd.testing.assert_frame_equal(
        panel.to_frame().set_axis(range(6), axis=1),
        simulated_panel().set_axis(range(6), axis=1),
        check_dtype=False,
    )
    assert pickle.loads(pickle.dumps(panel)).coordinates == panel.coordinates


def test_planted_groups_are_recovered(result):
    assert is_recovered(result)
    assert is_recovered(lv.group_sites(planted_panel(np.random.default_rng(5), 3), groups=3, replicates=99))


def test_like_sites_stay_together():
    logs = simulate_logs(np.random.default_rng(0), PAPER_GROUP_2, (8,))
    assert len(lv.group_sites(as_panel(logs), replicates=99).groups) == 1


def test_any_number_of_groups_can_be_had(panel):
    for count in (1, 2, 3):
        assert len(lv.group_sites(some_sites(panel), groups=count, replicates=19).groups) == count
    with pytest.raises(lv.InputError, match="cannot form 4"):
        lv.group_sites(some_sites(panel), groups=4)


@pytest.mark.parametrize("of", ["coefficients", "variances"])
def test_a_pair_gets_the_test_it_would_get_alone(panel, result, of):
    row = result.pairs.iloc[20]
    groups = [dense_regression(panel.sites[name]) for name in (row["site"], row["other"])]
    pair = Panel({name: panel.sites[name] for name in (row["site"], row["other"])})
    alone = lv.common_structure_test(pair, of=of, model="threshold")
    assert row[f"{of}_statistic"] == pytest.approx(reference.bootstrap(groups, of, "search", [])[0])
    assert row[f"{of}_pvalue"] == alone.pvalue
    assert result.similarity.loc[row["other"], row["site"]] == row["coefficients_similarity"]


@pytest.mark.parametrize("group", [2, "mixed"])
def test_pooled_fits_match_dense_least_squares(panel, result, named, group):
    result = named if group == "mixed" else result
    X, y = map(
        np.concatenate,
        zip(*(dense_regression(panel.sites[name]) for name in result.groups[group]), strict=True),
    )
    squares, _, threshold = reference.own_fit(X, y, reference.inner_values(X[:, -1]))
    design, variance = reference.split(X, threshold), squares / (len(y) - 7)
    fits, terms = result.fits[result.fits["group"] == group], ["intercept", "predator[t-1]", "prey[t-1]"]
    assert fits[terms].to_numpy().ravel() == pytest.approx(np.linalg.lstsq(design, y)[0])
    errors = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    assert fits[[f"{term}_se" for term in terms]].to_numpy().ravel() == pytest.approx(errors)
    assert list(fits[["threshold", "variance"]].iloc[0]) == pytest.approx([threshold, variance])

    lines = plot_group_fits(result, Figure().subplots()).lines[4 * list(result.groups).index(group) :]
    coefficients = np.linalg.lstsq(design, y)[0]
    for line, (intercept, own, slope) in zip(lines[1:3], coefficients.reshape(2, 3), strict=True):
        assert line.get_ydata() == pytest.approx(intercept + own * X[:, 1].mean() + slope * line.get_xdata())
    assert lines[3].get_xdata()[0] == pytest.approx(threshold)


def test_named_groups_keep_their_names_and_order(named):
    assert list(named.groups.items()) == list(NAMED.items())
    assert "left out: west-3" in named.notes[0]
    assert json.loads(json.dumps(named.to_dict(), allow_nan=False))["groups"] == NAMED
    for plot in (plot_site_map, plot_group_fits, plot_dendrogram, plot_similarity):
        ax = plot(named, Figure().subplots())
        if plot in (plot_site_map, plot_group_fits):
            ax.figure.draw_without_rendering()
            assert [text.get_text() for text in ax.get_legend().get_texts()] == list(NAMED)
    framed = {
        tuple(
            sorted(
                text.get_text()
                for text in ax.get_yticklabels()[round(box.get_y() + 0.5) :][: box.get_height()]
            )
        )
        for box in ax.patches
    }
    assert framed == {tuple(sorted(sites)) for sites in NAMED.values()}


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ({}, "one or more groups"),
        ({"a": ["west-1"], " ": ["west-2"]}, "name of its own"),
        ({"a": "west-1"}, "must be a list"),
        ({"a": ["west1"]}, "Did you mean 'west-1'"),
        ({"a": ["west-1"], "b": ["west-1"]}, "in two groups"),
        ({"a": ["west-1", "west-2"], "b": ["short"]}, "'b' has no usable site.*too short"),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_bad_named_groups_are_refused(panel, groups, cause):
    with pytest.raises(lv.InputError, match=cause):
        lv.group_sites(some_sites(panel, short=lv.Series([1, 2, 3], [4, 5, 7], [3, 1, 2])), groups=groups)


def test_bad_sites_are_named_and_the_others_go_on(panel):
    times, prey, predator = (getattr(panel.sites["west-3"], name) for name in ("times", "prey", "predator"))
    bad = {
        "short": lv.Series(times[:9], prey[:9], predator[:9]),
        "constant": lv.Series(times, prey, np.full(25, 7.0)),
        "collinear": lv.Series(times, prey, prey**2),
        "too few points": lv.Series(times, np.where(times < 3, prey, 1), predator),
        "no counts": lv.Series(times, prey, np.full(25, np.nan)),
    }
    gap = lv.Series(*(np.delete(column, [10, 11]) for column in (times, prey, predator)))
    with pytest.warns(lv.LvjaxWarning, match="Left out 'short', 'constant'"):
        result = lv.group_sites(some_sites(panel, gap=gap, **bad), replicates=19)
    assert all(cause in result.skipped[cause] and f"  {cause}:" in repr(result) for cause in bad)
    assert list(result.sites["rows"]) == [24, 24, 24, 21]
    with pytest.raises(lv.InputError, match=r"Two usable sites .*'short': it is too short"):
        lv.group_sites(Panel({"gap": gap, **bad}))


def test_untested_pairs_are_counted_and_kept_apart():
    logs = simulate_logs(np.random.default_rng(0), PAPER_GROUP_2, (3,))
    logs[2, :, 0] += 30
    with pytest.warns(lv.LvjaxWarning, match="2 of 3 pairs could not be tested"):
        result = lv.group_sites(as_panel(logs), standardize=False)
    assert result.groups[max(result.groups)] == ["site-3"]
    assert np.isnan(result.similarity.loc["site-1", "site-3"])
    json.dumps(result.to_dict(), allow_nan=False)


def test_synchrony_warns(result):
    rng = np.random.default_rng(0)
    logs = simulate_logs(rng, PAPER_GROUP_2, (1,)) + 0.3 * rng.normal(size=(4, 25, 2))
    with pytest.warns(lv.LvjaxWarning, match="synchronous"):
        assert "synchronous" in repr(lv.group_sites(as_panel(logs), replicates=19))
    assert result.notes == ()


def test_a_batch_depends_on_seed_and_number_alone():
    logs = simulate_logs(np.random.default_rng(0), PAPER_GROUP_2, (5, 2))
    logs[1, 0, :, 1] = 3
    whole = common_structure_batch(logs, 7, range(5), model="threshold")
    part = common_structure_batch(logs[[4, 2]], 7, [4, 2], model="threshold")
    other = common_structure_batch(logs[[4, 2]], 7, [5, 6], model="threshold")
    assert list(part.pvalue) == list(whole.pvalue[[4, 2]]) != list(other.pvalue)
    assert whole.pvalue[0] == lv.common_structure_test(as_panel(logs[0]), model="threshold", seed=7).pvalue
    assert list(whole.status) == [Status.OK, Status.UNUSABLE_GROUP, *[Status.OK] * 3]
    assert np.isnan(whole.pvalue[1])


@pytest.mark.parametrize(("threshold", "least", "most"), [("search", 0.02, 0.1), ("frozen", 0.17, 0.35)])
@pytest.mark.filterwarnings("ignore:With thresholds frozen")
def test_size(threshold, least, most):
    logs = simulate_logs(np.random.default_rng(0), PAPER_GROUP_2, (400, 2))
    tests = common_structure_batch(logs, 0, range(400), model="threshold", threshold=threshold, replicates=39)
    assert least < np.mean(tests.pvalue <= 0.05) < most


@pytest.mark.parametrize(
    ("name", "sites"), [("mink_muskrat_provinces_1919_1938", 8), ("muskrat_saskatchewan_1938_1959", 7)]
)
def test_real_panels(real_data, name, sites):
    with pytest.warns(lv.LvjaxWarning, match="synchronous|Left out"):
        result = lv.group_sites(lv.read_panel(real_data / f"panel_{name}.csv", zeros="missing"))
    assert len(result.sites) + len(result.skipped) == sites
    assert result.pairs["coefficients_pvalue"].between(0, 1).all()


def test_command(panel, tmp_path):
    path = tmp_path / "sites.csv"
    some_sites(panel).to_frame().to_csv(path, index=False)
    printed = json.loads(CliRunner().invoke(cli, ["panel", str(path), "--json", "--seed", "4"]).stdout)
    assert printed == lv.group_sites(path, seed=4).to_dict()
    assert printed["groups"] == {"1": ["west-1", "west-2"], "2": ["east-3"]}
    refused = CliRunner().invoke(cli, ["panel", "simulated_panel", "--groups", "19"])
    assert (refused.exit_code, "cannot form 19" in refused.stderr) == (2, True)
    words = ["panel", str(path), "--json", "--group", "b=west-1, east-3", "--group", "a=west-2"]
    printed = json.loads(CliRunner().invoke(cli, words).stdout)
    assert printed == lv.group_sites(path, groups={"b": ["west-1", "east-3"], "a": ["west-2"]}).to_dict()
    for more, cause in [(["--groups", "2"], "Either"), (["--group", "c"], "NAME=SITE")]:
        assert cause in CliRunner().invoke(cli, words + more).stderr


@pytest.mark.parametrize("plot", [plot_similarity, plot_dendrogram, plot_site_map])
def test_plots_keep_names_as_text(panel, plot):
    name = r"$\notmaths$"
    sites = some_sites(panel, **{name: panel.sites["east-4"]}).sites
    result = lv.group_sites(Panel(sites, coordinates={name: (1, 2), "west-1": (3, 5)}), replicates=19)
    ax = plot(result, Figure().subplots())
    ax.figure.draw_without_rendering()
    assert name in [text.get_text() for text in (*ax.get_xticklabels(), *ax.texts)]


def test_a_map_needs_coordinates(panel):
    with pytest.raises(lv.InputError, match="coordinates"):
        plot_site_map(lv.group_sites(some_sites(panel), replicates=19))
