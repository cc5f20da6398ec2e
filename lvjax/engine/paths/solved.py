"""The path solved from each time to the next, and its derivatives with the least solving."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...dynamics.forcing import LEAST_FORCED_STEPS
from ...dynamics.model import ClosedOrbits
from ...dynamics.solve import Adaptive
from ...dynamics.stepping import State, field_of, follow, log_rates, per_capita
from ...kernels.derivatives import along_each, structural
from ...statespace.linalg import Vector
from ..grid import Grid, Row
from ..parameters.coordinates import Coordinates
from ..parameters.curve import Curve
from .path import Fineness, Logs, Path, Slopes

# The period's quadrature has nodes in proportion to the steps, so that doubling them checks the period too.
# Dense times need few steps to a gap, so a long series gets more nodes. They add a tenth to its work.
_NODES_PER_STEP, _TIMES_PER_NODE = 10, 12
_MOST_NODES = 4096  # by then the quadrature is exact to rounding, even for the widest orbits
_ONE_STEP_ERROR = (
    1e-3  # a solver's tolerance where Tsit5 would take one step. It falls as Tsit5's error does.
)


@final
class SolvedPath(Path):
    """By equal steps of Tsit5, or else by the curve's solver. `refinement` checks that they are enough."""

    curve: Curve = eqx.field(static=True)
    in_logs: bool = eqx.field(static=True, default=True)  # see `field_of`

    def steps(self, fineness: Fineness | int, lengths: Array) -> Sequence[Any]:
        """In each regime. With an `int` every gap has so many, and reverse mode works too."""
        if self.curve.solver is not None:
            usual = fineness if isinstance(fineness, int) else fineness.factor * jnp.exp2(fineness.level / 2)
            return [Adaptive(self.curve.solver, _ONE_STEP_ERROR / (1.0 * usual) ** 5)] * len(lengths)
        if isinstance(fineness, int):
            return [fineness] * len(lengths)
        return [*fineness.steps(lengths * LEAST_FORCED_STEPS if self.curve.forced else lengths)]

    def _cross(
        self, theta: Vector, state: State, grid: Grid, row: Row, clocks: Array, fineness: Any
    ) -> State:
        steps, starts = self.steps(fineness, row.length), grid.starts(row)
        for k, model in enumerate(self.curve.regimes(theta)):
            start = None if starts is None else starts[k]
            state = follow(field_of(model, self.in_logs), state, clocks[k], start, steps[k])
        return state

    def _from_logs(self, state: State) -> State:
        return state if self.in_logs else jnp.exp(state)

    def _to_logs(self, state: State, moves: Array) -> tuple[State, Array]:
        return (state, moves) if self.in_logs else (jnp.log(state), moves * (1 / state)[None])

    def values(self, theta: Vector, grid: Grid, fineness: Fineness | int) -> Logs:
        def visit(state: State, row: Row) -> tuple[State, State]:
            state = self._cross(theta, state, grid, row, self.curve.clocks(theta, grid, row), fineness)
            return state, self._to_logs(state, state)[0]

        return jax.lax.scan(visit, self._from_logs(theta[self.curve.initial_part]), grid.rows)[1]

    def _start(self, theta: Vector, directions: Any) -> tuple[State, Array]:
        return along_each(
            lambda theta: self._from_logs(theta[self.curve.initial_part]), (theta,), (directions,)
        )

    def linearise(self, theta: Vector, grid: Grid, fineness: Fineness) -> tuple[Logs, Slopes]:
        curve = self.curve
        if not (curve.changes or curve.paced or curve.forced) and (symmetry := _symmetry(curve.coordinates)):
            return self._by_symmetry(theta, grid, fineness, *(part.astype(theta.dtype) for part in symmetry))
        directions = np.eye(len(theta), dtype=theta.dtype)

        def visit(old: tuple[State, Array], row: Row) -> tuple[Any, Any]:
            def cross(theta: Vector, state: State) -> State:
                return self._cross(theta, state, grid, row, curve.clocks(theta, grid, row), fineness)

            new = along_each(cross, (theta, old[0]), (directions, old[1]))
            return new, self._to_logs(*new)

        return jax.lax.scan(visit, self._start(theta, directions), grid.rows)[1]

    def _by_symmetry(
        self, theta: Vector, grid: Grid, fineness: Fineness, shapes: np.ndarray, shares: np.ndarray
    ) -> tuple[Logs, Slopes]:
        """A new unit for a species shifts its log, a new unit of time adds -t times the velocity, and a
        start further along the path adds the velocity. Only shapes and starts across the path are solved.

        On a closed orbit the path goes back to its start whenever it has come round, so the solver's error
        does not grow with the length of the series. Each lap adds the period's effect to the derivatives.
        """
        curve, model, size = self.curve, self.curve.coordinates.model(theta), len(self.curve.species)
        by_units, (by_time,), by_shapes, by_starts = np.split(shares, [size, size + 1, len(shares) - size])
        velocity = log_rates(model, theta[curve.initial_part])
        speed = jnp.linalg.norm(velocity) + 1e-30
        across = _across(velocity / speed)
        directions = jnp.concatenate([shapes, jnp.pad(across, ((0, 0), (curve.model_part.stop, 0)))])
        by_directions = structural(jnp.concatenate([by_shapes, across @ by_starts]))
        period, frequency, period_slopes = self._period(theta, grid, fineness, directions)
        ahead, lap_slopes = velocity / speed / speed @ by_starts, period_slopes @ by_directions
        start = self._start(theta, directions)

        def visit(old: tuple[State, Array], row: Row) -> tuple[Any, tuple[State, Array]]:
            laps = jnp.floor(row.elapsed[0] * frequency)
            anew = laps > jnp.floor(row.before[0] * frequency)
            clocks = row.elapsed - jnp.where(anew, laps * period, row.before)
            state, moves = jax.tree.map(functools.partial(jnp.where, anew), start, old)
            cross = functools.partial(self._cross, grid=grid, row=row, clocks=clocks, fineness=fineness)
            new = along_each(cross, (theta, state), (directions, moves))
            logs, moves = self._to_logs(*new)
            velocity = log_rates(model, logs) if self.in_logs else per_capita(model, None, *new[0])
            shifts = ahead - row.elapsed[0] * structural(by_time) - laps * lap_slopes
            return new, (logs, by_units.T + by_directions.T @ moves + jnp.outer(shifts, velocity))

        return jax.lax.scan(visit, start, grid.rows)[1]

    def _period(self, theta: Vector, grid: Grid, fineness: Fineness, directions: Array) -> tuple[Any, ...]:
        """The period, its inverse and its derivatives. All are 0 for a path that does not come round."""
        if not issubclass(self.curve.kind, ClosedOrbits):
            return 0.0, 0.0, structural(jnp.zeros(len(directions), theta.dtype))
        steps, count = fineness.steps(grid.rows.length.max()), grid.rows.used.sum()
        nodes = jnp.clip(jnp.maximum(_NODES_PER_STEP, count // _TIMES_PER_NODE) * steps, 1, _MOST_NODES)

        def period_at(theta: Vector) -> Any:
            model: Any = self.curve.coordinates.model(theta)
            return model._counted_period(*jnp.exp(theta[self.curve.initial_part]), nodes)

        period, slopes = along_each(period_at, (theta,), (directions,))
        closed = (steps > 0) & (jnp.exp(theta[self.curve.initial_part]) > 0).all()  # a control has no orbit
        return tuple(jnp.where(closed, part, 0) for part in (period, 1 / period, slopes))

    def bend(self, theta: Vector, step: Vector, alone: Array) -> Vector:
        curve = self.curve
        bends = curve.kind._bend(curve.named(theta), curve.named(step))
        names = [*curve.names, *[""] * (len(step) - curve.size)]
        return jnp.where(alone, jnp.array([bends.get(name, 0.0) for name in names], step.dtype), 0)


def _across(unit: State) -> Array:
    """Rows that complete a unit vector to an orthonormal basis, by Householder's reflection."""
    first = np.eye(len(unit), dtype=unit.dtype)[0]
    mirror = unit + jnp.where(unit[0] < 0, -first, first)
    return (np.eye(len(unit), dtype=unit.dtype) - jnp.outer(mirror, 2 * mirror / (mirror @ mirror)))[1:]


@functools.cache
def _symmetry(coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray] | None:
    """The model's shapes, which are the directions that are no change of units. Then the matrix that splits a
    move in theta into changes of the units of the species and of time, of the shapes, and of the starts."""
    units, species = coordinates.units, len(coordinates.kind._species)
    if units is None or np.linalg.matrix_rank(units) <= species:
        return None
    choices = map(list, itertools.combinations(range(len(units)), species + 1))
    pivots = next(rows for rows in choices if np.linalg.matrix_rank(units[rows]) > species)
    directions = np.delete(np.eye(len(units) + species), pivots, axis=0)
    rescalings = np.vstack([units, np.eye(species, species + 1)]).T
    return directions[:-species], np.linalg.inv(np.vstack([rescalings, directions]).T)
