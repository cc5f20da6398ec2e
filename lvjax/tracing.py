"""Tells concrete values from JAX's arrays and placeholders."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def array_library(*values: Any) -> ModuleType:
    """NumPy for plain numbers, which compiles nothing and keeps 64 bits; JAX as soon as it is involved."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np
