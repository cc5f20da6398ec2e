"""Files that are either whole or absent, and CSV that no spreadsheet runs."""

import contextlib
import functools
import importlib.metadata
import json
import os
import pathlib
import platform
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from typing import IO, Any

import pandas as pd

from .errors import InputError

UNFINISHED = ".lvjax-part"
# What starts a formula, and the apostrophe that guards it, so that the guard can be taken off again.
_NEEDS_GUARD = ("=", "+", "-", "@", "\t", "\r", "\n", " ", "'")


@contextlib.contextmanager
def writing_in(folder: pathlib.Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror or error}. Mend that and run it again; "
            "whatever was saved there is kept."
        ) from error


def try_writing(folder: pathlib.Path) -> None:
    """One attempt. On Windows, `tempfile` takes a refusal for a name in use, and tries billions of others."""
    trial = folder / f"{uuid.uuid4().hex}{UNFINISHED}"
    trial.touch(exist_ok=False)
    trial.unlink()


def scratch_folder() -> pathlib.Path:
    """A new private folder among the temporary files, made in one attempt like `try_writing`."""
    folder = pathlib.Path(tempfile.gettempdir(), f"lvjax-{uuid.uuid4().hex}")
    with writing_in(folder.parent):
        folder.mkdir(mode=0o700)
    return folder


@contextlib.contextmanager
def atomic(path: pathlib.Path) -> Iterator[IO[bytes]]:
    """The file appears under its name only once all of it is on the disk."""
    part = path.with_name(f"{path.name}.{uuid.uuid4().hex}{UNFINISHED}")
    with writing_in(path.parent):
        try:
            with part.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            part.replace(path)
        finally:
            part.unlink(missing_ok=True)


def guarded(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_NEEDS_GUARD) else value


def unguarded(text: str) -> str:
    return text.removeprefix("'")


def as_csv(table: pd.DataFrame, header: bool = True) -> bytes:
    """The columns of a table, without its index."""
    safe = table.rename(columns=guarded)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(guarded)
    return safe.to_csv(header=header, index=False, lineterminator="\n").encode(errors="backslashreplace")


def write_csv(path: pathlib.Path, parts: Iterable[pd.DataFrame]) -> None:
    """One table from parts with the same columns."""
    with atomic(path) as file:
        for index, part in enumerate(parts):
            file.write(as_csv(part, header=index == 0))


def write_json(path: pathlib.Path, record: Any) -> None:
    with atomic(path) as file:
        file.write(json.dumps(record, indent=1, allow_nan=False).encode() + b"\n")


@functools.cache
def versions(packages: tuple[str, ...]) -> dict[str, str]:
    """Of these packages and of Python, for the record of a run."""
    installed = {name: importlib.metadata.version(name) for name in packages}
    return installed | {"python": platform.python_version()}
