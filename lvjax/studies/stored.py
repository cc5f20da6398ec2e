"""A study's folder: claiming it, writing the results, reading them back. docs/studies.md has the format."""

import functools
import json
import os
import pathlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from ..files import UNFINISHED, atomic, unguarded, write_csv, writing_in
from ..fitting.path_counts import no_fits
from ..results import plain
from .checkpoints import Checkpoints
from .plan import Plan, make_plan
from .result import Study
from .scenario import Scenario
from .study_file import study_arguments
from .summaries import WIDTHS

FORMAT, VERSION = "lvjax-study", 1
RECORD, CHECKPOINTS, REPLICATES = "study.json", "checkpoints", "replicates.csv"
# summary.csv is written last, so whoever waits for it finds everything.
_TABLES = {"failures": "failures.csv", "estimates": "estimates.csv", "table": "summary.csv"}
_ROWS_AT_ONCE = 2**16
# Later versions read floats exactly by default, and deprecate the option.
_EXACT_FLOATS = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}


class _DamagedRecord(InputError):
    pass


def claim(folder: pathlib.Path, plan: Plan) -> None:
    """Make the folder this study's, unless it holds another or files that the results would replace."""
    if os.path.lexists(folder / RECORD):
        record = _record_or_restored(folder, plan)
        if record["fingerprint"] != plan.fingerprint:
            keys = differences(record, plan)
            hint = " To keep its replicates, give this one as extend (--extend)." * (keys == "replicates")
            raise InputError(
                f"{folder} belongs to another study, which differs in {keys}. Choose a new folder.{hint}"
            )
    elif taken := [
        name for name in (CHECKPOINTS, REPLICATES, *_TABLES.values()) if os.path.lexists(folder / name)
    ]:
        raise InputError(
            f"{folder} already holds {listing(taken)}, which this study did not write. Choose a new folder."
        )
    elif folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. The results need a folder.")
    else:
        with writing_in(folder):
            folder.mkdir(parents=True, exist_ok=True)
        _write_record(folder, plan)


def differences(record: dict[str, Any], plan: Plan) -> str:
    theirs, ours = record["description"], plan.description
    return listing(
        [key for key in ours | theirs if ours.get(key) != theirs.get(key)] or ["the order of vary"]
    )


def _record_or_restored(folder: pathlib.Path, plan: Plan) -> dict[str, Any]:
    try:
        return read_record(folder)
    except _DamagedRecord:
        # Checkpoints name their study too.
        if not any(map(Checkpoints(folder / CHECKPOINTS, plan.fingerprint).is_sound, plan.blocks())):
            raise
    warn(f"{folder / RECORD} was damaged. The checkpoints are this study's, so it is written again.")
    _write_record(folder, plan)
    return read_record(folder)


def is_finished(folder: pathlib.Path) -> bool:
    files = (REPLICATES, *_TABLES.values())
    return "results" in read_record(folder) and all((folder / name).exists() for name in files)


def save(folder: pathlib.Path, plan: Plan, study: Study) -> None:
    """Write the results. Files that are there are whole, and may hold a user's edits, so they stay."""
    claim(folder, plan)  # two studies started at the same moment may both have found the folder free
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
    record = {
        "format": FORMAT,
        "version": VERSION,
        "fingerprint": plan.fingerprint,
        "description": plan.description,
    }
    with atomic(folder / RECORD) as file:
        file.write(json.dumps(record | more, indent=1, allow_nan=False).encode() + b"\n")


def read_record(folder: pathlib.Path) -> dict[str, Any]:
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
    folder = pathlib.Path(folder).absolute()
    record = read_record(folder)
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
                yield part.rename(columns=unguarded).assign(
                    status=part["status"].astype("category").map(unguarded)
                )
    except (OSError, ValueError, KeyError, AttributeError) as error:
        raise InputError(f"Cannot read {path} ({error}). {advice}") from None
    if total:
        raise InputError(f"{path} does not have a row for each replicate. {advice}")


def _rebuilt_scenarios(description: dict[str, Any], fingerprint: str) -> list[Scenario]:
    try:
        plan = make_plan(**study_arguments(description))
    except InputError:
        plan = None
    if plan is None or plan.fingerprint != fingerprint:
        raise InputError(
            "This study used Python objects, which are not stored. Call lvjax.study again with the same "
            "arguments and folder: it computes nothing, and its result can replay."
        )
    return plan.scenarios
