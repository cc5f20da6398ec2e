"""Programs written against a release keep working, and what it stored still opens.

scripts/lock_release.py wrote each folder beside this file, on the code of that release.
"""

import json
import pathlib
import re
import shutil
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from release import cases, likelihoods, outline

import lvjax as lv

RELEASES = sorted(path.parent for path in pathlib.Path(__file__).parent.glob("*/stored.zip"))
assert RELEASES, "with no records every test would be skipped"
NUMBERS = cases.NUMBERS | likelihoods.NUMBERS
# Numbers that a later release corrected, and whose record holds in their place. docs/install.md says why.
SUPERSEDED = {
    "0.1.0": [
        "bootstrap interval",
        "efficiency test pvalue",
        "efficiency test draws",
        "likelihood ratio test pvalue",
        "likelihood ratio test draws",
    ]
}
pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")


def recorded(kind):
    """Each case once, with what every release promised of it, from the oldest on."""
    promises = {}
    for release in RELEASES:
        for name, entry in json.loads((release / f"{kind}.json").read_bytes()).items():
            promises.setdefault(name, {})[release.name] = entry
    return [pytest.param(name, entries, id=name) for name, entries in promises.items()]


def broken(promises, now):
    return [f"{release}: {loss}" for release, entry in promises.items() for loss in outline.lost(entry, now)]


def unpack(release, folder):
    with zipfile.ZipFile(release / "stored.zip") as archive:
        archive.extractall(folder)


def stored_studies():
    for release in RELEASES:
        with zipfile.ZipFile(release / "stored.zip") as archive:
            names = [name.removesuffix(".toml") for name in archive.namelist() if name.endswith(".toml")]
        yield from (pytest.param(release, name, id=f"{release.name} {name}") for name in names)


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.fixture
def among_stored_files(release, tmp_path, monkeypatch):
    unpack(release, tmp_path)
    monkeypatch.chdir(tmp_path)


def contents(folder):
    return {path: path.read_bytes() for path in pathlib.Path(folder).rglob("*") if path.is_file()}


def assert_holds_tables(study, folder, rtol=1e-12):
    """Columns may have been added since."""
    tables = {"summary": study.table, "estimates": study.estimates, "failures": study.failures}
    for name, table in (tables | {"replicates": study.to_frame()}).items():
        stored = pd.read_csv(f"{folder}/{name}.csv")
        assert len(table) == len(stored), name
        for column, cells in stored.items():
            if pd.api.types.is_float_dtype(cells):
                np.testing.assert_allclose(table[column].astype(float), cells, rtol, 1e-12, err_msg=column)
            else:
                assert table[column].tolist() == cells.tolist(), column


@pytest.mark.parametrize(("name", "promises"), recorded("names"))
def test_a_name_keeps_its_arguments(name, promises):
    assert name in lv.__all__
    assert broken(promises, outline.public_name(name)) == []


@pytest.mark.parametrize(("name", "promises"), recorded("flags"))
def test_a_command_keeps_its_flags(name, promises):
    assert broken(promises, outline.command(name or None)) == []


@pytest.mark.parametrize(("name", "promises"), recorded("results"))
def test_a_result_keeps_its_attributes_methods_and_keys(name, promises):
    assert broken(promises, outline.shape(cases.result(name))) == []


@pytest.mark.parametrize(("name", "promises"), recorded("numbers"))
def test_results_and_draws_keep_their_values(name, promises):
    held = [entry for release, entry in promises.items() if name not in SUPERSEDED.get(release, ())]
    assert held, "a number can only be superseded by a later record"
    values = np.asarray(NUMBERS[name]()[0], float)
    for promised in held:
        assert values.shape == np.shape(promised["values"])
        assert np.all(np.abs(values - promised["values"]) <= promised["tolerance"]), (values, promised)


@pytest.mark.parametrize(("command", "promises"), recorded("outputs"))
def test_a_command_keeps_its_keys_and_replaces_its_oldest_report(command, promises, tmp_path, monkeypatch):
    # A study is not computed again, so it has the columns of the release that stored it.
    groups = [dict([promise]) for promise in promises.items()] if command.startswith("study") else [promises]
    for group in groups:
        unpack(RELEASES[0].with_name(oldest := next(iter(group))), tmp_path / oldest)
        monkeypatch.chdir(tmp_path / oldest)
        assert broken(group, outline.shape(cases.run(command))) == []


