"""Recognise a table whose times run along a row, and rearrange it so that they run down a column."""

import collections
import itertools
from collections.abc import Set

from ..runtime.errors import InputError
from . import limits
from . import vocabulary as words
from .cells import Cell, folded, is_date, is_missing, is_text, is_value, label
from .layout import is_mostly_ordered
from .numerals import parse_number
from .table import Grid, column_of

_SAMPLE_ROWS = 300
_LONG_RUN = 5  # fewer counts than this often rise or fall in order by chance
_GROUPS = words.SITE | words.EXPERIMENT - words.COUNT


def upright(grid: Grid) -> Grid | None:
    """The grid with its times down a column, or None if nothing shows that they run along a row."""
    places = [place for place, row in enumerate(grid.rows[:_SAMPLE_ROWS]) if sum(map(is_value, row)) > 1]
    if len(places) < 2:
        return None
    rows = [grid.rows[place] for place in places]
    column = collections.Counter(map(_first_filled, rows[1:])).most_common(1)[0][0]
    if any(_is_upright_header(row[column + 1 :]) for row in grid.rows[: places[-1]]):
        return None
    names = [label(cell) for cell in column_of(rows, column)]
    are_named = 2 * len(set(filter(is_text, names))) > len(names)
    looks_upright = _are_evenly_spaced(column_of(rows, column + 1)) or any(
        len(row) >= len(rows[0]) and _are_different_words(row[column + 1 :]) for row in grid.rows[: places[0]]
    )
    names_a_species = any(map(words.trophic_role, names))
    for place, name, row in zip(places, names, rows, strict=True):
        cells = row[column + 1 :]
        if not are_named or not words.is_time(name) or name[-1].isdigit():
            continue
        # 'day' may also be a cell of an upright table, beside 'night'.
        is_likely = words.means(name, words.TIME) and (names_a_species or _could_be_times(cells))
        if _are_plainly_times(cells) or (is_likely and not looks_upright):
            return _transposed(grid, grid.rows, column, place)

    # No row is called the time, so the times can only head the columns.
    top = rows[0]
    if is_value(top[0]) and len(top) + 1 == len(rows[1]):
        top = ["", *top]  # R leaves out the corner
    start = next(place for place, cell in enumerate(top) if is_value(cell))
    corner = [label(cell) for cell in top[column:start]]
    if not corner or not _could_be_times(top[start:]) or corner[0] in names[1:]:
        return None
    if looks_upright and not _are_plainly_times(top[start:]):
        return None
    if _are_plainly_times(top[start:]) and any(_is_heading_for(text, _GROUPS) for text in corner):
        return _stacked(grid, places[0], start)
    roles = set(map(words.trophic_role, names[1:]))
    if are_named and (
        any(_is_heading_for(text, words.SPECIES) for text in corner)
        or ({"prey", "predator"} <= roles and not words.trophic_role(corner[0]))
        or (not any(corner) and not _is_numbering(top[start:]))
    ):
        named = list(grid.rows)
        named[places[0]] = [*top[:column], "time", *top[column + 1 :]]
        return _transposed(grid, named, column, places[0])
    return None


def _first_filled(row: list[Cell]) -> int:
    return next(place for place, cell in enumerate(row) if cell != "")


def _is_upright_header(cells: list[Cell]) -> bool:
    """Such a header names the time or both species, once each. 't1, t2, t3' only numbers the columns."""
    if any(map(is_value, cells)):
        return False
    texts = [label(cell) for cell in cells if cell != ""]
    if len(set(texts)) == len(texts) > 2 and {"prey", "predator"} <= set(map(words.trophic_role, texts)):
        return True
    times = [text for text in texts if words.is_time(text)]
    return 0 < len(times) <= 3 and len({tuple(words.words(text)) for text in times}) >= len(times) - 1


def _is_heading_for(text: str, known: Set[str]) -> bool:
    """'site' is a heading; 'site 1' names a row."""
    return words.means(text, known) and not text[-1].isdigit()


