"""A study's folder: claiming it, writing, reading and extending it. docs/studies.md has the format."""

import contextlib
import dataclasses
import functools
import json
import os
import pathlib
import reprlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..fitting.path_counts import no_fits
from ..runtime.errors import InputError, listing, warn
from ..runtime.files import UNFINISHED, unguarded, write_csv, write_json, writing_in
from ..runtime.results import plain
from .checkpoints import Checkpoints
from .plan import Block, Plan, make_plan
from .result import Study, mixing_in_words
from .running import Finished
from .scenario import Scenario
from .study_file import study_arguments
from .summaries import WIDTHS
from .tables import POOLED

FORMAT, VERSION = "lvjax-study", 1
RECORD, CHECKPOINTS, REPLICATES, _LOCK = "study.json", "checkpoints", "replicates.csv", "study.lock"
# summary.csv is written last, so whoever waits for it finds everything.
_TABLES = {"failures": "failures.csv", "estimates": "estimates.csv", "table": "summary.csv"}
_FILES = (REPLICATES, *_TABLES.values())
_ROWS_AT_ONCE = 2**16
# Later versions read floats exactly by default, and deprecate the option.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}


class _DamagedRecord(InputError):
    pass


def as_folder(name: str, value: Any) -> pathlib.Path:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or "\0" in text:
        raise InputError(f"{name} must be the path of a folder, not {reprlib.repr(value)}.")
    return pathlib.Path(text)


def is_finished(folder: pathlib.Path, plan: Plan) -> bool:
    """Refuse a folder that holds another study, or files that the results would replace. Change nothing."""
    return "results" in _own_record(folder, plan) and all((folder / name).exists() for name in _FILES)


def _own_record(folder: pathlib.Path, plan: Plan) -> dict[str, Any]:
    """Empty if it has yet to be written."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. The results need a folder.")
    # The files are looked for first, because a run that starts now writes them after its record.
    taken = [name for name in (CHECKPOINTS, *_FILES) if os.path.lexists(folder / name)]
    if not os.path.lexists(folder / RECORD):
        if taken:
            raise InputError(
                f"{folder} already holds {listing(taken)}, which this study did not write. "
                "Choose a new folder."
            )
        return {}
    try:
        record = _read_record(folder)
    except _DamagedRecord:
        if Checkpoints(folder / CHECKPOINTS, plan.fingerprint).survey()[0]:  # they name their study too
            return {}
        raise
    if record["fingerprint"] != plan.fingerprint:
        keys, hint = _differences(record, plan), ""
        if keys == "replicates" and "results" in record and record["description"][keys] < plan.replicates:
            hint = " To keep its replicates, also give this one to study as extend (--extend)."
        raise InputError(
            f"{folder} belongs to another study, which differs in {keys}. Choose a new folder.{hint}"
        )
    return record


@contextlib.contextmanager
def claimed(folder: pathlib.Path, plan: Plan) -> Iterator[list[dict[str, str]]]:
    """Make the folder this run's alone. Yields the environments of any results that it holds already."""
    with writing_in(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / _LOCK).open("ab")
    with lock:
        if not _locked(lock.fileno()):
            raise InputError(
                f"Another run is working in {folder}. Let it end or stop it, and run this one again."
            )
        if not (record := _own_record(folder, plan)):
            if os.path.lexists(folder / RECORD):
                warn(f"{folder / RECORD} was damaged, and is written again: the checkpoints name this study.")
            _write_record(folder, plan)
        with writing_in(folder):
            (folder / CHECKPOINTS).mkdir(exist_ok=True)
        has_files = "results" in record and any((folder / name).exists() for name in _FILES)
        yield read_study(folder).environments if has_files else []


def _locked(descriptor: int) -> bool:
    """The system frees the lock when its process ends, so a crash leaves none behind."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # any other error means that this file system has no locks
        return not isinstance(error, BlockingIOError | PermissionError)
    return True


def _differences(record: dict[str, Any], plan: Plan) -> str:
    theirs, ours = record["description"], plan.description
    keys = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
    return listing(keys) or "the order of vary"


def save(folder: pathlib.Path, plan: Plan, study: Study) -> None:
    """Write the results. Files that are there are whole, and may hold a user's edits, so they stay."""
    _own_record(folder, plan)  # where there are no locks, another study may have taken the folder
    if not (folder / REPLICATES).exists():
        write_csv(folder / REPLICATES, study._rows())
    tables = {name: plain(getattr(study, name).to_dict("list")) for name in _TABLES}
    about = {name: getattr(study, name) for name in ("environments", "notes", "path_counts")}
    _write_record(folder, plan, results=about | tables)
    for name, file in _TABLES.items():
        if not (folder / file).exists():
            write_csv(folder / file, [getattr(study, name)])
    for leftover in (*folder.glob(f"*{UNFINISHED}"), *folder.glob(f"{CHECKPOINTS}/*{UNFINISHED}")):
        leftover.unlink(missing_ok=True)


def _write_record(folder: pathlib.Path, plan: Plan, **more: Any) -> None:
    identity = {"fingerprint": plan.fingerprint, "description": plan.description}
    write_json(folder / RECORD, {"format": FORMAT, "version": VERSION} | identity | more)


