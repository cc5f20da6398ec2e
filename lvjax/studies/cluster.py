"""Runs a study's blocks on a Dask cluster. Dask itself gives a lost worker's blocks to the others."""

import contextlib
import functools
import itertools
import pickle
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, Future
from typing import Any

from ..kernels.batching import first_finished
from ..runtime.errors import InputError, warn
from .plan import Block, Plan
from .running import Finished, Job, Save, jobs

CONNECT_SECONDS = 10
# Beyond those that the workers are busy with, so that a cluster that grows has work to take.
_SPARE_JOBS = 256


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The user's client as it is, or one of our own for an address. None stays None."""
    if client is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError("A cluster needs Dask. Install it with: pip install 'lvjax[cluster]'") from None
    if isinstance(client, distributed.Client):
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Connect a new one.")
        yield client
        return
    if not isinstance(client, str) or not client.strip():
        raise InputError(f"client must be a Dask client or a scheduler's address, not {client!r}.")
    try:
        own = distributed.Client(client, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {client} ({error or 'timed out'}).") from None
    with contextlib.closing(own):
        yield own


def run_on_cluster(client: Any, plan: Plan, blocks: list[Block], save: Save) -> None:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    threads = sum(client.nthreads().values())
    if not threads:
        warn("The cluster has no workers yet. The study waits for them.")
    try:
        # Dask runs a task on each of a worker's threads, so a block takes just one.
        work = map(_sealed, jobs(plan, blocks, threads=1))
        _run_all(client.get_executor(pure=False), work, save, ahead=2 * threads + _SPARE_JOBS)
    except KilledWorker:
        raise InputError(
            "Several workers in turn died on one block. Give them more memory or time; see their logs."
        ) from None
    except (CancelledError, ClosedClientError, OSError):
        raise InputError("The connection to the Dask scheduler was lost, or it cancelled the work.") from None
    except ImportError as error:
        raise InputError(f"The workers need lvjax and the modules of your own functions: {error}.") from None


def _run_all(executor: Executor, waiting: Iterator[Job], save: Save, ahead: int) -> None:
    """In any order. Only `ahead` jobs are out at a time, which bounds the memory."""
    running = set[Future[Finished]]()
    try:
        while running := running | {
            executor.submit(job) for job in itertools.islice(waiting, ahead - len(running))
        }:
            done = first_finished(running)
            running -= done
            # What succeeded is saved before any error is raised.
            for task in sorted(done, key=lambda task: task.cancelled() or task.exception() is not None):
                save(task.result())
    finally:
        for task in running:
            task.cancel()


def _sealed(job: Job) -> Job:
    """The job as bytes that only a worker opens, so the scheduler needs no module of ours or the user's."""
    import cloudpickle

    # A local function travels whole, while one of this module would have to be imported.
    def run_block(contents: bytes) -> Any:
        try:
            opened = pickle.loads(contents)
        except (AttributeError, OSError) as error:  # a module differs there, or lacks a file that it reads
            raise ImportError(str(error)) from error
        return opened()

    try:
        return functools.partial(run_block, cloudpickle.dumps(functools.partial(_on_worker, job)))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"Your function or model cannot be sent to the workers: {error}.") from error


def _on_worker(job: Job) -> Finished:
    try:
        return job()
    except OSError as error:  # the client could not tell it from a lost connection
        raise InputError(f"A Dask worker failed with {type(error).__name__}: {error}.") from error
