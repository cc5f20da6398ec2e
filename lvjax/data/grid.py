"""Rows of cells as they stand in a file, before anything is known about their meaning."""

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


def as_cell(value: Any) -> Cell:
    """The cell for a value from a workbook or a DataFrame."""
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, float | numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else str(value).strip()
