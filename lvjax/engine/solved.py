"""The path solved for every lane, and its derivatives with as little solving as the model allows."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..dynamics.forcing import LEAST_FORCED_STEPS
from ..dynamics.model import ClosedOrbits, Model
from ..dynamics.stepping import State, advance, field, march, row
from .coordinates import Coordinates
from .curve import Curve, Grid
from .linalg import Data, Vector, place
from .path import Linearised, Path

# The period's quadrature has nodes in proportion to the steps, so that doubling them checks the period too.
# Dense times need few steps to a gap, so a long series gets more nodes. They add a tenth to its work.
_NODES_PER_STEP, _TIMES_PER_NODE = 10, 12
_MOST_NODES = 4096  # by then the quadrature is exact to rounding, even for the widest orbits
_ROUNDING = 1e-6  # a gap that exceeds a whole number of steps by less needs no further one


@final
class SolvedPath(Path):
    """Fixed Tsit5 steps from each time to the next. `refinement` checks that they are enough."""

    curve: Curve = eqx.field(static=True)
    steps: Data  # (regimes, capacity): since the time before

    @classmethod
    def at_level(cls, curve: Curve, grid: Grid, level: Data) -> Self:
        """A level stands for 2^(level/2) steps to a typical gap, or a multiple of that for a forced model."""
        density = jnp.exp2(jnp.asarray(level, grid.lengths.dtype) / 2)
        if curve.forced:
            density *= LEAST_FORCED_STEPS
        return cls(grid, curve, jnp.ceil(density * grid.lengths * (1 - _ROUNDING)).astype(int))

    def finer(self, factor: Data) -> "SolvedPath":
        return SolvedPath(self.grid, self.curve, factor * self.steps)

    def inputs(self, theta: Vector) -> tuple[list[Model], Array, State]:
        return self.curve.regimes(theta), self.curve.durations(theta, self.grid), self.curve.initial(theta)

    def values(self, theta: Vector, steps: int | None = None) -> State:
        """The log path. With a constant number of `steps` to every gap, reverse mode works too."""
        (regimes, durations, start), capacity = self.inputs(theta), len(self.grid.gaps)
        starts = self.grid.starts

        def cross(index: Array, state: State) -> State:
            counts = row(self.steps, index, 1) if steps is None else [steps] * len(regimes)
            return cross_gap(regimes, row(durations, index, 1), counts, _at(starts, index), state)

        return march(cross, start, capacity if steps else self.grid.count, capacity)

    def linearise(self, theta: Vector) -> Linearised:
        curve = self.curve
        symmetry = None if curve.changes or curve.paced or curve.forced else _symmetry(curve.coordinates)
        if symmetry is not None:
            return _by_symmetry(self, theta, *symmetry)
        size = 1 + len(theta)
        directions = jnp.broadcast_to(jnp.eye(size, dtype=theta.dtype)[:, 1:, None], (size, *theta.shape))
        path, tangents = _with_tangents(self, theta, directions, None)
        return Linearised(path, lambda index: (row(tangents[0], index), row(tangents[1], index)), None)

    def moved(self, point: Vector, step: Vector, alone: Array) -> Vector:
        return point + step + self.curve.bends(point, step, alone)


def cross_gap(regimes: list[Model], durations: Array, counts: Any, starts: list[Any], state: State) -> State:
    for models, duration, count, start in zip(regimes, durations, counts, starts, strict=True):
        state = advance(models, state, duration, count, start)
    return state


def _at(starts: list[Any], index: Array) -> list[Any]:
    return jax.tree.map(lambda times: row(times, index), starts)


class _Laps(NamedTuple):
    """The period of each lane's closed orbit."""

    period: Array
    frequency: Array  # 0 for a path that stands still
    moves: Vector  # the period's derivatives

    def completed(self, elapsed: Array) -> Array:
        return jnp.floor(elapsed * self.frequency)


def along_each(
    function: Callable[..., Any], inputs: tuple[Any, ...], moves: tuple[Any, ...]
) -> tuple[Any, Any]:
    """The function's value, and its derivative along each of the moves on their leading axis."""
    derivative = functools.partial(eqx.filter_jvp, function, inputs)
    return eqx.filter_vmap(derivative, out_axes=(None, eqx.if_array(0)))(moves)