@pytest.mark.usefixtures("among_stored_files")
@pytest.mark.parametrize(("release", "name"), list(stored_studies()))
def test_a_finished_study_opens_whole_and_belongs_to_its_file(release, name):
    before = contents(name)
    loaded, again = lv.load_study(name), lv.study(f"{name}.toml", out=name)
    assert contents(name) == before
    assert_holds_tables(loaded, name)
    assert_holds_tables(again, name)
    record = json.loads(pathlib.Path(name, "study.json").read_bytes())
    assert loaded.description == record["description"]
    assert [list(loaded.notes), loaded.environments] == [
        record["results"][k] for k in ("notes", "environments")
    ]


@pytest.mark.usefixtures("among_stored_files")
def test_a_stored_study_replays_the_series_that_it_analysed():
    study = lv.load_study("wald")
    assert study.table["failed"].tolist() == [4, 0]
    test = lv.efficiency_test(
        study.replay(1, 3), 0.857, alternative="greater", method="wald", start=cases.process()
    )
    assert test.statistic == pytest.approx(study.to_frame(1)["statistic"][3], abs=cases.REFIT)


@pytest.mark.usefixtures("among_stored_files")
@pytest.mark.parametrize(("name", "checkpoints"), [("exact", True), ("wald", False)])
def test_a_finished_study_can_be_extended(name, checkpoints):
    if not checkpoints:
        shutil.rmtree(f"{name}/checkpoints")
    stored = lv.load_study(name)
    extended = lv.study(f"{name}.toml", replicates=stored.replicates + 5, extend=name, out="larger")
    frame, whole = extended.to_frame(), lv.study(f"{name}.toml", replicates=stored.replicates + 5)
    assert (
        frame["statistic"][frame["replicate"] < stored.replicates].dropna().tolist()
        == stored.to_frame()["statistic"].dropna().tolist()
    )
    pd.testing.assert_frame_equal(frame, whole.to_frame(), atol=cases.REFIT)
    pd.testing.assert_frame_equal(extended.table[whole.table.columns], whole.table)
    assert extended.estimates["median_width"].notna().any()


@pytest.mark.usefixtures("among_stored_files")
def test_a_half_finished_study_resumes(capsys):
    with pytest.raises(lv.InputError, match="not finished"):
        lv.load_study("exact-half")
    assert_holds_tables(lv.study("exact.toml", out="exact-half", progress=True), "exact", rtol=1e-4)
    assert re.search(r"Resuming after 20\b", capsys.readouterr().err)


@pytest.mark.usefixtures("among_stored_files")
def test_a_study_of_a_users_own_functions_opens_and_resumes(capsys):
    finished, before = lv.load_study("own"), contents("own-half")
    assert_holds_tables(finished, "own")
    try:
        resumed = cases.own_study("own-half", progress=True)
    except lv.InputError:
        # The digest of a program may change with JAX, but not with lvjax alone.
        if jax.__version__ == finished.environments[0]["jax"]:
            raise
        assert contents("own-half") == before
    else:
        assert_holds_tables(resumed, "own", rtol=1e-4)
        assert re.search(r"Resuming after 5\b", capsys.readouterr().err)


def released(data, level=0.05, *, seed=0): ...


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda data=None, level=0.05, seed=0, more=1: None, False),
        (lambda data, level=0.05, *, seed=0, more: None, True),
        (lambda data, more=1, level=0.05, *, seed=0: None, True),
        (lambda data, *, level=0.05, seed=0: None, True),
        (lambda data, /, level=0.05, *, seed=0: None, True),
        (lambda data, level=0.05, *, seed=None: None, True),
        (lambda data, level=0.05: None, True),
    ],
)
def test_additions_pass_and_other_changes_do_not(later, breaks):
    assert any(outline.lost(outline.signature(released), outline.signature(later))) == breaks
