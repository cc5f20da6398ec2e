"""One gap by `diffrax.diffeqsolve`, with any of its solvers, its step control and its adjoints."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..kernels.reverse import in_either_mode
from ..runtime.errors import InputError
from .forcing import time_in_step
from .model import Scalar

MOST_STEPS = 1_000_000  # in one gap
_CHECKPOINTS = 32
# Stands for all that is larger or no number. An implicit solver's derivatives raise an error at a NaN.
_WILD = 1e15


@functools.cache
def for_stiff_models() -> Any:
    import diffrax

    return diffrax.Kvaerno5()


def crossed(
    solver: Any, field: Any, state: Array, duration: Array, tolerance: Scalar, longest: Scalar, begin: Scalar
) -> Array:
    """The state after the duration, by steps no longer than `longest`; NaN where the solver fails."""
    solve = functools.partial(_solved, solver)

    def pull_back(inputs: Any, _: Array, cotangent: Array) -> Any:
        return eqx.filter_vjp(functools.partial(solve, reverse=True), inputs)[1](cotangent)[0]

    return in_either_mode(solve, pull_back, (field, state, duration, tolerance, longest, begin))  # type: ignore[no-any-return]


def _solved(solver: Any, inputs: Any, reverse: bool = False) -> Array:
    """Time runs from 0 to 1, so that a duration of 0, or a negative one, is like any other."""
    import diffrax
    import optimistix

    field, state, duration, tolerance, longest, begin = inputs
    tolerance, share = jax.lax.stop_gradient((tolerance, longest / jnp.maximum(jnp.abs(duration), longest)))
    terms: Any = diffrax.ODETerm(_velocity)
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda _, state, __: jnp.zeros_like(state)), terms)
    elif solver.term_structure is not diffrax.AbstractTerm:
        raise InputError(f"{type(solver).__name__} is not a solver of plain ordinary differential equations.")
    if isinstance(getattr(solver, "root_finder", None), diffrax.VeryChord):
        # The default takes rounding for divergence, and stalls. A stiff model magnifies that in its rates.
        near = 10 * float(jnp.finfo(state.dtype).eps) ** 0.5
        solver = eqx.tree_at(lambda one: one.root_finder, solver, optimistix.Chord(near, near))
    if reverse and isinstance(solver, diffrax.AbstractRungeKutta):  # so that a Hessian can be taken
        solver = eqx.tree_at(lambda one: one.scan_kind, solver, "bounded", is_leaf=lambda leaf: leaf is None)
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        solver = diffrax.HalfSolver(solver)
    solution = diffrax.diffeqsolve(
        terms,
        solver,
        *jnp.array([0, 1], state.dtype),
        None,
        jnp.where(jnp.isfinite(state), state, _WILD),
        (field, duration, begin),
        stepsize_controller=diffrax.PIDController(rtol=tolerance / 10, atol=tolerance, dtmax=share),
        adjoint=diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS) if reverse else diffrax.ForwardMode(),
        event=diffrax.Event(lambda t, y, args, **_: y.max() > _WILD**0.5),  # the path is lost
        max_steps=MOST_STEPS,
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)


def _velocity(share: Any, state: Array, args: Any) -> Array:
    field, duration, begin = args
    velocity = duration * field(time_in_step(begin, 0, duration, share * duration), state)
    return jnp.where(jnp.abs(velocity) < _WILD, velocity, _WILD)
