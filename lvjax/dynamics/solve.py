"""Accurate paths from Diffrax's adaptive solver, differentiable in forward and reverse mode."""

import functools
from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from .model import Model, Scalar, with_array_leaves

# Steps are not stored, so a high limit costs nothing: thousands of cycles fit, yet a stiff solve ends.
MAX_STEPS = 2_000_000

# (elapsed time, state) -> velocity. Its arrays are leaves, so it can be differentiated.
Field = Callable[[Scalar, Array], Array]
_Unpack = Callable[[Array], tuple[Field, Array]]


def log_rates(model: Model, state: Float[Array, "2"]) -> Float[Array, "2"]:
    """The vector field in log abundances."""
    prey, predator = jnp.exp(state)
    return jnp.stack([jnp.reshape(rate, ()) for rate in model.rates(prey, predator)]).astype(state.dtype)


def _model_field(model: Model, elapsed: Scalar, state: Array) -> Array:
    return log_rates(model, state)


def log_path(model: Model, start: ArrayLike, elapsed: ArrayLike) -> Float[Array, "n 2"]:
    """Log abundances after the elapsed times, from the log state `start`."""
    field = eqx.Partial(_model_field, with_array_leaves(model))
    return integrate(field, jnp.asarray(start, float), jnp.asarray(elapsed, float))


@eqx.filter_jit
def integrate(field: Field, start: Array, elapsed: Float[Array, " n"], least_steps: int = 1) -> Array:
    """The state after each elapsed time, in any order and of either sign; NaN where the solver fails."""
    arrays, rest = eqx.partition(field, eqx.is_inexact_array)
    inputs, unravel = ravel_pytree((arrays, start))

    def unpack(flat: Array) -> tuple[Field, Array]:
        arrays, start = unravel(flat)
        return eqx.combine(arrays, rest), start

    return _differentiable_solve(unpack, least_steps, inputs, elapsed)


def _directed(time: Scalar, state: Array, args: tuple[Field, Array]) -> Array:
    field, direction = args
    return direction * field(direction * time, state)


def _solve(unpack: _Unpack, least_steps: int, inputs: Array, elapsed: Array) -> Array:
    field, start = unpack(inputs)
    tolerance = 1e-11 if start.dtype == jnp.float64 else 2e-7

    def one_way(direction: Array) -> Array:
        ahead = jnp.maximum(direction * jnp.nan_to_num(elapsed, posinf=0, neginf=0), 0)
        order = jnp.argsort(ahead)
        end = ahead[order[-1]]
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(_directed),
            diffrax.Tsit5(),
            t0=jnp.zeros_like(end),
            t1=end,
            dt0=None,
            y0=start,
            args=(field, direction),
            saveat=diffrax.SaveAt(ts=ahead[order]),
            stepsize_controller=diffrax.PIDController(
                rtol=tolerance / 10, atol=tolerance, dtmax=end / least_steps
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=MAX_STEPS,
            throw=False,
        )
        return solution.ys[jnp.argsort(order)]

    forward, backward = jax.lax.map(one_way, jnp.array([1, -1], start.dtype))
    path = jnp.where(elapsed[:, None] < 0, backward, forward)
    return jnp.where(jnp.isfinite(path) & jnp.isfinite(elapsed[:, None]), path, jnp.nan)


_differentiable_solve = jax.custom_jvp(_solve, nondiff_argnums=(0, 1))


@_differentiable_solve.defjvp
def _solve_with_tangent(
    unpack: _Unpack, least_steps: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Diffrax's fast adjoints each serve one mode. A product with the whole Jacobian can be transposed,
    # so it serves both.
    inputs, elapsed = primals
    solve = functools.partial(_solve, unpack, least_steps, elapsed=elapsed)
    jacobian, path = jax.jacfwd(lambda flat: (solve(flat),) * 2, has_aux=True)(inputs)
    velocity = jax.vmap(unpack(inputs)[0])(elapsed, path)
    return path, jacobian @ tangents[0] + velocity * tangents[1][:, None]
