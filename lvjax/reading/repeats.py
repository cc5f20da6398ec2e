"""Times that occur twice: where they are, and what tells their rows apart."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..runtime.errors import listing, warn
from . import vocabulary as words
from .cells import quoted
from .observations import Observations
from .options import spelled_choice, spelled_rows, spelled_site, spelled_where
from .roles import Roles
from .table import Table

# Designs seldom cross more than three factors, and every combination of the candidates is tried.
_MOST_FACTORS = 3
_MOST_CANDIDATES = 8
_FALSE_ALARMS, _LEAST_FACTOR = 0.001, 1.2  # of a steady difference between the rows of one time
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


def advice_on_repeats(table: Table, roles: Roles, species: Sequence[Observations], groups: np.ndarray) -> str:
    """The options that leave one row for each time, if there are any; else the change to make."""
    keys, counts = _keys(species, groups)
    if factors := _separating_columns(table, roles, keys):
        start = "The" if _is_systematic(keys) else "Keep one row for each time, unless the"
        advice = f"{start} table holds {_advice_on_factors(table, roles, keys, counts, factors)}."
        return advice if _sign_of_experiments(table, keys, counts, factors) else f"{advice} {_KEEP}"
    if not roles.is_panel and (block := _first_block(table, keys)):
        rows = spelled_rows(*block)
        return f"The times start again, as in a second experiment. Read the first with {rows}. {_KEEP}"
    label = ", or add a label that tells the experiments apart" * _is_systematic(keys)
    return f"Keep one {table.line} for each time{label}. {_KEEP}"


def warn_if_pooled(table: Table, roles: Roles, species: Sequence[Observations], groups: np.ndarray) -> bool:
    """Whether rows that were kept as counts of the same populations seem to be separate experiments."""
    keys, counts = _keys(species, groups)
    if not (repeated := keys.duplicated().sum()):
        return False
    factors = [
        column
        for column in roles.other_columns(table)
        if _names_experiments(table.headers[column])
        and 2 * len(table.names(column)) <= len(table.rows)
        and keys.assign(label=np.array(table.keys(column), object)[keys.index]).duplicated().sum() < repeated
    ] or _separating_columns(table, roles, keys)
    if not factors or not (sign := _sign_of_experiments(table, keys, counts, factors)):
        return False
    advice = _advice_on_factors(table, roles, keys, counts, factors)
    warn(
        f"The rows of one time were pooled, but they differ by {table.titles(factors)}, {sign}. The table "
        f"may hold {advice}."
    )
    return True


def _keys(species: Sequence[Observations], groups: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """What should tell each count from all others, by its row of the table; and the counts."""
    keys = pd.concat(
        pd.DataFrame({"species": place, "group": groups[each.rows], "time": each.times}, index=each.rows)
        for place, each in enumerate(species)
    )
    return keys, np.concatenate([each.counts for each in species])


def _is_systematic(keys: pd.DataFrame) -> bool:
    return bool(keys.duplicated(keep=False).mean() >= 0.5)


def _sign_of_experiments(table: Table, keys: pd.DataFrame, counts: np.ndarray, factors: list[int]) -> str:
    """Why these columns label experiments, and not observers or samples of one population, if they do."""
    from scipy.special import stdtrit

    labels = {str(column): np.array(table.labels(column), object)[keys.index] for column in factors}
    rows = keys.assign(log=np.log(np.where(counts > 0, counts, np.nan)), **labels).reset_index(drop=True)
    # A paired t test of each label's counts against the others of their time.
    at_a_time = rows.groupby(list(keys))["log"]
    totals, sizes = at_a_time.transform("sum"), at_a_time.transform("count")
    others = (totals - rows["log"]) / (sizes - 1).replace(0, np.nan)
    gaps = rows.assign(gap=rows["log"] - others).groupby(["species", *labels])["gap"]
    size, limit = gaps.mean().abs(), -stdtrit(gaps.count() - 1, _FALSE_ALARMS / 2 / gaps.ngroups)
    if (largest := size[size > limit * gaps.sem()].max()) > np.log(_LEAST_FACTOR):
        return f"and the counts of one are steadily about {np.exp(largest):.2g} times those of the rest"
    is_named = any(_names_experiments(table.headers[column]) for column in factors)
    return "which by its name marks separate populations" * is_named


def _names_experiments(header: str) -> bool:
    return words.mentions(header, words.GROUP) and not words.mentions(header, words.REPEAT)


def _separating_columns(table: Table, roles: Roles, keys: pd.DataFrame) -> list[int]:
    """The fewest columns that label experiments and leave no time repeated within one."""
    most_at_a_time, is_systematic = keys.value_counts().max(), _is_systematic(keys)
    codes, ranks = {}, {}
    for column in roles.other_columns(table):
        labels = np.array(table.labels(column), object)[keys.index]
        numbered, levels = pd.factorize(labels)
        is_named = words.mentions(table.headers[column], words.GROUP)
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
    table: Table, roles: Roles, keys: pd.DataFrame, counts: np.ndarray, factors: list[int]
) -> str:
    labels = pd.DataFrame({column: table.labels(column) for column in factors}).iloc[keys.index]
    held = " and ".join(
        f"{table.title(column)} ({listing(map(quoted, labels[column].unique()), most=4)})"
        for column in factors
    )
    # The example must be an experiment in which every species was present.
    present = keys["species"].where(counts > 0)
    found = present.groupby([labels[column].to_numpy() for column in factors]).transform("nunique")
    example = labels.iloc[int(found.to_numpy().argmax())]
    where = spelled_where({table.option_name(column): example[column] for column in factors})
    site = spelled_site([table.option_name(column) for column in (*roles.group, *factors)])
    # Sites that differ only in letter case are one site.
    if any(len(table.names(column)) < labels[column].nunique() for column in factors):
        return f"a series for each {held}: choose one with {where}"
    if roles.is_panel:
        return f"a series for each {held} within a site: tell them apart with {site}, or choose with {where}"
    # A culture of one species has no cycle of its own, so it must share every rate.
    share = "scale-free" if found.min() == 2 else "all"
    fit = f', to fit with joint_fit(share="{share}") (lvjax panel --share {share})' * (int(found.max()) == 2)
    return f"a series for each {held}: choose one with {where}, or read them all as a panel with {site}{fit}"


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
