"""Find the columns that give the times."""

import re
from collections.abc import Mapping

from . import vocabulary as words
from .cells import CLOCK, folded, is_date, is_missing, label
from .layout import is_mostly_ordered
from .table import Table

_ROW_NUMBER_HEADER = re.compile(
    r"|#|unnamed: \d+|\.\.\.1|x|index|row|row\.?names?|id|no\.?|obs", re.IGNORECASE
)

TimeColumns = tuple[int, ...]  # one column; a date and a clock time; or a year, a month and perhaps a day


def find_times(table: Table, free: Mapping[int, str]) -> list[TimeColumns]:
    """One way to the times, or two if each species has its own."""
    values = {column: header for column, header in free.items() if column in table.value_columns}
    year, month, day = (words.meaning(free, known) for known in (words.YEAR, words.MONTH, words.DAY))
    dated = [column for column in values if is_date(_first_cell(table, column))]
    if len(year) == len(month) == 1 and not dated:
        return [(*year, *month, *day[:1])]
    found = words.meaning(values, words.TIME)
    if not found:
        found = [column for column, header in values.items() if words.is_time(header)]
    found = found or dated or words.meaning(free, words.TIME)
    if len(found) == 2:
        first, second = (table.headers[column] for column in found)
        same = words.words(first) == words.words(second)
        if same or {words.trophic_role(first), words.trophic_role(second)} == {"prey", "predator"}:
            return [(column,) for column in found]
    if len(dated) == 1 and set(found) <= {*dated, *year, *month}:
        clocks = [
            each for each in words.meaning(free, words.TIME) if re.fullmatch(CLOCK, _first_cell(table, each))
        ]
        return [(*dated, *clocks[:1])]
    return [(table.only(found or _time_by_order(table, values), "times", "time"),)]


def _first_cell(table: Table, column: int) -> str:
    return next((label(cell) for cell in table.cells(column) if not is_missing(cell)), "")


def _time_by_order(table: Table, values: Mapping[int, str]) -> list[int]:
    numbering = [column for column in values if is_row_numbers(table, column)]
    columns = [column for column in values if column not in numbering]
    if numbering and len(columns) < 3 and not (columns and is_mostly_ordered(table.cells(columns[0]))):
        return numbering[:1]  # an index of years without a heading
    if not columns or words.trophic_role(values[columns[0]]):
        unknown = [column for column in columns if not words.trophic_role(values[column])]
        return [column for column in unknown if is_mostly_ordered(table.cells(column))] or numbering[:1]
    if is_mostly_ordered(table.cells(columns[0])):
        return columns[:1]
    return columns[:1] + [column for column in columns[1:] if is_mostly_ordered(table.cells(column))]


def is_row_numbers(table: Table, column: int) -> bool:
    if not _ROW_NUMBER_HEADER.fullmatch(table.headers[column]) or not any(table.headers):
        return False
    if column != 0 and table.headers[column]:
        return False
    labels = table.labels(column)
    # "x" is also a name for the prey, so it has to count the rows.
    counts_rows = labels == [str(number + 1) for number in range(len(labels))]
    return counts_rows if folded(table.headers[column]) == "x" else all(map(str.isdecimal, labels))
