"""The path seam: the log path at the times of a grid, and its derivatives."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...statespace.linalg import Data, Vector
from ..grid import Grid

Logs = Float[Array, "times species"]
Slopes = Float[Array, "times theta species"]

_ROUNDING = 1e-6  # a gap that exceeds a whole number of steps by less needs no further one


class Fineness(NamedTuple):
    """Of a solver's steps: 2^(level/2) to a typical gap, rounded up in each gap, times a factor."""

    level: Data
    factor: Data

    def steps(self, lengths: Array) -> Array:
        """For gaps of these lengths, in typical gaps."""
        density = jnp.exp2(self.level.astype(lengths.dtype) / 2) * (1 - _ROUNDING)
        return self.factor * jnp.ceil(density * lengths).astype(int)


class Path(eqx.Module):
    # The gaps are even, and no count is missing.
    regular: bool = eqx.field(static=True, kw_only=True, default=False)

    all_at_once: ClassVar[bool] = False  # no time waits for the one before

    @abc.abstractmethod
    def linearise(self, theta: Vector, grid: Grid, fineness: Fineness) -> tuple[Logs, Slopes]: ...

    def bend(self, theta: Vector, step: Vector, alone: Bool[Array, " theta"]) -> Vector:
        """What to add to a step to follow the likelihood's valley, in coordinates tied to no other."""
        return jnp.zeros_like(step)
