"""Runs a study's blocks: here, on several accelerators, or on a Dask cluster."""

import functools
import importlib.metadata
import itertools
import platform
import queue
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from .. import batching
from .analyses.analysis import Analysis, Columns
from .plan import Block, Plan
from .quiet import failures_unannounced
from .scenario import Scenario

_PACKAGES = ("lvjax", "jax", "jaxlib", "diffrax", "numpy")


class Finished(NamedTuple):
    block: Block
    columns: Columns
    environment: dict[str, str]  # where it was computed


Job = Callable[..., Finished]
Results = Generator[Finished, None, None]


@functools.cache
def _versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in _PACKAGES} | {
        "python": platform.python_version()
    }


@batching.in_64_bit
def run_block(analysis: Analysis, scenario: Scenario, block: Block, **compute: Any) -> Finished:
    numbers = np.arange(block.first, block.first + block.size)
    with batching.computing(**compute), failures_unannounced():
        columns = analysis.run(scenario, scenario.simulate(numbers), numbers)
        device = batching.devices()[0].device_kind
    return Finished(block, columns, _versions() | {"device": device, "machine": platform.machine()})


def jobs(plan: Plan, blocks: Iterable[Block], **compute: Any) -> Iterable[Job]:
    compute = {"chunk": batching.current().chunk, "dtype": plan.dtype} | compute
    for block in blocks:
        yield functools.partial(run_block, plan.analysis, plan.scenarios[block.scenario], block, **compute)


def run_here(plan: Plan, blocks: list[Block]) -> Results:
    """A block spreads over the cores by itself, but fills only one accelerator; so each gets its own."""
    devices = batching.devices()
    if len(devices) == 1 or len(blocks) == 1:
        yield from (job() for job in jobs(plan, blocks))
        return
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        idle.put(device)
    threads = max(
        (batching.current().threads or batching.cores() * (devices[0].platform == "cpu")) // len(devices), 1
    )

    def on_idle_device(job: Job) -> Finished:
        device = idle.get()
        try:
            return job(devices=(device,), threads=threads)
        finally:
            idle.put(device)

    pool = futures.ThreadPoolExecutor(len(devices))
    try:
        placed = (functools.partial(on_idle_device, job) for job in jobs(plan, blocks))
        yield from as_finished(pool, placed, ahead=2 * len(devices))
    finally:
        pool.shutdown(wait=False)


def as_finished(executor: futures.Executor, waiting: Iterable[Job], ahead: int) -> Results:
    """Results in any order. Only `ahead` jobs are out at a time, which bounds the memory."""
    waiting, running = iter(waiting), set[futures.Future[Finished]]()
    try:
        while running := running | {
            executor.submit(job) for job in itertools.islice(waiting, ahead - len(running))
        }:
            done = batching.first_finished(running)
            running -= done
            # What succeeded is handed over before any error is raised.
            for task in sorted(done, key=lambda task: task.cancelled() or task.exception() is not None):
                yield task.result()
    finally:
        for task in running:
            task.cancel()
