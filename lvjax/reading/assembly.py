"""Join the observations of two species into a series, a batch or a panel."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..data.checks import ABOUT_ZEROS, check_counts
from ..data.panel import Panel
from ..data.series import Series, as_counted, with_counts
from ..runtime.errors import InputError, listing, warn
from . import limits, vocabulary
from .cells import quoted
from .known_errors import absolute_errors
from .numerals import read_numbers
from .observations import Observations
from .options import Options, spelled, spelled_choice
from .repeats import advice_on_repeats, repeated_time, warn_if_pooled
from .roles import Roles
from .table import Table

_ZERO_COUNT = "{name} is zero in {place}, and the model needs logarithms. " + ABOUT_ZEROS
_ALWAYS_ZERO = (
    "{name} is zero in {place}, and never more. If that species was absent, this is a control: keep the "
    'zeros (zeros="keep"), and fit it beside other cultures with joint_fit(share="all") (panel --share all).'
)
_MISSING_ERROR = (
    "The standard error of {name} is missing in {place}. Fill it in, or leave the count empty too."
)


def as_series(
    table: Table, roles: Roles, species: list[Observations], names: Sequence[str], options: Options
) -> Series:
    groups, replicates = _groups(table, roles.group, species)
    if options.repeats == "refuse" and (repeat := repeated_time(table, species, groups)):
        raise InputError(f"{repeat} {advice_on_repeats(table, roles, species, groups)}")
    species = [_checked(table, each, names, options) for each in species]
    is_pooled = options.repeats == "keep" and warn_if_pooled(table, roles, species, groups)
    if not (is_pooled or roles.group):
        _warn_of_joined_experiments(table, roles)
    return _batch(table, species, names, groups, len(replicates)) if roles.group else _series(species, names)


def as_panel(
    table: Table, roles: Roles, species: list[Observations], names: Sequence[str], options: Options
) -> Panel:
    groups, site_names = _groups(table, roles.group, species)
    by_site = [pd.Series(each.rows).groupby(groups[each.rows]).indices for each in species]
    one_group, nothing = np.zeros(len(table.rows), int), np.zeros(0, int)
    advice = functools.cache(lambda: advice_on_repeats(table, roles, species, groups))
    sites, skipped = {}, {}
    for code, site in enumerate(site_names):
        own = [each[places.get(code, nothing)] for each, places in zip(species, by_site, strict=True)]
        try:
            if options.repeats == "refuse" and (repeat := repeated_time(table, own, one_group)):
                raise InputError(f"{repeat} {advice()}")
            if all(np.isnan(each.counts).all() for each in own):
                raise InputError("It has no counts.")
            sites[site] = _series([_checked(table, each, names, options) for each in own], names)
        except InputError as error:
            skipped[site] = str(error)
    if skipped:
        first, reason = next(iter(skipped.items()))
        if not sites:
            raise InputError(f"No site can be used. At {quoted(first)}: {reason}")
        warn(f"Left out {listing(map(quoted, skipped))}. At {quoted(first)}: {reason}")
    lengths = {site: len(series.times) for site, series in sites.items()}
    if (lone := [site for site in sites if lengths[site] == 1]) and np.median([*lengths.values()]) > 3:
        warn(f"Only one time has counts at {listing(map(quoted, lone))}. Correct the name if it is mistyped.")
    if options.repeats == "keep":
        warn_if_pooled(table, roles, species, groups)
    coordinates = _coordinates(table, roles, groups, site_names, options.decimal)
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


def _checked(table: Table, each: Observations, names: Sequence[str], options: Options) -> Observations:
    """With zeros treated as asked. A Series would refuse the same faults, but not by the file's rows."""
    name, zeros = names[1 + each.role], options.zeros

    def refuse(faulty: np.ndarray, message: str) -> None:
        if faulty.any():
            found = each[faulty]
            times = f"time{'s' * (len(found.rows) > 1)} {listing(f'{time:.10g}' for time in found.times)}"
            raise InputError(message.format(name=name, place=f"{table.place(*found.rows)} ({times})"))

    counts, errors, censored = each.counts.copy(), each.errors, each.limits > 0
    refuse(counts < 0, "Counts cannot be negative, but {name} is in {place}.")
    refuse(np.isinf(counts), "Counts must be finite, but {name} is infinite in {place}.")
    is_absent = not ((counts > 0) | censored).any()
    refuse((counts == 0) & ~censored & (zeros == "refuse"), _ALWAYS_ZERO if is_absent else _ZERO_COUNT)
    check_counts(name, each.times, counts, zeros, censored)
    if errors is not None:
        wrong = ((errors < 0) | np.isinf(errors)) & ~np.isnan(counts)
        refuse(wrong, "The standard error of {name} is negative or infinite in {place}.")
        refuse(np.isnan(errors) & (counts > 0), _MISSING_ERROR)
        errors = np.where(counts > 0, absolute_errors(errors, counts, options.error_scale), np.nan)
    return dataclasses.replace(each, counts=counts, errors=errors)


