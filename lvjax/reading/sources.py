"""From a path or a DataFrame to the table that it holds."""

import contextlib
import dataclasses
import os
from typing import Any

import pandas as pd

from ..runtime.errors import InputError, listing
from . import limits, vocabulary
from .cells import Cell, as_cell, is_value, label, quoted
from .decoding import decode_text
from .delimited import split_text
from .layout import find_table
from .options import Options, spelled
from .orientation import upright
from .table import Grid, Table, find_name
from .workbook import Workbook, is_workbook

_PREVIEW_ROWS = 300


def load_table(source: Any, options: Options) -> Table:
    """The rows of the source that the options select."""
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, options)
    elif isinstance(source, str | os.PathLike):
        table = _from_bytes(_read_bytes(os.path.expanduser(source)), options)
    else:
        raise InputError(f"Expected a path or a DataFrame, not {type(source).__name__}.")
    if options.sheet is not None and table.sheet is None:
        raise InputError(f"Only a workbook has sheets; leave out {spelled('sheet')}.")
    table = table.where(options.where or {})
    if not table.rows:
        raise InputError("The table has no rows to read.")
    return table


def _read_bytes(path: str) -> bytes:
    try:
        limits.check_size("The file", os.path.getsize(path), limits.FILE_BYTES, "bytes")
        with open(path, "rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)  # a pipe does not tell its size
    except OSError as error:
        raise InputError(f"Cannot read {path!r}: {error.strerror}.") from None
    limits.check_size("The file", len(raw), limits.FILE_BYTES, "bytes")
    return raw


def _from_bytes(raw: bytes, options: Options) -> Table:
    if not is_workbook(raw):
        return _table_in(split_text(decode_text(raw, options.encoding)), options.rows)
    book = Workbook(raw)
    sheet = _choose_sheet(book, options)
    return dataclasses.replace(_table_in(book.grid(sheet), options.rows), sheet=sheet)


def _table_in(grid: Grid, rows: tuple[int | None, int | None] | None = None) -> Table:
    if rearranged := upright(grid.between(*rows) if rows else grid):
        return find_table(rearranged)
    if rows and (rearranged := upright(grid)):  # the times stand above the chosen rows
        if rearranged.turned:
            raise InputError(f"The times run along a row, which {spelled('rows')} must include.")
        grid = rearranged
    return find_table(grid, rows)


def _choose_sheet(book: Workbook, options: Options) -> str:
    """The named sheet; else the only one with a table; else the only one with the columns sought."""
    if options.sheet is not None:
        place = find_name(book.names, options.sheet, "sheets")
        if place is None:
            sheets = listing(map(quoted, book.names), most=20)
            raise InputError(f"There is no sheet {quoted(options.sheet)}; there are {sheets}.")
        return book.names[place]
    if len(book.visible) == 1:
        return book.visible[0]
    previews = {name: book.grid(name, _PREVIEW_ROWS) for name in book.visible}
    tables = {}
    for name, grid in previews.items():
        with contextlib.suppress(InputError):
            tables[name] = _table_in(grid)
    fitting = (
        [name for name, table in tables.items() if _has_sought_columns(table, options)]
        or list(tables)
        or [name for name, grid in previews.items() if any(sum(map(is_value, row)) > 1 for row in grid.rows)]
    )
    if not fitting:
        raise InputError(
            f"There is no table of numbers in the first {_PREVIEW_ROWS} rows of any visible sheet: "
            "it needs columns of times and of counts."
        )
    if len(fitting) > 1:
        sheets = listing(map(quoted, fitting), most=20)
        raise InputError(f"It is not clear which sheet holds the counts: {sheets}. Use {spelled('sheet')}.")
    return fitting[0]


def _has_sought_columns(table: Table, options: Options) -> bool:
    sought = (
        (options.time, vocabulary.TIME),
        (options.prey, vocabulary.PREY | vocabulary.PREY_SPECIES),
        (options.predator, vocabulary.PREDATOR | vocabulary.PREDATOR_SPECIES),
    )
    return all(
        any(vocabulary.means(header, known) for header in table.headers)
        if given is None
        else find_name(table.headers, given, "columns") is not None
        for given, known in sought
    )


def _from_frame(frame: pd.DataFrame, options: Options) -> Table:
    limits.check_size("The DataFrame", len(frame), limits.TABLE_ROWS, "rows")
    limits.check_size("The DataFrame", frame.shape[1], limits.COLUMNS, "columns")
    limits.check_size("The DataFrame", frame.size, limits.CELLS, "cells")
    headers = [label(" ".join(map(str, name)) if isinstance(name, tuple) else name) for name in frame.columns]
    columns: list[Any] = [frame.iloc[:, place] for place in range(frame.shape[1])]
    # The index may hold the times. It goes last, so that the columns keep their places.
    for level, name in enumerate(frame.index.names):
        if name is None and frame.index.equals(pd.RangeIndex(len(frame))):
            continue
        if name is None or label(name) not in headers:
            headers.append("" if name is None else label(name))
            columns.append(frame.index.get_level_values(level))
    cells = [[as_cell(value) for value in column.to_numpy(object, na_value=None)] for column in columns]
    rows = [list(row) for row in zip(*cells, strict=True)]
    grid = Grid(rows, list(range(1, len(rows) + 1))).between(*options.rows or (None, None))
    table = Table(headers, grid.rows, grid.row_numbers)
    return _upright_frame(table, frame.shape[1]) or table


def _upright_frame(table: Table, width: int) -> Table | None:
    """The table of a DataFrame whose times run along a row. Its index follows its `width` columns."""
    header: list[Cell] = ["" if name.startswith("Unnamed: ") else name for name in table.headers]
    rows = [header, *table.rows]
    if len(header) > width:
        rows = [row[width:] + row[:width] for row in rows]
    rearranged = upright(Grid(rows, [0, *table.row_numbers]))
    return find_table(rearranged) if rearranged else None
