"""The derivatives of the log path, with as little solving as the model allows."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...dynamics.model import ClosedOrbits
from ...dynamics.stepping import State, field, march, row
from .coordinates import Coordinates
from .curve import Curve, Grid, cross_gap
from .linalg import Matrix, Vector, place

_NODES_PER_STEP = 10  # of the period's quadrature, so that doubling the steps checks the period too


class Linearised(NamedTuple):
    path: State
    # At time i, for each species, the derivatives of the log path along some directions, after a
    # blank row: (1 + p, lanes).
    columns: Callable[[Array], State]
    # Jacobian = columns @ basis. None: the columns are the Jacobian.
    basis: Matrix | None


class _Laps(NamedTuple):
    """The period of each lane's closed orbit."""

    period: Array
    frequency: Array  # 0 for a path that stands still
    moves: Vector  # the period's derivatives

    def completed(self, elapsed: Array) -> Array:
        return jnp.floor(elapsed * self.frequency)


def linearise(curve: Curve, theta: Vector, grid: Grid) -> Linearised:
    symmetry = None if curve.changes or curve.paced else _symmetry(curve.coordinates)
    if symmetry is not None:
        return _by_symmetry(curve, theta, grid, *symmetry)
    size = 1 + len(theta)
    directions = jnp.broadcast_to(jnp.eye(size, dtype=theta.dtype)[:, 1:, None], (size, *theta.shape))
    path, tangents = _with_tangents(curve, theta, grid, directions, None)
    return Linearised(path, lambda index: (row(tangents[0], index), row(tangents[1], index)), None)


def _along(function: Callable[..., Any], inputs: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Any, Any]:
    """The function's value, and its derivative along each of the moves on their leading axis."""
    derivative = functools.partial(eqx.filter_jvp, function, inputs)
    return eqx.filter_vmap(derivative, out_axes=(None, eqx.if_array(0)))(moves)


def _with_tangents(
    curve: Curve, theta: Vector, grid: Grid, directions: Array, laps: _Laps | None
) -> tuple[State, State]:
    """The path, and its derivatives along the directions, (capacity, directions, lanes) for each species.

    With `laps`, a lane goes back to its start whenever it has come round, so the solver's error does not
    grow with the length of the series. The derivatives are then those within the current lap.

    Only the crossing of one gap is differentiated: mapping the loop would make scatters of its stores.
    """
    inputs = functools.partial(curve.inputs, grid=grid)
    (regimes, durations, start), (regime_moves, duration_moves, start_moves) = _along(
        inputs, (theta,), (directions,)
    )

    def cross(index: Array, carry: tuple[State, State]) -> tuple[State, State]:
        counts, lengths = row(grid.steps, index, 1), row(durations, index, 1)
        if laps is not None:
            elapsed = row(grid.elapsed[0], index)
            within = elapsed - laps.completed(elapsed) * laps.period
            anew = laps.completed(elapsed) > laps.completed(row(grid.elapsed[0], jnp.maximum(index - 1, 0)))
            lengths = jnp.where(anew, within, lengths[0])[None]
            carry = jax.tree.map(
                lambda a, b: jnp.where(jnp.broadcast_to(anew, a.shape), a, b), (start, start_moves), carry
            )
        if curve.paced:
            moves = regime_moves, row(duration_moves, index, 2), carry[1]
            return _along(
                lambda *args: cross_gap(args[0], args[1], counts, args[2]),
                (regimes, lengths, carry[0]),
                moves,
            )
        return _along(
            lambda *args: cross_gap(args[0], lengths, counts, args[1]),
            (regimes, carry[0]),
            (regime_moves, carry[1]),
        )

    return march(cross, (start, start_moves), grid.used, len(grid.gaps))


def _laps(curve: Curve, theta: Vector, grid: Grid, directions: Array) -> _Laps | None:
    if not issubclass(curve.coordinates.kind, ClosedOrbits):
        return None
    steps = jnp.max(grid.steps)

    def period_at(theta: Vector) -> Array:
        models: Any = curve.models(theta)
        return models._counted_period(*jnp.exp(theta[-2:]), jnp.clip(_NODES_PER_STEP * steps, 1, 4096))

    period, moves = _along(period_at, (theta,), (directions,))
    return _Laps(period, jnp.where(steps > 0, 1 / period, 0), moves)


def _by_symmetry(
    curve: Curve, theta: Vector, grid: Grid, shapes: np.ndarray, basis: np.ndarray
) -> Linearised:
    """Four derivatives need no solving.

    A new unit for a species shifts its log; a new unit of time gives -t times the velocity; a start
    further along the path gives the velocity. What is left is the model's shape, and a start across
    the path.
    """
    size, dtype, models = curve.model_size, theta.dtype, curve.models(theta)
    prey_rate, predator_rate = field(0, (theta[size], theta[size + 1]), models)
    speed = jnp.sqrt(prey_rate**2 + predator_rate**2) + 1e-30
    along = (prey_rate / speed)[None], (predator_rate / speed)[None]

    def unit(index: int, length: int = size + 2) -> Array:
        return jnp.asarray(np.eye(length)[index, :, None], dtype)

    across = unit(size + 1) * along[0] - unit(size) * along[1]
    directions = jnp.asarray(shapes[..., None], dtype) + unit(-1, len(shapes))[..., None] * across[None]
    laps = _laps(curve, theta, grid, directions)
    path, tangents = _with_tangents(curve, theta, grid, directions, laps)

    # The multiples of the velocity in each column: a constant, one per unit of time, and one per lap.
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
