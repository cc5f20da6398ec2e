"""The last fits of a search, on checked paths, and second tries for those that fall short."""

import numpy as np

from ...data.series import Series
from ...engine.problem import Problem
from ...engine.refinement import ROUGH, USUAL_LEVEL, Precision
from ...engine.solution import Solution
from ..driver import Iterates, converge

_FINAL_WORK = 80  # iterations for each finalist; raised until scripts/search_reliability.py found no miss
_FAINT = 5.5  # log-likelihood for each count: that of errors of 0.001


def checked_peaks(problem: Problem, data: Series, finalists: Iterates, heights: np.ndarray) -> Solution:
    """`heights` (series, finalists) are their log-likelihoods so far, on paths that were not checked."""
    peaks = converge(problem, data, finalists, ROUGH, work=_FINAL_WORK)
    # A sharp cycle can use up that work before its steps are fine enough. It gets more if it may yet win.
    checked = np.nan_to_num(peaks.llf, nan=-np.inf).reshape(heights.shape)
    hopeful = np.isnan(peaks.llf) & (heights > checked.max(axis=1, keepdims=True)).ravel()
    if hopeful.any():
        peaks.put(hopeful, converge(problem, data, finalists.take(hopeful), ROUGH))
    return peaks


def final_fits(
    problem: Problem, data: Series, rows: np.ndarray, best: Solution, precision: Precision
) -> Solution:
    """From the best peak of each of these rows."""
    found = converge(problem, data, _onwards(rows, best), precision)
    # Where the noise is faint, a memory near 1 excuses an offset of the whole path, and rounding hides the
    # way back from there. Independent errors show it.
    faint = found.llf > _FAINT * 2 * len(problem.times)
    suspects = np.flatnonzero(faint & ~found.converged)
    if len(suspects) and problem.is_free("phi"):
        start = _onwards(rows[suspects], found.take(suspects))
        steady = without_memory(problem)
        plain = converge(steady, data, start._replace(point=steady.admissible(start.point)), ROUGH)
        start.point[:, problem.theta] = plain.point[:, problem.theta]
        again = converge(problem, data, start, precision)
        better = again.llf > found.llf[suspects]
        found.put(suspects[better], again.take(better))
    return found


def without_memory(problem: Problem) -> Problem:
    """With independent errors, unless their law is fixed."""
    return problem.fixing({"phi": 0, "rho": 0} | dict(problem.fixed))


def _onwards(rows: np.ndarray, fits: Solution) -> Iterates:
    return Iterates.at(rows, fits.point, np.maximum(np.ceil(fits.level) + 1, USUAL_LEVEL))
