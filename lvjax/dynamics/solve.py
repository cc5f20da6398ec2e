"""One accurate path by adaptive steps: of Dopri8, or of any Diffrax solver. Differentiable in any mode."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..kernels.reverse import reversible_loop
from .diffrax_solve import crossed
from .forcing import time_in_step
from .model import Scalar
from .runge_kutta import looped_step, unrolled_step

# Steps are not stored, so a high limit costs nothing: thousands of cycles fit, yet a stiff solve ends.
MAX_STEPS = 1_000_000
FARTHEST_LOG = 650  # a path beyond it is lost; noise added to it must still leave a number
# The error allowed in one step. In 64 bits it leaves a log-likelihood right to 1e-7.
_TOLERANCE = {"float64": 3e-10, "float32": 2e-7}
_FINEST = {"float64": 1e-12, "float32": 2e-7}  # that rounding lets a solver reach
# The usual controller (Hairer, Norsett and Wanner 1993, II.4): its margin, and the most a step may change.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 5.0
_MOST_UNROLLED = 2  # equations: those of a path, but not those of its covariance
_ERROR_ORDER = 8  # of Dopri8's error estimate, in the step's length
_LARGE_LOG = 10  # beyond it the error allowed grows with the state, as its rounding does

# (time, state) -> velocity. Its arrays are leaves, so it can be differentiated.
Field = Callable[[Scalar, Array], Array]


class Adaptive(eqx.Module):
    """As many steps as the tolerance needs."""

    solver: Any = eqx.field(static=True, default=None)  # one of Diffrax's, in place of the quick Dopri8 here
    tolerance: Scalar = None  # by default, that of an accurate path


class _Position(NamedTuple):
    time: Array
    state: Array
    step: Array  # the length to try next
    tried: Array  # steps so far
    going: Array


class _Leg(NamedTuple):
    field: Field
    target: Array
    longest: Array
    tolerance: Array
    origin: Scalar


@eqx.filter_jit
def integrate(
    field: Field,
    start: Array,
    elapsed: Float[Array, " n"],
    least_steps: int = 1,
    origin: Scalar = None,
    steps: Adaptive = Adaptive(),  # noqa: B008 (it is immutable)
) -> Array:
    """The state after each elapsed time, in any order and of either sign; NaN where the solver fails.

    With an `origin`, the field gets the time that a forced model needs, and otherwise None. It visits the
    later times in turn, then goes back to the start for the earlier ones.
    """
    targets, real = jnp.where(jnp.isfinite(elapsed), elapsed, 0), elapsed.dtype
    longest = jax.lax.stop_gradient(jnp.abs(targets).max()) / least_steps + jnp.finfo(real).tiny
    first = _Position(jnp.zeros((), real), start, longest, jnp.zeros((), jnp.int32), jnp.array(True))
    tolerance = _TOLERANCE[real.name] if steps.tolerance is None else steps.tolerance
    tolerance = jnp.maximum(jnp.asarray(tolerance, real), _FINEST[real.name])

    def visit(here: _Position, target: Array) -> tuple[_Position, Array]:
        turning = (target < 0) & ~(here.time < 0)
        here = jax.tree.map(functools.partial(jnp.where, turning), first, here._replace(going=first.going))
        if steps.solver is None:
            leg = _Leg(field, target, longest, tolerance, origin)
            here = reversible_loop(lambda _, here: here.going, _attempt, leg, here)
        else:
            begin = None if origin is None else origin + here.time
            state = crossed(steps.solver, field, here.state, target - here.time, tolerance, longest, begin)
            here = here._replace(time=target, state=state)
        return here, here.state

    if len(targets) == 1:
        path = visit(first, targets[0])[1][None]
    else:
        order = jnp.lexsort((jnp.abs(targets), targets < 0))
        path = jax.lax.scan(visit, first, targets[order])[1][jnp.argsort(order)]
    # NaN unless finite. In 32 bits, XLA can compile the `exp` of a constant NaN from `where` into a number.
    return path + 0 * jax.lax.stop_gradient(path + elapsed[:, None])


def _attempt(leg: _Leg, old: _Position) -> tuple[_Position, Array]:
    """One step towards the target, and whether it is accepted."""
    remaining = leg.target - old.time
    pieces = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(jnp.abs(remaining) / old.step)), 1)
    time = jnp.where(pieces == 1, leg.target, old.time + remaining / pieces)
    begin = None if leg.origin is None else leg.origin + old.time

    def velocity(within: Any, state: Array) -> Array:
        return leg.field(time_in_step(begin, 0, time - old.time, within), state)

    take_step = unrolled_step if len(old.state) <= _MOST_UNROLLED else looped_step
    state, error = take_step("Dopri8", velocity, old.state, time - old.time)
    # The choice of steps is not differentiated.
    length, error, before = jax.lax.stop_gradient((jnp.abs(time - old.time), error, old.state))
    relative = jnp.abs(error) / (1 + jnp.abs(before) / _LARGE_LOG)
    excess = jnp.nan_to_num(relative.max() / leg.tolerance, nan=jnp.inf)
    accepted = excess <= 1
    step = length * jnp.clip(_SAFETY * excess ** (-1 / _ERROR_ORDER), _LEAST_FACTOR, _MOST_FACTOR)
    # A step that was cut short to land on the target says nothing against a longer one.
    step = jnp.minimum(jnp.where(step >= length, jnp.maximum(step, old.step), step), leg.longest)
    stalled = ~accepted & (step <= jnp.finfo(step.dtype).eps * jnp.abs(old.time))
    lost = stalled | (old.tried >= MAX_STEPS) | ~jnp.isfinite(before.sum())
    state = jnp.where(lost, jnp.nan, jnp.where(accepted, state, old.state))
    time, going = jnp.where(accepted | lost, time, old.time), ~lost & ~(accepted & (pieces == 1))
    return _Position(time, state, jax.lax.stop_gradient(step), old.tried + 1, going), accepted
