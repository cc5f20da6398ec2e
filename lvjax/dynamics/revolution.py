"""One turn of a path around the equilibrium: the return map whose fixed points are cycles.

States are offsets, log(abundance/equilibrium). A turn starts and ends on the ray where the prey is at its
equilibrium and the predator is above its own; the predator's offset there is the turn's height.
"""

import dataclasses
import enum
import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .model import Model, Scalar
from .stepping import log_rates

if TYPE_CHECKING:
    from scipy.interpolate import CubicHermiteSpline

# Beyond this offset, a factor of 1e260, abundances are about to leave double precision.
FARTHEST = 600.0

_State = Float[Array | np.ndarray, "2"]

_STEPS_PER_LEG, _MOST_LEGS = 4096, 100
# A path is at rest below this share of the equilibrium's slowest rate.
_AT_REST = 1e-8
_AT_EQUILIBRIUM = 1e-3  # a path that rests at a larger offset has found another equilibrium
# Over the slowest rate: a first step that is surely short enough, and a time that is as good as endless.
_FIRST_STEP, _LONGEST_TIME = 1e-3, 1e12
# Relative to the height, so that the rise of the lowest turn still has digits; but no less than rounding.
_TOLERANCE, _LEAST_TOLERANCE = 1e-12, 1e-15


class End(enum.Enum):
    RETURNED = enum.auto()
    AT_EQUILIBRIUM = enum.auto()
    ELSEWHERE = enum.auto()  # at rest at, or circling, another equilibrium
    COLLAPSED = enum.auto()
    EXPLODED = enum.auto()
    LOST = enum.auto()  # too stiff, or the rates are not finite


@dataclasses.dataclass(frozen=True)
class Turn:
    """The solver's steps from the ray until the path ended; if it returned, the last step is just past it."""

    end: End
    times: Float[np.ndarray, " n"]
    offsets: Float[np.ndarray, "n 2"]
    velocities: Float[np.ndarray, "n 2"]

    def curve(self, species: int, steps: slice = slice(None)) -> "CubicHermiteSpline":
        from scipy.interpolate import CubicHermiteSpline

        values = self.times[steps], self.offsets[steps, species], self.velocities[steps, species]
        return CubicHermiteSpline(*values, extrapolate=False)

    @functools.cached_property
    def duration(self) -> float:
        """Of a turn that returned."""
        crossings = self.curve(0, slice(-2, None)).roots()
        return float(crossings[0] if len(crossings) else self.times[-1])

    @functools.cached_property
    def rise(self) -> float:
        """The height gained; NaN unless the path returned or came to rest at the equilibrium."""
        if self.end is End.RETURNED:
            return float(self.curve(1, slice(-2, None))(self.duration) - self.offsets[0, 1])
        return -float(self.offsets[0, 1]) if self.end is End.AT_EQUILIBRIUM else np.nan


def take_turn(model: Model, equilibrium: np.ndarray, slowest_rate: float, height: float) -> Turn:
    """Follow the path from this height on the ray. Call it in 64-bit."""
    centre, start = np.log(equilibrium), np.array([0.0, height])
    elapsed, offset, legs = 0.0, start, []
    for leg in range(_MOST_LEGS):
        *steps, stops = jax.device_get(_leg(model, centre, np.float64(slowest_rate), start, offset))
        taken = np.flatnonzero(np.isfinite(steps[0]))
        times, offsets, velocities = (values[taken[1:] if leg else taken] for values in steps)
        if not len(times):
            break
        legs.append((elapsed + times, offsets, velocities))
        elapsed, offset = elapsed + times[-1], offsets[-1]
        if any(stops) or len(taken) == 1:
            break
    return Turn(_end(offset, height, *stops), *map(np.concatenate, zip(*legs, strict=True)))


def _end(offset: np.ndarray, height: float, crossed: bool, escaped: bool, rested: bool) -> End:
    if crossed:
        return End.RETURNED if offset[1] > 0 else End.ELSEWHERE
    if escaped:
        return End.COLLAPSED if offset.min() < -FARTHEST else End.EXPLODED
    if rested:
        return End.AT_EQUILIBRIUM if np.abs(offset).max() < min(height, _AT_EQUILIBRIUM) else End.ELSEWHERE
    return End.LOST


@eqx.filter_jit
def _leg(
    model: Model, centre: _State, slowest_rate: Scalar, start: _State, offset: _State
) -> tuple[Any, ...]:
    """A bounded number of steps from `offset`, on the turn that began at `start`."""

    def velocity(time: Scalar, state: _State, args: None = None) -> Array:
        return log_rates(model, jnp.add(centre, state))

    heading = jnp.sign(velocity(0, start)[0])

    def before_ray(t: Scalar, y: Array, args: None, **_: Any) -> Array:
        return -heading * y[0]

    def escaped(t: Scalar, y: Array, args: None, **_: Any) -> Array:
        return jnp.abs(y).max() > FARTHEST

    def rested(t: Scalar, y: Array, args: None, **_: Any) -> Array:
        return jnp.abs(velocity(t, y)).max() < _AT_REST * slowest_rate

    import diffrax

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(velocity),
        diffrax.Tsit5(),
        t0=0.0,
        t1=_LONGEST_TIME / slowest_rate,
        dt0=_FIRST_STEP / slowest_rate,
        y0=offset,
        saveat=diffrax.SaveAt(t0=True, steps=True),
        stepsize_controller=diffrax.PIDController(
            rtol=_TOLERANCE, atol=_TOLERANCE * jnp.minimum(start[1], 1) + _LEAST_TOLERANCE
        ),
        event=diffrax.Event((before_ray, escaped, rested), direction=(False, None, None)),
        adjoint=diffrax.ForwardMode(),
        max_steps=_STEPS_PER_LEG,
        throw=False,
    )
    return solution.ts, solution.ys, jax.vmap(velocity)(solution.ts, solution.ys), solution.event_mask
