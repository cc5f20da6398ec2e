"""Read a series or a panel from the files people have.

The steps each have a module: `sources` finds the table, `roles` says which column is which,
`observations` turns cells into numbers, and `assembly` joins them.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ..data.bundled import example
from ..data.checks import Repeats, Zeros, check_counts
from ..data.panel import Panel
from ..data.series import Series
from ..runtime.errors import InputError
from . import limits
from .assembly import as_panel, as_series
from .cells import quoted
from .direction import warn_if_predator_leads
from .known_errors import check_errors, unread_errors
from .observations import observe, without_footers
from .options import ROLES, Column, ErrorScale, Options
from .roles import Roles, assign_roles
from .sources import load_table
from .table import Table
from .time_columns import with_numbered_times

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read(
    source: Source,
    *,
    time: Column | None = None,
    prey: Column | None = None,
    predator: Column | None = None,
    zeros: Zeros = "refuse",
    predator_time: Column | None = None,
    long: tuple[Column, Column] | None = None,
    where: Mapping[Any, Any] | None = None,
    rows: tuple[int | None, int | None] | None = None,
    sheet: str | int | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    encoding: str | None = None,
    errors: Column | tuple[Column | None, Column | None] | None = None,
    error_scale: ErrorScale | None = None,
    repeats: Repeats = "refuse",
    only: Literal["prey", "predator"] | None = None,
) -> Series:
    """Read counts from a text file, a workbook (.xlsx, .xls, .ods) or a DataFrame.

    Most files need no options; when one is ambiguous, the error names the option that settles it.
    The result's `names` say which column was taken as which. A column `replicate` makes a batch.
    If the times run along a row, the names of the rows serve as headers. A cell such as `<8` is a count of
    0 with that detection limit. In a table of one species, the other is all NaN.

    Args:
        source: a path, a DataFrame, or the name of a bundled example.
        time, prey, predator: a column's header, or its place counted from 1. In long form, `prey` and
            `predator` are names in the column of species.
        zeros: what to do with counts of zero: "refuse", "keep", "missing", or a number to put in their place.
        predator_time: the predator's own column of times.
        long: the column of species and the column of counts, in a table with one count a row.
        where: keep the rows with these values, such as `{"experiment": "A"}`. A list allows several.
        rows: the first and last row to read, numbered as an editor shows them. None leaves an end open.
        sheet: a workbook's sheet, by name or by place counted from 1.
        decimal: the decimal mark, for numbers such as 1,234.
        date_order: whether the day or the month comes first, for dates such as 01/02/2024.
        encoding: the encoding of a text file that is neither Unicode nor Windows-1252.
        errors: the columns of the prey's and the predator's standard errors. Either may be None. One column
            is enough in long form or for one species.
        error_scale: the errors are in the counts' unit ("absolute", which is assumed), shares of the counts
            ("relative" or "percent"), or standard deviations of their logarithms ("log" or "log10").
        repeats: "keep" reads rows with one time as counts of the same populations, and makes no batch.
        only: read this species and leave the other out.

    >>> read(pd.DataFrame({"Year": [1900, 1901], "Lynx": [4.0, 6.1], "Hare": [30.0, 47.2]})).names
    ('Year', 'Hare', 'Lynx')
    """
    return load(**locals())[0]


def read_panel(
    source: Source,
    *,
    site: Column | Sequence[Column] | None = None,
    time: Column | None = None,
    prey: Column | None = None,
    predator: Column | None = None,
    zeros: Zeros = "refuse",
    predator_time: Column | None = None,
    long: tuple[Column, Column] | None = None,
    where: Mapping[Any, Any] | None = None,
    rows: tuple[int | None, int | None] | None = None,
    sheet: str | int | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    encoding: str | None = None,
    errors: Column | tuple[Column | None, Column | None] | None = None,
    error_scale: ErrorScale | None = None,
    repeats: Repeats = "refuse",
    only: Literal["prey", "predator"] | None = None,
) -> Panel:
    """Read the counts of one or two species at many sites, which the column `site` tells apart.

    A single species counts as the prey, unless `only` says otherwise. Columns of longitude and latitude
    become `coordinates`. A site that cannot be used goes into `skipped`, with a warning.

    Args:
        site: the column of sites, or several, such as `["treatment", "flask"]` for sites named "low / a".
        source, time, prey, predator, zeros, predator_time, long, where, rows, sheet: as in `read`.
        decimal, date_order, encoding, errors, error_scale, repeats, only: as in `read`.

    >>> read_panel(pd.DataFrame({"site": ["a", "a", "b"], "year": [1, 2, 1], "muskrat": [14, 36, 67]}))
    Panel(2 sites from 1 to 2, species='muskrat')
    """
    return load(is_panel=True, **locals())[0]


def load(source: Source, **chosen: Any) -> tuple[Any, str]:
    """The series or panel, and a sentence on which column was taken as which."""
    options = Options(**chosen)
    check_counts("", np.zeros(0), np.zeros(0), options.zeros)  # or it would pass for a fault of a site
    if isinstance(source, str) and not os.path.isfile(source):
        source = _example_or_path(source)
    table, options = with_numbered_times(load_table(source, options), options)
    roles = assign_roles(table, options)
    table = without_footers(table, roles)
    if not roles.group:
        rows_a_time = 1 if roles.labels is None else len(set(table.cells(roles.labels)))
        limits.check_size("The series", len(table.rows) // rows_a_time, limits.SERIES_ROWS, "rows")
    species, unit = observe(table, roles, options)
    names = _names(table, roles, unit)
    data = (as_panel if options.is_panel else as_series)(table, roles, species, names, options)
    check_errors(table, roles, species, options)
    warn_if_predator_leads(data, *names[1:])
    return data, _account(table, roles, unit) + unread_errors(table, roles)


def _example_or_path(name: str) -> Source:
    if not name.isidentifier():
        return name
    try:
        return example(name).to_frame()
    except InputError as error:
        if os.path.exists(name):
            return name
        raise InputError(f"There is no file {name!r}. {error}") from None


def _names(table: Table, roles: Roles, unit: str | None) -> list[str]:
    time = table.headers[roles.time_columns[0]] or "time"
    named = {each.role: each.name for each in roles.species}
    return [f"{time} ({unit})" if unit else time, named.get(0) or "prey", named.get(1) or "predator"]


def _account(table: Table, roles: Roles, unit: str | None) -> str:
    def titles(columns: Iterable[int]) -> str:
        return " and ".join(map(table.title, columns))

    parts = [] if table.sheet is None else [f"sheet = {quoted(table.sheet)}"]
    if table.turned:
        parts.append("the table transposed")
    if roles.group:
        parts.append(f"{'site' if roles.is_panel else 'replicate'} = {titles(roles.group)}")
    parts.append(f"time = {titles(roles.time_columns)}" + (f" (as {unit})" if unit else ""))
    for each in roles.species:
        role = "species" if roles.is_panel and roles.species[-1].role == 0 else ROLES[each.role]
        parts.append(f"{role} = {table.title(each.count) if roles.labels is None else quoted(each.name)}")
    if roles.labels is not None:
        parts.append(f"counts = {table.title(roles.species[0].count)}")
    if errors := dict.fromkeys(each.errors for each in roles.species if each.errors is not None):
        parts.append(f"errors = {titles(errors)}")
    if not roles.is_panel and not roles.species[1:]:
        parts.append(f"no {ROLES[1 - roles.species[0].role]}")
    return f"Read {', '.join(parts)}."
