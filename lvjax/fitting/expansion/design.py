"""The points in the unit ball at which polynomials are fitted and checked. They are the same in every run."""

import functools
import math

import numpy as np

from ...engine.paths.polynomial import Terms

SPHERES = np.array([0.6, 0.75, 0.88, 1])  # the radii at which errors are measured
_CHECKS = 32  # points on each sphere
_OVERSAMPLING = 2.5  # points for each term, which keeps least squares from oscillating between them


def _on_sphere(count: int, size: int, seed: int) -> np.ndarray:
    points = np.random.default_rng(seed).normal(size=(count, size))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@functools.cache
def fitting_points(basis: Terms, multiple: int = 1) -> np.ndarray:
    """(variables, points), evenly spread. Those of a higher degree begin with those of a lower one."""
    count = multiple * math.ceil(_OVERSAMPLING * len(basis) / multiple)
    return _on_sphere(count, basis.curved + 2, seed=0)[:, : basis.curved].T


@functools.cache
def least_squares(basis: Terms, multiple: int = 1) -> np.ndarray:
    """(points, terms): from values at the fitting points to coefficients."""
    return np.linalg.pinv(basis.at(fitting_points(basis, multiple)))


@functools.cache
def terms_at_checks(basis: Terms) -> np.ndarray:
    """(terms, points), at points that nothing is fitted to."""
    directions = _on_sphere(len(SPHERES) * _CHECKS, basis.curved, seed=1)
    return basis.at((SPHERES.repeat(_CHECKS)[:, None] * directions).T)


def worst_within(errors: np.ndarray) -> np.ndarray:
    """From an error at each check, the largest on or inside each sphere."""
    return np.maximum.accumulate(np.nan_to_num(errors, nan=np.inf).reshape(len(SPHERES), -1).max(axis=1))
