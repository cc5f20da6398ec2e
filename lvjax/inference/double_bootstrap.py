"""Parameters that might have produced the data, from a bootstrap after a bootstrap (as in Kilian 1998).

In a short series sigma and phi come out too low, and plain refits would repeat that error. So a first round
measures the error of the noise estimates and turns it the other way. A second round draws a series with each
such noise and refits it, so that the dynamics scatter as widely as that noise implies.
"""

import numpy as np

from ..data.series import Series, with_counts
from ..engine.solution import Solution
from ..fitting.batches import stand_ins
from ..fitting.paths import log_paths
from ..fitting.result.fit import Fit, estimation_of_batch
from ..runtime.progress import Advance
from .resampling import Source, resample


def plausible_points(
    fit: Fit, replicates: int, seed: int, advance: Advance, first: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """A point for each replicate, NaN if either of its two refits failed, and the status that says why.

    A batch's series have their replicates in turn, and are numbered from `first`.
    """
    problem, data, solution, estimator = estimation_of_batch(fit)
    status = np.repeat(solution.status * (data.replicates is not None), replicates)

    # The source has a row for each series, round and replicate, in that order.
    def each_draw(array: np.ndarray) -> np.ndarray:
        return array if len(array) == 1 else array.repeat(2 * replicates, axis=0)

    paths = each_draw(log_paths(problem, solution.point))
    like = with_counts(data, *map(each_draw, stand_ins(data)))

    def refit(points: np.ndarray, stream: int) -> np.ndarray:
        """Refit one series drawn from each point that has not failed yet."""
        refits, alive = Solution.failed(problem, status), np.flatnonzero(status == 0)
        advance(len(status) - len(alive))
        twice = np.tile(points.reshape(-1, replicates * points.shape[1]), 2).reshape(-1, points.shape[1])

        def analyse(rows: np.ndarray, batch: Series) -> Solution:
            return estimator(problem, batch, twice[rows], advance=advance)

        if len(alive):
            rows = alive + (alive // replicates + stream) * replicates
            source = Source(problem, like, twice, paths, seed)
            refits.put(alive, resample([source], rows, 1, analyse, first=2 * replicates * first))
        status[:] = refits.status
        return refits.point

    points, psi = solution.point.repeat(replicates, axis=0), problem.psi
    points[:, psi] = problem.likelihood.reflect(points[:, psi], refit(points, 0)[:, psi], problem.spacing)
    points = problem.admissible(points)
    points[:, problem.theta] = refit(points, 1)[:, problem.theta]
    return np.where(status[:, None] == 0, points, np.nan), status
