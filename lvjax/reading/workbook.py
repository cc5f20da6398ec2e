"""The sheets of a workbook, as grids."""

import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ..runtime.errors import InputError, warn
from . import limits
from .cells import as_cell
from .table import Grid

_ZIP = b"PK\x03\x04"  # .xlsx and .ods
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"  # .xls, and any Excel workbook with a password
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_ENCRYPTED_PART = "EncryptedPackage".encode("utf-16-le")
_PASSWORD = "This is an encrypted or password-protected workbook. Save a copy without the password."
# An empty value is a stored result if the cell's type is text, as after =IF(A1>0, A1, "").
_FORMULA_WITHOUT_RESULT = re.compile(
    rb'<c\b(?P<text>[^<>]* t="str")?+[^<>]*>\s*<f\b[^<>]*(/>|>[^<]*</f>)\s*(?(text)|(<v ?/>|<v></v>)?)\s*</c>'
)

SheetRows = Callable[[str], Iterable[Sequence[Any]]]  # a sheet's name -> its values, from cell A1 on


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _COMPOUND_FILE))


class Workbook:
    def __init__(self, raw: bytes) -> None:
        with _refusing_damage():
            is_visible, self._rows = _open(raw)
        self.names = list(is_visible)
        self.visible = [name for name in self.names if is_visible[name]]

    def grid(self, name: str, most_rows: int | None = None) -> Grid:
        grid = Grid([], [])
        with _refusing_damage():
            for number, values in enumerate(itertools.islice(self._rows(name), most_rows), start=1):
                cells = [as_cell(value) for value in values[: limits.COLUMNS + 1]]
                while cells and cells[-1] == "":
                    cells.pop()
                if cells:
                    limits.check_size("The sheet", len(cells), limits.COLUMNS, "columns")
                    limits.check_size("The sheet", len(grid.rows), limits.TABLE_ROWS, "rows")
                    grid.rows.append(cells)
                    grid.row_numbers.append(number)
        return grid


def _open(raw: bytes) -> tuple[dict[str, bool], SheetRows]:
    """Whether each sheet is visible, and the way to its rows."""
    if raw.startswith(_COMPOUND_FILE):
        if _ENCRYPTED_PART in raw:
            raise InputError(_PASSWORD)
        return _open_with_calamine(raw)
    archive = zipfile.ZipFile(io.BytesIO(raw))
    unpacked = sum(part.file_size for part in archive.infolist())
    limits.check_size("The unpacked workbook", unpacked, limits.UNPACKED_BYTES, "bytes")
    if "META-INF/manifest.xml" in archive.namelist():
        return _open_with_calamine(raw)
    if any(_STRICT.search(archive.read(name)) for name in archive.namelist() if name.endswith(".rels")):
        raw = _from_strict(archive)
    return _open_xlsx(raw, archive)


def _from_strict(archive: zipfile.ZipFile) -> bytes:
    """Strict Open XML holds its cells in the usual way, under namespaces that openpyxl does not know."""
    with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name))
            copy.writestr(name, part)
    return usual.getvalue()


def _open_xlsx(raw: bytes, archive: zipfile.ZipFile) -> tuple[dict[str, bool], SheetRows]:
    """Unlike calamine, openpyxl streams its rows and tells an error such as #REF! from an empty cell."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    if any(b"</f>" in part and _FORMULA_WITHOUT_RESULT.search(part) for part in parts):
        warn(
            "Some formulas in the workbook have no stored result and count as missing. "
            "Opening and saving it in a spreadsheet program stores them."
        )

    def rows(name: str) -> Iterable[Sequence[Any]]:
        sheet = book[name]
        sheet.reset_dimensions()  # some programs record a wrong extent, which would cut the table short
        return sheet.values

    return {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}, rows


def _open_with_calamine(raw: bytes) -> tuple[dict[str, bool], SheetRows]:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    except calamine.PasswordError:
        raise InputError(_PASSWORD) from None

    def rows(name: str) -> Iterable[Sequence[Any]]:
        sheet = book.get_sheet_by_name(name)
        last_row, last_column = sheet.end or (0, 0)
        limits.check_size("The sheet", (last_row + 1) * (last_column + 1), limits.CELLS, "cells")
        return sheet.to_python(skip_empty_area=False)

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
    return {sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible for sheet in sheets}, rows


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things we skip
            yield
    except (InputError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library fails in its own way; calamine's panics are no Exception
        raise InputError(
            "The file is a damaged workbook, or another kind of archive. Save it again as .xlsx or CSV."
        ) from error
