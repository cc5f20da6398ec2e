"""Each command in a process of its own, as users run it.

Only there does it set up the cache, keep its traces, compile in the quick way and watch for Ctrl-C.
"""

import json
import pathlib
import re
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import lvjax as lv

RELEASE = pathlib.Path(__file__).parent / "release" / "0.2.0"
RELEASED = {
    name: entry["values"] for name, entry in json.loads((RELEASE / "numbers.json").read_bytes()).items()
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(pathlib.Path(lv.__file__).parents[1]))


def lvjax(command, status=0):
    done = subprocess.run(
        [sys.executable, "-m", "lvjax", *command.split()], capture_output=True, text=True, timeout=900
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def printed(command):
    return json.loads(lvjax(f"{command} --json").stdout)


def test_every_command_is_run_here():
    listed = re.findall(r"^  (\w+) ", lvjax("--help").stdout.partition("Commands:")[2], re.MULTILINE)
    assert "analyze" in listed
    assert [name for name in listed if f"test_{name}" not in globals()] == []


def test_analyze():
    done = lvjax("analyze hare_lynx --replicates 199")
    assert "398/398" in done.stderr  # as many again, with matched noise
    assert "398/398" not in done.stdout
    for words in ("studentised", "efficiency", "catchability", "10.6885", "prey' = growth prey"):
        assert words in done.stdout


def test_simulate():
    lvjax("simulate --set sigma=0.25,phi=0.5,rho=0.3 --times 0:20 --out counts.csv")
    kept = pathlib.Path("counts.csv").read_text()
    counts = pd.read_csv("counts.csv").iloc[[0, 6, 13, 20], -2:]
    np.testing.assert_allclose(counts.T, RELEASED["draws at 21 times"], rtol=1e-4)
    lvjax("simulate --out counts.csv", status=2)
    assert pathlib.Path("counts.csv").read_text() == kept


def test_fit():
    assert list(printed("fit hare_lynx")["params"].values()) == pytest.approx(RELEASED["fit"], rel=1e-3)


def test_test():
    result = printed("test hare_lynx --efficiency 0.7 --method wald --fix death=0.8")
    assert result["statistic"] == pytest.approx(RELEASED["wald test statistic"], abs=0.01)


def test_forecast():
    result = printed("forecast hare_lynx --times 1921 --replicates 0")
    assert result["median"][0] == pytest.approx(RELEASED["forecast median"][0], rel=0.005)


def test_compare():
    result = printed("compare hare_lynx --model lotka-volterra --model logistic")
    likelihoods = {name: row["llf"] for name, row in result["models"].items()}
    assert likelihoods["lotka-volterra"] == pytest.approx(RELEASED["fit likelihood"][0], abs=1e-3)
    assert likelihoods["logistic"] >= likelihoods["lotka-volterra"]  # which is a limit of it


def test_stability():
    values = "growth=0.1,capacity=250,attack=0.05,half_saturation=40 --set gain=0.7,death=0.5"
    result = printed(f"stability --model holling --set {values} --plot portrait.svg")
    assert result["cycle"]["period"] == pytest.approx(71.5352, abs=1e-4)
    assert "<svg" in pathlib.Path("portrait.svg").read_text("utf-8")


def test_isoclines():
    row = printed("isoclines hare_lynx --window 1")["table"]["1"]
    assert row["slope"] == pytest.approx(
        lv.isocline_analysis(lv.example("hare_lynx"), window=1).table["slope"][1]
    )


def test_panel():
    groups = printed("panel simulated_panel --model linear --groups 2 --replicates 39")["groups"]
    expected = lv.group_sites(lv.example("simulated_panel"), model="linear", groups=2, replicates=39)
    assert groups == expected.to_dict()["groups"]


def test_study():
    with zipfile.ZipFile(RELEASE / "stored.zip") as archive:
        archive.extract("exact.toml")
        released = pd.read_csv(archive.extract("exact/summary.csv"))
    lvjax("study exact.toml --out results")
    pd.testing.assert_frame_equal(pd.read_csv("results/summary.csv")[released.columns], released)
    assert "exact_power" in pathlib.Path("results/report.html").read_text("utf-8")
