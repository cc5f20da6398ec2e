"""Compiling well and seldom: options set per function, never globally, and few distinct lengths."""

import contextlib
import dataclasses
import functools
import os
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .lapack import with_small_lapack_calls
from .traces import with_kept_trace
from .tracing import is_traced

# For the CPU: wider vectors, fewer copies inside loops, and an optimiser that is quicker and no worse here.
_WISHES: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_backend_optimization_level": 1,
}
# These halve the time of compiling, and the programs run about a third longer. The older code generator does
# not vectorise a loop that writes over its input, so the copies must stay.
_BRIEF_WISHES = _WISHES | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_copy_insertion_use_region_analysis": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# XLA makes one function of a loop that touches few bytes, and spares it a call for every operation. Counting
# our loops as such doubles the speed of narrow chunks. Only the environment can say so, and there an unknown
# flag ends the process, so it is kept to the versions of JAX that are known to have it.
_EXTRA_OPTIONS, _WHOLE_LOOPS = (
    "--xla_backend_extra_options",
    "xla_cpu_small_while_loop_byte_threshold=1000000",
)
_FIRST_UNTRIED_JAX = (0, 11)


@dataclasses.dataclass
class _Outlook:
    brief: bool = False
    traces: pathlib.Path | None = None


_outlook = _Outlook()


def expect_brief_work(traces: pathlib.Path | None) -> None:
    """For a process that will compile for longer than it computes, and runs no code of a user's.

    Its programs are made quickly, and their traces are kept in the folder. Call it before any analysis.
    """
    _outlook.brief, _outlook.traces = True, traces
    jax.config.update("jax_traceback_in_locations_limit", 0)  # lines of source slow lowering and loading
    flags = os.environ.get("XLA_FLAGS", "")
    if _EXTRA_OPTIONS not in flags and jax.__version_info__ < _FIRST_UNTRIED_JAX:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}={_WHOLE_LOOPS}".lstrip()


def is_brief() -> bool:
    return _outlook.brief


@functools.cache
def _options(brief: bool) -> dict[str, Any]:
    """XLA's options come and go between versions, and an unknown one is an error."""
    if jax.default_backend() != "cpu":
        return {}
    nothing, known = jax.jit(lambda: None).lower(), {}
    for name, value in (_BRIEF_WISHES if brief else _WISHES).items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})  # type: ignore[dict-item]
            known[name] = value
    return known


@functools.cache
def compiled(kernel: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """The kernel compiled with its first arguments bound. It can only be called outside other `jit`s."""
    safe, folder = with_small_lapack_calls(kernel), _outlook.traces
    bound = functools.partial(safe, *static) if folder is None else with_kept_trace(safe, static, folder)
    return jax.jit(bound, compiler_options=_options(is_brief()))


def capacity(count: int) -> int:
    """The padded length of a series. Most real series share one, and so share one compilation."""
    quarter = 1 << max((count - 1).bit_length() - 2, 7)
    return -(-count // quarter) * quarter


def tight_capacity(count: int) -> int:
    """For programs that pay for their padding: at most a third of it, and less in long series."""
    piece = 1 << max((count - 1).bit_length() - (2 if count <= 128 else 3), 3)
    return -(-count // piece) * piece


def padded(values: Any, fill: float | None = None) -> Any:
    """Extend the last axis to its capacity, with `fill` or else the last value.

    A traced array stays as it is, since its length is already part of a program.
    """
    if is_traced(values):
        return values
    count = values.shape[-1]
    extended = np.empty((*values.shape[:-1], capacity(count)), values.dtype)
    extended[..., :count] = values
    extended[..., count:] = values[..., -1:] if fill is None else fill
    return extended