def _are_different_words(cells: list[Cell]) -> bool:
    """Headings are; 'V1, V2, V3' and labels that recur are not."""
    texts = [tuple(words.words(label(cell))) for cell in cells if cell != ""]
    return len(set(texts)) == len(texts) > 1


def _are_evenly_spaced(cells: list[Cell]) -> bool:
    numbers = [parse_number(cell, ".") for cell in cells]
    known = [number for number in numbers if number is not None]
    steps = {round(after - before, 9) for before, after in itertools.pairwise(known)}
    return len(known) == len(cells) > 2 and len(steps) == 1 and steps != {0}


def _are_plainly_times(cells: list[Cell]) -> bool:
    values = [cell for cell in cells if is_value(cell)]
    if len(values) >= _LONG_RUN and len(set(values)) > 1:
        return is_mostly_ordered(values)
    return _are_evenly_spaced(values) or (len(values) > 1 and all(map(is_date, values)))


def _could_be_times(cells: list[Cell]) -> bool:
    values = [cell for cell in cells if is_value(cell)]
    return len(set(values)) == len(values) > 2 and is_mostly_ordered(values)


def _is_numbering(cells: list[Cell]) -> bool:
    """Pandas and R number the columns of a table that has no headings."""
    texts = list(map(label, cells))
    return any(texts == [str(first + step) for step in range(len(texts))] for first in (0, 1))


def _transposed(grid: Grid, rows: list[list[Cell]], column: int, time_row: int) -> Grid:
    """The named rows as columns, without titles, notes and the numbers or codes that head the columns."""
    body = []
    for place, row in enumerate(rows):
        cells = row[column + 1 :]
        if not cells or not is_text(row[column]):
            continue
        filled = [folded(cell) for cell in cells if cell != ""]
        holds_labels = len(set(filled)) < len(filled)  # of sites or of species, which recur
        if holds_labels or any(map(is_value, cells)) or (filled and all(map(is_missing, filled))):
            _refuse_slipped(grid, place, row, len(rows[time_row]))
            body.append(row[column:])
    limits.check_size("The transposed table", len(body), limits.COLUMNS, "rows")
    turned = [list(cells) for cells in itertools.zip_longest(*body, fillvalue="")]
    numbered = [(number, row) for number, row in enumerate(turned, column + 1) if set(row) != {""}]
    return Grid([row for _, row in numbered], [number for number, _ in numbered], grid.separator, turned=True)


def _stacked(grid: Grid, top: int, start: int) -> Grid:
    """A table with a row for each site and a column for each time, in long form."""
    heading = grid.rows[top]
    times = [(place, cell) for place, cell in enumerate(heading) if place >= start and is_value(cell)]
    limits.check_size("The table", len(times) * (len(grid.rows) - top), limits.TABLE_ROWS, "counts")
    described = [place for place, cell in enumerate(heading) if is_text(cell)]
    rows: list[list[Cell]] = [[*(heading[place] for place in described), "time", "count"]]
    numbers = [grid.row_numbers[top]]
    for place in range(top + 1, len(grid.rows)):
        row = grid.rows[place] + [""] * (len(heading) - len(grid.rows[place]))
        is_total = any(words.means(label(cell), words.SUMMARY) for cell in row[:start])
        if is_total or row == heading or not any(is_value(row[column]) for column, _ in times):
            continue
        _refuse_slipped(grid, place, grid.rows[place], len(heading))
        rows += [[*(row[each] for each in described), time, row[column]] for column, time in times]
        numbers += [grid.row_numbers[place]] * len(times)
    return Grid(rows, numbers, grid.separator)


def _refuse_slipped(grid: Grid, place: int, row: list[Cell], width: int) -> None:
    """One cell too many or too few would move all later counts to the wrong times."""
    if grid.separator == " " and len(row) != width:
        advice = "With spaces between columns, write NA for a missing count and quote names with spaces."
    elif grid.separator and any(map(is_value, row[width:])):
        advice = "Give every count a time, and quote numbers that hold the separator."
    else:
        return
    raise InputError(
        f"Row {grid.row_numbers[place]} has {len(row)} cells, but the row of times has {width}. {advice}"
    )
