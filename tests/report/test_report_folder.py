import json
import os
import pathlib
import types

import pandas as pd
import pytest

import lvjax as lv
from lvjax.report.document import Failure, Report, Table, picture, section
from lvjax.report.folder import check_folder, write_report


def report(**values):
    tables = {f"{name}.csv": pd.DataFrame({"x": [value]}) for name, value in values.items()}
    return Report(
        "series", "Title", "Subtitle", [], [section("Numbers", map(Table, tables.values()))], tables, {}
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_second_report_replaces_the_first_and_leaves_the_users_files(tmp_path):
    write_report(tmp_path, report(kept=1, stale=2, edited=3), "lvjax")
    for name in ("edited.csv", "notes.txt"):
        (tmp_path / name).write_text("mine")
    write_report(tmp_path, report(kept=4), "lvjax")
    files = contents(tmp_path)
    assert set(files) == {"report.html", "report.json", "kept.csv", "edited.csv", "notes.txt"}
    assert (files["kept.csv"], files["edited.csv"]) == (b"x\n4\n", b"mine")


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("name", ["report.html", "report.json", "table.csv"])
def test_a_file_of_the_users_is_never_replaced(tmp_path, name, earlier):
    if earlier:
        write_report(tmp_path, report(table=1), "lvjax")
    (tmp_path / name).write_text("[1]")
    before = contents(tmp_path)
    with pytest.raises(lv.InputError, match=name) as refusal:
        write_report(tmp_path, report(table=2), "lvjax")
    assert contents(tmp_path) == before
    write_report(tmp_path / "another", report(table=2), "lvjax")
    assert (tmp_path / "another" / "table.csv").read_text() == "x\n2\n"
    for taken in before:
        if taken in str(refusal.value):
            (tmp_path / taken).rename(tmp_path / f"my {taken}")
    write_report(tmp_path, report(table=2), "lvjax")
    assert (tmp_path / "table.csv").read_text() == "x\n2\n"


@pytest.mark.parametrize("survivors", range(1, 5))
def test_an_interrupted_report_can_be_written_again(tmp_path, monkeypatch, survivors):
    write_report(tmp_path, report(first=1, second=1, stale=1), "lvjax")
    replace, moves = pathlib.Path.replace, []

    def fill_the_disk(path, target):
        if len(moves) == survivors:
            raise OSError("No space left on device")
        moves.append(replace(path, target))

    with monkeypatch.context() as patch:
        patch.setattr(pathlib.Path, "replace", fill_the_disk)
        with pytest.raises(lv.InputError, match="No space"):
            write_report(tmp_path, report(first=2, second=2), "lvjax")
    write_report(tmp_path, report(first=3, second=3), "lvjax")
    assert set(contents(tmp_path)) == {"report.html", "report.json", "first.csv", "second.csv"}


def test_a_record_vouches_only_for_its_own_folder_and_version(tmp_path):
    folder = tmp_path / "report"
    write_report(folder, report(table=1), "lvjax")
    record = json.loads((folder / "report.json").read_text())
    outside = (folder / "table.csv").rename(tmp_path / "table.csv")
    record["files"]["../table.csv"] = record["files"]["table.csv"]
    (folder / "report.json").write_text(json.dumps(record))
    write_report(folder, report(), "lvjax")
    assert outside.exists()

    (folder / "report.json").write_text(json.dumps(record | {"version": 2}))
    with pytest.raises(lv.InputError, match="newer lvjax"):
        check_folder(folder)


def test_checking_creates_nothing_and_refuses_a_path_through_a_file(tmp_path):
    check_folder(tmp_path / "new" / "report")
    assert not contents(tmp_path)
    (tmp_path / "new").touch()
    with pytest.raises(lv.InputError, match="not a folder"):
        check_folder(tmp_path / "new" / "report")


def test_a_section_keeps_what_came_before_its_failure():
    def blocks():
        yield "Done."
        raise lv.InputError("Too few.")

    with pytest.warns(lv.LvjaxWarning, match="Too few"):
        assert section("Part", blocks()).blocks == ["Done.", Failure('The section "Part" failed. Too few.')]


def test_a_crowded_plot_is_embedded_as_pixels():
    def dots(count, ax):
        ax.plot(range(count), "o")

    assert picture(dots, 10, "").address.startswith("data:image/svg+xml;")
    assert picture(dots, 10_000, "").address.startswith("data:image/png;")


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    attempts = []

    def denied(path, *_, **__):
        attempts.append(path)
        assert len(attempts) == 1
        raise PermissionError(13, "Access is denied")

    # As on Windows, where os.access calls such a folder writable and tempfile then tries name after name.
    monkeypatch.setattr("tempfile._os", types.SimpleNamespace(**vars(os) | {"name": "nt", "open": denied}))
    monkeypatch.setattr("os.open", denied)
    with pytest.raises(lv.InputError, match="Access is denied"):
        check_folder(tmp_path / "report")
