"""Join the observations of two species into a series, a batch or a panel."""

import functools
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
from .repeats import advice_on_repeats, repeated_time
from .roles import Roles
from .series import ABOUT_ZEROS, Series, Zeros
from .table import Table

_ZERO_COUNT = "{name} is zero in {place}, and the model needs logarithms. " + ABOUT_ZEROS


def as_series(
    table: Table, roles: Roles, species: list[Observations], names: Sequence[str], zeros: Zeros
) -> Series:
    if not roles.group:
        groups, size = np.zeros(len(table.rows), int), 1
    else:
        groups, replicates = _groups(table, roles.group, species)
        size = len(replicates)
    if repeat := repeated_time(table, species, groups):
        raise InputError(f"{repeat} {advice_on_repeats(table, roles, species, groups, is_panel=False)}")
    _refuse_counts_without_logarithm(table, species, names, zeros)
    _warn_of_joined_experiments(table, roles)
    times, counts = _align(species, groups, size)
    return Series(times, *(counts if roles.group else counts[:, 0]), zeros=zeros, names=names)


def as_panel(
    table: Table,
    roles: Roles,
    species: list[Observations],
    names: Sequence[str],
    zeros: Zeros,
    decimal: str | None,
) -> Panel:
    groups, site_names = _groups(table, roles.group, species)
    by_site = [pd.Series(each.rows).groupby(groups[each.rows]).indices for each in species]
    one_group, nothing = np.zeros(len(table.rows), int), np.zeros(0, int)
    advice = functools.cache(lambda: advice_on_repeats(table, roles, species, groups, is_panel=True))
    sites, skipped = {}, {}
    for code, site in enumerate(site_names):
        own = [each[places.get(code, nothing)] for each, places in zip(species, by_site, strict=True)]
        try:
            if repeat := repeated_time(table, own, one_group):
                raise InputError(f"{repeat} {advice()}")
            _refuse_counts_without_logarithm(table, own, names, zeros)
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


def _groups(
    table: Table, columns: Sequence[int], species: list[Observations]
) -> tuple[np.ndarray, list[str]]:
    """The number of each row's site or replicate, -1 if it has none, and the names so numbered."""
    names, codes = [""], np.zeros(len(table.rows), int)
    for column in columns:
        levels = table.names(column)
        own = pd.Index(list(levels), dtype=object).get_indexer(pd.Index(table.keys(column), dtype=object))
        for each in species:
            if (blank := each.rows[own[each.rows] < 0]).size:
                raise InputError(f"{table.title(column)} is empty in {table.place(*blank)}. Fill it in.")
        named = (codes >= 0) & (own >= 0)
        codes[named], pairs = pd.factorize(codes[named] * len(levels) + own[named])
        codes[~named] = -1
        labels = list(levels.values())
        parts = (divmod(pair, len(levels)) for pair in pairs)
        names = [" / ".join(filter(None, (names[before], labels[level]))) for before, level in parts]
    if len(set(names)) < len(names):
        raise InputError(f"Two sites get the same name from {table.titles(columns)}. Rename one.")
    return codes, names


def _refuse_counts_without_logarithm(
    table: Table, species: list[Observations], names: Sequence[str], zeros: Zeros
) -> None:
    """A Series refuses these too, but numbers its own rows, which are not the file's."""
    for each, name in zip(species, names[1:], strict=False):
        for faulty, message in (
            (each.counts < 0, "Counts cannot be negative, but {name} is in {place}."),
            (np.isinf(each.counts), "Counts must be finite, but {name} is infinite in {place}."),
            ((each.counts == 0) & (zeros == "refuse"), _ZERO_COUNT),
        ):
            if faulty.any():
                found = each[faulty]
                times = f"time{'s' * (len(found.rows) > 1)} {listing(f'{time:.10g}' for time in found.times)}"
                raise InputError(message.format(name=name, place=f"{table.place(*found.rows)} ({times})"))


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


def _warn_of_joined_experiments(table: Table, roles: Roles) -> None:
    for column in roles.other_columns(table):
        if vocabulary.means(table.headers[column], {"site", "experiment", "treatment", "trial"}):
            labels = list(dict.fromkeys(filter(None, table.labels(column))))
            if len(labels) > 1 and not roles.group:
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
