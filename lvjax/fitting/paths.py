"""The paths and residuals of fitted points, for many at once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching import map_chunks
from ..compiling import compiled, padded
from ..noise import whiten
from .core.curve import Curve, Grid
from .problem import Problem
from .rounds import lane_count

_AGREEMENT = 3e-6  # between two solves, of which the finer is some thirty times closer
_DENSITIES = 2.0 ** np.arange(2, 12)


def _path_kernel(curve: Curve, grid: Grid, theta: Array) -> tuple[Array, Array]:
    return curve.path(theta, grid)


def log_paths(problem: Problem, points: np.ndarray) -> np.ndarray:
    """(points, n, 2) log abundances; NaN for a path that cannot be followed."""
    kernel, count = compiled(_path_kernel, problem.curve), len(problem.times)
    paths = np.full((len(points), count, 2), np.nan)
    rows = np.flatnonzero(~np.isnan(points).any(axis=1))

    def solve(grid: Grid, theta: np.ndarray) -> np.ndarray:
        return np.stack([np.asarray(species)[:count].T for species in kernel(grid, theta.T)], axis=-1)

    def solved(grid: Grid) -> np.ndarray:
        thetas = points[rows, : problem.size]
        return map_chunks(functools.partial(solve, grid), thetas, size=lane_count(problem, len(points)))

    grid = problem.grid(_DENSITIES[0] / 2)
    coarse = solved(grid) if len(rows) else paths
    for _ in _DENSITIES:
        if not len(rows):
            break
        grid = grid._replace(steps=2 * grid.steps)
        fine = solved(grid)
        with np.errstate(invalid="ignore"):
            agreed = np.abs(fine - coarse).max(axis=(1, 2)) < _AGREEMENT
        paths[rows[agreed]] = fine[agreed]
        rows, coarse = rows[~agreed], fine[~agreed]
    return paths


def noise_arrays(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: the errors' decay at each time (padded), the two sigmas, and rho."""
    kept = np.zeros((len(points), len(problem.times)))
    kept[:, 1:] = problem.memory(points)[:, None] ** problem.gaps
    return padded(kept, 0), np.exp(points[:, [problem.size, -3]]), points[:, -1]


_whiten_each = jax.jit(jax.vmap(lambda errors, *noise: whiten(errors.T, ~jnp.isnan(errors.T), *noise)[0]))


def innovations(problem: Problem, points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(points, n, 2): the residuals whitened, so independent with unit variance if the model holds."""
    inputs = padded(residuals.swapaxes(1, 2), np.nan), *noise_arrays(problem, points)
    white = map_chunks(lambda chunk: _whiten_each(*chunk), inputs, size=lane_count(problem, len(points)))
    return np.where(np.isnan(residuals), np.nan, white[:, : residuals.shape[1]])
