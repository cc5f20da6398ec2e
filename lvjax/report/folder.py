"""A report's folder. docs/reference.md has the format.

report.json lists a checksum of every other file. Only a file that still matches it is replaced or removed.
"""

import hashlib
import json
import os
import pathlib
from collections.abc import Iterable
from typing import Any

from ..runtime.errors import InputError, listing
from ..runtime.files import as_csv, atomic, try_writing, versions, write_json, writing_in
from ..runtime.results import plain
from .document import Report, render

FORMAT, VERSION = "lvjax-report", 1
PAGE, RECORD = "report.html", "report.json"
_PACKAGES = ("lvjax", "jax", "diffrax", "numpy", "scipy", "pandas", "matplotlib")


def check_folder(folder: pathlib.Path, tables: Iterable[str] = ()) -> None:
    """Refuse a folder that cannot be written, or where the user's files are in the way. Change nothing."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder. Choose another place for the report.")
    with writing_in(folder):
        try_writing(nearest)
        record = _earlier_record(folder)
        ours = {*_unchanged_files(folder, record), *[RECORD] * bool(record)}
    wanted = [name for name in (PAGE, RECORD, *tables) if name not in ours]
    if taken := [name for name in wanted if os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder} already holds {listing(taken)}, which no report wrote or which changed since. "
            "Choose another folder, or move what is in the way."
        )


def write_report(
    folder: pathlib.Path, report: Report, command: str, heard: Iterable[str] = ()
) -> pathlib.Path:
    """Write all the files, and return the page's path. `heard` are the warnings of the run."""
    warnings, installed = list(dict.fromkeys([*heard, *report.warnings])), versions(_PACKAGES)
    contents = {name: as_csv(table) for name, table in report.tables.items()}
    contents[PAGE] = render(report, warnings, command, installed).encode(errors="backslashreplace")
    record = {
        "format": FORMAT,
        "version": VERSION,
        "kind": report.kind,
        "command": command,
        "versions": installed,
        "warnings": warnings,
        "results": report.results,
        "tables": {name.removesuffix(".csv"): table for name, table in report.tables.items()},
        "files": {name: _checksum(content) for name, content in contents.items()},
    }
    check_folder(folder, report.tables)  # again, since the work may have taken long
    with writing_in(folder):
        folder.mkdir(parents=True, exist_ok=True)
        earlier = _unchanged_files(folder, _earlier_record(folder))
        # While the files are swapped the record vouches for both sets, so an interrupted run can be repeated.
        write_json(folder / RECORD, plain(record | {"replacing": earlier}))
        for name, content in contents.items():
            with atomic(folder / name) as file:
                file.write(content)
        for name in earlier.keys() - contents.keys():
            (folder / name).unlink()
        write_json(folder / RECORD, plain(record))
    return folder / PAGE


def _earlier_record(folder: pathlib.Path) -> dict[str, Any]:
    """Empty unless the folder holds a report of ours."""
    try:
        record = json.loads((folder / RECORD).read_bytes()) if _is_plain_file(folder / RECORD) else None
    except ValueError:
        return {}
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        return {}
    if record.get("version") != VERSION:
        raise InputError(f"{folder} holds a report from a newer lvjax. Choose another folder.")
    return record


def _unchanged_files(folder: pathlib.Path, record: dict[str, Any]) -> dict[str, str]:
    listed = [record[key] for key in ("files", "replacing") if isinstance(record.get(key), dict)]
    return {
        name: checksum
        for files in listed
        for name, checksum in files.items()
        if name == os.path.basename(name)
        and _is_plain_file(folder / name)
        and _checksum((folder / name).read_bytes()) == checksum
    }


def _is_plain_file(path: pathlib.Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
