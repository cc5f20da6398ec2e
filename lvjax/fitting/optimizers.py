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

from ..batching import chunk_size, map_chunks
from ..data.series import Series
from ..dynamics.pace import CosinePace
from ..errors import InputError
from ..noise import OUNoise, log_density
from ..process import Process
from ..progress import Advance, ignore_progress
from .core.curve import Curve, Grid
from .core.linalg import Data
from .driver import MOST_FOR_CORE
from .problem import Problem
from .rounds import Climbers, climb
from .solution import Solution, Status, log_rows, screen

Penalty = Callable[[Process], Any] | None

# In the largest derivative of the objective: where to stop, and what still counts as converged.
_STATIONARY, _CONVERGED = 1e-5, 0.05
_AGREEMENT = 2e-3  # of the log-likelihood with that on twice the steps
_STEPS = (8, 32, 128, 512)  # to the longest gap; each is compiled anew


class _Setting(NamedTuple):
    curve: Curve
    grid: Grid
    ties: Data
    lower: Data
    upper: Data
    gap: Data
    origin: Array
    pace: Any
    penalty: Penalty


def _point(setting: _Setting, start: Array, move: Array) -> Array:
    """Bounded coordinates move along a logistic curve, so the optimiser needs no bounds of its own."""
    bounded = jnp.isfinite(setting.lower) & jnp.isfinite(setting.upper) & setting.ties.any(axis=0)
    lower, width = jnp.where(bounded, setting.lower, 0), jnp.where(bounded, setting.upper - setting.lower, 1)
    share = jnp.clip(jnp.where(bounded, (start - lower) / width, 0.5), 1e-6, 1 - 1e-6)
    shift = setting.ties @ move
    squeezed = lower + width * jax.nn.sigmoid(jax.scipy.special.logit(share) + 4 * shift / width)
    return jnp.where(bounded, squeezed, jnp.maximum(start + shift, setting.lower))


def _log_likelihood(setting: _Setting, steps: int | None, logs: Array, point: Array) -> Array:
    size = len(setting.curve.names)
    path = jnp.hstack(setting.curve.path(point[:size, None], setting.grid, steps))
    kept = jnp.exp(-jnp.exp(point[-2]) * setting.grid.gaps)
    sigma = jnp.exp(jnp.stack([point[size], point[-3]]))
    return log_density(jnp.nan_to_num(logs) - path, ~jnp.isnan(logs), kept, sigma, point[-1])


def _process(setting: _Setting, point: Array) -> Process:
    curve, size = setting.curve, len(setting.curve.names)
    pace = setting.pace
    if curve.paced:
        pace = CosinePace(amplitude=point[size - 2], period=pace.period, phase=point[size - 1])
    sigma = jnp.exp(point[size:-2] if len(point) == size + 4 else point[size])
    noise = OUNoise(sigma, jnp.exp(-jnp.exp(point[-2]) / setting.gap), point[-1])
    initial = jnp.exp(point[curve.model_size : curve.model_size + 2])
    return Process(curve.coordinates.model(point), initial, noise, setting.origin, pace)


def _descend(
    optimizer: Any, setting: _Setting, steps: int, iterations: Data, logs: Array, start: Array
) -> tuple[Array, Array, Array, Array]:
    """For one series: the best point met, its largest derivative, and its likelihood at two accuracies."""
    optimizer = optax.with_extra_args_support(optimizer)

    def objective(move: Array) -> Array:
        point = _point(setting, start, move)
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
        return (
            count + 1,
            move + update,
            state,
            best,
            (slope > _STATIONARY) & (update != 0).any() | (count == 0),
        )

    zero, worst = jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype)
    first = 0, zero, optimizer.init(zero), (worst, worst, zero), True
    _, slope, move = jax.lax.while_loop(lambda carry: carry[4] & (carry[0] < iterations), step, first)[3]
    point = _point(setting, start, move)

    def with_steps(count: Array) -> Array:
        grid = setting.grid._replace(steps=jnp.full_like(setting.grid.steps, count))
        return _log_likelihood(setting._replace(grid=grid), None, logs, point)

    coarse, fine = jax.lax.map(with_steps, jnp.array([steps, 2 * steps]))
    return point, slope, coarse, fine


@eqx.filter_jit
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
    faults, count = screen(problem, data, slice(None), least=6), len(problem.times)
    solution = Solution.failed(problem, np.where(faults, faults, Status.LOST_PATH))
    starts = np.broadcast_to(starts, (len(faults), starts.shape[-1])).copy()
    # A start with no memory lies on a plateau, from which no gradient leads away.
    starts[:, -2] = np.minimum(starts[:, -2], np.log(3))
    starts = problem.admissible(starts)
    grid = jax.tree.map(lambda leaf: leaf[..., :count] if leaf.ndim else leaf, problem.grid(1))
    setting = _Setting(
        problem.curve,
        grid,
        problem.ties,
        *problem.bounds,
        np.float64(problem.gap),
        problem.times[0],
        problem.pace,
        penalty,
    )
    rows = np.flatnonzero((faults == 0) & ~np.isnan(starts).any(axis=1))
    for steps in _STEPS:
        if not len(rows):
            break
        kernel = functools.partial(_descend_each, optimizer, setting, steps, np.int64(iterations))
        size = 1 if data.replicates is None else chunk_size(len(rows), on_cpu=16)
        point, slope, coarse, llf = map_chunks(
            kernel, (log_rows(data, rows).swapaxes(1, 2), starts[rows]), size=size
        )
        accurate = np.abs(llf - coarse) < _AGREEMENT
        done = rows[accurate]
        solution.point[done], solution.llf[done] = problem.admissible(point[accurate]), llf[accurate]
        solution.status[done] = np.where(slope[accurate] < _CONVERGED, Status.CONVERGED, Status.NOT_CONVERGED)
        starts[rows] = np.where(np.isfinite(llf)[:, None], point, starts[rows])
        rows = rows[~accurate]
        if penalty is None and problem.size <= MOST_FOR_CORE and len(done):
            level = int(np.ceil(2 * np.log2(steps / problem.gaps.max())))
            check = climb(
                problem, data, Climbers.at(done, solution.point[done], level), 0, 1, checked=True
            ).check
            solution.covariance[done], solution.noise_variance[done] = check.covariance, check.noise_variance
    advance(len(faults))
    return solution
