"""Extending a finished study: its replicates become the first checkpoints of a larger one."""

import dataclasses
import pathlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..errors import InputError
from . import stored
from .checkpoints import Checkpoints
from .plan import Block, Plan
from .running import Finished
from .tables import POOLED


def extended(plan: Plan, folder: pathlib.Path) -> tuple[Plan, Iterator[Finished]]:
    """The plan with its blocks cut where the study in the folder ended, and that study's blocks."""
    earlier, record = stored.load_study(folder), stored.read_record(folder)
    smaller = dataclasses.replace(
        plan, replicates=earlier.replicates, description=plan.description | {"replicates": earlier.replicates}
    )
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
    plan, blocks = dataclasses.replace(plan, inherited=earlier.replicates), list(smaller.blocks())
    store = Checkpoints(folder / stored.CHECKPOINTS, smaller.fingerprint)
    if all(map(store.is_sound, blocks)):
        return plan, map(store.load, blocks)
    names = next(iter(earlier._rows())).columns
    if POOLED[1] not in names and any(scenario.options.get("shortcut") for scenario in plan.scenarios):
        raise InputError(
            f"The shortcut's resamples were kept only in {store.folder}, which is gone or damaged. Run the "
            "larger study from the start."
        )
    return plan, _from_table(folder, blocks)


def _from_table(folder: pathlib.Path, blocks: list[Block]) -> Iterator[Finished]:
    """The table of replicates has all results. Where and on which path they arose is known only in sum."""
    earlier = stored.load_study(folder)
    parts, places = iter(earlier._rows()), earlier.environments
    rows = next(parts)
    for number, block in enumerate(blocks):
        while len(rows) < block.size:
            rows = pd.concat([rows, next(parts)])
        own, rows = rows[: block.size].infer_objects(), rows[block.size :]
        columns = {str(name): values.to_numpy() for name, values in own.items()}
        scenario, replicate = columns.pop("scenario"), columns.pop("replicate")
        in_order = (scenario == block.scenario).all() and (
            replicate == block.first + np.arange(block.size)
        ).all()
        if not in_order or any(columns[name].dtype == object for name in columns if name != "status"):
            raise InputError(f"{folder / stored.REPLICATES} has been edited, so it cannot be extended.")
        yield Finished(block, columns, places[number % len(places)], {} if number else earlier.path_counts)
