"""Find the table in a grid: its header and its data, among titles, units and notes."""

import contextlib
import itertools
import re
from collections.abc import Sequence

from ..runtime.errors import InputError
from . import limits, vocabulary
from .cells import Cell, folded, is_number, is_text, is_value, label, quoted
from .options import spelled_rows
from .table import Grid, Table, column_of, value_columns

_PREAMBLE_ROWS = 200
_SAMPLE_ROWS = 2000
_METADATA_RUN = 10
_THOUSANDS = re.compile(r"\d{1,3},\d{3}(\.\d+)?")


def find_table(grid: Grid, rows: tuple[int | None, int | None] | None = None) -> Table:
    """The table, or the part of it in `rows`, whose header may stand above them."""
    cells = len(grid.rows) * max(map(len, grid.rows), default=0)
    limits.check_size("The table", cells, limits.CELLS, "cells")
    begin, end = grid.span(*rows) if rows else (0, len(grid.rows))
    sample = grid.rows[begin : min(end, begin + _SAMPLE_ROWS)]
    with_numbers = [row for row in sample if sum(map(is_value, row)) > 1]
    columns = value_columns(with_numbers, max(map(len, with_numbers), default=0))
    if len(columns) < 2:
        place = "in the chosen rows" if rows else "in the file"
        faults = (
            f" {quoted(cell)} in row {number} is not a number."
            for row, number in zip(sample, grid.row_numbers[begin:], strict=False)
            for cell in row
            if is_text(cell) and re.search(r"\d", str(cell)) and any(map(is_value, row))
        )
        needs = "it needs columns of times and of counts"
        raise InputError(f"There is no table of numbers {place}: {needs}.{next(faults, '')}")

    header_row = _find_header(grid.rows, begin, end, columns)
    header = [] if header_row is None else grid.rows[header_row]
    start = begin if header_row is None else max(begin, header_row + 1)
    body = _data_rows(grid, range(start, end), columns, header)
    data, numbers = [grid.rows[row] for row in body], [grid.row_numbers[row] for row in body]
    if not data:
        raise InputError("The table has a header but no rows of data.")
    headers, comment = list(map(label, header)), list(map(label, grid.comment_header))
    names_time = any(vocabulary.means(text, vocabulary.TIME) for text in comment)
    if not headers and names_time and len(comment) == len(data[0]):
        headers = comment
    if headers and grid.separator and _has_row_names(headers, data):
        headers.insert(0, "")
    if grid.separator and not grid.turned:
        _refuse_ragged(headers, data, numbers, grid.separator)
    headers += [""] * (max(map(len, data)) - len(headers))
    return Table(headers, data, numbers, grid.separator, turned=grid.turned)


def _at(row: list[Cell], columns: Sequence[int]) -> list[Cell]:
    return [row[column] for column in columns if column < len(row)]


def _holds_values(row: list[Cell], columns: Sequence[int]) -> bool:
    return any(is_value(row[column]) for column in columns if column < len(row))


def _is_full(row: list[Cell], columns: Sequence[int]) -> bool:
    cells = _at(row, columns)
    return len(cells) >= 2 and all(map(is_value, cells[:2])) and not any(map(is_text, cells))


def _is_heading(row: list[Cell], columns: Sequence[int]) -> bool:
    """Whether the row has words above the columns of numbers. R leaves out the first heading."""
    cells = _at(row, columns)
    if cells and is_value(cells[0]):
        return False
    texts = max(sum(map(is_text, cells)), sum(map(is_text, _at(["", *row], columns))))
    return texts >= 2 and texts > sum(map(is_value, cells))


def _find_header(rows: list[list[Cell]], begin: int, end: int, columns: list[int]) -> int | None:
    headings, run = [], 0
    for row in range(begin, min(end, begin + _PREAMBLE_ROWS)):
        if _is_heading(rows[row], columns):
            headings.append(row)
            run = 0
        elif _holds_values(rows[row], columns):
            run += 1
        # Details of an export may hold numbers too, but seldom fill a row or run on for long.
        if run == _METADATA_RUN or _is_full(rows[row], columns):
            break
    headings = [row for row in headings if any(_holds_values(each, columns) for each in rows[row + 1 : end])]
    if not headings:
        # The nearest block of headings above the chosen rows.
        above = itertools.dropwhile(lambda row: not _is_heading(rows[row], columns), range(begin - 1, -1, -1))
        headings = list(itertools.takewhile(lambda row: _is_heading(rows[row], columns), above))
    return max(headings, key=lambda row: (*_merit(rows[row], columns), row), default=None)


