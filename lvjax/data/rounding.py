"""Times that keep their digits in 32-bit programs.

`jit` and `vmap` round their arguments before any code sees them, which moves the year 2020.3 by up to half an
hour and a Unix time by a minute. So a pytree holds, beside each time, a leaf with the part that 32 bits drop.
Differences of both parts are then as good as those taken before the rounding (Dekker 1971, Numerische
Mathematik 18:224).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_EPSILON = float(np.finfo(np.float32).eps)


def is_double(value: Any) -> bool:
    """Whether this is a NumPy value with all its digits."""
    return isinstance(value, np.ndarray | np.generic) and value.dtype == np.float64


def in_32_bit() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float32


def dropped_part(value: Any, known: Any = None) -> Any:
    """What 32 bits drop of a value. If JAX holds the value already, that is `known` or lost."""
    if is_double(value):
        with np.errstate(over="ignore", invalid="ignore"):
            return value - value.astype(np.float32)
    return np.zeros(np.shape(value))[()] if known is None else known


class Precise(NamedTuple):
    """A value, and its `dropped_part`."""

    value: Any
    dropped: Any = None

    def parts(self) -> tuple[Any, Any]:
        """In 32 bits. The second has no derivative."""
        rounded, dropped = jnp.asarray(self.value, float), dropped_part(*self)
        if np.shape(dropped) != rounded.shape:
            return rounded, jnp.zeros_like(rounded)
        dropped = jax.lax.stop_gradient(jnp.asarray(dropped, float))
        # A part too large for its value belongs to another, which `tree_at` or the like has replaced.
        return rounded, jnp.where(jnp.abs(dropped) <= _EPSILON * jnp.abs(rounded), dropped, 0)

    def take(self, rows: int | slice) -> "Precise":
        return Precise(self.value[rows], dropped_part(*self)[rows])

    def minus(self, other: "Precise") -> Any:
        if not in_32_bit() or (is_double(self.value) and is_double(other.value)):
            return self.value - other.value
        (high, low), (other_high, other_low) = self.parts(), other.parts()
        return (high - other_high) + (low - other_low)

    def gaps(self) -> Any:
        return self.take(slice(1, None)).minus(self.take(slice(-1)))

    def turns(self, period: "Precise") -> Any:
        """The value in periods, less a whole number of them."""
        if not in_32_bit() or (is_double(self.value) and is_double(period.value)):
            return self.value / period.value % 1
        (high, low), (length, length_low) = self.parts(), period.parts()
        rest = jnp.fmod(high, length)  # exact
        return (rest + low - (high - rest) / length * length_low) / length
