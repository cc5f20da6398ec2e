"""The equilibrium at which both species persist."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .model import Model
from .stepping import log_rates

_MOST_ITERATIONS = 100
_LONGEST_STEP = 2.0  # in log abundance
_BACKTRACKS = 0.5 ** np.arange(8)


def coexistence(model: Model, near: ArrayLike | None = None) -> Float[Array, "2"]:
    """(prey, predator) where both rates vanish; NaN where there is none. Works under jit, vmap and grad.

    The built-in models have closed forms and ignore `near`. Any other model gets Newton's method in
    logs from the abundances `near`, (1, 1) by default, and NaN means that it found none from there.
    """
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    if (closed_form := eqx.combine(jax.tree.map(jnp.asarray, arrays), rest)._equilibrium()) is not None:
        point = jnp.stack(closed_form)
        return jnp.where(jnp.all((point > 0) & jnp.isfinite(point)), point, jnp.nan)
    start = jnp.zeros(2) if near is None else jnp.log(jnp.asarray(near, float))
    root = _newton(eqx.combine(jax.lax.stop_gradient(arrays), rest), jax.lax.stop_gradient(start))
    # One more step carries the implicit derivative. It also tells a root from a drift to extinction,
    # where the rates fade but the steps do not.
    step = _newton_step(model, root)
    return jnp.where(jnp.abs(step).max() < _tolerance(root), jnp.exp(root + step), jnp.nan)


def _tolerance(state: Array) -> float:
    return float(jnp.finfo(state.dtype).eps) ** 0.5


def _newton_step(model: Model, state: Array) -> Array:
    jacobian, (prey, predator) = jax.jacfwd(lambda at: (log_rates(model, at),) * 2, has_aux=True)(state)
    (a, b), (c, d) = jacobian
    return jnp.stack([b * predator - d * prey, c * prey - a * predator]) / (a * d - b * c)


@eqx.filter_jit
def _newton(model: Model, start: Array) -> Array:
    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, length, count = carry
        return (length > _tolerance(start)) & (count < _MOST_ITERATIONS)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, _, count = carry
        step = _newton_step(model, state)
        length = jnp.abs(step).max()
        shares = jnp.asarray(_BACKTRACKS, state.dtype) * jnp.minimum(1, _LONGEST_STEP / length)
        trials = state[None] + shares[:, None] * step[None]
        misfits = jax.vmap(lambda trial: jnp.sum(log_rates(model, trial) ** 2))(trials)
        return trials[jnp.argmin(jnp.where(jnp.isnan(misfits), jnp.inf, misfits))], length, count + 1

    first = start, jnp.full((), jnp.inf, start.dtype), jnp.int32(0)
    return jax.lax.while_loop(unfinished, advance, first)[0]
