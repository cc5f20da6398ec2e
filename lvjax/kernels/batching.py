"""Runs a compiled function over a large batch, in chunks of one shape, on every core or accelerator."""

import contextlib
import contextvars
import dataclasses
import os
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ..runtime.errors import InputError, check_choice, check_count, check_memory, check_solver
from ..runtime.progress import Advance, ignore_progress

Returned = TypeVar("Returned")

# A CPU chunk should fit the cache; an accelerator needs thousands of paths before it is busy.
CPU_CHUNK, ACCELERATOR_CHUNK = 96, 16384
DTYPES = ("float64", "float32")
PATHS, BACKENDS = ("auto", "solved"), ("fused", "xla")
_WAKE_SECONDS = 0.2  # on Windows, Ctrl-C does not end a wait that has no time limit


@dataclasses.dataclass(frozen=True)
class Compute:
    """Where and how chunks run. None means: chosen from the machine."""

    devices: tuple[Any, ...] | None = None
    threads: int | None = None
    chunk: int | None = None
    dtype: str = "float64"  # of the engine's fits; draws and summaries stay 64-bit
    path: str = "auto"
    backend: str | None = None
    solver: Any = None

    def __post_init__(self) -> None:
        check_choice("dtype", self.dtype, DTYPES)
        check_choice("path", self.path, PATHS)
        check_solver(self.solver)
        if self.backend is not None:
            check_choice("backend", self.backend, BACKENDS)
        for name in ("threads", "chunk"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.devices is not None and not (
            isinstance(self.devices, list | tuple)
            and all(isinstance(one, jax.Device) for one in self.devices)
        ):
            raise InputError(f"devices must be a list such as jax.devices()[:2], not {self.devices!r}.")


_compute = contextvars.ContextVar("compute", default=Compute())  # noqa: B039 (it is immutable)
_abandoned: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "abandoned", default=()
)


@contextlib.contextmanager
def computing(
    *,
    devices: Sequence[Any] | None = None,
    threads: int | None = None,
    chunk: int | None = None,
    dtype: str | None = None,
    path: str | None = None,
    backend: str | None = None,
    solver: Any = None,
) -> Iterator[None]:
    """Choose where and how the analyses inside the `with` block run, in this thread.

    Args:
        devices: JAX devices; by default all accelerators, or else the CPU.
        threads: by default about one for each core or accelerator.
        chunk: how many series go to a device at once.
        dtype: "float32" runs the likelihood's iteration in single precision.
        path: "solved" solves the equations for every fit. By default ("auto") a large batch in XLA shares
            one expansion of the path wherever that is accurate. A result's `path_counts` says which it took.
        backend: "fused" runs the fits as kernels of lvjax's own on the CPU, and "xla" runs them under
            `jax.vmap`. By default a CPU takes the first and an accelerator the second. A model that no kernel
            can hold goes to XLA in any case. A result's `backend` says which ran.
        solver: any Diffrax solver, such as `diffrax.Kvaerno5()`. Every path is then solved by
            `diffrax.diffeqsolve`, which is far slower than the usual steps unless the model is stiff.
    """
    changes = {name: value for name, value in locals().items() if value is not None}
    token = _compute.set(dataclasses.replace(_compute.get(), **changes))
    try:
        yield
    finally:
        _compute.reset(token)


def current() -> Compute:
    return _compute.get()


def devices() -> tuple[Any, ...]:
    return current().devices or tuple(jax.local_devices())


def on_accelerator() -> bool:
    return bool(devices()[0].platform != "cpu")


def uses_xla() -> bool:
    return current().backend == "xla" or (current().backend is None and on_accelerator())


@contextlib.contextmanager
def using_cpu() -> Iterator[None]:
    """For a few paths, whose many small steps would leave an accelerator waiting for the host."""
    try:
        cpu = jax.local_devices(backend="cpu")[0] if on_accelerator() else devices()[0]
    except RuntimeError:  # JAX_PLATFORMS has left it out
        cpu = devices()[0]
    with computing(devices=[cpu]), jax.default_device(cpu):
        yield


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    return current().threads or cores()


def chunk_size(count: int, on_cpu: int = CPU_CHUNK) -> int:
    """Members per chunk for a batch of `count`. Few distinct sizes arise, so little is compiled."""
    if chosen := current().chunk:
        return chosen
    if not on_accelerator():
        return on_cpu
    return ACCELERATOR_CHUNK if count > ACCELERATOR_CHUNK // 8 else ACCELERATOR_CHUNK // 16


