"""A study that one release began and another goes on with. The folders are those that 0.2.0 wrote."""

import json
import pathlib
import shutil
import warnings
import zipfile

import pandas as pd
import pytest
from click.testing import CliRunner

import lvjax as lv
from lvjax.cli.main import cli

pytestmark = pytest.mark.filterwarnings("error::lvjax.LvjaxWarning")
MIXED = "The results come from lvjax 0.2.0 and "


@pytest.fixture(autouse=True)
def _among_stored_files(tmp_path, monkeypatch):
    with zipfile.ZipFile(pathlib.Path(__file__).parents[1] / "release/0.2.0/stored.zip") as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if name.startswith("exact")])
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "more", [{"out": "exact-half"}, {"out": "more", "extend": "exact", "replicates": 25}]
)
def test_the_warning_comes_before_any_work_and_its_advice_gives_one_release(more):
    with pytest.raises(lv.LvjaxWarning, match=r"begun by lvjax 0\.2\.0.*new folder, without extend"):
        lv.study("exact.toml", **more)
    kept = len(list(pathlib.Path(more["out"], "checkpoints").iterdir()))
    assert kept == (4 if "extend" in more else 1)
    anew = lv.study("exact.toml", **more | {"out": "new", "extend": None})
    assert [place["lvjax"] == "0.2.0" for place in anew.environments] == [False]
    assert "computed_by" not in anew.table


def test_the_table_the_summary_the_report_and_load_study_keep_the_fact():
    done = CliRunner().invoke(cli, ["study", "exact.toml", "--out", "exact-half"])
    assert "begun by lvjax 0.2.0" in done.stderr
    assert MIXED in done.stdout
    assert MIXED in pathlib.Path("exact-half/report.html").read_text("utf-8")
    assert any(
        MIXED in words
        for words in json.loads(pathlib.Path("exact-half/report.json").read_bytes())["warnings"]
    )
    by = pd.read_csv("exact-half/summary.csv")["computed_by"]
    assert (by == "lvjax 0.2.0").tolist() == [True, False, False, False]
    with pytest.warns(lv.LvjaxWarning, match=MIXED):
        assert MIXED in lv.load_study("exact-half").summary()


def test_the_fact_outlasts_the_checkpoints():
    with warnings.catch_warnings(action="ignore"):
        lv.study("exact.toml", out="exact-half")
        shutil.rmtree("exact-half/checkpoints")
        larger = lv.study("exact.toml", extend="exact-half", replicates=25)
        shutil.rmtree("exact/checkpoints")
        pathlib.Path("exact/replicates.csv").unlink()
        rewritten = lv.study("exact.toml", out="exact")  # beside the summary.csv of 0.2.0
    assert MIXED in larger.summary()
    assert MIXED in rewritten.summary()


def test_a_study_that_another_release_finished_is_not_mixed():
    assert MIXED not in lv.study("exact.toml", out="exact").summary()
    assert "computed_by" not in lv.load_study("exact").table
