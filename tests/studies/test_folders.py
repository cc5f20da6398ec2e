"""Stored studies: resuming, refusing, damage, and the command."""

import errno
import json
import os
import pathlib
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from reference import standard_process

import lvjax as lv
from lvjax.cli.main import cli
from lvjax.studies import running
from lvjax.studies.checkpoints import Checkpoints

# The command, killed while it writes its third checkpoint.
DYING_COMMAND = """
import os, signal, sys
from lvjax.cli.main import main
def fsync(descriptor, calls=[]):
    calls.append(descriptor)
    if len(calls) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
main()
"""


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def saved(monkeypatch):
    """The scenario of each block that gets computed."""
    scenarios, save = [], Checkpoints.save
    monkeypatch.setattr(
        Checkpoints, "save", lambda self, done: (save(self, done), scenarios.append(done.block.scenario))
    )
    return scenarios


@pytest.fixture
def computed(monkeypatch):
    blocks, run = [], running.run_block
    monkeypatch.setattr(
        running, "run_block", lambda *given, **how: blocks.append(given[2]) or run(*given, **how)
    )
    return blocks


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_study_resumes_to_the_identical_table(
    study_file, tmp_path, same_results, saved, child_environment, compile_alike
):
    command = [sys.executable, "-c", compile_alike + DYING_COMMAND, "study", study_file, "--out", tmp_path]
    assert subprocess.run(command, env=child_environment).returncode == -signal.SIGKILL
    with pytest.raises(lv.InputError, match="has not finished"):
        lv.load_study(tmp_path)
    lv.study(study_file, out=tmp_path)
    assert saved == [2, 3, 4, 5]
    same_results(tmp_path)
    assert not list(tmp_path.rglob("*part"))


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "same command to resume"),
        (OSError(errno.ENOSPC, "No space left"), 2, "No space left"),
    ],
    ids=["ctrl-c", "full disk"],
)
def test_an_interruption_keeps_finished_work(
    study_file, tmp_path, same_results, saved, fault, status, message
):
    def fsync(descriptor):
        if len(saved) == 2:
            raise fault

    arguments = ["study", str(study_file), "--out", str(tmp_path), "--json", "--progress"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.fsync", fsync)
        stopped = CliRunner().invoke(cli, arguments)
    assert (stopped.exit_code, stopped.stdout) == (status, "")
    assert message in stopped.stderr
    assert len(list((tmp_path / "checkpoints").iterdir())) == 2
    resumed = CliRunner().invoke(cli, arguments)
    assert saved == [0, 1, 2, 3, 4, 5]
    assert "Resuming after 600" in resumed.stderr
    assert [row["gain"] for row in json.loads(resumed.stdout)["table"]] == [0.024] * 2 + [0.028] * 2 + [
        0.032
    ] * 2
    same_results(tmp_path)


def test_damaged_checkpoints_are_computed_again(study_file, copy, same_results, saved):
    for table in copy.glob("*.csv"):
        table.unlink()
    files = sorted((copy / "checkpoints").iterdir())
    flipped = bytearray(files[1].read_bytes())
    flipped[len(flipped) // 2] ^= 1
    files[0].write_bytes(files[0].read_bytes()[:500])
    files[1].write_bytes(flipped)
    files[2].write_bytes(b"")
    shutil.copy(files[5], files[3])
    (copy / "study.json").write_text("{")
    with pytest.warns(lv.LvjaxWarning) as heard:
        lv.study(study_file, out=copy)
    assert "study.json was damaged" in str(heard[0].message)
    assert "3 damaged, 1 renamed." in str(heard[1].message)
    assert saved == [0, 1, 2, 3]
    same_results(copy)


def test_foreign_and_unreadable_checkpoints_are_not_called_damaged(study_file, copy, tmp_path, same_results):
    lv.study(study_file, seed=2, out=tmp_path / "other")
    foreign, unreadable = sorted((copy / "checkpoints").iterdir())[:2]
    shutil.copy(tmp_path / "other" / "checkpoints" / foreign.name, foreign)
    unreadable.unlink()
    unreadable.symlink_to(tmp_path / "unplugged disk")
    (copy / "summary.csv").unlink()
    with pytest.warns(lv.LvjaxWarning, match=r"1 of another study, 1 unreadable \(No such file"):
        lv.study(study_file, out=copy)
    same_results(copy)


@pytest.mark.filterwarnings("error::lvjax.LvjaxWarning")
def test_checkpoints_serve_wherever_they_were_cut(study_file, tmp_path, finished, computed):
    """An extension cuts its blocks where the smaller study ended, and is here resumed without `extend`."""
    small, large = tmp_path / "small", tmp_path / "large"
    lv.study(study_file, replicates=70, out=small)
    lv.study(study_file, extend=small, out=large)
    checkpoints = sorted((large / "checkpoints").iterdir())
    for path in (*large.glob("*.csv"), checkpoints[0], checkpoints[-1]):
        path.unlink()
    computed.clear()
    resumed = lv.study(study_file, out=large)
    assert sorted(computed) == [(0, 0, 70), (5, 70, 230)]
    pd.testing.assert_frame_equal(resumed.to_frame(), lv.load_study(finished).to_frame(), rtol=1e-10)


def test_a_second_run_leaves_a_busy_folder_alone(study_file, tmp_path, same_results, monkeypatch):
    refusals, fsync = [], os.fsync

    def second_run(descriptor):
        """While the first is in the middle of writing a checkpoint."""
        if not refusals and any(tmp_path.glob("checkpoints/*.npz")):
            before = contents(tmp_path)
            with pytest.raises(lv.InputError, match="Another run is working in") as refusal:
                lv.study(study_file, out=tmp_path)
            refusals.append((refusal, contents(tmp_path) == before))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", second_run)
    first = lv.study(study_file, out=tmp_path)
    assert refusals[0][1]
    same_results(tmp_path)
    (tmp_path / "summary.csv").unlink()
    pd.testing.assert_frame_equal(lv.study(study_file, out=tmp_path).table, first.table)


@pytest.mark.parametrize("value", [3, True, 2.5, b"folder", ["folder"], "a\0b"])
def test_a_folder_must_be_a_path(study_file, value):
    calls = [
        lambda: lv.study(study_file, extend=value),
        lambda: lv.study(study_file, out=value),
        lambda: lv.power_curve(study_file, out=value),
        lambda: lv.load_study(value),
    ]
    for call in calls:
        with pytest.raises(lv.InputError, match="must be the path of a folder"):
            call()


def test_a_finished_study_is_neither_computed_nor_written_again(study_file, copy, saved):
    shutil.rmtree(copy / "checkpoints")
    (copy / "summary.csv").write_text("my edits")
    before = contents(copy)
    assert len(lv.study(study_file, out=copy).table) == 6
    assert (saved, contents(copy)) == ([], before)


@pytest.mark.parametrize(
    "other", [{"seed": 2}, {"replicates": 301}, {"dtype": "float32"}, {"vary": {"n": [40]}}]
)
def test_the_folder_of_another_study_is_refused(study_file, copy, other):
    before = contents(copy)
    with pytest.raises(lv.InputError, match=f"another study, which differs in {next(iter(other))}"):
        lv.study(study_file, out=copy, **other)
    assert contents(copy) == before


@pytest.mark.parametrize("checkpoints", [True, False])
def test_an_extended_study_is_the_larger_one_and_computes_only_the_rest(
    study_file, tmp_path, finished, computed, checkpoints
):
    small, large = tmp_path / "small", tmp_path / "large"
    lv.study(study_file, replicates=70, out=small)
    if not checkpoints:
        shutil.rmtree(small / "checkpoints")
    before = contents(small)
    computed.clear()
    done = CliRunner().invoke(cli, ["study", str(study_file), "--extend", str(small), "--out", str(large)])
    assert (done.exit_code, contents(small)) == (0, before)
    assert sorted(computed) == [(index, 70, 230) for index in range(6)]
    for name in ("summary.csv", "estimates.csv", "replicates.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(large / name), pd.read_csv(finished / name), rtol=1e-10)
    assert len(lv.study(study_file, out=large).table) == len(computed) == 6


def test_an_extension_of_an_extension_pools_the_shortcuts_resamples(tmp_path):
    def run(replicates, **more):
        analysis = {"name": "efficiency-test", "null": 0.7}
        vary = {"shortcut": [True], "method": ["bootstrap", "wald"], "n": [4, 40]}
        with pytest.warns(lv.LvjaxWarning, match="too few"):
            return lv.study(standard_process(), range(40), analysis, vary=vary, replicates=replicates, **more)

    run(3, out=tmp_path / "a")
    run(7, out=tmp_path / "b", extend=tmp_path / "a")
    extended, whole = run(12, extend=tmp_path / "b"), run(12)
    pd.testing.assert_frame_equal(extended.to_frame(), whole.to_frame(), check_dtype=False, atol=2e-3)
    pd.testing.assert_frame_equal(extended.table, whole.table)
    pd.testing.assert_frame_equal(extended.failures, whole.failures)


def test_only_the_same_study_with_untouched_results_is_extended(study_file, copy, tmp_path):
    with pytest.raises(lv.InputError, match="differs in missing"):
        lv.study(study_file, replicates=400, missing=0.1, extend=copy, out=tmp_path / "new")
    with pytest.raises(lv.InputError, match="300 replicates already"):
        lv.study(study_file, extend=copy, out=tmp_path / "new")
    assert not (tmp_path / "new").exists()
    shutil.rmtree(copy / "checkpoints")
    pd.read_csv(copy / "replicates.csv").sort_values("pvalue").to_csv(copy / "replicates.csv", index=False)
    with pytest.raises(lv.InputError, match="has been edited"):
        lv.study(study_file, replicates=400, extend=copy)


@pytest.mark.parametrize("name", ["summary.csv", "study.json"])
def test_a_users_files_are_not_replaced(study_file, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(lv.InputError, match=name):
        lv.study(study_file, out=tmp_path)
    assert contents(tmp_path) == {pathlib.Path(name): b"mine"}


def test_functions_are_told_apart_by_what_they_compute_and_their_names_stay_text(tmp_path):
    def run(row):
        return lv.study(
            standard_process(), range(40), lambda data: {"=A1": data.prey[row]}, replicates=3, out=tmp_path
        )

    assert run(0).replay(0, 2).prey[0] == pytest.approx(run(0).to_frame()["=A1"][2])
    assert pd.read_csv(tmp_path / "estimates.csv")["quantity"].tolist() == ["'=A1"]
    assert pd.read_csv(tmp_path / "replicates.csv").columns[-1] == "'=A1"
    with pytest.raises(lv.InputError, match="differs in analysis"):
        run(1)
    with pytest.raises(lv.InputError, match="Python objects"):
        lv.load_study(tmp_path).replay(0, 0)


def test_a_loaded_study_is_the_study(study_file, finished):
    fresh, loaded = lv.study(study_file), lv.load_study(finished)
    for name in ("table", "estimates", "failures"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fresh, name), check_exact=True)
    pd.testing.assert_frame_equal(loaded.to_frame(), fresh.to_frame(), check_exact=True)
    pd.testing.assert_frame_equal(pd.read_csv(finished / "summary.csv"), fresh.table)
    assert (loaded.replay(4, 9).prey == fresh.replay(4, 9).prey).all()
    assert {"lvjax", "jax", "device"} <= loaded.environments[0].keys()


def test_a_newer_format_and_lost_rows_are_refused(copy):
    rows = (copy / "replicates.csv").read_text().splitlines(keepends=True)
    (copy / "replicates.csv").write_text("".join(rows[:-1]))
    with pytest.raises(lv.InputError, match="a row for each replicate"):
        lv.load_study(copy).to_frame()
    (copy / "study.json").write_text('{"format": "lvjax-study", "version": 2}')
    with pytest.raises(lv.InputError, match="newer lvjax"):
        lv.load_study(copy)
