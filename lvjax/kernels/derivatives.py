"""Forward derivatives along several directions, most of whose entries are zeros."""

import functools
from collections.abc import Callable
from typing import Any

import jax


@jax.jit
def structural(arrays: Any) -> Any:
    """The same arrays, whose constant zeros stand for terms that are absent, like JAX's symbolic zeros.

    A kernel leaves out the products with these. Any other product with 0 stays, since it may be NaN.
    """
    return jax.tree.map(lambda array: array * 1, arrays)


def along_each(
    function: Callable[..., Any], inputs: tuple[Any, ...], moves: tuple[Any, ...]
) -> tuple[Any, Any]:
    """The function's value, and its derivative along each of the moves on their first axis."""
    return jax.vmap(functools.partial(jax.jvp, function, inputs), out_axes=(None, 0))(structural(moves))
