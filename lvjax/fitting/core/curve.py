"""The log path at the observation times, and its derivatives in the parameters."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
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

    def _inputs(self, theta: Vector, grid: Grid) -> tuple[list[Model], Array, State]:
        return (
            self.regimes(theta),
            self.durations(theta, grid),
            (theta[self.model_size], theta[self.model_size + 1]),
        )

    def path(self, theta: Vector, grid: Grid, steps: int | None = None) -> State:
        """With a constant number of `steps` to every gap, reverse-mode derivatives work too."""
        regimes, durations, start = self._inputs(theta, grid)

        def cross(index: Array, state: State) -> State:
            counts = row(grid.steps, index, 1) if steps is None else [steps] * len(regimes)
            return _cross(regimes, row(durations, index, 1), counts, state)

        return march(cross, start, len(grid.gaps) if steps else grid.used, len(grid.gaps))

    def moved(self, theta: Vector, step: Vector, free: Array) -> Vector:
        """theta + step, but for a second-order turn of the initial state where the model offers one."""
        turn, first = getattr(self.coordinates.kind, "_turn_of_step", None), self.model_size
        if turn is None:
            return theta + step
        prey, predator = turn(theta[: first + 2], step[: first + 2])
        allowed = free[first] & free[first + 1]
        return (
            theta
            + step
            + jnp.where(allowed, place(prey, first, len(theta)) + place(predator, first + 1, len(theta)), 0)
        )

    def linearise(self, theta: Vector, grid: Grid) -> Linearised:
        symmetry = None if self.changes or self.paced else _symmetry(self.coordinates)
        if symmetry is not None:
            return self._linearise_by_symmetry(theta, grid, *symmetry)
        size = 1 + len(theta)
        directions = jnp.broadcast_to(jnp.eye(size, dtype=theta.dtype)[:, 1:, None], (size, *theta.shape))
        path, tangents = self._with_tangents(theta, grid, directions)
        return Linearised(path, lambda index: (row(tangents[0], index), row(tangents[1], index)), None)

    def _with_tangents(self, theta: Vector, grid: Grid, directions: Array) -> tuple[State, State]:
        """The path, and its derivatives along the directions, (capacity, directions, lanes) for each species.

        Only the crossing of one gap is differentiated: mapping the loop would make scatters of its stores.
        """
        (regimes, durations, start), (regime_moves, duration_moves, start_moves) = _along(
            functools.partial(self._inputs, grid=grid), (theta,), (directions,)
        )

        def cross(index: Array, carry: tuple[State, State]) -> tuple[State, State]:
            counts, lengths = row(grid.steps, index, 1), row(durations, index, 1)
            if self.paced:
                moves = regime_moves, row(duration_moves, index, 2), carry[1]
                return _along(
                    lambda *inputs: _cross(*inputs[:2], counts, inputs[2]),
                    (regimes, lengths, carry[0]),
                    moves,
                )
            moves = regime_moves, carry[1]
            return _along(
                lambda models, state: _cross(models, lengths, counts, state), (regimes, carry[0]), moves
            )

        return march(cross, (start, start_moves), grid.used, len(grid.gaps))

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
                solved = (place(tangent, 5 + j, rows) for j, tangent in enumerate(row(tangents[k], index)))
                return sum(solved, unit(1 + k, rows) + weights * velocity[k][None])

            return of_species(0), of_species(1)

        moved = jnp.asarray(basis[..., None], dtype)
        forward = moved[3] * along[0] + moved[-1] * along[1]
        sideways = moved[-1] * along[0] - moved[3] * along[1]
        rest = moved * (1 - unit(3) - unit(-1))[:, None]
        return Linearised(
            path, columns, rest + unit(3)[:, None] * forward[None] + unit(-1)[:, None] * sideways[None]
        )


def _cross(regimes: list[Model], durations: Array, counts: Any, state: State) -> State:
    for models, duration, count in zip(regimes, durations, counts, strict=True):
        state = advance(models, state, duration, count)
    return state


def _along(function: Callable[..., Any], inputs: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Any, Any]:
    """The function's value, and its derivative along each of the moves on their leading axis."""
    return eqx.filter_vmap(
        lambda *move: eqx.filter_jvp(function, inputs, move), out_axes=(None, eqx.if_array(0))
    )(*moves)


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
