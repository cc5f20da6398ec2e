"""Fits by any Optax optimiser: for penalties, and for models with many parameters.

Gradients are taken in reverse mode, so their cost does not grow with the number of parameters.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ...data.series import Series
from ...dynamics.pace import CosinePace
from ...engine.grid import Grid
from ...engine.likelihoods.likelihood import Likelihood
from ...engine.parameters.cultures import Parameters
from ...engine.parameters.curve import INITIAL, Curve
from ...engine.paths.solved import SolvedPath
from ...engine.problem import Problem
from ...engine.refinement import BATCH
from ...engine.solution import Solution, Status
from ...kernels.batching import chunk_size, map_chunks
from ...kernels.lapack import with_small_lapack_calls
from ...process.process import Process
from ...runtime.errors import InputError
from ...runtime.progress import Advance, ignore_progress
from ...statespace.linalg import Data
from ..batches import log_rows, screen
from ..driver import MOST_FOR_SCORING, evaluate

Penalty = Callable[[Process], Any] | None

LEAST_PENALISED = 6  # counts. A penalty can determine more parameters than there are counts.
# In the largest derivative of the objective: where to stop, and what still counts as converged.
_STATIONARY, _CONVERGED = 1e-5, 0.05
_AGREEMENT = 2e-3  # of the log-likelihood with that on twice the steps
_STEPS = (8, 32, 128, 512)  # to the longest gap. Reverse mode needs a constant count, so each compiles anew.
_LEAST_MEMORY = 0.05  # at the start. No memory is a plateau, from which no gradient leads away.


class _Setting(NamedTuple):
    curve: Curve
    likelihood: Likelihood
    grid: Grid
    constraints: Parameters
    origin: Array
    pace: Any
    penalty: Penalty


def _point(constraints: Parameters, start: Array, move: Array) -> Array:
    """Bounded coordinates move along a logistic curve, so the optimiser needs no bounds of its own."""
    ties, least, most, *_ = constraints
    bounded = jnp.isfinite(least) & jnp.isfinite(most) & constraints.free
    lower, width = jnp.where(bounded, least, 0), jnp.where(bounded, most - least, 1)
    share, shift = jnp.clip(jnp.where(bounded, (start - lower) / width, 0.5), 1e-6, 1 - 1e-6), ties @ move
    squeezed = lower + width * jax.nn.sigmoid(jax.scipy.special.logit(share) + 4 * shift / width)
    return jnp.where(bounded, squeezed, jnp.maximum(start + shift, least))


def _log_likelihood(setting: _Setting, steps: int, logs: Array, point: Array) -> Array:
    likelihood, grid = setting.likelihood, setting.grid.with_counts(logs=logs.T)
    path = SolvedPath(setting.curve)
    if not likelihood.random_path:
        grid = grid.with_counts(path=path.values(point[: setting.curve.size], grid, steps))
    found = likelihood.filtered(grid, point[likelihood.reads], steps=path.steps(steps, jnp.ones(1))[0])
    return jnp.sum(found.readings.update.log_density)


def _process(setting: _Setting, point: Array) -> Process:
    curve, pace = setting.curve, setting.pace
    scales = (curve.scales | setting.likelihood.scales).items()
    values = {name: scale.value(point[k], setting.grid.spacing) for k, (name, scale) in enumerate(scales)}
    if curve.paced:
        pace = CosinePace(amplitude=values["pace_amplitude"], period=pace.period, phase=values["pace_phase"])
    initial, fields = [values[name] for name in INITIAL], setting.likelihood.fields_for(values)
    return Process(curve.coordinates.model(point), initial, origin=setting.origin, pace=pace, **fields)


def _descend(
    optimizer: Any, setting: _Setting, steps: int, iterations: Data, logs: Array, start: Array
) -> tuple[Array, ...]:
    """For one series: the best point met, its largest derivative, and its likelihood at two accuracies."""
    optimizer = optax.with_extra_args_support(optimizer)

    def objective(move: Array) -> Array:
        point = _point(setting.constraints, start, move)
        value = -_log_likelihood(setting, steps, logs, point)
        value = value if setting.penalty is None else value + setting.penalty(_process(setting, point))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def step(carry: Any) -> Any:
        count, move, state, best, _ = carry
        value, gradient = jax.value_and_grad(objective)(move)
        slope = jnp.abs(gradient).max()
        best = jax.tree.map(functools.partial(jnp.where, value <= best[0]), (value, slope, move), best)
        update, state = optimizer.update(
            gradient, state, move, value=value, grad=gradient, value_fn=objective
        )
        going = (slope > _STATIONARY) & (update != 0).any() | (count == 0)
        return count + 1, move + update, state, best, going

    zero, worst = jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype)
    first = 0, zero, optimizer.init(zero), (worst, worst, zero), True
    _, slope, move = jax.lax.while_loop(lambda carry: carry[4] & (carry[0] < iterations), step, first)[3]
    point = _point(setting.constraints, start, move)
    return point, slope, *(_log_likelihood(setting, count, logs, point) for count in (steps, 2 * steps))


@eqx.filter_jit
@with_small_lapack_calls
def _descend_each(optimizer: Any, setting: _Setting, steps: int, iterations: Data, chunk: Any) -> Any:
    return jax.vmap(functools.partial(_descend, optimizer, setting, steps, iterations))(*chunk)


def optimise(
    optimizer: Any,
    penalty: Penalty,
    iterations: int,
    problem: Problem,
    data: Series,
    starts: np.ndarray,
    advance: Advance = ignore_progress,
) -> Solution:
    """Minimise minus the log-likelihood plus the penalty, for each series."""
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError("optimizer must be an Optax optimiser, such as optax.lbfgs() or optax.adam(0.01).")
    faults = screen(problem, data, slice(None), LEAST_PENALISED)
    solution = Solution.failed(problem, np.where(faults, faults, Status.LOST_PATH))
    starts, phi = np.broadcast_to(starts, (len(faults), starts.shape[-1])).copy(), problem.index("phi")
    least = problem.scale("phi").coordinate_of_working(_LEAST_MEMORY, problem.spacing)
    starts[:, phi] = np.minimum(starts[:, phi], least)
    grid = jax.tree.map(np.asarray, problem.grid)
    shared = problem.curve, problem.likelihood, grid, problem.constraints, problem.times[0], problem.pace
    setting = _Setting(*shared, penalty)
    rows = np.flatnonzero((faults == 0) & ~np.isnan(starts).any(axis=1))
    points = problem.admissible(starts[rows])
    for steps in _STEPS:
        if not len(rows):
            break
        kernel = functools.partial(_descend_each, optimizer, setting, steps, np.int64(iterations))
        size = 1 if data.replicates is None else chunk_size(len(rows), on_cpu=16)
        ends, slope, coarse, llf = map_chunks(kernel, (log_rows(data, rows), points), size=size)
        done = rows[accurate := np.abs(llf - coarse) < _AGREEMENT]
        solution.point[done], solution.llf[done] = problem.admissible(ends[accurate]), llf[accurate]
        solution.status[done] = np.where(slope[accurate] < _CONVERGED, Status.CONVERGED, Status.NOT_CONVERGED)
        solution.level[done] = np.ceil(2 * np.log2(steps / problem.gaps.max()))
        rows, points = rows[~accurate], np.where(np.isfinite(llf)[:, None], ends, points)[~accurate]
    if penalty is None and problem.curve.size <= MOST_FOR_SCORING:
        there = evaluate(problem, data, solution, BATCH)
        solution = solution._replace(
            covariance=there.covariance, profiled_covariance=there.profiled_covariance
        )
    advance(len(faults))
    return solution
