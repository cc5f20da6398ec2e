"""Columns of numbers, written with a decimal point or a decimal comma and any thousands separator."""

import functools
import math
import re
from collections.abc import Sequence

import numpy as np

from ..runtime.errors import InputError
from .cells import WITH_ERROR, Cell, is_missing, out_of_range, quoted, stated_limits
from .options import spelled
from .table import Table, column_of

_EVIDENCE_ROWS = 1000
_OUT_OF_RANGE = {
    "below": "gives no detection limit that lvjax can read. Write it as in <8, or write 0, keep "
    'zeros (zeros="keep") and give the limit to the fit '
    "(observation=lvjax.DetectionLimit(8), --detection-limit 8).",
    "above": "is only a lower bound, which lvjax cannot fit. Write an estimate, or leave it empty, which "
    "hides a peak.",
}


def _notation(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{group}'\u2019\s]\d{{3}})+|[1-9]\d?({re.escape(group)}\d\d)+[{group}]\d{{3}}"
    mark = re.escape(decimal)
    return re.compile(rf"[-+\u2212]?((\d+|{grouped})({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?")


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_GROUP_MARKS = {".": re.compile(r"[,'\u2019\s]"), ",": re.compile(r"[.'\u2019\s]")}


def parse_number(cell: Cell, decimal: str) -> float | None:
    """The value, NaN if it is missing, or None if the cell is no number in this notation.

    >>> parse_number("1.234,5", ","), parse_number("1.234,5", ".")
    (1234.5, None)
    """
    if not isinstance(cell, str):
        return cell
    if _NOTATIONS[decimal].fullmatch(cell):
        return float(_GROUP_MARKS[decimal].sub("", cell).replace(",", ".").replace("\u2212", "-"))
    return math.nan if is_missing(cell) else None


def read_numbers(table: Table, column: int, decimal: str | None, are_counts: bool = False) -> np.ndarray:
    """Among counts, a cell such as <8 gives its limit."""
    cells = table.cells(column)
    bare = _without_signs(cells) if are_counts else cells
    readings = _readings(bare, [decimal] if decimal else list(_NOTATIONS))
    if not readings:
        raise _not_numbers(table, column, bare, decimal, are_counts)
    if len(readings) == 2 and not np.array_equal(readings["."], readings[","], equal_nan=True):
        differs = (readings["."] != readings[","]) & ~np.isnan(readings["."])
        row = int(differs.argmax())
        decimal = _decimal_elsewhere(table) or _customary_decimal(cells, table.separator)
        if decimal is None:
            small, large = sorted((reading[row] for reading in readings.values()), key=abs)
            raise InputError(
                f"{quoted(cells[row])} in {table.place(row)} of {table.title(column)} could be "
                f'{small:g} or {large:g}. Give the decimal mark, "." or ",", with {spelled("decimal")}.'
            )
        return readings[decimal]
    return next(iter(readings.values()))


def _without_signs(cells: list[Cell]) -> list[Cell]:
    limits = stated_limits(cells)
    return [limits.get(cell, cell) for cell in cells] if limits else cells


def _readings(cells: Sequence[Cell], decimals: Sequence[str]) -> dict[str, np.ndarray]:
    """The values under each decimal mark that fits every cell."""
    readings = {}
    for decimal in decimals:
        parse = functools.cache(functools.partial(parse_number, decimal=decimal))
        if None not in map(parse, dict.fromkeys(cells)):
            readings[decimal] = np.array(list(map(parse, cells)), float)
    return readings


def _decimal_elsewhere(table: Table) -> str | None:
    """The mark on which the columns that leave no doubt agree."""
    columns = (column_of(table.rows[:_EVIDENCE_ROWS], column) for column in table.value_columns)
    fitting = (_readings(_without_signs(cells), list(_NOTATIONS)) for cells in columns)
    marks = {mark for readings in fitting if len(readings) == 1 for mark in readings}
    return marks.pop() if len(marks) == 1 else None


def _customary_decimal(cells: Sequence[Cell], separator: str | None) -> str | None:
    """1.234 is a decimal, unless the file gives reason to think of a country where it is a thousand."""
    texts = [cell for cell in cells if isinstance(cell, str) and not is_missing(cell)]
    if separator == ";" or any("," in text for text in texts):
        return None
    # Beside a bare 987, a writer of decimals would have dropped the last zero of 1.230.
    has_whole = any("." not in text for text in texts)
    keeps_zeros = any("." in text and text.endswith("0") for text in texts)
    return None if has_whole and (keeps_zeros or separator != ",") else "."


def _not_numbers(
    table: Table, column: int, bare: list[Cell], decimal: str | None, are_counts: bool
) -> InputError:
    cells = table.cells(column)

    def place(row: int) -> str:
        return f"{quoted(cells[row])} in {table.place(row)}"

    misfits = {
        mark: [row for row, cell in enumerate(bare) if parse_number(cell, mark) is None]
        for mark in _NOTATIONS
    }
    if unreadable := set(misfits["."]) & set(misfits[","]):
        cell, fault = cells[min(unreadable)], f"{place(min(unreadable))} of {table.title(column)}"
        if are_counts and (side := out_of_range(cell)):
            return InputError(f"{fault} {_OUT_OF_RANGE[side]}")
        if are_counts and WITH_ERROR.fullmatch(str(cell)):
            return InputError(
                f"{fault} holds a count and its error. Put the standard errors in columns of their own, and "
                f"name those with {spelled('errors')}."
            )
        return InputError(
            f"{fault} is not a number. Correct it, or leave it empty if it is missing"
            f"{table.way_around(unreadable)}."
        )
    if decimal:
        return InputError(
            f"{place(misfits[decimal][0])} of {table.title(column)} is not a number with the decimal mark "
            f'"{decimal}".'
        )
    return InputError(
        f"{table.title(column)} mixes decimal marks: {place(misfits[','][0])}, but {place(misfits['.'][0])}."
    )
