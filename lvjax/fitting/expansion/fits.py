"""Fits on the expanded path."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ... import batching
from ...compiling import compiled
from ...data.series import Series
from ...drawn import LEAST_BATCH
from ...engine.expanded import Expansion, expanded_fit, stopping_rule
from ...engine.problem import Problem
from ...engine.refinement import Iterates, Round
from ...engine.solution import Solution, Status
from ..batches import is_complete, log_rows, padded_logs
from ..rounds import as_dtype, lane_count, refine, straggler_count
from .build import expand
from .plane import Plane

_SAMPLE = 384  # series that show where the estimates lie, to a twentieth of a standard error
_LANES = 256  # to a chunk on a CPU; its residuals then stay in the cache


class SharedPath(NamedTuple):
    problem: Problem
    data: Series
    complete: bool
    expansion: Expansion
    plane: Plane

    @classmethod
    def of(cls, problem: Problem, data: Series, rows: np.ndarray, starts: np.ndarray) -> "SharedPath | None":
        """For these rows of a batch, from `starts[rows]`; None if they are better off on the solved path."""
        if len(rows) < LEAST_BATCH or batching.current().path == "solved":
            return None
        sample, complete = rows[np.linspace(0, len(rows) - 1, _SAMPLE).astype(int)], is_complete(data)
        found = expand(problem, problem.admissible(starts[sample]), log_rows(data, sample), complete)
        if found is None:
            return None
        expansion = jax.device_put(as_dtype(found[0], batching.current().dtype, keep_single=True))
        return cls(problem, data, complete, expansion, found[1])

    def fit(self, rows: np.ndarray, starts: np.ndarray) -> Solution:
        """A fit that has not converged needs the solved path, and its point is the start for that."""
        problem, dtype = self.problem, batching.current().dtype
        kernel = compiled(expanded_fit, problem.likelihood, self.complete)

        def next_round(number: int, iterates: Iterates) -> Round:
            count = len(iterates.series)
            width = lane_count(problem, count, on_cpu=_LANES)
            stopping = jax.device_put(stopping_rule(dtype, problem.gaps, straggler_count(count, width)))

            def run(chunk: Iterates) -> Any:
                return kernel(self.expansion, stopping, padded_logs(self.data, chunk.series, dtype), chunk)

            return batching.map_chunks(run, iterates, size=width)

        points = np.hstack([np.zeros((len(rows), len(self.plane.axes))), starts[:, problem.psi]])
        found: Solution = as_dtype(refine(next_round, as_dtype(Iterates.at(rows, points), dtype)), float)
        theta, (lower, upper) = found.point[:, problem.theta], problem.constraints.of(problem.theta)[1:3]
        astray = ~self.plane.is_near(starts[:, problem.theta]) | ~((theta > lower) & (theta < upper)).all(
            axis=1
        )
        found.point[astray], found.status[astray] = starts[astray], Status.NOT_CONVERGED
        return found._replace(point=problem.admissible(found.point))
