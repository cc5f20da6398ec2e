"""The log path at the observation times, as a function of the parameters."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...dynamics.model import Model
from ...dynamics.pace import cosine_clock
from ...dynamics.stepping import State, advance, march, row
from ...dynamics.valleys import TURNS
from .coordinates import Coordinates
from .linalg import Data, Vector, place


class Grid(NamedTuple):
    """The observation times, padded to a capacity. Shared by all lanes."""

    used: Data  # how many of the times
    gaps: Data  # (capacity,): since the time before, in typical gaps; as good as infinite for the first
    # (regimes, capacity): from the first time, on the clock of a known pace. A change makes two regimes.
    elapsed: Data
    steps: Data  # (regimes, capacity): of the solver, since the time before
    pace_frequency: Data  # of an estimated cosine
    pace_angle: Data  # its angle at the first time, less its phase


@dataclasses.dataclass(frozen=True)
class Curve:
    """Maps theta to a log path.

    theta holds the model's coordinates and the log initial state; then, with `changes`, the shift of each
    coordinate at the change; then, with `paced`, the cosine's amplitude and phase.
    """

    coordinates: Coordinates
    changes: bool = False
    paced: bool = False

    @property
    def model_size(self) -> int:
        return len(self.coordinates.names)

    @property
    def names(self) -> list[str]:
        model = self.coordinates.names
        changes = [f"{name}_change" for name in model] * self.changes
        return [*model, "prey0", "predator0", *changes, *["pace_amplitude", "pace_phase"] * self.paced]

    @property
    def logged(self) -> np.ndarray:
        model = self.coordinates.logged
        return np.array([*model, True, True, *model * self.changes, *[False, False] * self.paced])

    def models(self, theta: Vector) -> Model:
        return eqx.filter_vmap(self.coordinates.model, in_axes=1)(theta)

    def regimes(self, theta: Vector) -> list[Model]:
        size = self.model_size
        after = [theta[:size] + theta[size + 2 : 2 * size + 2]] if self.changes else []
        return [self.models(values) for values in (theta, *after)]

    def durations(self, theta: Vector, grid: Grid) -> Float[Array, "regimes capacity *lanes"]:
        """How far the model's clock runs in each regime since the time before."""
        elapsed = grid.elapsed
        if self.paced:
            amplitude, phase = theta[-2, None, None], theta[-1, None, None]
            elapsed = cosine_clock(
                amplitude, grid.pace_frequency, grid.pace_angle + phase, elapsed[..., None]
            )
        return jnp.diff(elapsed, axis=1, prepend=elapsed[:, :1])

    def inputs(self, theta: Vector, grid: Grid) -> tuple[list[Model], Array, State]:
        return (
            self.regimes(theta),
            self.durations(theta, grid),
            (theta[self.model_size], theta[self.model_size + 1]),
        )

    def path(self, theta: Vector, grid: Grid, steps: int | None = None) -> State:
        """With a constant number of `steps` to every gap, reverse-mode derivatives work too."""
        regimes, durations, start = self.inputs(theta, grid)

        def cross(index: Array, state: State) -> State:
            counts = row(grid.steps, index, 1) if steps is None else [steps] * len(regimes)
            return cross_gap(regimes, row(durations, index, 1), counts, state)

        return march(cross, start, len(grid.gaps) if steps else grid.used, len(grid.gaps))

    def moved(self, theta: Vector, step: Vector, alone: Array) -> Vector:
        """theta + step, bent along the model's valley where a coordinate is free and tied to no other."""
        turns = TURNS[self.coordinates.kind](theta, step) if self.coordinates.kind in TURNS else {}
        bends = (place(jnp.where(alone[index], turn, 0), index, len(theta)) for index, turn in turns.items())
        return sum(bends, theta + step)


def cross_gap(regimes: list[Model], durations: Array, counts: Any, state: State) -> State:
    for models, duration, count in zip(regimes, durations, counts, strict=True):
        state = advance(models, state, duration, count)
    return state
