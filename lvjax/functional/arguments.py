"""What the functions of this package do alike with their arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.rounding import Precise, dropped_part
from ..data.series import Series, as_numbers, check_series
from ..process.process import Process, check_process
from ..process.specification import solved_by
from ..runtime.errors import InputError
from ..runtime.tracing import is_traced


def as_array(name: str, value: Any) -> Array:
    return jnp.asarray(value if is_traced(value) else as_numbers(name, value), float)


def solved_process(name: str, process: Any, solver: Any) -> Process:
    return solved_by(check_process(name, process), solver)


def design_times(times: Any) -> Precise:
    """In increasing order, with both parts as arrays, so that they pass through `jit` with their digits."""
    times = jnp.asarray(times, float) if is_traced(times) else as_numbers("times", times)
    if times.ndim != 1 or not len(times):
        raise InputError(f"times must be a non-empty list of numbers, not an array of shape {times.shape}.")
    times = jnp.sort(times) if is_traced(times) else np.sort(times)
    return Precise(times, dropped_part(times))


def for_each_replicate(function: Callable[[Series], Any], data: Series) -> Any:
    """The function of one series, mapped over a batch if this is one."""
    if check_series(data).prey.ndim == 1:
        return function(data)
    # The replicates of a batch share their times, unless `vmap` has made it.
    leaves, structure = jax.tree.flatten(data)
    notes = sum(note is not None for note in (data.limits, data.relative_errors))  # (n, 2) each, and last
    axes = [
        0 if leaf.ndim > 1 + (place >= len(leaves) - notes) else None for place, leaf in enumerate(leaves)
    ]

    def of_parts(*parts: Array) -> Any:
        return for_each_replicate(function, jax.tree.unflatten(structure, parts))

    return jax.vmap(of_parts, in_axes=axes)(*leaves)
