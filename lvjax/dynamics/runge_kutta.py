"""One step of an explicit Runge-Kutta method of Diffrax, whose last stage is at the end of the step.

Only the tableau is taken. `diffeqsolve` checks its input by calls to the host, which would keep a program out
of kernels and off accelerators. Diffrax is imported when a step is first traced, which takes half a second.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Vector = Float[Array, " size"]
Velocity = Callable[[Any, Vector], Vector]  # of the time since the step began, and the state


def _tableau(method: str) -> Any:
    import diffrax

    return getattr(diffrax, method).tableau


def _moved(start: Any, length: Array, weights: Sequence[float], slopes: list[Vector]) -> Vector:
    """Each term is one fused multiply-add, since the length times a weight is the same in every step."""
    terms = (float(weight) * length * slope for weight, slope in zip(weights, slopes, strict=True) if weight)
    return functools.reduce(jnp.add, terms, start)


def stages(method: str, velocity: Velocity, start: Vector, length: Array) -> tuple[Vector, list[Vector]]:
    """The state at the end of the step, and the velocity at each stage but that last one."""
    tableau, slopes, state = _tableau(method), list[Vector](), start
    for weights, node in zip(tableau.a_lower, (0, *tableau.c), strict=False):
        slopes.append(velocity(float(node) * length, state))
        state = _moved(start, length, weights, slopes)
    return state, slopes


def unrolled_step(method: str, velocity: Velocity, start: Vector, length: Array) -> tuple[Vector, Vector]:
    """The state at the end of the step, and an estimate of its error."""
    end, slopes = stages(method, velocity, start, length)
    return end, _moved(0, length, _tableau(method).b_error, [*slopes, velocity(length, end)])


def looped_step(method: str, velocity: Velocity, start: Vector, length: Array) -> tuple[Vector, Vector]:
    """The same with a loop over the stages, with which a large system compiles sooner."""
    tableau = _tableau(method)
    count = len(tableau.b_error)
    table = np.array([np.pad(line, (0, count - len(line))) for line in (np.zeros(0), *tableau.a_lower)])

    def combined(weights: Array, slopes: Array) -> Vector:
        return length * jnp.sum(weights[:, None] * slopes, axis=0)

    def stage(carry: tuple[Vector, Array], row: Any) -> tuple[Any, None]:
        weights, node, place = row
        state = start + combined(weights, carry[1])
        return (state, jnp.where(place[:, None], velocity(node * length, state)[None], carry[1])), None

    rows = *(jnp.asarray(x, start.dtype) for x in (table, np.r_[0, tableau.c])), np.eye(count, dtype=bool)
    end, slopes = jax.lax.scan(stage, (start, jnp.zeros((count, len(start)), start.dtype)), rows)[0]
    return end, combined(jnp.asarray(tableau.b_error, start.dtype), slopes)
