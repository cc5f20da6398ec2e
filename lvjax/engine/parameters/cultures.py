"""The parameters seam: where the coordinates of a fit's cultures may go, and Newton's step for all of them.

Each culture has a whole point. A free coordinate is either its own, or moves with one of the fit's shared
values. Given those the cultures are independent, so a step takes time in proportion to their number.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...statespace.linalg import Data, Matrix, Vector, block_inverse, plus_diagonal
from .scales import BOUND_SLACK

Vectors = Float[Array, "cultures size"]
Matrices = Float[Array, "cultures size size"]
Mask = Bool[Array, "cultures size"]


class Parameters(NamedTuple):
    """Of one culture, or of each along a first axis. It is data, so a new constraint compiles nothing."""

    ties: Data  # column j: how the point moves with its coordinate j; zero where that is not free
    lower: Data
    upper: Data
    logged: Data  # which coordinates are logs
    shared: Data = None  # (coordinates, shared values): 1 where a coordinate moves with a value

    def of(self, part: slice) -> Self:
        lower, upper, logged = (field[..., part] for field in self[1:4])
        shared = None if self.shared is None else self.shared[..., part, :]
        return type(self)(self.ties[..., part, part], lower, upper, logged, shared)

    @property
    def free(self) -> Array:
        return jnp.any(self.ties != 0, axis=-2)

    @property
    def own(self) -> Array:
        return self.free if self.shared is None else self.free & jnp.all(self.shared == 0, axis=-1)

    @property
    def alone(self) -> Array:
        """The culture's own coordinates that are tied to no other."""
        return self.own & (jnp.sum(self.ties != 0, axis=-2) == 1)

    def movable(self, point: Array, score: Array) -> Array:
        """The free coordinates that are not pressed against a bound."""
        if self.shared is not None:
            total = jnp.einsum("cps,cp->cs", self.shared, score).sum(axis=0)
            score = jnp.where(self.own, score, self.shared @ total)
        low, high = point <= self.lower + BOUND_SLACK, point >= self.upper - BOUND_SLACK
        return self.free & ~(low & (score < 0)) & ~(high & (score > 0))

    def newton_step(self, curvature: Matrices, score: Vectors, moving: Mask, ridge: Vectors) -> Vectors:
        """To the peak of the cultures' quadratic models, with only the `moving` coordinates."""

        def eliminate(culture: tuple[Self, Matrix, Vector, Array, Vector]) -> tuple[Any, ...]:
            """The step with the shared values held, and how the culture's best point follows each of them."""
            limits, curvature, score, moving, ridge = culture
            covariance = block_inverse(curvature, moving & limits.own, ridge)
            if limits.shared is None:
                return (covariance @ score,)
            moves = jnp.where(moving[:, None], limits.shared, 0)
            resistance = plus_diagonal(curvature, ridge) @ moves
            follows = moves - covariance @ resistance
            return (
                covariance @ score,
                follows,
                resistance.T @ follows,
                score @ follows,
                jnp.any(moves != 0, axis=0),
            )

        step, *along_shared = jax.lax.map(eliminate, (self, curvature, score, moving, ridge))
        if not along_shared:
            return step  # type: ignore[no-any-return]
        follows, information, slope, free = along_shared
        return step + follows @ (block_inverse(information.sum(axis=0), free.any(axis=0)) @ slope.sum(axis=0))  # type: ignore[no-any-return]
