"""Rows of cells as they stand in a file, before anything is known about their meaning."""

import bisect
import dataclasses
import datetime
import decimal
import math
import numbers
from collections.abc import Sequence
from typing import Any

from .cells import Cell


@dataclasses.dataclass(frozen=True)
class Grid:
    rows: list[list[Cell]]  # none is blank; their lengths may differ
    row_numbers: list[int]  # as an editor or a spreadsheet shows them
    separator: str | None = None  # " " for any white space; None for a workbook
    comment_header: Sequence[Cell] = ()  # the comment above the first row, cut into cells
    turned: bool = False  # whether these rows are the file's columns

    def span(self, first: int | None, last: int | None) -> tuple[int, int]:
        """Where the rows from one number to another begin and end in `rows`. None leaves an end open."""
        numbers = self.row_numbers
        return bisect.bisect_left(numbers, first or 1), bisect.bisect_right(numbers, last or math.inf)

    def between(self, first: int | None, last: int | None) -> "Grid":
        span = slice(*self.span(first, last))
        return dataclasses.replace(self, rows=self.rows[span], row_numbers=self.row_numbers[span])


def as_cell(value: Any) -> Cell:
    """The cell for a value from a workbook or a DataFrame."""
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, float | numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else str(value).strip()
