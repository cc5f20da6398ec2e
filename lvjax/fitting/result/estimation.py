"""What a `Fit` is made of, for the analyses that build on it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...data.series import Series
from ...engine.problem import Problem
from ...engine.solution import Solution
from ..batches import log_rows
from ..driver import solve
from ..paths import innovations, log_abundances

# (problem, data, starting points, advance=) -> estimates. The bootstrap applies it to its resamples.
Estimator = Callable[..., Solution]


class Estimation(NamedTuple):
    problem: Problem
    data: Series
    solution: Solution
    estimator: Estimator = solve

    @property
    def has_errors(self) -> bool:
        """Whether the estimator gives standard errors."""
        return not np.isnan(self.solution.variance).all()

    @property
    def is_exact(self) -> np.ndarray:
        """For each fit, whether the path meets the counts so that the estimated noise has vanished."""
        problem = self.problem
        estimated = any(
            problem.is_free(name) for name in problem.names[problem.psi] if problem.scale(name).is_spread
        )
        return problem.likelihood.is_exact(self.solution.point[:, problem.psi]) & estimated

    @property
    def _logs(self) -> np.ndarray:
        return log_rows(self.data, slice(None)).swapaxes(1, 2)

    def innovations(self, paths: np.ndarray) -> np.ndarray:
        return innovations(self.problem, self.solution.point, paths, self._logs)

    def log_abundances(self, paths: np.ndarray) -> np.ndarray:
        return log_abundances(self.problem, self.solution.point, paths, self._logs)
