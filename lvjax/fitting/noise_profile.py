"""The noise that best explains the residuals from a path which is held fixed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching import map_chunks
from ..compiling import compiled, padded
from .core.curve import Grid
from .core.filtering import Observed
from .core.linalg import Vector
from .core.noise_step import NoiseLimits, noise_step
from .problem import LEAST_SIGMA, Problem
from .rounds import lane_count

_TOLERANCE = 1e-9  # of log-likelihood left to gain
_MOST_ITERATIONS = 200


class _Ascent(NamedTuple):
    psi: Vector
    llf: Array
    gain: Array
    trust: Array  # 0 once a lane has arrived
    at_rest: Array  # the last pass moved nothing, so llf belongs to psi
    iterations: Array


def _ascend(
    complete: bool, grid: Grid, limits: NoiseLimits, residuals: Array, psi: Vector
) -> tuple[Array, ...]:
    observed = Observed((residuals[:, 0], residuals[:, 1]), grid, complete)
    no_path = (jnp.zeros_like(residuals[:, 0]),) * 2

    def iterate(old: _Ascent) -> _Ascent:
        step = noise_step(observed, old.psi, no_path, limits, old.trust)
        # A step that gains much less than it promised has overshot.
        overshot = step.llf_before - old.llf < old.trust * old.gain / 4
        trust = jnp.where(overshot, old.trust / 2, jnp.minimum(1.5 * old.trust, 1))
        going = (step.gain > _TOLERANCE) & (old.iterations < _MOST_ITERATIONS)
        at_rest = jnp.all(old.trust == 0)
        return _Ascent(
            step.psi, step.llf_before, step.gain, jnp.where(going, trust, 0), at_rest, old.iterations + 1
        )

    zero = jnp.zeros_like(psi[0])
    start = _Ascent(psi, zero - jnp.inf, zero, zero + 1, jnp.array(False), jnp.array(0))
    end = jax.lax.while_loop(lambda ascent: ~ascent.at_rest, iterate, start)
    return end.psi, end.llf, end.gain < 1e-4


def with_best_noise(
    problem: Problem, theta: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whole points for the rows of theta, their exact log-likelihoods, and which reached the maximum.

    `residuals` has shape (rows, 2, n), with NaN where unseen.
    """
    squares = np.nanmean(residuals**2, axis=-1)
    squares = squares if problem.sigma_per_species else squares.mean(axis=-1)
    guess = np.log(squares + LEAST_SIGMA**2) / 2, np.tile([np.log(np.log(2)), 0], (len(theta), 1))
    points = problem.admissible(np.column_stack([theta, *guess]))
    kernel = compiled(_ascend, not np.isnan(residuals).any())
    grid, limits = problem.grid(1), problem.noise_limits()
    psi, llf, arrived = map_chunks(
        lambda chunk: kernel(grid, limits, *chunk),
        (padded(residuals, 0).T, points[:, problem.size :].T),
        size=lane_count(problem, len(theta)),
        axis=-1,
    )
    return np.column_stack([theta, psi.T]), llf, arrived
