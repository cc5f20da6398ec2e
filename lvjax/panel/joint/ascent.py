"""Newton's method on the shared values, with each site's own parameters kept at their best.

Given the shared values the sites are independent, so the profile likelihood, its slope and its curvature
are sums over sites, and the ordinary batched fit does all the work.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...data.series import Series
from ...engine.refinement import Precision
from ...engine.solution import Solution, Status
from ...fitting.driver import evaluate
from .sharing import Sharing, SiteProblem
from .site_stack import SiteStack, heights

_MOST_STEPS = 80
_LONGEST_STEP, _LONGEST_SLIDE = 1.0, 2.0  # of a shared value, and of any coordinate along a ridge
_NEGLIGIBLE = 1e-2  # log-likelihood that a fit may still promise when it can go no further
_TOLERANCE_FACTOR = 20  # over a site's tolerance, so that the sites' own errors cannot keep it going
_LEAST_CURVATURE = 0.2  # of the expected one, that an update may assume (Powell 1978)


class Joint(NamedTuple):
    """Joint fits, one to a row."""

    sites: Solution
    status: np.ndarray

    @property
    def llf(self) -> np.ndarray:
        return self.sites.llf.sum(axis=1)

    def take(self, rows: np.ndarray) -> "Joint":
        return Joint(self.sites.take(rows), self.status[rows])

    def put(self, rows: np.ndarray, other: "Joint") -> None:
        self.sites.put(rows, other.sites)
        self.status[rows] = other.status


class Ridge(NamedTuple):
    """A site's likelihood as a function of the shared values, near one point."""

    information: np.ndarray  # (..., shared, shared)
    direction: np.ndarray  # (..., shared, point): how the site's best point follows each shared value

    @classmethod
    def of(cls, sharing: Sharing, covariance: np.ndarray, width: int) -> "Ridge":
        size = sharing.weights.shape[1]
        spread = sharing.weights @ np.nan_to_num(covariance[..., :size, :], posinf=0, neginf=0)
        information = inverse(spread[..., :size] @ sharing.weights.T)
        direction = np.zeros((*spread.shape[:-1], width))
        direction[..., : spread.shape[-1]] = information @ spread
        return cls(information, sharing.imposed(direction, np.eye(len(sharing.names))))


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Of symmetric matrices that are positive definite but for rounding."""
    scales, axes = np.linalg.eigh(matrices)
    scales = np.abs(scales)
    scales = np.maximum(scales, 1e-15 * scales.max(axis=-1, keepdims=True) + 1e-100)
    return axes / scales[..., None, :] @ axes.swapaxes(-1, -2)


def slide(sharing: Sharing, points: np.ndarray, direction: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Move points (rows, sites) along their ridges to each row's shared values.

    Overwriting a rate alone would change the period, and with it the peak of the likelihood.
    """
    move = np.einsum("rks,rksp->rkp", values[:, None] - sharing.values(points), direction)
    length = np.abs(move).max(axis=-1, keepdims=True)
    return sharing.imposed(points + move / np.maximum(length / _LONGEST_SLIDE, 1), values[:, None])


def slopes_at(
    stack: SiteStack, panels: np.ndarray, sites: Solution, precision: Precision
) -> tuple[np.ndarray, Ridge]:
    """Each site's slope in the shared values, and its ridge. The slope is NaN where the path is lost."""
    return stack.map(functools.partial(_slope, precision), panels, *sites)


def _slope(
    precision: Precision, problem: SiteProblem, data: Series, *fit: np.ndarray
) -> tuple[np.ndarray, Ridge]:
    """The score along the ridge is the profile's slope, even where the site's fit has not quite converged."""
    there = evaluate(problem, data, Solution(*fit), precision)
    ridge = Ridge.of(problem.sharing, there.covariance, len(problem.names))
    # A coordinate on its bound has a score that it cannot follow.
    score = np.where(np.logical_or(*problem.on_bounds(there.point))[:, problem.stepped], 0, there.score)
    return np.einsum("rsp,rp->rs", ridge.direction[..., problem.stepped], score), ridge


def ascend(stack: SiteStack, panels: np.ndarray, starts: np.ndarray, precision: Precision) -> Joint:
    """The nearest joint maximum for each row of starts, in which the sites agree on the shared values.

    A step is accepted only if it raises the likelihood; otherwise it is tried again, shorter.
    """
    sharing, tolerance = stack.problem.sharing, _TOLERANCE_FACTOR * precision.tolerance
    sites = stack.solve_tied(panels, starts, precision)
    count, shared = len(panels), len(sharing.names)
    slope, newton, taken = np.zeros((3, count, shared))
    direction = np.zeros((count, len(stack.names), shared, starts.shape[-1]))
    promised, reach = np.full(count, np.nan), np.full(count, _LONGEST_STEP)
    active = moved = np.flatnonzero(np.isfinite(sites.llf).all(axis=1))
    for _ in range(_MOST_STEPS):
        if len(moved):
            slopes, ridge = slopes_at(stack, panels[moved], sites.take(moved), precision)
            total = slopes.sum(axis=1)
            curvature = _corrected(ridge.information.sum(axis=1), taken[moved], slope[moved] - total)
            slope[moved], direction[moved] = total, ridge.direction
            newton[moved] = np.einsum("rst,rt->rs", inverse(curvature), total)
            promised[moved] = np.sum(newton[moved] * total, axis=1) / 2
        share = reach / np.maximum(np.abs(newton).max(axis=1), reach)
        active = active[(share * promised)[active] > tolerance]
        if not len(active):
            break
        step, points = (share[:, None] * newton)[active], sites.point[active]
        trial = slide(sharing, points, direction[active], sharing.values(points[:, 0]) + step)
        tried = stack.solve_tied(panels[active], trial, precision)
        better = heights(tried).sum(axis=1) > sites.llf[active].sum(axis=1)
        moved, length = active[better], np.abs(step).max(axis=1)
        sites.put(moved, tried.take(better))
        taken[moved] = step[better]
        reach[active] = np.where(better, np.clip(2 * length, reach[active], _LONGEST_STEP), length / 4)
    unfinished = np.where(promised < max(_NEGLIGIBLE, tolerance), Status.CONVERGED, Status.NOT_CONVERGED)
    return Joint(sites, np.maximum(sites.status.max(axis=1), unfinished))


def _corrected(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The information, made to agree with the fall in slope over the last step (BFGS, Powell's damping).

    In short series the expected curvature is far enough from the real one to slow the iteration down.
    """
    expected = np.einsum("rst,rt->rs", information, step)
    bend, seen = (np.sum(step * change, axis=1)[:, None] for change in (expected, fall))
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        share = np.where(seen < _LEAST_CURVATURE * bend, (1 - _LEAST_CURVATURE) * bend / (bend - seen), 1)
        fall = share * fall + (1 - share) * expected
        added, removed = (
            change[:, :, None] * change[:, None] / np.sum(step * change, axis=1)[:, None, None]
            for change in (fall, expected)
        )
        update = added - removed
    return information + np.where(np.isfinite(update).all(axis=(1, 2), keepdims=True), update, 0)