def first_finished(tasks: Collection[futures.Future[Returned]]) -> set[futures.Future[Returned]]:
    """Wait until some of the tasks have ended, and return those."""
    while not (done := futures.wait(tasks, _WAKE_SECONDS, futures.FIRST_COMPLETED).done):
        pass
    return done


def raise_if_abandoned(callers: Collection[threading.Event] | None = None) -> None:
    """In a thread whose result nobody waits for any more, as after Ctrl-C."""
    if any(event.is_set() for event in (_abandoned.get() if callers is None else callers)):
        raise futures.CancelledError


def map_chunks(
    kernel: Callable[[PyTree], PyTree],
    batch: PyTree,
    *,
    size: int | None = None,
    axis: int = 0,
    advance: Advance = ignore_progress,
) -> PyTree:
    """Apply `kernel` to chunks of `batch` and join the results as NumPy arrays.

    Members lie along `axis` (0 or -1) of every array going in and coming out. The last chunk is filled
    by repeating a member, so the kernel sees one shape. One `vmap` keeps one core busy, hence one thread
    per core, or per accelerator, each calling the same compiled function.
    """
    count = np.shape(jax.tree.leaves(batch)[0])[axis]
    size = size or chunk_size(count)
    targets = devices()
    # A thread more keeps the cores or each accelerator busy, while another packs its next chunk.
    usual = 2 * len(targets) if on_accelerator() else max(len(targets), cores() + (cores() > 1))
    threads = current().threads or usual
    firsts = range(0, count, size)
    pending, lock, stop = iter(firsts), threading.Lock(), threading.Event()
    joined: list[PyTree] = []

    def along(members: Any) -> tuple[Any, ...]:
        return (members,) if axis == 0 else (..., members)

    def allocate(part: np.ndarray) -> np.ndarray:
        return np.empty((count, *part.shape[1:]) if axis == 0 else (*part.shape[:-1], count), part.dtype)

    def run(first: int) -> None:
        last = min(first + size, count)
        members = (
            slice(first, last) if last - first == size else np.arange(first, first + size).clip(0, last - 1)
        )
        result = jax.tree.map(np.asarray, kernel(jax.tree.map(lambda array: array[along(members)], batch)))
        with lock:
            if not joined:
                each = sum(part.nbytes // part.shape[axis] for part in jax.tree.leaves(result))
                check_memory(f"The results for {count:,} series", count * each)
                joined.append(jax.tree.map(allocate, result))
        for whole, part in zip(jax.tree.leaves(joined[0]), jax.tree.leaves(result), strict=True):
            whole[along(slice(first, last))] = part[along(slice(last - first))]
        advance(last - first)

    def feed(worker: int) -> None:
        # Work inside the kernel keeps to this worker's device and its share of the threads, and ends with it.
        device, outer, whole = targets[worker % len(targets)], _abandoned.get(), current()
        _abandoned.set((*outer, stop))
        with jax.enable_x64(True), jax.default_device(device):  # both settings are per thread
            while not stop.is_set() and (first := next(pending, None)) is not None:
                raise_if_abandoned(outer)
                if workers > 1:  # the last chunks inherit the threads that are about to fall idle
                    share = -(-threads // min(workers, len(range(first, count, size))))
                    _compute.set(dataclasses.replace(whole, devices=(device,), threads=share))
                run(first)

    workers = min(threads, len(firsts))
    if workers == 1:
        contextvars.copy_context().run(feed, 0)
        return joined[0]
    pool, interrupted = futures.ThreadPoolExecutor(workers), False
    try:
        running = {pool.submit(contextvars.copy_context().run, feed, worker) for worker in range(workers)}
        while running:
            for task in first_finished(running):
                running.remove(task)
                task.result()
    except KeyboardInterrupt:
        interrupted = True  # a chunk cannot be stopped, but nobody need wait for it
        raise
    finally:
        stop.set()
        pool.shutdown(wait=not interrupted)
    return joined[0]


def on_threads(work: Callable[[], None], most: int) -> None:
    """Call `work` once on each of the threads that are ours, but on no more than `most`."""
    if (count := min(most, thread_count())) > 1:
        with computing(threads=count):
            for_each_block(lambda _: work(), np.arange(count), 1)
    else:
        work()


def for_each_block(work: Callable[[np.ndarray], None], rows: np.ndarray, size: int) -> None:
    """Call `work` on blocks of the rows, several at once, so that host work overlaps kernels."""

    def run(firsts: np.ndarray) -> np.ndarray:
        work(rows[firsts[0] : firsts[0] + size])
        return firsts

    if len(rows):
        map_chunks(run, np.arange(0, len(rows), size), size=1)
