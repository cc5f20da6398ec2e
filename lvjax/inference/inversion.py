"""Inverting the likelihood ratio: the value of a quantity at which its signed root reaches a target.

The quantity is held at ever more distant values, each fit starting from the last, so the search follows the
estimate's own peak. Once the target is passed, false position closes in. Everything is on the working scale.
"""

import numpy as np

from ..data.series import Series
from ..engine.problem import Problem
from ..engine.refinement import BATCH
from ..engine.solution import Solution
from ..fitting.driver import constrained_starts, solve
from ..fitting.result.quantities import working_of

_MOST_STEPS = 30
_CLOSE = 2e-3  # in the signed root: the accuracy of the fits allows no better
_NARROW = 0.05  # a bracket of roots this narrow still gives an answer when the steps run out
_FARTHEST = 12.0  # in a log, from the estimate; an end beyond it counts as 0 or infinity
_LARGEST_ERROR = 0.5  # that a first step relies on, since the quadratic model holds no further
_MOST_GROWTH = 2.0  # of a step over the one before
_LEAST_SHARE = 0.01  # of the bracket that a step cuts off


def invert(
    problem: Problem,
    name: str,
    data: Series,
    free: Solution,
    target: np.ndarray,
    stride: float = np.inf,
    close: float = _CLOSE,
) -> tuple[np.ndarray, list[tuple[np.ndarray, Solution]]]:
    """For each series, the working value whose signed root is within `close` of `target`, and the positions
    and fits on the way. The root advances by about `stride` at most. The value is infinite if even the end of
    the range falls short, and NaN if the fits fail."""
    held, scale = problem.holding(name), problem.scale(name)
    estimate, error = working_of(problem, free, name)
    side, wanted = -np.sign(target), np.abs(target)
    room = np.maximum(side * (np.where(side > 0, *scale.working_range[::-1]) - estimate), 0)
    room = np.minimum(room, _FARTHEST if scale.logged else np.inf)
    # Distances from the estimate that bracket the answer, with the roots found there.
    near, near_root, far, far_root = np.array([0, 0, np.inf, np.inf])[:, None] + np.zeros_like(estimate)
    distance = np.minimum(wanted, stride) * np.fmin(error, _LARGEST_ERROR)
    answer, visits = np.full_like(estimate, np.nan), list[tuple[np.ndarray, Solution]]()
    previous, going = free.take(np.arange(len(estimate))), free.converged & ~np.isnan(target)
    while going.any() and len(visits) < _MOST_STEPS:
        distance = np.minimum(distance, room)
        position = estimate + side * distance
        coordinate = {name: scale.coordinate_of_working(position, problem.spacing)}
        starts = constrained_starts(held, previous._replace(covariance=free.covariance), **coordinate)
        fits = solve(held, data, np.where(going[:, None], starts, np.nan), BATCH)
        visits.append((position[going], fits.take(going)))

        root = np.sqrt(2 * np.maximum(free.llf - fits.llf, 0))
        inside, found = root < wanted, np.abs(root - wanted) < close
        endless = inside & (distance >= room)
        answer = np.where(going & found & fits.converged, distance, np.where(going & endless, np.inf, answer))
        going = going & ~found & ~endless
        previous.put(inside, fits.take(inside))
        with np.errstate(all="ignore"):
            growth = np.minimum(wanted - root, stride) / np.maximum(root - near_root, 0)
            onward = distance + (distance - near) * np.minimum(growth, _MOST_GROWTH)
            near, near_root = np.where(inside, [distance, root], [near, near_root])
            far, far_root = np.where(inside, [far, far_root], [distance, root])
            share = np.nan_to_num((wanted - near_root) / (far_root - near_root), nan=0.5)
            between = near + np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE) * (far - near)
        distance = np.where(np.isinf(far), onward, between)
    answer = np.where(going & (far_root - near_root < _NARROW), distance, answer)
    return estimate + side * answer, visits
