"""The analyses take concrete series and work in 64 bits, whatever the caller's setting."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from ..runtime.errors import InputError
from ..runtime.tracing import refuse_traced
from .series import Series, on_host

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def in_64_bit(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Run an analysis on concrete values in double precision, without touching the caller's setting."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        refuse_traced(args, kwargs)
        arguments: Any = [*map(_on_host, args)], {name: _on_host(value) for name, value in kwargs.items()}
        try:
            with jax.enable_x64(True):
                return function(*arguments[0], **arguments[1])
        except InputError:
            raise
        except (TypeError, ValueError):
            refuse_traced(jnp.zeros(()))  # inside `jit` even a constant is traced
            raise

    return wrapped


def _on_host(argument: Any) -> Any:
    return on_host(argument) if isinstance(argument, Series) else argument
