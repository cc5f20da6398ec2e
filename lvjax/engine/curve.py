"""The parameters of the path, and the times at which it is wanted."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..dynamics.forcing import is_forced
from ..dynamics.model import Model
from ..dynamics.pace import cosine_clock
from ..dynamics.stepping import State
from .coordinates import Coordinates
from .linalg import Data, Vector, place
from .scales import AMPLITUDE, PHASE, POSITIVE, REAL, Scale, Spacing

INITIAL = ("prey0", "predator0")


class Grid(NamedTuple):
    """The observation times, padded to a capacity. Shared by all lanes."""

    count: Data  # how many of the times are used
    spacing: Spacing
    gaps: Data  # (capacity,): since the time before, in typical gaps; as good as infinite for the first
    # (regimes, capacity): from the first time, on the clock of a known pace. A change makes two regimes.
    elapsed: Data
    lengths: Data  # (regimes, capacity): that clock's run since the time before, over its usual run
    pace_frequency: Data  # of an estimated cosine
    pace_angle: Data  # its angle at the first time, less its phase
    first_pace: Data  # a known pace at the first time, or else 1
    assay: Any = None  # an `Assay`, for the likelihoods that read one
    origin: Any = None  # the first time, for a forced model

    @property
    def starts(self) -> list[Any]:
        """For each regime, the times (capacity,) at which its part of each gap begins, or else None."""
        if self.origin is None:
            return [None] * len(self.elapsed)
        return list(self.origin + jnp.concatenate([self.elapsed[:, :1], self.elapsed[:, :-1]], axis=1))

    def cut_to(self, capacity: int) -> "Grid":
        """With less padding."""
        gaps, elapsed, lengths = (array[..., :capacity] for array in (self.gaps, self.elapsed, self.lengths))
        assay = jax.tree.map(lambda array: array[..., :capacity], self.assay)
        return self._replace(gaps=gaps, elapsed=elapsed, lengths=lengths, assay=assay)


@dataclasses.dataclass(frozen=True)
class Curve:
    """What determines a path: a model, its initial state, and perhaps a change of rates or a cosine pace.

    Their coordinates make up the vector theta. A change adds its own coordinate to each of the model's.
    """

    coordinates: Coordinates
    changes: bool = False
    paced: bool = False

    @property
    def kind(self) -> type[Model]:
        return self.coordinates.kind

    @property
    def forced(self) -> bool:
        return is_forced(self.kind)

    @functools.cached_property
    def scales(self) -> dict[str, Scale]:
        """The parameters, in the order of theta."""
        pairs = zip(self.coordinates.names, self.coordinates.logged, strict=True)
        model = {name: POSITIVE if logged else REAL for name, logged in pairs}
        changes = {f"{name}_change": scale for name, scale in model.items() if self.changes}
        pace = {"pace_amplitude": AMPLITUDE, "pace_phase": PHASE} if self.paced else {}
        return model | dict.fromkeys(INITIAL, POSITIVE) | changes | pace

    @functools.cached_property
    def names(self) -> list[str]:
        return list(self.scales)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def model_part(self) -> slice:
        return slice(self.names.index(INITIAL[0]))

    @property
    def initial_part(self) -> slice:
        return slice(self.model_part.stop, self.model_part.stop + len(INITIAL))

    @property
    def change_part(self) -> slice:
        return slice(self.initial_part.stop, self.initial_part.stop + self.model_part.stop * self.changes)

    def named(self, theta: Any) -> dict[str, Any]:
        """The rows of theta by name."""
        return {name: theta[index] for index, name in enumerate(self.names)}

    def models(self, theta: Vector) -> Model:
        return eqx.filter_vmap(self.coordinates.model, in_axes=1)(theta)

    def initial(self, theta: Vector) -> State:
        prey, predator = theta[self.initial_part]
        return prey, predator

    def regimes(self, theta: Vector) -> list[Model]:
        after = [theta[self.model_part] + theta[self.change_part]] if self.changes else []
        return [self.models(values) for values in (theta, *after)]

    def durations(self, theta: Vector, grid: Grid) -> Float[Array, "regimes capacity *lanes"]:
        """How far the model's clock runs in each regime since the time before."""
        elapsed = grid.elapsed
        if self.paced:
            amplitude, phase = (
                self.named(theta)[name][None, None] for name in ("pace_amplitude", "pace_phase")
            )
            elapsed = cosine_clock(
                amplitude, grid.pace_frequency, grid.pace_angle + phase, elapsed[..., None]
            )
        return jnp.diff(elapsed, axis=1, prepend=elapsed[:, :1])

    def first_pace(self, theta: Array, grid: Grid) -> Array:
        if not self.paced:
            return grid.first_pace
        named = self.named(theta)
        return 1 + named["pace_amplitude"] * jnp.cos(grid.pace_angle + named["pace_phase"])

    def bends(self, theta: Vector, step: Vector, alone: Array) -> Vector:
        """What to add to a step to follow the model's valley, in coordinates that are tied to no other."""
        bends = self.kind._bend(self.named(theta), self.named(step))
        rows = np.array([self.names.index(name) for name in bends], int)
        placed = (
            place(jnp.where(alone[index], bend, 0), index, len(step))
            for index, bend in zip(rows, bends.values(), strict=True)
        )
        return sum(placed, jnp.zeros_like(step))
