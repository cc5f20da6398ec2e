"""Checks run on concrete values only; this tells them apart from JAX's placeholders."""

from typing import Any

import jax


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
