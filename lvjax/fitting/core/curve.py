"""The log path at the observation times, and its derivatives in the parameters."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...dynamics.model import Model
from ...dynamics.pace import cosine_clock
from ...dynamics.stepping import State, advance, field, march, row
from .coordinates import Coordinates
from .linalg import Data, Matrix, Vector, place


class Grid(NamedTuple):
    """The observation times, padded to a capacity. Shared by all lanes."""

    used: Data  # how many of the times
    gaps: Data  # (capacity,): since the time before, in typical gaps; as good as infinite for the first
    # (regimes, capacity): from the first time, on the clock of a known pace. A change makes two regimes.
    elapsed: Data
    steps: Data  # (regimes, capacity): of the solver, since the time before
    pace_frequency: Data  # of an estimated cosine
    pace_angle: Data  # its angle at the first time, less its phase


class Linearised(NamedTuple):
    path: State
    # At time i, for each species, the derivatives of the log path along some directions, after a
    # blank row: (1 + p, lanes).
    columns: Callable[[Array], State]
    # Jacobian = columns @ basis. None: the columns are the Jacobian.
    basis: Matrix | None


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

    def path(self, theta: Vector, grid: Grid, steps: int | None = None) -> State:
        """With a constant number of `steps` to every gap, reverse-mode derivatives work too."""
        regimes = list(zip(self.regimes(theta), self.durations(theta, grid), grid.steps, strict=True))

        def cross(index: Array, state: State) -> State:
            for models, durations, counts in regimes:
                state = advance(models, state, row(durations, index), steps or row(counts, index))
            return state

        start = theta[self.model_size], theta[self.model_size + 1]
        return march(cross, start, len(grid.gaps) if steps else grid.used, len(grid.gaps))

    def linearise(self, theta: Vector, grid: Grid) -> Linearised:
        symmetry = None if self.changes or self.paced else _symmetry(self.coordinates)
        if symmetry is not None:
            return self._linearise_by_symmetry(theta, grid, *symmetry)
        size = 1 + len(theta)
        directions = jnp.broadcast_to(jnp.eye(size, dtype=theta.dtype)[:, 1:, None], (size, *theta.shape))
        path, tangents = self._with_tangents(theta, grid, directions)
        return Linearised(path, lambda index: (row(tangents[0], index, 1), row(tangents[1], index, 1)), None)

    def _with_tangents(self, theta: Vector, grid: Grid, directions: Array) -> tuple[State, State]:
        path = functools.partial(self.path, grid=grid)
        return jax.vmap(lambda direction: jax.jvp(path, (theta,), (direction,)), out_axes=(None, 0))(
            directions
        )

    def _linearise_by_symmetry(
        self, theta: Vector, grid: Grid, shapes: np.ndarray, basis: np.ndarray
    ) -> Linearised:
        """Four derivatives need no solving.

        A new unit for a species shifts its log; a new unit of time gives -t times the velocity; a start
        further along the path gives the velocity. What is left is the model's shape, and a start across
        the path.
        """
        size, dtype, models = self.model_size, theta.dtype, self.models(theta)
        prey_rate, predator_rate = field(0, (theta[size], theta[size + 1]), models)
        speed = jnp.sqrt(prey_rate**2 + predator_rate**2) + 1e-30
        along = (prey_rate / speed)[None], (predator_rate / speed)[None]

        def unit(index: int, length: int = size + 2) -> Array:
            return jnp.asarray(np.eye(length)[index, :, None], dtype)

        across = unit(size + 1) * along[0] - unit(size) * along[1]
        directions = jnp.asarray(shapes[..., None], dtype) + unit(-1, len(shapes))[..., None] * across[None]
        path, tangents = self._with_tangents(theta, grid, directions)

        def columns(index: Array) -> State:
            velocity = field(0, (row(path[0], index), row(path[1], index)), models)
            rows = size + 3
            weights = place(1 / speed, 4, rows) - unit(3, rows) * row(grid.elapsed[0], index)

            def of_species(k: int) -> Array:
                solved = (place(row(tangent, index), 5 + j, rows) for j, tangent in enumerate(tangents[k]))
                return sum(solved, unit(1 + k, rows) + weights * velocity[k][None])

            return of_species(0), of_species(1)

        moved = jnp.asarray(basis[..., None], dtype)
        forward = moved[3] * along[0] + moved[-1] * along[1]
        sideways = moved[-1] * along[0] - moved[3] * along[1]
        rest = moved * (1 - unit(3) - unit(-1))[:, None]
        return Linearised(
            path, columns, rest + unit(3)[:, None] * forward[None] + unit(-1)[:, None] * sideways[None]
        )


@functools.cache
def _symmetry(coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray] | None:
    """The shape directions, with a last row of zeros; and the matrix that splits a move in theta into
    (three changes of unit, log prey0, the shapes, log predator0)."""
    units = coordinates.units
    if units is None or np.linalg.matrix_rank(units) < 3:
        return None
    size, identity = len(units), np.eye(len(units) + 2)
    pivots = next(
        p for p in itertools.combinations(range(size), 3) if np.linalg.matrix_rank(units[list(p)]) == 3
    )
    shapes = identity[[index for index in range(size) if index not in pivots]]
    rescalings = np.vstack([units, np.eye(2, 3)]).T
    directions = np.vstack([rescalings, identity[size], shapes, identity[size + 1]])
    return np.vstack([shapes, np.zeros(size + 2)]), np.linalg.inv(directions.T)