def _read_record(folder: pathlib.Path) -> dict[str, Any]:
    path = folder / RECORD
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"{folder} is not the folder of a study: cannot read {RECORD} ({error.strerror})."
        ) from None
    except ValueError:
        record = None
    if isinstance(record, dict) and record.get("format") == FORMAT:
        if record.get("version") != VERSION:
            raise InputError(f"{path} has format version {record.get('version')}, which needs a newer lvjax.")
        if "fingerprint" in record and isinstance(record.get("description"), dict):
            return record
    raise _DamagedRecord(f"{path} is damaged, or is not the record of a study. The folder was left as it is.")


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Open the results that `study(..., out=folder)` or `lvjax study` wrote. No code in them is run.

    Args:
        folder: that of a finished study.
    """
    study = read_study(as_folder("folder", folder))
    for words in mixing_in_words(study):
        warn(words)
    return study


def read_study(folder: pathlib.Path) -> Study:
    folder = folder.absolute()
    record = _read_record(folder)
    if "results" not in record:
        raise InputError(f"The study in {folder} has not finished. Run it again to resume.")
    try:
        results, description = record["results"], record["description"]
        tables = {name: _table(results[name]) for name in _TABLES}
        for name in WIDTHS:  # lvjax 0.1.0 stored none
            tables["estimates"][name] = tables["estimates"].get(name, np.nan)
        total = description["replicates"] * len(tables["table"])
        return Study(
            **tables,
            description=description,
            environments=results["environments"],
            notes=tuple(results["notes"]),
            path_counts=results.get("path_counts", no_fits()),
            _rows=functools.partial(_stored_rows, folder / REPLICATES, total),
            _scenarios=functools.partial(_rebuilt_scenarios, description, record["fingerprint"]),
        )
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"The results in {folder / RECORD} are damaged.") from None


def _table(columns: dict[str, list[Any]]) -> pd.DataFrame:
    filled = {name: [np.nan if cell is None else cell for cell in cells] for name, cells in columns.items()}
    return pd.DataFrame(filled) if any(columns.values()) else pd.DataFrame([], columns=list(columns))


def _stored_rows(path: pathlib.Path, total: int) -> Iterator[pd.DataFrame]:
    advice = "Remove it and run the study again to write it anew."
    try:
        with pd.read_csv(path, chunksize=_ROWS_AT_ONCE, **_EXACT_FLOATS) as parts:
            for part in parts:
                total -= len(part)
                status = part["status"].astype("category").map(unguarded)
                yield part.rename(columns=unguarded).assign(status=status)
    except (OSError, ValueError, KeyError, AttributeError) as error:
        raise InputError(f"Cannot read {path} ({error}). {advice}") from None
    if total:
        raise InputError(f"{path} does not have a row for each replicate. {advice}")


def _rebuilt_scenarios(description: dict[str, Any], fingerprint: str) -> list[Scenario]:
    with contextlib.suppress(InputError):
        if (plan := make_plan(**study_arguments(description))).fingerprint == fingerprint:
            return plan.scenarios
    raise InputError(
        "This study used Python objects, which are not stored. Call lvjax.study again with the same "
        "arguments and folder: it computes nothing, and its result can replay."
    )


def inherited_blocks(plan: Plan, folder: pathlib.Path) -> Iterator[Finished]:
    """The replicates of the smaller study in the folder, as checkpoints. That study is checked at once."""
    earlier, record = read_study(folder), _read_record(folder)
    description = plan.description | {"replicates": earlier.replicates}
    smaller = dataclasses.replace(plan, replicates=earlier.replicates, description=description)
    if smaller.fingerprint != record["fingerprint"]:
        raise InputError(
            f"The study in {folder} differs in {_differences(record, smaller)}. An extension can only "
            "have more replicates."
        )
    if plan.replicates <= earlier.replicates:
        raise InputError(
            f"The study in {folder} has {earlier.replicates:,} replicates already. To extend it, set "
            "replicates to the larger total."
        )
    store = Checkpoints(folder / CHECKPOINTS, smaller.fingerprint)
    if not (found := dataclasses.replace(smaller, kept=store.survey()[0])).unfinished():
        return map(store.load, found.blocks())
    names = next(iter(earlier._rows())).columns
    if POOLED[1] not in names and any(scenario.options.get("shortcut") for scenario in plan.scenarios):
        raise InputError(
            f"The shortcut's resamples were kept only in {store.folder}, which is gone or damaged. Run the "
            "larger study from the start."
        )
    return _from_table(earlier, folder, smaller.blocks())


def _from_table(earlier: Study, folder: pathlib.Path, blocks: Iterator[Block]) -> Iterator[Finished]:
    """The table of replicates has all results. Where and on which path they arose is known only in sum."""
    parts = iter(earlier._rows())
    rows = next(parts)
    for number, block in enumerate(blocks):
        while len(rows) < block.size:
            rows = pd.concat([rows, next(parts)])
        own, rows = rows[: block.size].infer_objects(), rows[block.size :]
        columns = {str(name): values.to_numpy() for name, values in own.items()}
        scenario, replicate = columns.pop("scenario"), columns.pop("replicate")
        in_order = np.all((scenario == block.scenario) & (replicate == np.arange(block.first, block.stop)))
        if not in_order or any(columns[name].dtype == object for name in columns if name != "status"):
            raise InputError(f"{folder / REPLICATES} has been edited, so it cannot be extended.")
        yield Finished(block, columns, earlier.environments, {} if number else earlier.path_counts)
