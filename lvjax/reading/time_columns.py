"""Find the columns that give the times, and read them."""

import calendar
import dataclasses
import re
import statistics
from collections.abc import Mapping

import numpy as np

from ..runtime.errors import warn
from . import vocabulary as words
from .cells import CLOCK, Cell, folded, is_date, is_missing, is_text, label
from .dates import read_dates
from .layout import is_mostly_ordered
from .numerals import parse_number, read_numbers
from .options import Options
from .table import Table, column_of

_ROW_NUMBER_HEADER = re.compile(
    r"|#|unnamed: \d+|\.\.\.1|x|index|row|row\.?names?|id|no\.?|obs", re.IGNORECASE
)
_LABELLED = re.compile(r"([^\W\d]+[ .-]*)?(\d+(?:[.,]\d+)?)( ?[^\W\d]+)?")
_TIME_LABELS = words.TIME | {"timepoint", "tp", *words.DAYS_IN}
_COMPACT_DATE = re.compile(r"(1[6-9]\d\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_DOTTED_MONTH = re.compile(r"(0?[1-9]|1[0-2])\.(1[89]|20)\d\d")
_MONTHS = {name.casefold(): str(number) for number, name in enumerate(calendar.month_abbr) if name}

TimeColumns = tuple[int, ...]  # one column; a date and a clock time; or a year, a month and perhaps a day


def with_numbered_times(table: Table, options: Options) -> tuple[Table, Options]:
    """Times such as t0, 'day 3' or 24h become their numbers, if they are asked for or there are no others."""
    columns = {table.find(name, wanted) for name, wanted in options.given("time", "predator_time").items()}
    if options.time is None and not any(
        words.is_time(table.headers[each]) or is_date(_first_cell(table, each))
        for each in table.value_columns
    ):
        taken = {table.find("site", wanted) for wanted in options.site_columns}
        found = [each for each in set(range(len(table.headers))) - taken if _labels_times(table, each)]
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


def _labels_times(table: Table, column: int) -> bool:
    header, word = table.headers[column], _label_of_numbers(table, column)
    # T1 and T2 also name treatments, so the header or the rest of the table must leave no doubt.
    is_likely = words.means(word, _TIME_LABELS) and not words.mentions(header, words.GROUP)
    return bool(word) and (words.is_time(header) or (is_likely and len(table.names(column)) > 4))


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
    mentioned = [column for column, header in values.items() if words.is_time(header)]
    named = words.meaning(free, words.TIME)
    found = words.meaning(values, words.TIME) or mentioned or dated or named
    if len(found) == 2:
        first, second = (table.headers[column] for column in found)
        same = words.words(first) == words.words(second)
        if same or {words.trophic_role(first), words.trophic_role(second)} == {"prey", "predator"}:
            return [(column,) for column in found]
    if len(dated) == 1 and set(found) <= {*dated, *year, *month}:
        clocks = [each for each in named if re.fullmatch(CLOCK, _first_cell(table, each))]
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
    ordered = [column for column in columns if is_mostly_ordered(table.cells(column))]
    if numbering and len(columns) < 3 and not (columns and columns[0] in ordered):
        return numbering[:1]  # an index of years without a heading
    if not columns or words.trophic_role(values[columns[0]]):
        return [column for column in ordered if not words.trophic_role(values[column])] or numbering[:1]
    return columns[:1] if columns[0] in ordered else columns[:1] + ordered


def is_row_numbers(table: Table, column: int) -> bool:
    if not _ROW_NUMBER_HEADER.fullmatch(table.headers[column]) or not any(table.headers):
        return False
    if column != 0 and table.headers[column]:
        return False
    labels = table.labels(column)
    # "x" is also a name for the prey, so it has to count the rows.
    counts_rows = labels == [str(number + 1) for number in range(len(labels))]
    return counts_rows if folded(table.headers[column]) == "x" else all(map(str.isdecimal, labels))


def read_times(table: Table, sources: list[TimeColumns], options: Options) -> tuple[np.ndarray, str | None]:
    """One row of times for each source. Dates are read together, to share their unit and origin."""
    cells = [cell for source in sources for cell in _time_cells(table, source)]
    known = [place for place, cell in enumerate(cells) if not is_missing(cell)]
    if not any(is_date(cells[place]) for place in known[:100]):
        first, *unread = sources[0]
        if unread:
            fault = f"The cells of {table.titles(unread)} make no dates"
            warn(f"{fault}, so {table.title(first)} alone gives the times.")
        return np.array([read_numbers(table, source[0], options.decimal) for source in sources]), None
    times = np.full(len(cells), np.nan)
    texts, rows = [label(cells[place]) for place in known], np.mod(known, len(table.rows))
    times[known], unit = read_dates(texts, lambda date: table.place(rows[date]), options.date_order)
    return times.reshape(len(sources), -1), unit


def _time_cells(table: Table, source: TimeColumns) -> list[Cell]:
    """The cells of the time column; dates in parts or in the forms 20241231 and 12.2024 are spelled out."""
    if len(source) > 1:
        return [_join_date(*map(_whole, parts)) for parts in zip(*map(table.cells, source), strict=True)]
    cells, header = table.cells(source[0]), table.headers[source[0]]
    if all(isinstance(cell, str) and _DOTTED_MONTH.fullmatch(cell) for cell in cells):
        return [label(cell).replace(".", "/") for cell in cells]
    matches = []
    for cell in cells:
        match = _COMPACT_DATE.fullmatch(label(cell).removesuffix(".0"))
        # 202401 may well be a plain number, unless the header says otherwise.
        if not match or not (match[3] or words.mentions(header, words.MONTH | {"date"})):
            return cells
        matches.append(match)
    return ["-".join(filter(None, match.groups())) for match in matches]


def _whole(cell: Cell) -> str:
    """Pandas writes month 1 as 1.0 once a column has a gap."""
    number = parse_number(cell, ".") or parse_number(cell, ",")
    return label(cell if is_missing(cell) or number is None else number)


def _join_date(first: str, second: str, *day: str) -> str:
    if is_missing(first):
        return ""
    if not first.isdecimal():
        return f"{first} {second}"  # a date and a clock time
    return "-".join([first, _MONTHS.get(second[:3].casefold(), second), *day])
