"""Times that occur twice: where they are, and what tells their rows apart."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import listing
from . import vocabulary
from .cells import quoted
from .observations import Observations
from .options import spelled_choice, spelled_rows, spelled_site, spelled_where
from .roles import Roles
from .table import Table

# Designs seldom cross more than three factors, and every combination of the candidates is tried.
_MOST_FACTORS = 3
_MOST_CANDIDATES = 8
_KEEP = f"If they are several counts of the same populations, use {spelled_choice('repeats', 'keep')}."


def repeated_time(table: Table, species: Sequence[Observations], groups: np.ndarray) -> str | None:
    """A sentence on the first time that a species has twice in one group. `groups` numbers every row."""
    for observed in species:
        own = groups[observed.rows]
        order = np.lexsort((observed.times, own))
        same = np.flatnonzero((np.diff(observed.times[order]) == 0) & (np.diff(own[order]) == 0))
        if same.size:
            pair = order[same[0] : same[0] + 2]
            return f"Time {observed.times[pair[0]]:.10g} is repeated, in {table.place(*observed.rows[pair])}."
    return None


def advice_on_repeats(
    table: Table, roles: Roles, species: Sequence[Observations], groups: np.ndarray, is_panel: bool
) -> str:
    """The options that leave one row for each time, if there are any; else the change to make."""
    keys = pd.concat(
        pd.DataFrame({"species": place, "group": groups[each.rows], "time": each.times}, index=each.rows)
        for place, each in enumerate(species)
    )
    is_systematic = keys.duplicated(keep=False).mean() >= 0.5
    if factors := _separating_columns(table, roles, keys, is_systematic):
        advice = _advice_on_factors(table, roles, keys, factors, is_panel)
        start = "The table holds" if is_systematic else "Keep one row for each time, unless the table holds"
        may_be_samples = all(vocabulary.mentions(table.headers[each], vocabulary.REPEAT) for each in factors)
        return f"{start} {advice}. {_KEEP}" if may_be_samples else f"{start} {advice}."
    if not is_panel and (block := _first_block(table, keys)):
        return (
            f"The times start again, as in a second experiment. Read the first with {spelled_rows(*block)}."
        )
    if is_systematic:
        return (
            f"Keep one {table.line} for each time, or add a label that tells the experiments apart. {_KEEP}"
        )
    return f"Keep one {table.line} for each time."


def _separating_columns(table: Table, roles: Roles, keys: pd.DataFrame, is_systematic: bool) -> list[int]:
    """The fewest columns that label experiments and leave no time repeated within one."""
    most_at_a_time = keys.value_counts().max()
    codes, ranks = {}, {}
    for column in roles.other_columns(table):
        labels = np.array(table.labels(column), object)[keys.index]
        numbered, levels = pd.factorize(labels)
        is_named = vocabulary.mentions(table.headers[column], vocabulary.SITE | vocabulary.EXPERIMENT)
        is_numeric = column in table.value_columns
        # Counts of a third species separate a few rows by chance; a dose has every level at the same time.
        is_measured = is_numeric and not is_named and not (is_systematic and len(levels) <= most_at_a_time)
        if 1 < len(levels) <= len(keys) / 2 and "" not in levels and not is_measured:
            codes[column], ranks[column] = numbered, (not is_named, is_numeric, len(levels))
    candidates = sorted(ranks, key=ranks.__getitem__)[:_MOST_CANDIDATES]
    for size in range(1, _MOST_FACTORS + 1):
        for columns in itertools.combinations(candidates, size):
            if not keys.assign(**{str(column): codes[column] for column in columns}).duplicated().any():
                return sorted(columns)
    return []


def _advice_on_factors(
    table: Table, roles: Roles, keys: pd.DataFrame, factors: list[int], is_panel: bool
) -> str:
    labels = pd.DataFrame({column: table.labels(column) for column in factors}).iloc[keys.index]
    held = " and ".join(
        f"{table.title(column)} ({listing(map(quoted, labels[column].unique()), most=4)})"
        for column in factors
    )
    # The example must be an experiment in which every species was counted.
    species = keys["species"].groupby([labels[column].to_numpy() for column in factors], sort=False)
    example = labels.iloc[int(species.transform("nunique").to_numpy().argmax())]
    where = spelled_where({table.option_name(column): example[column] for column in factors})
    site = spelled_site([table.option_name(column) for column in (*roles.group, *factors)])
    # Sites that differ only in letter case are one site.
    if any(len(table.names(column)) < labels[column].nunique() for column in factors):
        return f"a series for each {held}: choose one with {where}"
    if is_panel:
        return f"a series for each {held} within a site: tell them apart with {site}, or choose with {where}"
    return f"a series for each {held}: choose one with {where}, or read them all as a panel with {site}"


def _first_block(table: Table, keys: pd.DataFrame) -> tuple[int, int] | None:
    """The first and last row of the first experiment, if the experiments stand one below the other."""
    if table.turned or keys.duplicated().sum() <= keys["species"].nunique():
        return None
    keys = keys.sort_index(kind="stable")
    restarts = []
    for _, times in keys.groupby(["species", "group"])["time"]:
        steps = np.sign(np.diff(times))
        turns = np.flatnonzero(steps != steps[:1])
        if turns.size and steps[0] and steps[turns[0]]:
            restarts.append(times.index[turns[0] + 1])
    block = keys[keys.index < min(restarts, default=0)]
    lengths = block["species"].value_counts()
    if len(lengths) < keys["species"].nunique() or block.duplicated().any():
        return None
    # Shuffled rows turn back too, but a block holds its share of the times.
    if 2 * lengths.min() * keys.value_counts().max() < keys["species"].value_counts().min():
        return None
    return table.row_numbers[block.index[0]], table.row_numbers[block.index[-1]]
