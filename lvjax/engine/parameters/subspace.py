"""Linear constraints on a point, solved for some coordinates in terms of the rest."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...runtime.errors import InputError


class Subspace(NamedTuple):
    """The points `ties @ x + offset`. A coordinate that is solved for has a column of zeros."""

    ties: np.ndarray
    offset: Any

    @classmethod
    def where(cls, size: int, equations: Mapping[str, tuple[np.ndarray, Any]]) -> "Subspace":
        """Where `weights @ point = value` for each named (weights, value)."""
        ties, offset = np.eye(size), np.zeros(size)
        for name, (weights, value) in equations.items():
            reduced = weights @ ties
            if not reduced.any():
                raise InputError(f"{name} cannot be fixed as well: the other fixed values determine it.")
            pivot = np.flatnonzero(reduced)[-1]
            direction = ties[:, pivot] / reduced[pivot]
            ties, offset = (
                ties - np.outer(direction, reduced),
                offset + direction * (value - weights @ offset),
            )
        return cls(ties, offset)


def nearest(
    points: np.ndarray, covariance: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Move each point to where `weights @ point = values`, by the route its covariance finds least unlikely.

    Overwriting one rate would change the period, and with it the peak of the likelihood.
    """
    spread = np.nan_to_num(covariance) @ weights.T
    misses = np.nan_to_num(points @ weights.T - values)[..., None]
    stiffness = weights @ spread
    scale = np.einsum("rii->r", np.abs(stiffness))[:, None, None]
    pull = np.linalg.solve(stiffness + (1e-13 * scale + 1e-30) * np.eye(len(weights)), misses)
    return points - (spread @ pull)[..., 0]
