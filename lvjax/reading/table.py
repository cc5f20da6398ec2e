"""Cells as bare rows and as named columns, and the choice of columns and rows by the user."""

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from ..runtime.errors import InputError, listing
from .cells import Cell, folded, is_number, is_text, is_value, label, quoted
from .options import Column, spelled, spelled_rows

_SAMPLE_ROWS = 300


@dataclasses.dataclass(frozen=True)
class Grid:
    """Rows of cells as they stand in a file, before anything is known about their meaning."""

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


@dataclasses.dataclass(frozen=True)
class Table:
    headers: list[str]  # "" where a column has none
    rows: list[list[Cell]]  # a short row lacks its last cells
    row_numbers: list[int]
    separator: str | None = None
    sheet: str | None = None
    turned: bool = False  # whether the rows are the file's columns

    def cell(self, row: int, column: int) -> Cell:
        return column_of([self.rows[row]], column)[0]

    def cells(self, column: int) -> list[Cell]:
        return column_of(self.rows, column)

    def labels(self, column: int) -> list[str]:
        return list(map(functools.cache(label), self.cells(column)))

    def keys(self, column: int) -> list[str]:
        """The labels in the form in which they are compared."""
        return list(map(functools.cache(folded), self.cells(column)))

    def names(self, column: int) -> dict[str, str]:
        """The first spelling of each label, by its key, in order of appearance."""
        names: dict[str, str] = {}
        for cell in dict.fromkeys(self.cells(column)):
            names.setdefault(folded(cell), label(cell))
        names.pop("", None)
        return names

    @property
    def line(self) -> str:
        """What a row of this table is in the file."""
        return "column" if self.turned else "row"

    def place(self, *rows: int) -> str:
        """Where these rows stand in the file: 'row 5', 'rows 2 and 4', 'columns 2, 3, 7'."""
        numbers = [self.row_numbers[row] for row in rows]
        listed = " and ".join(map(str, numbers)) if len(numbers) == 2 else listing(numbers)
        return f"{self.line}{'s' * (len(numbers) > 1)} {listed}"

    def way_around(self, faulty: Collection[int]) -> str:
        """A clause on how to read the rest, if the faulty rows all lie before or after it."""
        sound = sorted(set(range(len(self.rows))).difference(faulty))
        if self.turned or len(sound) < 2 or sound[-1] - sound[0] >= len(sound):
            return ""
        first, last = self.row_numbers[sound[0]], self.row_numbers[sound[-1]]
        if any(first <= self.row_numbers[row] <= last for row in faulty):
            return ""  # a row of the file can hold many counts
        return f", or read the rest with {spelled_rows(first, last)}"

    def title(self, column: int) -> str:
        """The column as messages name it."""
        return quoted(self.headers[column]) if self.headers[column] else f"column {column + 1}"

    def option_name(self, column: int) -> str:
        """The column as an option can name it: by its header if that is unmistakable, else by number."""
        header = self.headers[column]
        return header if header and "=" not in header and self.headers.count(header) == 1 else str(column + 1)

    def titles(self, columns: Iterable[int]) -> str:
        return listing(map(self.title, columns))

    @functools.cached_property
    def value_columns(self) -> list[int]:
        return value_columns(self.rows, len(self.headers))

    def find(self, option: str, wanted: Column) -> int:
        """The column with this header, or at this place."""
        place = find_name(self.headers, wanted, "columns")
        if place is None:
            everything = listing(map(self.title, range(len(self.headers))), most=12)
            raise InputError(f"There is no column {quoted(wanted)} for {option}; there are {everything}.")
        return place

    def only(self, found: list[int], what: str, option: str) -> int:
        """The one column found, or a refusal that names the option to use."""
        if len(found) == 1:
            return found[0]
        listed = self.titles(found or range(len(self.headers)))
        if found:
            raise InputError(f"The {what} could be in any of {listed}. Choose with {spelled(option)}.")
        raise InputError(
            f"No column of {what} was found among {listed}. If the table has one, name it with "
            f"{spelled(option)}; if not, add one."
        )

    def keep(self, wanted: Sequence[bool]) -> "Table":
        rows = list(itertools.compress(self.rows, wanted))
        numbers = list(itertools.compress(self.row_numbers, wanted))
        return dataclasses.replace(self, rows=rows, row_numbers=numbers)

    def where(self, conditions: Mapping[Any, Any]) -> "Table":
        """The rows that hold the given value, or one of a list of values, in each given column."""
        table = self
        for name, wanted in conditions.items():
            column = table.find("where", name)
            labels = table.labels(column)
            distinct = list(dict.fromkeys(labels))
            accepted: set[str] = set()
            for value in wanted if isinstance(wanted, list | tuple | set | range) else [wanted]:
                equal = [each for each in distinct if each == label(value)]
                equal = equal or [each for each in distinct if _comparable(each) == _comparable(value)]
                if not equal:
                    raise InputError(
                        f"No row has {quoted(value)} in {table.title(column)}, which holds "
                        f"{listing(map(quoted, distinct))}."
                    )
                accepted.update(equal)
            table = table.keep([each in accepted for each in labels])
        return table


def _comparable(value: object) -> str | float:
    text = folded(value)
    try:
        return float(text) if is_number(text) else text
    except ValueError:
        return text


def find_name(names: Sequence[str], wanted: Column, things: str) -> int | None:
    """Match exactly, then in any letter case, then as a place counted from 1, then without the units.

    A long name may also be given as messages shorten it.
    """
    text = label(wanted)
    for found in (
        [place for place, name in enumerate(names) if label(name) == text],
        [place for place, name in enumerate(names) if folded(name) == folded(text)],
        [place for place in range(len(names)) if str(place + 1) == text],
        [place for place, name in enumerate(names) if folded(name.partition("(")[0]) == folded(text)],
        [place for place, name in enumerate(names) if quoted(name) == repr(text)],
    ):
        if len(found) > 1:
            places = listing(place + 1 for place in found)
            raise InputError(f"Several {things} are called {quoted(text)}; give the number of one: {places}.")
        if found:
            return found[0]
    return None


def column_of(rows: Sequence[list[Cell]], column: int) -> list[Cell]:
    return [row[column] if column < len(row) else "" for row in rows]


def value_columns(rows: Sequence[list[Cell]], width: int) -> list[int]:
    """The columns that hold numbers or dates more than they hold text."""
    found = []
    for column in range(width):
        filled = (row[column] for row in rows if column < len(row) and row[column] != "")
        telling = (is_value(cell) for cell in filled if is_value(cell) or is_text(cell))
        sample = list(itertools.islice(telling, _SAMPLE_ROWS))
        if sample and 2 * sum(sample) >= len(sample):
            found.append(column)
    return found
