"""One accurate path, by adaptive steps of Diffrax's Dopri8. Differentiable in any mode, to any order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from .forcing import LEAST_FORCED_STEPS, is_forced, time_in_step
from .model import Model, Scalar, with_array_leaves
from .runge_kutta import looped_step, unrolled_step
from .stepping import log_rates

# Steps are not stored, so a high limit costs nothing: thousands of cycles fit, yet a stiff solve ends.
MAX_STEPS = 1_000_000
FARTHEST_LOG = 650  # a path beyond it is lost; noise added to it must still leave a number
# The error allowed in one step. In 64 bits it leaves a log-likelihood right to 1e-7.
_TOLERANCE = {"float64": 3e-10, "float32": 2e-7}
# The usual controller (Hairer, Norsett and Wanner 1993, II.4): its margin, and the most a step may change.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 5.0
_MOST_UNROLLED = 2  # equations: those of a path, but not those of its covariance
_ERROR_ORDER = 8  # of Dopri8's error estimate, in the step's length
_LARGE_LOG = 10  # beyond it the error allowed grows with the state, as its rounding does
_LEAST_GAPS = 128  # that a forced path is taken to have, however few times are asked for

# (time, state) -> velocity. Its arrays are leaves, so it can be differentiated.
Field = Callable[[Scalar, Array], Array]
# (inputs (p,), elapsed (n,)) -> values (n, ...), of which row i depends on elapsed[i] alone.
_Solve = Callable[[Array, Array], Array]


def _model_field(model: Model, time: Scalar, state: Array) -> Array:
    return log_rates(model, state, time)


def log_path(model: Model, start: ArrayLike, elapsed: ArrayLike, origin: Scalar = 0.0) -> Float[Array, "n 2"]:
    """Log abundances after the elapsed times, from the log state `start` at the time `origin`."""
    field = eqx.Partial(_model_field, with_array_leaves(model))
    start, elapsed = jnp.asarray(start, float), jnp.asarray(elapsed, float)
    if not is_forced(type(model)):
        return integrate(field, start, elapsed)
    least_steps = LEAST_FORCED_STEPS * max(len(elapsed), _LEAST_GAPS)
    return integrate(field, start, elapsed, least_steps, jnp.asarray(origin, float))


@eqx.filter_jit
def integrate(
    field: Field, start: Array, elapsed: Float[Array, " n"], least_steps: int = 1, origin: Scalar = None
) -> Array:
    """The state after each elapsed time, in any order and of either sign; NaN where the solver fails.

    The field gets the elapsed time, or with an `origin` the time that a forced model needs.
    """
    arrays, rest = eqx.partition(field, eqx.is_inexact_array)
    inputs, unravel = ravel_pytree((arrays, start, origin))

    def solve(inputs: Array, elapsed: Array) -> Array:
        arrays, start, origin = unravel(inputs)
        return _solve(eqx.combine(arrays, rest), start, elapsed, least_steps, origin)

    return _in_any_mode(solve)(inputs, elapsed)


class _Position(NamedTuple):
    time: Array
    state: Array
    step: Array  # the length to try next
    tried: Array  # steps so far


def _solve(field: Field, start: Array, elapsed: Array, least_steps: int, origin: Scalar) -> Array:
    """Visits the later times in turn, then goes back to the start for the earlier ones."""
    targets = jnp.where(jnp.isfinite(elapsed), elapsed, 0)
    longest = jax.lax.stop_gradient(jnp.abs(targets).max()) / least_steps + jnp.finfo(elapsed.dtype).tiny
    first = _Position(jnp.zeros((), elapsed.dtype), start, longest, jnp.zeros((), jnp.int32))

    def visit(here: _Position, target: Array) -> tuple[_Position, Array]:
        turning = (target < 0) & ~(here.time < 0)
        here = jax.tree.map(functools.partial(jnp.where, turning), first, here)
        here = _reach(field, here, target, longest, origin)
        return here, here.state

    if len(targets) == 1:
        path = _reach(field, first, targets[0], longest, origin).state[None]
    else:
        order = jnp.lexsort((jnp.abs(targets), targets < 0))
        path = jax.lax.scan(visit, first, targets[order])[1][jnp.argsort(order)]
    # NaN unless finite. In 32 bits, XLA can compile the `exp` of a constant NaN from `where` into a number.
    return path + 0 * jax.lax.stop_gradient(path + elapsed[:, None])


def _reach(field: Field, here: _Position, target: Array, longest: Array, origin: Scalar) -> _Position:
    take_step = unrolled_step if len(here.state) <= _MOST_UNROLLED else looped_step
    tolerance, rounding = _TOLERANCE[target.dtype.name], jnp.finfo(target.dtype).eps

    def attempt(carry: tuple[_Position, Array]) -> tuple[_Position, Array]:
        old, _ = carry
        remaining = target - old.time
        pieces = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(jnp.abs(remaining) / old.step)), 1)
        time = jnp.where(pieces == 1, target, old.time + remaining / pieces)

        def velocity(within: Any, state: Array) -> Array:
            if origin is None:
                return field(old.time + within, state)
            return field(time_in_step(origin + old.time, 0, time - old.time, within), state)

        state, error = take_step("Dopri8", velocity, old.state, time - old.time)
        # The choice of steps is not differentiated.
        length, error, before = jax.lax.stop_gradient((jnp.abs(time - old.time), error, old.state))
        relative = jnp.abs(error) / (1 + jnp.abs(before) / _LARGE_LOG)
        excess = jnp.nan_to_num(relative.max() / tolerance, nan=jnp.inf)
        accepted = excess <= 1
        step = length * jnp.clip(_SAFETY * excess ** (-1 / _ERROR_ORDER), _LEAST_FACTOR, _MOST_FACTOR)
        # A step that was cut short to land on the target says nothing against a longer one.
        step = jnp.minimum(jnp.where(step >= length, jnp.maximum(step, old.step), step), longest)
        stalled = ~accepted & (step <= rounding * jnp.abs(old.time))
        lost = stalled | (old.tried >= MAX_STEPS) | ~jnp.isfinite(before.sum())
        state = jnp.where(lost, jnp.nan, jnp.where(accepted, state, old.state))
        new = _Position(jnp.where(accepted | lost, time, old.time), state, step, old.tried + 1)
        return new, ~lost & ~(accepted & (pieces == 1))

    return jax.lax.while_loop(lambda carry: carry[1], attempt, (here, jnp.array(True)))[0]


def _in_any_mode(solve: _Solve) -> _Solve:
    """A loop of unknown length has forward derivatives only. A product with the whole Jacobian can be
    transposed, so it serves reverse mode too."""
    wrapped = jax.custom_jvp(solve)

    def with_tangent(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        by_inputs, by_time = (not isinstance(one, jax.custom_derivatives.SymbolicZero) for one in tangents)
        both = _in_any_mode(functools.partial(_with_jacobian, solve, by_inputs, by_time))(*primals)
        values, tangent = both[..., 0], jnp.zeros_like(both[..., 0])
        if by_inputs:
            tangent += both[..., 1 : 1 + len(primals[0])] @ tangents[0]
        if by_time:
            tangent += both[..., -1] * jnp.expand_dims(tangents[1], range(1, values.ndim))
        return values, tangent

    wrapped.defjvp(with_tangent, symbolic_zeros=True)
    return wrapped


def _with_jacobian(solve: _Solve, by_inputs: bool, by_time: bool, inputs: Array, elapsed: Array) -> Array:
    """Along a new last axis: the values, their derivatives in each input, and that in each one's own time."""

    def moved(move: Array) -> tuple[Array, Array]:
        values = solve(
            inputs + move[: len(inputs)] if by_inputs else inputs, elapsed + move[-1] if by_time else elapsed
        )
        return values, values

    no_move = jnp.zeros(by_inputs * len(inputs) + by_time, inputs.dtype)
    jacobian, values = jax.jacfwd(moved, has_aux=True)(no_move)
    return jnp.concatenate([values[..., None], jacobian], axis=-1)
