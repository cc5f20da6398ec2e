"""Diffrax's Runge-Kutta methods with their stages written out.

The solvers are stepped through Diffrax's own interface, not by `diffeqsolve`, whose input checks are host
callbacks. Those would keep our programs out of JAX's compilation cache and off accelerators.

Functions import this module, and Diffrax, only when they are traced. A command whose traces were kept is then
spared half a second.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


@final
class Unrolled(diffrax.AbstractSolver):
    """An explicit Runge-Kutta method with no loop over its stages, so that XLA can fuse them."""

    method: Any = eqx.field(static=True)  # a class of Diffrax whose last stage is at the end of the step

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return self.method().order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vector_field(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        tableau, length = self.method.tableau, t1 - t0
        slopes, y = [self.func(terms, t0, y0, args)], y0
        for weights, node in zip(tableau.a_lower, tableau.c, strict=True):
            y = jax.tree.map(jnp.add, y0, _increment(length, weights, slopes))
            slopes.append(self.func(terms, t0 + float(node) * length, y, args))
        error = _increment(length, tableau.b_error, slopes)
        return y, error, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


@final
class Looped(diffrax.AbstractSolver):
    """The same with a loop over the stages, for a state in one array. A large field compiles faster so."""

    method: Any = eqx.field(static=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    order, init, func = Unrolled.order, Unrolled.init, Unrolled.func

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> Any:
        tableau, length, stages = self.method.tableau, t1 - t0, len(self.method.tableau.b_error)
        weights = np.array(
            [np.pad(line, (0, stages - len(line))) for line in (np.zeros(0), *tableau.a_lower)]
        )
        table = jnp.asarray(np.column_stack([weights, np.r_[0, tableau.c]]), y0.dtype)

        def combined(weights: Array, slopes: Array) -> Array:
            return length * jnp.sum(weights[:, None] * slopes, axis=0)

        def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            line, slopes = (
                jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False),
                carry[1],
            )
            y = y0 + combined(line[:-1], slopes)
            slope = terms.vector_field(t0 + line[-1] * length, y, args)
            return y, jnp.where(jnp.arange(stages)[:, None] == index, slope[None], slopes)

        y, slopes = jax.lax.fori_loop(0, stages, stage, (y0, jnp.zeros((stages, len(y0)), y0.dtype)))
        error = combined(jnp.asarray(tableau.b_error, y0.dtype), slopes)
        return y, error, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


def _increment(length: Array, weights: Sequence[float], slopes: list[Any]) -> Any:
    def combine(*leaves: Array) -> Array:
        terms = (float(weight) * leaf for weight, leaf in zip(weights, leaves, strict=True) if weight)
        return length * functools.reduce(jnp.add, terms)

    return jax.tree.map(combine, *slopes)
