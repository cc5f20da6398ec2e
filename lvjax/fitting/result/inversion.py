"""Inverting the likelihood ratio: the value of a quantity at which its signed root reaches a target.

The quantity is held at ever more distant values, each fit starting from the last, so the search follows the
estimate's own peak. Once the target is passed, false position closes in. Everything is on the working scale.
"""

from typing import Any

import numpy as np

from ...data.series import Series
from ...engine.problem import Problem
from ...engine.refinement import BATCH
from ...engine.solution import Solution
from ..driver import constrained_starts, solve
from .estimation import Estimation
from .quantities import critical_value, working_of

_MOST_STEPS = 30
_CLOSE = 2e-3  # in the signed root: the accuracy of the fits allows no better
_CLOSE_ENOUGH = 0.01  # for an interval whose level is itself approximate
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
    adjusted: bool = False,
) -> tuple[np.ndarray, list[tuple[np.ndarray, Solution]]]:
    """For each series, the working value whose signed root is within `close` of `target`, and the positions
    and fits on the way. The root advances by about `stride` at most. The value is infinite if even the end of
    the range falls short, and NaN if the fits fail."""
    held, scale = problem.holding(name), problem.scale(name)
    estimate, error = working_of(problem, free, name)
    side, wanted, at_estimate = -np.sign(target), np.abs(target), adjusted and _adjustment(problem, free)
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

        drop = free.llf - fits.llf - (_adjustment(held, fits) - at_estimate if adjusted else 0)
        root = np.sqrt(2 * np.maximum(drop, 0))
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
    # The adjusted root can jump where the noise changes peaks. The interval then ends beyond the jump.
    answer = np.where(going & adjusted & np.isfinite(far_root), far, answer)
    answer = np.where(going & (far_root - near_root < _NARROW), distance, answer)
    return estimate + side * answer, visits


def _adjustment(problem: Problem, fits: Solution) -> np.ndarray:
    """Cox and Reid's (1987) term for the path's parameters, which take up part of the noise when they are
    estimated. It does for a variance what a restricted likelihood does in a linear model."""
    free, size = np.flatnonzero(problem.free), problem.free[problem.theta].sum()
    covariance = np.nan_to_num(fits.covariance[:, free[:, None], free]) + 1e-14 * np.eye(len(free))
    return -np.linalg.slogdet(np.linalg.inv(covariance)[:, :size, :size])[1] / 2  # type: ignore[no-any-return]


def profiled_spreads(fitted: Estimation) -> list[str]:
    """With process noise, tau and sigma are biased and far from normal, so their intervals need refits."""
    problem = fitted.problem
    wanted = problem.likelihood.random_path and fitted.estimator is solve
    return [
        name for name, scale in problem.scales.items() if wanted and scale.is_spread and problem.is_free(name)
    ]


def spread_intervals(fitted: Estimation, alpha: float) -> dict[str, np.ndarray]:
    """The ends (2, fits) for each of the `profiled_spreads`; NaN where the refits fail."""
    problem, data, solution, _ = fitted
    # The last point of a fit that did not converge is taken as its maximum, as it is for its other intervals.
    solution = solution._replace(status=np.where(np.isnan(solution.llf), solution.status, 0))

    def end(name: str, target: float) -> Any:
        targets = np.full(len(solution.llf), target)
        found, _ = invert(problem, name, data, solution, targets, close=_CLOSE_ENOUGH, adjusted=True)
        return problem.scale(name).from_working(found, problem.spacing)

    return {
        name: np.array([end(name, _lower_cutoff(problem, name, alpha)), end(name, -critical_value(alpha))])
        for name in profiled_spreads(fitted)
    }


def _lower_cutoff(problem: Problem, name: str, alpha: float) -> float:
    """As sigma goes to 0, phi and rho are lost with it. So its lower end allows for them, on a boundary."""
    from scipy.special import chdtri

    lost = sum(map(problem.is_free, ("phi", "rho"))) if name in problem.likelihood.sigma_names else 0
    return max(critical_value(alpha), float(chdtri(1 + lost, min(2 * alpha, 1))) ** 0.5)
