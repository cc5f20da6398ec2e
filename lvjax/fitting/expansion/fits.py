"""Fits on the expanded path."""

from typing import NamedTuple

import numpy as np

from ...data.series import Series
from ...engine.batched import fit_each, for_all, in_precision
from ...engine.paths.expanded import in_theta
from ...engine.problem import Problem
from ...engine.refinement import BATCH, Rules
from ...engine.scoring import Cultures
from ...engine.solution import Solution, Status
from ...kernels import batching
from ...kernels.mapping import for_each
from ..batches import is_regular, log_rows
from .build import Expansion, expand

_SAMPLE = 384  # series that show where the estimates lie, to a twentieth of a standard error
_MOST_ITERATIONS = 24  # a fit that needs more is better off on the solved path


class SharedPath(NamedTuple):
    problem: Problem
    data: Series
    expansion: Expansion

    @classmethod
    def of(cls, problem: Problem, data: Series, rows: np.ndarray, starts: np.ndarray) -> "SharedPath | None":
        """For these rows of a batch, from `starts[rows]`; None if they are better off on the solved path."""
        if batching.current().path == "solved" or not batching.uses_xla():
            return None
        sample = rows[np.linspace(0, len(rows) - 1, _SAMPLE).astype(int)]
        found = expand(
            problem, problem.admissible(starts[sample]), log_rows(data, sample), is_regular(problem, data)
        )
        return found and cls(problem, data, found)

    def fit(self, rows: np.ndarray, starts: np.ndarray) -> Solution:
        """A fit that has not converged needs the solved path, and its point is the start for that."""
        problem, (path, parameters, region, plane), dtype = (
            self.problem,
            self.expansion,
            batching.current().dtype,
        )
        logs = log_rows(self.data, rows)
        guess = np.nan_to_num(logs.reshape(len(rows), -1) - plane.path) @ plane.projection
        guess *= region.radii[-1] / np.linalg.norm(guess[:, : plane.curved], axis=1, keepdims=True).clip(
            region.radii[-1]
        )
        cultures = for_all(Cultures(path, problem.grid, parameters), 2)
        cultures = cultures._replace(grid=cultures.grid.with_counts(logs=logs.mT[:, None]))
        rules, zero = for_all(Rules.of(BATCH, dtype, _MOST_ITERATIONS, checked=False)), np.zeros(1)
        points = np.hstack([guess, starts[:, problem.psi]]).astype(dtype)[:, None]
        found, end = fit_each(problem.likelihood, cultures, rules, points, zero, zero, zero > 0)
        found = for_each(in_theta, path.terms, in_precision(for_all(region), dtype), end, found)
        found = in_precision(found, float)._replace(status=found.status)
        theta, (lower, upper) = found.point[:, problem.theta], problem.constraints.of(problem.theta)[1:3]
        astray = ~plane.is_near(starts[:, problem.theta]) | ~((theta > lower) & (theta < upper)).all(axis=1)
        found.point[astray], found.status[astray] = starts[astray], Status.NOT_CONVERGED
        return found._replace(point=problem.admissible(found.point))  # type: ignore[no-any-return]
