"""Turn the columns of a table into numbers, now that their roles are known."""

import dataclasses

import numpy as np

from ..runtime.errors import InputError, warn
from . import vocabulary
from .cells import folded, is_number, is_text, is_value, label, quoted, stated_limits
from .numerals import read_numbers
from .options import ROLES, Options, spelled_choice
from .roles import Roles
from .table import Table
from .time_columns import read_times

_MISSING_CODES = (-99, -999, -9999)


@dataclasses.dataclass(frozen=True)
class Observations:
    """The counts of one species, each with its time and its place among the table's rows."""

    role: int  # 0 for the prey, 1 for the predator
    rows: np.ndarray
    times: np.ndarray
    counts: np.ndarray
    limits: np.ndarray  # NaN unless the count is below one
    errors: np.ndarray | None

    def __getitem__(self, chosen: np.ndarray) -> "Observations":
        arrays = {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return dataclasses.replace(self, **{name: values[chosen] for name, values in arrays.items()})


def without_footers(table: Table, roles: Roles) -> Table:
    """Drop rows of totals, and notes below the table: rows with words and no time."""
    columns = [table.cells(column) for column in {each.time[0] for each in roles.species}]
    timed = [any(map(is_value, cells)) for cells in zip(*columns, strict=True)]
    if all(timed) or not any(timed):
        return table
    last = len(timed) - 1 - timed[::-1].index(True)
    keep = list(timed)
    for row in (row for row, known in enumerate(timed) if not known):
        texts = [label(cell) for cell in table.rows[row] if is_text(cell)]
        is_total = any(vocabulary.means(text, vocabulary.SUMMARY) for text in texts)
        is_note = row > last and any(text[0].isalpha() and (" " in text or ":" in text) for text in texts[:1])
        # A row that is as full as the others is more likely an observation whose time is mistyped.
        is_full = all(is_number(table.cell(row, each.count)) for each in roles.species)
        keep[row] = not (is_total or (is_note and not is_full))
    return table.keep(keep)


def observe(table: Table, roles: Roles, options: Options) -> tuple[list[Observations], str | None]:
    """The observations of each species, and the unit of time if the table gives dates."""
    sources = list(dict.fromkeys(each.time for each in roles.species))
    times, unit = read_times(table, sources, options)
    _refuse_blanks(table, np.isinf(times).any(axis=0), "finite time")
    labels = None if roles.labels is None else np.array(table.keys(roles.labels), object)
    columns = {each.count for each in roles.species}
    counts = {column: _read_counts(table, column, options) for column in columns}
    if labels is not None:
        _refuse_blanks(table, (labels == "") & ~np.isnan(counts[roles.species[0].count][0]), "species")
    observations = []
    for each in roles.species:
        errors = None if each.errors is None else read_numbers(table, each.errors, options.decimal)
        rows = np.arange(len(table.rows))
        whole = Observations(each.role, rows, times[sources.index(each.time)], *counts[each.count], errors)
        own = np.full(len(table.rows), True) if labels is None else labels == folded(each.name)
        _refuse_blanks(table, own & np.isnan(whole.times) & ~np.isnan(whole.counts), "time")
        if np.isnan(whole.counts[own]).all():
            alone = spelled_choice("only", ROLES[1 - each.role])
            advice = f" To read the other species alone, use {alone}." if roles.species[1:] else ""
            raise InputError(f"There are no counts of {each.name or table.title(each.count)}.{advice}")
        observations.append(whole[own & ~np.isnan(whole.times)])
    return observations, unit


def _refuse_blanks(table: Table, faulty: np.ndarray, what: str) -> None:
    if faulty.any():
        rows = np.flatnonzero(faulty).tolist()
        raise InputError(
            f"There is a count but no {what} in {table.place(*rows)}. Add it{table.way_around(rows)}."
        )


def _read_counts(table: Table, column: int, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The counts and their detection limits."""
    cells, counts = table.cells(column), read_numbers(table, column, options.decimal, are_counts=True)
    stated = stated_limits(cells)
    censored = np.array([cell in stated for cell in cells]) if stated else np.full(len(cells), False)
    if (wrong := censored & ((counts <= 0) | np.isinf(counts))).any():
        row = int(wrong.argmax())
        raise InputError(
            f"A detection limit must be positive and finite, but {table.title(column)} has "
            f"{quoted(cells[row])} in {table.place(row)}."
        )
    if (coded := np.isin(counts, _MISSING_CODES)).any():
        warn(f"{counts[coded][0]:g} in {table.title(column)} was read as a code for a missing count.")
    return np.select([coded, censored], [np.nan, 0], counts), np.where(censored, counts, np.nan)
