"""Parameters that might have produced the data, from a bootstrap after a bootstrap (as in Kilian 1998).

In a short series sigma and phi come out too low, and plain refits would repeat that error. So a first round
measures the error of the noise estimates and turns it the other way. A second round draws a series with each
such noise and refits it, so that the dynamics scatter as widely as that noise implies.
"""

import numpy as np

from ..data.series import Series
from ..engine.solution import Solution
from ..fitting.paths import log_paths
from ..fitting.result.fit import Fit, estimation_of
from ..progress import Advance
from .resampling import Source, resample


def plausible_points(fit: Fit, replicates: int, seed: int, advance: Advance) -> tuple[np.ndarray, np.ndarray]:
    """A point for each replicate, NaN if either of its two refits failed, and the status that says why."""
    problem, data, solution, estimator = estimation_of(fit, "forecast")
    paths, status = log_paths(problem, solution.point), np.zeros(replicates, np.int8)

    def refit(points: np.ndarray, stream: int) -> np.ndarray:
        """Refit one series drawn from each point that has not failed yet."""

        def analyse(rows: np.ndarray, batch: Series) -> Solution:
            return estimator(problem, batch, points[rows], advance=advance)

        refits, alive = Solution.failed(problem, status), np.flatnonzero(status == 0)
        advance(replicates - len(alive))
        if len(alive):
            source = Source(problem, data, points, paths, seed)
            refits.put(alive, resample([source], alive, 1, analyse, first=stream * replicates))
        status[:] = refits.status
        return refits.point

    points, psi = solution.point.repeat(replicates, axis=0), problem.psi
    points[:, psi] = problem.likelihood.reflect(
        solution.point[:, psi], refit(points, 0)[:, psi], problem.spacing
    )
    points = problem.admissible(points)
    points[:, problem.theta] = refit(points, 1)[:, problem.theta]
    return np.where(status[:, None] == 0, points, np.nan), status
