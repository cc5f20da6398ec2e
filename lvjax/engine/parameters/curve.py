"""The parameters of the path."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...dynamics.forcing import is_forced
from ...dynamics.model import Model
from ...dynamics.pace import cosine_clock
from ...statespace.linalg import Vector
from ..grid import Grid, Row
from .coordinates import Coordinates
from .scales import AMPLITUDE, PHASE, POSITIVE, REAL, Scale

INITIAL = ("prey0", "predator0")  # of a pair


@dataclasses.dataclass(frozen=True)
class Curve:
    """What determines a path: a model, its initial state, and perhaps a change of rates or a cosine pace.

    Their coordinates make up the vector theta. A change adds its own coordinate to each of the model's.
    """

    coordinates: Coordinates
    changes: bool = False
    paced: bool = False
    solver: Any = None  # one of Diffrax's, in place of the fast path

    @property
    def kind(self) -> type[Model]:
        return self.coordinates.kind

    @property
    def forced(self) -> bool:
        return is_forced(self.kind)

    @property
    def species(self) -> tuple[str, ...]:
        return self.kind._species

    @property
    def initial_names(self) -> list[str]:
        return [f"{name}0" for name in self.species]

    @functools.cached_property
    def scales(self) -> dict[str, Scale]:
        """The parameters, in the order of theta."""
        pairs = zip(self.coordinates.names, self.coordinates.logged, strict=True)
        model = {name: POSITIVE if logged else REAL for name, logged in pairs}
        changes = {f"{name}_change": scale for name, scale in model.items() if self.changes}
        pace = {"pace_amplitude": AMPLITUDE, "pace_phase": PHASE} if self.paced else {}
        return model | dict.fromkeys(self.initial_names, POSITIVE) | changes | pace

    @functools.cached_property
    def names(self) -> list[str]:
        return list(self.scales)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def model_part(self) -> slice:
        return slice(self.names.index(self.initial_names[0]))

    @property
    def initial_part(self) -> slice:
        return slice(self.model_part.stop, self.model_part.stop + len(self.species))

    @property
    def change_part(self) -> slice:
        return slice(self.initial_part.stop, self.initial_part.stop + self.model_part.stop * self.changes)

    def named(self, theta: Any) -> dict[str, Any]:
        """The rows of theta by name."""
        return {name: theta[index] for index, name in enumerate(self.names)}

    def regimes(self, theta: Vector) -> list[Model]:
        after = [theta[self.model_part] + theta[self.change_part]] if self.changes else []
        return [self.coordinates.model(values) for values in (theta, *after)]

    def clocks(self, theta: Vector, grid: Grid, row: Row) -> Float[Array, " regimes"]:
        """How far the model's clock runs in each regime since the time before."""
        if not self.paced:
            return row.elapsed - row.before  # type: ignore[no-any-return]
        named = self.named(theta)
        angle = grid.pace_angle + named["pace_phase"] + grid.pace_frequency * row.before
        return cosine_clock(named["pace_amplitude"], grid.pace_frequency, angle, row.elapsed - row.before)  # type: ignore[no-any-return]

    def first_pace(self, theta: Array, grid: Grid) -> Array:
        if not self.paced:
            return grid.first_pace
        named = self.named(theta)
        return 1 + named["pace_amplitude"] * jnp.cos(grid.pace_angle + named["pace_phase"])
