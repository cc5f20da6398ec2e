"""From finished blocks to a study's tables, with only a few columns of one scenario in memory at a time."""

import collections
import functools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.concrete import in_64_bit
from ..fitting.path_counts import no_fits
from ..runtime.errors import InputError
from . import summaries
from .analyses.analysis import ENDS, OK
from .checkpoints import Checkpoints
from .plan import Block, Plan
from .result import Study, distinct, releases

POOLED = ("extremity", "resampled_extremity")
_NO_ESTIMATES = ("status", "pvalue", "failed_resamples", *POOLED)
Row = dict[str, Any]


def _names(store: Checkpoints, blocks: list[Block]) -> list[str]:
    """The columns that all blocks have. Those of another release may have more, or fewer."""
    *others, last = map(store.names, blocks)
    return [name for name in last if all(name in names for names in others)]


class _Results:
    """One scenario's."""

    def __init__(self, plan: Plan, store: Checkpoints, index: int) -> None:
        self.store, self.blocks = store, plan.blocks_of(index)
        self.names = _names(store, self.blocks)
        self.causes: collections.Counter[str] = collections.Counter()
        self.finished = [store.load(block, ["status"]) for block in self.blocks]
        self._succeeded = []
        for finished in self.finished:
            status = finished.columns.pop("status")
            self._succeeded.append(status == OK)
            self.causes.update(status[~self._succeeded[-1]])

    def __getitem__(self, name: str) -> np.ndarray:
        """A column, without the failed replicates."""
        parts = zip(self.blocks, self._succeeded, strict=True)
        return np.concatenate([self.store.load(block, [name]).columns[name][rows] for block, rows in parts])


@in_64_bit
def summarise(plan: Plan, store: Checkpoints, earlier: list[dict[str, str]]) -> Study:
    """`earlier` are the environments of any results that the folder held already."""
    rows, estimates, failures, computed_by = [], [], [], []
    environments: list[dict[str, str]] = []
    paths = collections.Counter(no_fits())
    for index, scenario in enumerate(plan.scenarios):
        results = _Results(plan, store, index)
        pairs = {name: json.dumps(pair) for name, pair in scenario.values.items() if isinstance(pair, list)}
        label = {"scenario": index, **scenario.values, **pairs}
        row, quantities = _summarise_scenario(plan, index, results)
        if clashes := label.keys() & {*row, "quantity", "cause", *summaries.ESTIMATE_COLUMNS}:
            raise InputError(f"{min(clashes)!r} names both a varied value and a result. Rename it.")
        rows.append(label | row)
        estimates += [label | quantity for quantity in quantities]
        for cause, count in sorted(results.causes.items()):
            failures.append(label | {"cause": cause, "count": count})
        for finished in results.finished:
            paths.update(finished.path_counts)
        places = distinct(place for finished in results.finished for place in finished.environments)
        environments = distinct([*environments, *places])
        computed_by.append(f"lvjax {' and '.join(releases(places))}")
    labels = ["scenario", *plan.description["vary"]]
    spreads = pd.DataFrame(estimates, columns=[*labels, "quantity", *summaries.ESTIMATE_COLUMNS])
    return Study(
        pd.DataFrame(rows).assign(**{"computed_by": computed_by} if len(releases(environments)) > 1 else {}),
        spreads.replace([np.inf, -np.inf], np.nan),
        pd.DataFrame(failures, columns=[*labels, "cause", "count"]),
        plan.description,
        distinct([*earlier, *environments]),
        (*plan.remarks(plan.analysis.caution), *plan.remarks(plan.analysis.note)),
        functools.partial(replicate_rows, plan, store),
        plan.scenarios.copy,
        dict(paths),
    )


def _summarise_scenario(plan: Plan, index: int, results: _Results) -> tuple[Row, list[Row]]:
    scenario, names, row = plan.scenarios[index], results.names, Row()
    if "pvalue" in names:
        row |= summaries.power(results["pvalue"], plan.replicates, scenario.alpha)
    elif POOLED[0] in names:
        row |= summaries.pooled_power(results[POOLED[0]], results[POOLED[1]], plan.replicates, scenario.alpha)
    if plan.exact_powers[index] is not None:
        row["exact_power"] = plan.exact_powers[index]
    counts = {"replicates": plan.replicates, "failed": results.causes.total()}
    if "failed_resamples" in names:
        counts["failed_resamples"] = int(results["failed_resamples"].sum())

    truths, quantities = plan.analysis.truth(scenario), []
    ends = {name + end for name in names for end in ENDS if all(name + each in names for each in ENDS)}
    skipped = {*_NO_ESTIMATES, *plan.analysis.unsummarised, *ends}
    for name in (name for name in names if name not in skipped):
        values, truth = results[name], truths.get(name, np.nan)
        if values.dtype == bool:
            row |= summaries.rate(name, int(values.sum()), len(values))
            continue
        quantities.append({"quantity": name} | summaries.spread(values, truth))
        if name + ENDS[0] in ends:
            lower, upper = (results[name + end] for end in ENDS)
            quantities[-1] |= summaries.coverage(lower, upper, truth) | summaries.width(lower, upper)
    return row | counts, quantities


def replicate_rows(plan: Plan, store: Checkpoints) -> Iterator[pd.DataFrame]:
    """A row for each replicate, a block at a time, all with the same columns."""
    stored = [_names(store, plan.blocks_of(index)) for index in range(len(plan.scenarios))]
    shown = dict.fromkeys("pvalue" if name in POOLED else name for names in stored for name in names)
    shown |= dict.fromkeys(name for names in stored for name in names)  # an extension needs the pool
    for index, names in enumerate(stored):
        pool = np.sort(_Results(plan, store, index)[POOLED[1]]) if POOLED[1] in names else None
        for block in plan.blocks_of(index):
            columns: dict[str, Any] = store.load(block).columns
            if pool is not None:
                columns["pvalue"] = summaries.pooled_pvalue(columns[POOLED[0]], pool)
            columns["status"] = pd.Categorical(columns["status"])
            numbers = {"scenario": index, "replicate": np.arange(block.first, block.stop)}
            yield pd.DataFrame(numbers | {name: columns.get(name, np.nan) for name in shown})
