"""The path by equal steps from each time to the next, and its derivatives with as little solving as can be."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..dynamics.forcing import LEAST_FORCED_STEPS
from ..dynamics.model import ClosedOrbits
from ..dynamics.stepping import State, advance, log_rates
from ..kernels.derivatives import along_each, structural
from ..statespace.linalg import Vector
from .coordinates import Coordinates
from .curve import Curve
from .grid import Grid, Row
from .path import Fineness, Logs, Path, Slopes

# The period's quadrature has nodes in proportion to the steps, so that doubling them checks the period too.
# Dense times need few steps to a gap, so a long series gets more nodes. They add a tenth to its work.
_NODES_PER_STEP, _TIMES_PER_NODE = 10, 12
_MOST_NODES = 4096  # by then the quadrature is exact to rounding, even for the widest orbits


@final
class SolvedPath(Path):
    """Tsit5 steps. `refinement` checks that they are enough."""

    curve: Curve = eqx.field(static=True)

    def steps(self, fineness: Fineness | int, lengths: Array) -> Sequence[Any]:
        """In each regime. With an `int` every gap has so many, and reverse mode works too."""
        if isinstance(fineness, int):
            return [fineness] * len(lengths)
        return [*fineness.steps(lengths * LEAST_FORCED_STEPS if self.curve.forced else lengths)]

    def _cross(
        self, theta: Vector, state: State, grid: Grid, row: Row, clocks: Array, fineness: Any
    ) -> State:
        steps, starts = self.steps(fineness, row.length), grid.starts(row)
        for k, model in enumerate(self.curve.regimes(theta)):
            state = advance(model, state, clocks[k], None if starts is None else starts[k], steps[k])
        return state

    def values(self, theta: Vector, grid: Grid, fineness: Fineness | int) -> Logs:
        def visit(state: State, row: Row) -> tuple[State, State]:
            return (self._cross(theta, state, grid, row, self.curve.clocks(theta, grid, row), fineness),) * 2

        return jax.lax.scan(visit, theta[self.curve.initial_part], grid.rows)[1]

    def linearise(self, theta: Vector, grid: Grid, fineness: Fineness) -> tuple[Logs, Slopes]:
        curve = self.curve
        if not (curve.changes or curve.paced or curve.forced) and (symmetry := _symmetry(curve.coordinates)):
            return self._by_symmetry(theta, grid, fineness, *(part.astype(theta.dtype) for part in symmetry))
        directions = np.eye(len(theta), dtype=theta.dtype)

        def visit(old: tuple[State, Array], row: Row) -> tuple[Any, Any]:
            def cross(theta: Vector, state: State) -> State:
                return self._cross(theta, state, grid, row, curve.clocks(theta, grid, row), fineness)

            return (along_each(cross, (theta, old[0]), (directions, old[1])),) * 2

        return jax.lax.scan(visit, (theta[curve.initial_part], directions[:, curve.initial_part]), grid.rows)[
            1
        ]

    def _by_symmetry(
        self, theta: Vector, grid: Grid, fineness: Fineness, directions: np.ndarray, shares: np.ndarray
    ) -> tuple[Logs, Slopes]:
        """A new unit for a species shifts its log, and a new unit of time adds -t times the velocity. Only the
        `directions` that are left need solving.

        On a closed orbit the path goes back to its start whenever it has come round, so the solver's error
        does not grow with the length of the series. Each lap then adds to the derivatives what the period does.
        """
        curve, start = self.curve, (theta[self.curve.initial_part], directions[:, self.curve.initial_part])
        by_units, (by_time,), by_directions = np.split(
            shares, [len(curve.species), len(curve.species) + 1], 0
        )
        period, frequency, period_slopes = self._period(theta, grid, fineness, directions)
        lap_slopes, model = period_slopes @ by_directions, curve.coordinates.model(theta)
        moving = directions[:, curve.model_part].any()

        def visit(old: tuple[State, Array], row: Row) -> tuple[Any, tuple[State, Array]]:
            laps = jnp.floor(row.elapsed[0] * frequency)
            anew = laps > jnp.floor(row.before[0] * frequency)
            clocks = row.elapsed - jnp.where(anew, laps * period, row.before)
            state, moves = jax.tree.map(functools.partial(jnp.where, anew), start, old)
            cross = functools.partial(self._cross, grid=grid, row=row, clocks=clocks, fineness=fineness)
            if moving:
                state, moves = along_each(cross, (theta, state), (directions, moves))
            else:
                state, moves = along_each(functools.partial(cross, theta), (state,), (moves,))
            delays = row.elapsed[0] * by_time + laps * lap_slopes
            slopes = (
                by_units.T + structural(by_directions.T) @ moves - jnp.outer(delays, log_rates(model, state))
            )
            return (state, moves), (state, slopes)

        return jax.lax.scan(visit, start, grid.rows)[1]

    def _period(
        self, theta: Vector, grid: Grid, fineness: Fineness, directions: np.ndarray
    ) -> tuple[Any, ...]:
        """The period, its inverse and its derivatives. All are 0 for a path that does not come round."""
        if not issubclass(self.curve.kind, ClosedOrbits):
            return 0.0, 0.0, 0 * directions[:, 0]
        steps, count = fineness.steps(grid.rows.length.max()), grid.rows.used.sum()
        nodes = jnp.clip(jnp.maximum(_NODES_PER_STEP, count // _TIMES_PER_NODE) * steps, 1, _MOST_NODES)

        def period_at(theta: Vector) -> Any:
            model: Any = self.curve.coordinates.model(theta)
            return model._counted_period(*jnp.exp(theta[self.curve.initial_part]), nodes)

        period, slopes = along_each(period_at, (theta,), (directions,))
        return period, jnp.where(steps > 0, 1 / period, 0), slopes

    def bend(self, theta: Vector, step: Vector, alone: Array) -> Vector:
        curve = self.curve
        bends = curve.kind._bend(curve.named(theta), curve.named(step))
        names = [*curve.names, *[""] * (len(step) - curve.size)]
        return jnp.where(alone, jnp.array([bends.get(name, 0.0) for name in names], step.dtype), 0)


@functools.cache
def _symmetry(coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray] | None:
    """The directions that are no change of units: the model's shapes, and the starts. Then the matrix that
    splits a move in theta into changes of the units of the species and of time, and those directions."""
    units, species = coordinates.units, len(coordinates.kind._species)
    if units is None or np.linalg.matrix_rank(units) <= species:
        return None
    choices = map(list, itertools.combinations(range(len(units)), species + 1))
    pivots = next(rows for rows in choices if np.linalg.matrix_rank(units[rows]) > species)
    directions = np.delete(np.eye(len(units) + species), pivots, axis=0)
    rescalings = np.vstack([units, np.eye(species, species + 1)]).T
    return directions, np.linalg.inv(np.vstack([rescalings, directions]).T)
