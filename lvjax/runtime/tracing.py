"""Tells concrete values from JAX's arrays and placeholders."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import InputError


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def refuse_traced(*arguments: Any) -> None:
    """An analysis checks, searches and warns, so it needs values."""
    if is_traced(_without_keys(arguments)):
        raise InputError(
            "This analysis cannot run inside jax.jit, jax.vmap or jax.grad. lvjax.functional has the "
            "simulations, fits and tests that can."
        )


def _without_keys(tree: Any) -> Any:
    """JAX sorts a dictionary's keys, which fails for sites named both 1 and "north"."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
    return [_without_keys([*leaf.values()]) if isinstance(leaf, dict) else leaf for leaf in leaves]


def array_library(*values: Any) -> ModuleType:
    """NumPy for plain numbers, which compiles nothing and keeps 64 bits; JAX as soon as it is involved."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def concrete(value: Any) -> Any:
    """As a NumPy array, unless it is traced."""
    return value if is_traced(value) else np.asarray(value)
