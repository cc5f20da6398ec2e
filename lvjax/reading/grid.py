"""Rows of cells as they stand in a file, before anything is known about their meaning."""

import bisect
import dataclasses
import datetime
import decimal
import math
import numbers
from typing import Any

from .cells import Cell


@dataclasses.dataclass(frozen=True)
class Grid:
    rows: list[list[Cell]]  # none is blank; their lengths may differ
    row_numbers: list[int]  # as an editor or a spreadsheet shows them
    separator: str | None = None  # " " for any white space; None for a workbook
    comment_header: list[Cell] | None = None  # the comment above the first row, cut into cells
    turned: bool = False  # whether these rows are the file's columns

    def between(self, first: int | None, last: int | None) -> "Grid":
        """The rows with these numbers and those between. None leaves an end open."""
        span = slice(
            bisect.bisect_left(self.row_numbers, first or 1),
            None if last is None else bisect.bisect_right(self.row_numbers, last),
        )
        return dataclasses.replace(self, rows=self.rows[span], row_numbers=self.row_numbers[span])


def as_cell(value: Any) -> Cell:
    """The cell for a value from a workbook or a DataFrame."""
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, float | numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else str(value).strip()
