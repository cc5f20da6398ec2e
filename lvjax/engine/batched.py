"""Whole fits for a batch, in NumPy or inside a program of JAX."""

from typing import Any

import jax
import numpy as np

from ..kernels.mapping import for_each, repeat_each
from ..runtime.tracing import array_library
from ..statespace.linalg import Data
from .likelihoods.likelihood import Likelihood
from .refinement import Fitting, Rules, fit_step, solution_of
from .scoring import Cultures
from .solution import Solution


def for_all(tree: Any, axes: int = 1) -> Any:
    """With first axes of length 1, so that every member of a batch shares it."""
    return jax.tree.map(lambda leaf: array_library(leaf).asarray(leaf)[(None,) * axes], tree)


def in_precision(tree: Any, dtype: Any) -> Any:
    """With reals of this type, and whole numbers that are as wide."""
    types = {"f": np.dtype(dtype), "i": np.dtype(f"i{np.dtype(dtype).itemsize}")}
    return jax.tree.map(lambda leaf: leaf.astype(types.get(leaf.dtype.kind, leaf.dtype), copy=False), tree)


def fit_each(
    likelihood: Likelihood,
    cultures: Cultures,
    rules: Rules,
    points: Data,
    level: Data,
    damping: Data,
    ahead: Data,
) -> tuple[Solution, Fitting]:
    """From points (fits, cultures, coordinates), whose type is that of the arithmetic. The cultures' arrays
    begin with the same two axes, and the others with the first. It may have length 1."""
    cultures, rules, level, damping = in_precision((cultures, rules, 1.0 * level, damping), points.dtype)
    end = repeat_each(
        fit_step, likelihood, cultures, rules, Fitting.start(likelihood, points, level, damping, ahead)
    )
    return for_each(solution_of, Cultures(None, None, cultures.parameters), end), end  # type: ignore[arg-type]
