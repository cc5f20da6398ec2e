import base64
import html.parser
import json
import pathlib
import shlex
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import lvjax as lv
from lvjax.cli.main import cli

NAME = "<b>=1+1$</b>"
FORMULA = "=$x_$"
EXAMPLES = pathlib.Path(__file__).parents[2] / "docs" / "examples"


class Page(html.parser.HTMLParser):
    """A report as a browser parses it, with the text of its plots and its record."""

    def __init__(self, folder):
        super().__init__()
        self.text, self.tags, self.addresses, self.plots = "", set(), [], []
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.record = json.loads((folder / "report.json").read_text(), parse_constant=pytest.fail)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]
        if tag == "img":
            drawing = ElementTree.fromstring(base64.b64decode(dict(attrs)["src"].partition(",")[2]))
            self.plots.append(" ".join(drawing.itertext()))

    def handle_data(self, data):
        self.text += data

    def check(self, kind, plots):
        assert (self.record["format"], self.record["version"], self.record["kind"]) == (
            "lvjax-report",
            1,
            kind,
        )
        assert not self.tags & {"b", "script", "link"}
        assert all(address.startswith(("data:", "#")) for address in self.addresses)
        assert len(self.plots) == plots
        assert not [warning for warning in self.record["warnings"] if " failed. " in warning]


def run(*arguments, status=0):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def test_a_series_report_holds_the_librarys_results_and_keeps_names_as_text(tmp_path):
    data, file, out = lv.example("hare_lynx"), tmp_path / "my counts.csv", tmp_path / "out"
    data.to_frame().set_axis(["year", NAME, FORMULA], axis=1).to_csv(file, index=False)
    arguments = ["analyze", str(file), "--replicates", "39", "--out", str(out), "--json"]
    printed, page = json.loads(run(*arguments).stdout), Page(out)

    page.check("series", plots=4)
    assert all(NAME in plot and FORMULA in plot for plot in page.plots)
    assert page.text.index("The names do not say which is the prey") < page.text.index("One cycle takes")
    for words in (NAME, "catchability", "10.6885", "ranks first", shlex.join(["lvjax", *arguments])):
        assert words in page.text
    assert printed["params"] == page.record["results"]["fit"]["params"]

    fit = lv.fit(data)
    tables = {path.stem: pd.read_csv(path, index_col=0) for path in out.glob("*.csv")}
    assert set(tables) == set(page.record["tables"])
    expected = lv.bootstrap(fit, replicates=39).conf_int(derived=True)
    np.testing.assert_allclose(tables["estimates"][["lower", "upper"]], expected)
    np.testing.assert_allclose(tables["fitted"][["prey_fitted", "predator_fitted"]], fit.fittedvalues)
    np.testing.assert_allclose(tables["forecast"], lv.forecast(fit, replicates=20).to_frame())
    assert tables["comparison"].loc["lotka-volterra", "llf"] == pytest.approx(fit.llf)
    assert list(tables["residual_test"].index) == [NAME, f"'{FORMULA}"]


def test_failed_parts_are_named_and_the_rest_is_written(tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise lv.InputError("It is too stiff.")

    for name in (
        "inference.bootstrap.bootstrap",
        "inference.forecast.forecast",
        "report.series_report.compare",
    ):
        monkeypatch.setattr(f"lvjax.{name}", fail)
    result, page = run("analyze", "hare_lynx", "--out", tmp_path), Page(tmp_path)
    for part in ("bootstrap", "forecast", "comparison of models"):
        assert f"The {part} failed. It is too stiff." in page.text
        assert f"The {part} failed." in result.stderr
    assert "Wald intervals" in page.text
    assert {path.stem for path in tmp_path.glob("*.csv")} == {"estimates", "fitted", "residual_test"}


def test_the_comparison_can_be_skipped(tmp_path):
    run("analyze", "hare_lynx", "--fix", "death=0.8", "--replicates", 79, "--no-compare", "--out", tmp_path)
    page = Page(tmp_path)
    assert "comparison was skipped" in page.text
    assert page.text.count("Held at this value") == 1
    assert not (tmp_path / "comparison.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "work"),
    [
        (["analyze", "hare_lynx"], "fitting.fit.fit"),
        (["panel", "simulated_panel"], "panel.regressions.grouping.group_sites"),
        (["study", EXAMPLES / "power.toml"], "studies.study.study"),
    ],
)
def test_the_folder_is_checked_before_the_work(tmp_path, monkeypatch, arguments, work):
    monkeypatch.setattr(f"lvjax.{work}", lambda *_, **__: pytest.fail("The work began."))
    (tmp_path / "report.html").write_text("mine")
    assert "already holds report.html" in run(*arguments, "--out", tmp_path, status=2).stderr


@pytest.mark.parametrize(
    ("options", "kind", "plots"), [([], "groups", 4), (["--joint", "lotka-volterra"], "joint", 1)]
)
def test_a_panel_report_keeps_sites_as_text(tmp_path, options, kind, plots):
    names = {"west-1": NAME, "west-2": FORMULA, "west-3": "empty"}
    table = lv.example("simulated_panel").to_frame()
    table = table.assign(site=table["site"].map(names)).dropna(subset="site")
    table.loc[table["site"] == "empty", "prey"] = 0
    table.to_csv(tmp_path / "panel.csv", index=False)
    run("panel", tmp_path / "panel.csv", *options, "--replicates", 19, "--out", tmp_path)

    page = Page(tmp_path)
    page.check(kind, plots)
    # The fourth plot is of groups, and names no site.
    assert all(NAME in text and FORMULA in text for text in [page.text, *page.plots[:3]])
    assert "The site “empty” was left out" in page.text
    assert list(pd.read_csv(tmp_path / "sites.csv")["site"]) == [NAME, f"'{FORMULA}"]


def test_a_study_still_accepts_the_folder_with_its_report(tmp_path):
    file, out = tmp_path / "study.toml", tmp_path / "out"
    file.write_text((EXAMPLES / "power.toml").read_text().replace("10000", "20"))
    run("study", file, "--out", out)
    first = {path.name: path.read_bytes() for path in out.glob("*.*")}
    run("study", file, "--out", out)
    assert {path.name: path.read_bytes() for path in out.glob("*.*")} == first

    page = Page(out)
    page.check("study", plots=2)
    assert page.record["results"]["study"] == lv.load_study(out).to_dict()


def test_a_wide_study_table_is_turned_and_names_its_scenarios(tmp_path):
    process = (EXAMPLES / "power.toml").read_text().replace("10000", "20").partition("[analysis]")[0]
    rest = '[analysis]\nname = "isoclines"\nwindow = 3\n[vary]\nsigma = [0.1, 0.2]\nrho = [0.5]'
    (tmp_path / "study.toml").write_text(process + rest)
    run("study", tmp_path / "study.toml", "--out", tmp_path)
    assert "sigma = 0.2; rho = 0.5" in Page(tmp_path).text
