"""Join the observations of two species into a series, a batch or a panel."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from . import limits, vocabulary
from .cells import quoted
from .numerals import read_numbers
from .observations import Observations
from .options import spelled
from .panel import Panel
from .roles import Roles
from .series import Series, Zeros
from .table import Table


def as_series(
    table: Table, roles: Roles, species: list[Observations], names: Sequence[str], zeros: Zeros
) -> Series:
    if roles.group is None:
        groups, size = np.zeros(len(table.rows), int), 1
    else:
        groups, replicates = _groups(table, roles.group, species)
        size = len(replicates)
    for each in species:
        if repeat := _repeated_time(table, each, groups[each.rows]):
            raise InputError(f"{repeat}. {_advice_on_repeats(table, roles, each, groups)}")
    _warn_of_joined_experiments(table, roles)
    times, counts = _align(species, groups, size)
    return Series(times, *(counts[:, 0] if roles.group is None else counts), zeros=zeros, names=names)


def as_panel(
    table: Table,
    roles: Roles,
    species: list[Observations],
    names: Sequence[str],
    zeros: Zeros,
    decimal: str | None,
) -> Panel:
    assert roles.group is not None
    groups, site_names = _groups(table, roles.group, species)
    by_site = [pd.Series(each.rows).groupby(groups[each.rows]).indices for each in species]
    one_group, nothing = np.zeros(len(table.rows), int), np.zeros(0, int)
    sites, skipped = {}, {}
    for code, site in enumerate(site_names):
        own = [each[places.get(code, nothing)] for each, places in zip(species, by_site, strict=True)]
        try:
            for each in own:
                if repeat := _repeated_time(table, each, one_group[each.rows]):
                    raise InputError(
                        f"{repeat}. Keep one row for each time, or filter with {spelled('where')}."
                    )
            if all(np.isnan(each.counts).all() for each in own):
                raise InputError("It has no counts.")
            times, counts = _align(own, one_group, 1)
            sites[site] = Series(times, *counts[:, 0], zeros=zeros, names=names)
        except InputError as error:
            skipped[site] = str(error)
    if skipped:
        first, reason = next(iter(skipped.items()))
        if not sites:
            raise InputError(f"No site can be used. At {quoted(first)}: {reason}")
        warn(f"Left out {listing(map(quoted, skipped))}. At {quoted(first)}: {reason}")
    coordinates = _coordinates(table, roles, groups, site_names, decimal)
    return Panel(sites, coordinates=coordinates, names=names, skipped=skipped)


def _groups(table: Table, column: int, species: list[Observations]) -> tuple[np.ndarray, list[str]]:
    """The number of each row's site or replicate, -1 if it has none, and the names so numbered."""
    names = table.names(column)
    codes = pd.Index(list(names), dtype=object).get_indexer(pd.Index(table.keys(column), dtype=object))
    for each in species:
        if (blank := each.rows[codes[each.rows] < 0]).size:
            rows = listing(table.row_numbers[row] for row in blank)
            raise InputError(f"{table.title(column)} is empty in row {rows}. Fill it in for every row.")
    return codes, list(names.values())


def _align(species: list[Observations], groups: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """All the times, and counts of shape (2, groups, times) with NaN where there is none."""
    times = np.unique(np.concatenate([each.times for each in species]))
    limits.check_size("The series", len(times), limits.SERIES_ROWS, "rows")
    limits.check_size(
        "On the times of all its replicates, the batch", size * len(times), limits.TABLE_ROWS, "rows"
    )
    counts = np.full((2, size, len(times)), np.nan)
    for layer, each in zip(counts, species, strict=False):
        layer[groups[each.rows], np.searchsorted(times, each.times)] = each.counts
    return times, counts


def _repeated_time(table: Table, observed: Observations, groups: np.ndarray) -> str | None:
    order = np.lexsort((observed.times, groups))
    same = np.flatnonzero((np.diff(observed.times[order]) == 0) & (np.diff(groups[order]) == 0))
    if not same.size:
        return None
    pair = order[same[0] : same[0] + 2]
    first, second = (table.row_numbers[row] for row in observed.rows[pair])
    return f"Time {observed.times[pair[0]]:.10g} is repeated, in rows {first} and {second}"


def _other_columns(table: Table, roles: Roles) -> list[int]:
    used = {roles.labels, roles.group, *roles.time_columns, *(each.count for each in roles.species)}
    return [column for column in range(len(table.headers)) if column not in used]


def _advice_on_repeats(table: Table, roles: Roles, observed: Observations, groups: np.ndarray) -> str:
    """Point to the column that tells several experiments or sites apart, if there is one."""
    keys = pd.DataFrame({"time": observed.times, "group": groups[observed.rows]})
    separating = []
    for column in _other_columns(table, roles):
        keys["label"] = np.array(table.labels(column), object)[observed.rows]
        distinct = keys["label"].unique()
        if 2 * len(distinct) <= len(keys) and not keys.duplicated().any():
            is_named = vocabulary.mentions(table.headers[column], vocabulary.SITE | vocabulary.EXPERIMENT)
            separating.append((not is_named, len(distinct), column, list(distinct)))
    if not separating:
        return f"Keep one row for each time, or choose one experiment with {spelled('rows')}."
    *_, column, labels = min(separating)
    name = table.headers[column] or str(column + 1)
    return (
        f"The table holds a series for each {table.title(column)} ({listing(map(quoted, labels), most=4)}): "
        f"choose one with where={{{name!r}: {labels[0]!r}}} (--where {f'{name}={labels[0]}'!r}), "
        "or read them all as a panel."
    )


def _warn_of_joined_experiments(table: Table, roles: Roles) -> None:
    for column in _other_columns(table, roles):
        if vocabulary.means(table.headers[column], {"site", "experiment", "treatment", "trial"}):
            labels = list(dict.fromkeys(filter(None, table.labels(column))))
            if len(labels) > 1 and roles.group is None:
                warn(
                    f"Rows that differ in {table.title(column)} ({listing(map(quoted, labels), most=4)}) "
                    f"were read as one series. To choose among them, use {spelled('where')}."
                )


def _coordinates(
    table: Table, roles: Roles, groups: np.ndarray, sites: list[str], decimal: str | None
) -> dict[str, tuple[float, float]] | None:
    """The median position of each site. Only the map needs it, so a fault here is no reason to stop."""
    if roles.coordinates is None:
        return None
    try:
        places = pd.DataFrame({column: read_numbers(table, column, decimal) for column in roles.coordinates})
    except InputError as error:
        warn(f"The coordinates were left out. {error}")
        return None
    medians = places[np.isfinite(places).all(axis=1) & (groups >= 0)].join(pd.Series(groups, name="site"))
    return {sites[code]: (x, y) for code, x, y in medians.groupby("site").median().itertuples()}