def _merit(row: list[Cell], columns: list[int]) -> tuple[bool, bool, int, int]:
    """Rank a header above a title, which has few cells or many words, and above a row of units."""
    texts = [label(cell) for cell in row if is_text(cell)]
    units = sum(map(vocabulary.is_unit, texts))
    known = vocabulary.TIME | vocabulary.ANIMALS | vocabulary.SITE | vocabulary.SPECIES
    recognised = sum(vocabulary.means(text, known) for text in texts)
    return len(row) >= columns[-1], 2 * units <= len(texts), recognised, -abs(len(texts) - len(columns))


def _data_rows(grid: Grid, span: range, columns: list[int], header: list[Cell]) -> list[int]:
    """Leave out units, notes and repeats of the header; refuse a second table."""
    body: list[int] = []
    other_header = None
    for row in span:
        cells = grid.rows[row]
        if _holds_values(cells, columns) and (body or not _is_heading(cells, columns)):
            if other_header is not None:
                raise _second_table(grid, other_header, body)
            body.append(row)
        elif body and _is_heading(cells, columns) and len(cells) == len(grid.rows[body[-1]]):
            is_repeat = list(map(folded, cells)) == list(map(folded, header))
            other_header = other_header if is_repeat else row
    return body


def _second_table(grid: Grid, start: int, first_table: list[int]) -> InputError:
    number = grid.row_numbers[start]
    if grid.turned:
        return InputError(f"A second table seems to start in column {number}. Give it a file of its own.")
    rows = spelled_rows(grid.row_numbers[first_table[0]], grid.row_numbers[first_table[-1]])
    return InputError(f"A second table seems to start in row {number}. Read the first with {rows}.")


def _has_row_names(headers: list[str], data: list[list[Cell]]) -> bool:
    """R's write.table numbers the rows and gives that column no heading."""
    if not all(len(row) == len(headers) + 1 and str(row[0]).isdecimal() for row in data):
        return False
    if all(row[-1] == "" for row in data):
        return False
    # Otherwise the unnamed column may be the last: only times in the second column tell the two apart.
    return not vocabulary.mentions(headers[0], vocabulary.TIME) or is_mostly_ordered(column_of(data, 1))


def is_mostly_ordered(cells: Sequence[Cell]) -> bool:
    """Whether the cells rise or fall as times do, allowing for a restart at each new site."""
    if not any(map(is_number, cells)):
        return any(map(is_value, cells))  # dates
    values = []
    for cell in cells[:1000]:
        with contextlib.suppress(ValueError):
            values.append(float(str(cell).replace(",", ".")))
    steps = [after - before for before, after in itertools.pairwise(values)]
    return max(sum(step >= 0 for step in steps), sum(step <= 0 for step in steps)) >= 0.8 * len(steps)


def _has_split_number(row: list[Cell]) -> bool:
    return any(_THOUSANDS.fullmatch(f"{left},{right}") for left, right in itertools.pairwise(row))


def _refuse_ragged(headers: list[str], data: list[list[Cell]], numbers: list[int], separator: str) -> None:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    width = len(headers) or len(data[0])
    has_full_rows = any(len(row) == width for row in data)
    for row, number in zip(data, numbers, strict=True):
        if len(row) == width or (is_text(row[0]) and number == numbers[-1]):
            continue
        if separator == " ":
            advice = "With spaces between columns, write NA for a missing count and quote names with spaces."
        elif surplus := [cell for cell in row[width:] if is_number(cell)]:
            advice = f"Give {quoted(surplus[0])} a heading, or quote numbers that hold the separator."
        elif len(row) > width and separator == "," and has_full_rows and _has_split_number(row):
            advice = "Quote numbers that hold a comma."
        else:
            continue
        model = "the header" if headers else "the first row"
        raise InputError(f"Row {number} has {len(row)} cells, but {model} has {width}. {advice}")
