"""The sheets of an Excel workbook, as grids."""

import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ..errors import InputError, warn
from . import limits
from .grid import Grid, as_cell

_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


class Workbook:
    def __init__(self, raw: bytes) -> None:
        import openpyxl

        with _refusing_damage():
            archive = zipfile.ZipFile(io.BytesIO(raw))
            unpacked = sum(part.file_size for part in archive.infolist())
            limits.check_size("The unpacked workbook", unpacked, limits.UNPACKED_BYTES, "bytes")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            uncomputed = any(_FORMULA_WITHOUT_VALUE.search(archive.read(name)) for name in sheets)
        if uncomputed:
            warn(
                "Some formulas in the workbook have no stored result and count as missing. "
                "Opening and saving it in a spreadsheet program stores them."
            )
        self._sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
        self.names = list(self._sheets)
        self.visible = [name for name, sheet in self._sheets.items() if sheet.sheet_state == "visible"]

    def grid(self, name: str, most_rows: int | None = None) -> Grid:
        sheet, grid = self._sheets[name], Grid([], [])
        sheet.reset_dimensions()  # some programs record a wrong extent, which would cut the table short
        with _refusing_damage():
            for number, values in enumerate(itertools.islice(sheet.values, most_rows), start=1):
                cells = [as_cell(value) for value in values[: limits.COLUMNS + 1]]
                while cells and cells[-1] == "":
                    cells.pop()
                if cells:
                    limits.check_size("The sheet", len(cells), limits.COLUMNS, "columns")
                    limits.check_size("The sheet", len(grid.rows), limits.TABLE_ROWS, "rows")
                    grid.rows.append(cells)
                    grid.row_numbers.append(number)
        return grid


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things we skip
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(
            "The file is a damaged workbook, or another kind of archive. Save it again as .xlsx or CSV."
        ) from error
