"""Find the columns that give the times."""

import dataclasses
import re
import statistics
from collections.abc import Mapping

from . import vocabulary as words
from .cells import CLOCK, Cell, folded, is_date, is_missing, is_text, label
from .layout import is_mostly_ordered
from .options import Options
from .table import Table, column_of

_ROW_NUMBER_HEADER = re.compile(
    r"|#|unnamed: \d+|\.\.\.1|x|index|row|row\.?names?|id|no\.?|obs", re.IGNORECASE
)
_LABELLED = re.compile(r"([^\W\d]+[ .-]*)?(\d+(?:[.,]\d+)?)( ?[^\W\d]+)?")
_TIME_LABELS = words.TIME | {"timepoint", "tp", *words.DAYS_IN}

TimeColumns = tuple[int, ...]  # one column; a date and a clock time; or a year, a month and perhaps a day


def with_numbered_times(table: Table, options: Options) -> tuple[Table, Options]:
    """Times such as t0, 'day 3' or 24h become their numbers, if they are asked for or there are no others."""
    given = [name for name in ("time", "predator_time") if getattr(options, name) is not None]
    columns = {table.find(name, getattr(options, name)) for name in given}
    if options.time is None and not any(
        words.is_time(table.headers[each]) or is_date(_first_cell(table, each))
        for each in table.value_columns
    ):
        taken = {table.find("site", wanted) for wanted in options.site_columns}
        found = [
            column
            for column, header in enumerate(table.headers)
            if column not in taken
            and (word := _label_of_numbers(table, column))
            and (
                words.is_time(header)
                or (words.means(word, _TIME_LABELS) and not words.mentions(header, words.GROUP))
            )
        ]
        # T1 and T2 also name treatments, so the header or the rest of the table must leave no doubt.
        found = [each for each in found if words.is_time(table.headers[each]) or len(table.names(each)) > 4]
        if len(found) == 1:
            columns.add(found[0])
            options = dataclasses.replace(options, time=table.option_name(found[0]))
    for column in columns:
        if word := _label_of_numbers(table, column):
            rows, headers = [list(row) for row in table.rows], list(table.headers)
            for row, cell in zip(rows, table.cells(column), strict=True):
                if (parts := _label_and_number(cell))[0] == word:
                    row[column] = parts[1]
            if words.days_in(word) and not words.days_in(headers[column]) and headers[column].isalpha():
                headers[column] += f" ({word})"
            table = dataclasses.replace(table, rows=rows, headers=headers)
    return table, options


def _label_and_number(cell: Cell) -> tuple[str, str]:
    match = _LABELLED.fullmatch(str(cell)) if is_text(cell) else None
    return (folded(f"{match[1] or ''}{match[3] or ''}"), match[2]) if match else ("", "")


def _label_of_numbers(table: Table, column: int) -> str:
    """What most cells of the column have beside their number."""
    return statistics.mode(_label_and_number(cell)[0] for cell in column_of(table.rows[:300], column))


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
    labels = [
        each for each in words.meaning(values, words.GROUP) if 2 * len(table.names(each)) <= len(table.rows)
    ]
    columns = [column for column in values if column not in numbering + labels]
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
