"""Extending a finished study: its replicates become the first checkpoints of a larger one."""

import dataclasses
import pathlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..runtime.errors import InputError
from . import stored
from .checkpoints import Checkpoints
from .plan import Block, Plan
from .result import Study
from .running import Finished
from .tables import POOLED


def inherited_blocks(plan: Plan, folder: pathlib.Path) -> Iterator[Finished]:
    """Those of the smaller study in the folder, which is checked at once."""
    earlier, record = stored.read_study(folder), stored.read_record(folder)
    description = plan.description | {"replicates": earlier.replicates}
    smaller = dataclasses.replace(plan, replicates=earlier.replicates, description=description)
    if smaller.fingerprint != record["fingerprint"]:
        raise InputError(
            f"The study in {folder} differs in {stored.differences(record, smaller)}. An extension can only "
            "have more replicates."
        )
    if plan.replicates <= earlier.replicates:
        raise InputError(
            f"The study in {folder} has {earlier.replicates:,} replicates already. To extend it, set "
            "replicates to the larger total."
        )
    store = Checkpoints(folder / stored.CHECKPOINTS, smaller.fingerprint)
    if not (found := dataclasses.replace(smaller, kept=store.survey()[0])).unfinished():
        return map(store.load, found.blocks())
    names = next(iter(earlier._rows())).columns
    if POOLED[1] not in names and any(scenario.options.get("shortcut") for scenario in plan.scenarios):
        raise InputError(
            f"The shortcut's resamples were kept only in {store.folder}, which is gone or damaged. Run the "
            "larger study from the start."
        )
    return _from_table(earlier, folder, smaller.blocks())


def _from_table(earlier: Study, folder: pathlib.Path, blocks: Iterator[Block]) -> Iterator[Finished]:
    """The table of replicates has all results. Where and on which path they arose is known only in sum."""
    parts = iter(earlier._rows())
    rows = next(parts)
    for number, block in enumerate(blocks):
        while len(rows) < block.size:
            rows = pd.concat([rows, next(parts)])
        own, rows = rows[: block.size].infer_objects(), rows[block.size :]
        columns = {str(name): values.to_numpy() for name, values in own.items()}
        scenario, replicate = columns.pop("scenario"), columns.pop("replicate")
        in_order = np.all((scenario == block.scenario) & (replicate == np.arange(block.first, block.stop)))
        if not in_order or any(columns[name].dtype == object for name in columns if name != "status"):
            raise InputError(f"{folder / stored.REPLICATES} has been edited, so it cannot be extended.")
        yield Finished(block, columns, earlier.environments, {} if number else earlier.path_counts)