def _with_tangents(
    solved: SolvedPath, theta: Vector, directions: Array, laps: _Laps | None
) -> tuple[State, State]:
    """The path, and its derivatives along the directions, (capacity, directions, lanes) for each species.

    With `laps`, a lane goes back to its start whenever it has come round, so the solver's error does not
    grow with the length of the series. The derivatives are then those within the current lap.

    Only the crossing of one gap is differentiated: mapping the loop would make scatters of its stores.
    """
    grid, starts = solved.grid, solved.grid.starts
    (regimes, durations, start), (regime_moves, duration_moves, start_moves) = along_each(
        solved.inputs, (theta,), (directions,)
    )

    def cross(index: Array, carry: tuple[State, State]) -> tuple[State, State]:
        counts, lengths, times = row(solved.steps, index, 1), row(durations, index, 1), _at(starts, index)
        if laps is not None:
            elapsed = row(grid.elapsed[0], index)
            within = elapsed - laps.completed(elapsed) * laps.period
            anew = laps.completed(elapsed) > laps.completed(row(grid.elapsed[0], jnp.maximum(index - 1, 0)))
            lengths = jnp.where(anew, within, lengths[0])[None]
            carry = jax.tree.map(
                lambda a, b: jnp.where(jnp.broadcast_to(anew, a.shape), a, b), (start, start_moves), carry
            )
        if solved.curve.paced:
            moves = regime_moves, row(duration_moves, index, 2), carry[1]
            return along_each(
                lambda *args: cross_gap(args[0], args[1], counts, times, args[2]),
                (regimes, lengths, carry[0]),
                moves,
            )
        return along_each(
            lambda *args: cross_gap(args[0], lengths, counts, times, args[1]),
            (regimes, carry[0]),
            (regime_moves, carry[1]),
        )

    return march(cross, (start, start_moves), grid.count, len(grid.gaps))


def _laps(solved: SolvedPath, theta: Vector, directions: Array) -> _Laps | None:
    curve, steps = solved.curve, jnp.max(solved.steps)
    if not issubclass(curve.kind, ClosedOrbits):
        return None
    nodes = jnp.clip(
        jnp.maximum(_NODES_PER_STEP, solved.grid.count // _TIMES_PER_NODE) * steps, 1, _MOST_NODES
    )

    def period_at(theta: Vector) -> Array:
        models: Any = curve.models(theta)
        return models._counted_period(*jnp.exp(theta[curve.initial_part]), nodes)

    period, moves = along_each(period_at, (theta,), (directions,))
    return _Laps(period, jnp.where(steps > 0, 1 / period, 0), moves)


def _by_symmetry(solved: SolvedPath, theta: Vector, shapes: np.ndarray, basis: np.ndarray) -> Linearised:
    """Four derivatives need no solving.

    A new unit for a species shifts its log; a new unit of time gives -t times the velocity; a start
    further along the path gives the velocity. What is left is the model's shape, and a start across
    the path.
    """
    curve, grid, dtype = solved.curve, solved.grid, theta.dtype
    size, models = curve.model_part.stop, curve.models(theta)
    prey_rate, predator_rate = field(0, curve.initial(theta), models)
    speed = jnp.sqrt(prey_rate**2 + predator_rate**2) + 1e-30
    along = (prey_rate / speed)[None], (predator_rate / speed)[None]

    def unit(index: int, length: int = size + 2) -> Array:
        return jnp.asarray(np.eye(length)[index, :, None], dtype)

    across = unit(size + 1) * along[0] - unit(size) * along[1]
    directions = jnp.asarray(shapes[..., None], dtype) + unit(-1, len(shapes))[..., None] * across[None]
    laps = _laps(solved, theta, directions)
    path, tangents = _with_tangents(solved, theta, directions, laps)

    # The rows: blank, the units of prey, predator and time, a start along the path, then those solved for.
    # Each holds a multiple of the velocity: a constant, one per unit of time, and one per lap.
    rows = size + 3
    constant, per_time = place(1 / speed, 4, rows), -unit(3, rows)
    per_lap = 0 if laps is None else -sum(place(move, 5 + j, rows) for j, move in enumerate(laps.moves))

    def columns(index: Array) -> State:
        velocity = field(0, (row(path[0], index), row(path[1], index)), models)
        elapsed = row(grid.elapsed[0], index)
        weights = constant + per_time * elapsed
        if laps is not None:
            weights = weights + per_lap * laps.completed(elapsed)[None]

        def of_species(k: int) -> Array:
            moves = (place(tangent, 5 + j, rows) for j, tangent in enumerate(row(tangents[k], index)))
            return sum(moves, unit(1 + k, rows) + weights * velocity[k][None])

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
