"""Runs a study's blocks: on this machine's cores or accelerators. `cluster` sends them to Dask."""

import functools
import platform
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..data.concrete import in_64_bit
from ..engine.solution import CAUSES, Status
from ..fitting.path_counts import counting_paths
from ..kernels import batching
from ..process.disturbed import Disturbed
from ..runtime.files import versions
from .analyses.analysis import Analysis, Columns
from .plan import Block, Plan
from .scenario import Scenario
from .warning_filter import failures_unannounced

_PACKAGES = ("lvjax", "jax", "jaxlib", "diffrax", "numpy")


class Finished(NamedTuple):
    block: Block
    columns: Columns
    environments: list[dict[str, str]]  # where it was computed
    path_counts: dict[str, int]


Job = Callable[..., Finished]
Save = Callable[[Finished], None]


@in_64_bit
def run_block(analysis: Analysis, scenario: Scenario, block: Block, **compute: Any) -> Finished:
    numbers = np.arange(block.first, block.stop)
    with batching.computing(**compute), failures_unannounced(), counting_paths() as paths:
        data = scenario.simulate(numbers)
        columns = analysis.run(scenario, data, numbers)
        if isinstance(data, Disturbed):  # whatever the analysis made of a series with no counts
            collapsed = data.collapsed.reshape(-1, block.size).any(axis=0)
            status = columns["status"].astype(object)
            columns["status"] = np.where(collapsed, CAUSES[Status.COLLAPSED], status)
        device = batching.devices()[0].device_kind
    place = {"device": device, "machine": platform.machine(), "backend": paths["backend"] or "xla"}
    return Finished(block, columns, [versions(_PACKAGES) | place], paths["path_counts"])


def jobs(plan: Plan, blocks: Iterable[Block], **compute: Any) -> Iterable[Job]:
    now = batching.current()
    compute = {name: getattr(now, name) for name in ("chunk", "path", "backend", "solver")} | compute
    compute.setdefault("dtype", plan.dtype)
    for block in blocks:
        yield functools.partial(run_block, plan.analysis, plan.scenarios[block.scenario], block, **compute)


def run_here(plan: Plan, blocks: list[Block], save: Save) -> None:
    """Blocks run side by side, so that the host's work on one overlaps the kernels of another.

    They are saved in their order, and none after one that could not be saved.
    """
    waiting: dict[int, Finished] = {}
    lock, saved = threading.Lock(), 0

    def run(places: np.ndarray) -> None:
        nonlocal saved
        (job,) = jobs(plan, [blocks[places[0]]], devices=batching.devices())
        finished = job()
        with lock:
            waiting[places[0]] = finished
            while saved in waiting:
                save(waiting.pop(saved))
                saved += 1

    batching.for_each_block(run, np.arange(len(blocks)), 1)
