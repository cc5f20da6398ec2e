"""Compiling well and seldom: options set per function, never globally, and few distinct lengths."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..runtime.tracing import is_traced
from .lapack import with_small_lapack_calls

# For the CPU: wider vectors, and a generator and an optimiser that take half of the time.
_WISHES: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
LARGE_BATCH = 2500  # fewer members take a fraction of a second, and would not repay a program of their own


@functools.cache
def _options() -> dict[str, Any]:
    """XLA's options come and go between versions, and an unknown one is an error."""
    if jax.default_backend() != "cpu":
        return {}
    nothing, known = jax.jit(lambda: None).lower(), {}
    for name, value in _WISHES.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})  # type: ignore[dict-item]
            known[name] = value
    return known


@functools.cache
def compiled(kernel: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """The kernel compiled with its first arguments bound. It can only be called outside other `jit`s."""
    return jax.jit(functools.partial(with_small_lapack_calls(kernel), *static), compiler_options=_options())


def capacity(count: int) -> int:
    """The padded length of a series. Most real series share one, and so share one compilation."""
    quarter = 1 << max((count - 1).bit_length() - 2, 7)
    return -(-count // quarter) * quarter


def tight_capacity(count: int) -> int:
    """For programs that pay for their padding: at most a third of it, and less in long series."""
    piece = 1 << max((count - 1).bit_length() - (2 if count <= 128 else 3), 3)
    return -(-count // piece) * piece


def room_for(length: int, count: int) -> int:
    """The padded length of so many series. A small batch shares its program with other lengths."""
    return tight_capacity(length) if count >= LARGE_BATCH else capacity(length)


def padded(values: Any, fill: float | None = None, axis: int = -1, room: int | None = None) -> Any:
    """Extend an axis to this length or else to its capacity, with `fill` or else the last value.

    A traced array stays as it is, since its length is already part of a program.
    """
    if is_traced(values):
        return values
    values = np.moveaxis(values, axis, -1)
    count = values.shape[-1]
    extended = np.empty((*values.shape[:-1], room or capacity(count)), values.dtype)
    extended[..., :count] = values
    extended[..., count:] = values[..., -1:] if fill is None else fill
    return np.moveaxis(extended, -1, axis)