def _series(species: list[Observations], names: Sequence[str]) -> Series:
    """At a repeated time, the k-th counts of the two species share a row."""
    distinct = np.unique(np.concatenate([each.times for each in species]))
    slots = [np.searchsorted(distinct, each.times) for each in species]
    depths = np.max([np.bincount(own, minlength=len(distinct)) for own in slots], axis=0)
    times = distinct.repeat(depths)
    limits.check_size("The series", len(times), limits.SERIES_ROWS, "rows")
    counts, stated, errors = np.full((3, 2, len(times)), np.nan)
    for unordered in species:
        each = unordered[np.argsort(unordered.times, kind="stable")]
        earlier = np.arange(len(each.times)) - np.searchsorted(each.times, each.times)
        places = each.role, np.searchsorted(times, each.times) + earlier
        counts[places], stated[places], errors[places] = each.counts, each.limits, each.errors
    return as_counted(times, *counts, names=names, limits=list(stated), errors=list(errors))


def _batch(
    table: Table, species: list[Observations], names: Sequence[str], groups: np.ndarray, size: int
) -> Series:
    """On the times of all replicates. At each time they share a limit and a relative error."""
    times = np.unique(np.concatenate([each.times for each in species]))
    limits.check_size("The series", len(times), limits.SERIES_ROWS, "rows")
    rows = size * len(times)
    limits.check_size("On the times of all its replicates, the batch", rows, limits.TABLE_ROWS, "rows")
    counts = np.full((2, size, len(times)), np.nan)
    stated, relative_errors = np.full((2, 2, len(times)), np.nan)
    for each in species:
        name, slots = names[1 + each.role], np.searchsorted(times, each.times)
        counts[each.role, groups[each.rows], slots] = each.counts
        np.fmax.at(stated[each.role], slots, each.limits)
        limit = stated[each.role, slots]
        is_under = np.where(each.limits > 0, each.limits, each.counts) < limit
        _refuse_unshared(table, each, is_under, each.limits == limit, f"detection limit of {name}")
        if each.errors is not None:
            relative = each.errors / each.counts
            np.fmax.at(relative_errors[each.role], slots, relative)
            most = relative_errors[each.role, slots]
            differs = relative < most * (1 - 1e-9)
            _refuse_unshared(table, each, differs, relative == most, f"relative error of {name}")
    highest = np.fmax.reduce(counts, axis=1)
    errors = list(relative_errors * highest)
    shared = as_counted(times, *highest, names=names, limits=list(stated), errors=errors)
    return with_counts(shared, *counts)


def _refuse_unshared(
    table: Table, each: Observations, differs: np.ndarray, is_standard: np.ndarray, what: str
) -> None:
    if differs.any():
        row, time = each.rows[differs][0], each.times[differs][0]
        rows = sorted([row, each.rows[is_standard & (each.times == time)][0]])
        raise InputError(
            f"The replicates of a batch share the {what} at each time, but {table.place(*rows)} "
            f"(time {time:.10g}) disagree. Choose one replicate with {spelled('where')}, read them as a "
            f"panel with {spelled('site')}, or as counts of the same populations with "
            f"{spelled_choice('repeats', 'keep')}."
        )


def _warn_of_joined_experiments(table: Table, roles: Roles) -> None:
    for column in roles.other_columns(table):
        if vocabulary.means(table.headers[column], {"site", "experiment", "treatment", "trial"}):
            labels = list(dict.fromkeys(filter(None, table.labels(column))))
            if len(labels) > 1:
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
