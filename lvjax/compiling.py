"""`jit` with the compiler options that suit our kernels, set per function and never globally."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# Measured a fifth faster where the processor has AVX-512; other processors and devices ignore it.
_WISHES: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


@functools.cache
def _options() -> dict[str, Any]:
    """XLA's options come and go between versions, and an unknown one is an error."""
    try:
        jax.jit(lambda: None).lower().compile(_WISHES)
    except jax.errors.JaxRuntimeError:
        return {}
    return _WISHES


@functools.cache
def compiled(kernel: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """The kernel compiled with its first arguments bound. It can only be called outside other `jit`s."""
    return jax.jit(functools.partial(kernel, *static), compiler_options=_options())
