"""Newton's method on the shared values, with each site's own parameters kept at their best.

Given the shared values the sites are independent, so the profile likelihood, its slope and its curvature
are sums over sites, and the ordinary batched fit does all the work.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...data.series import Series
from ...engine.refinement import Precision
from ...engine.scales import BOUND_SLACK, VARIANCE
from ...engine.scoring import RIDGE, secant_correction
from ...engine.solution import Solution, Status
from ...fitting.driver import evaluate
from .sharing import SiteProblem
from .site_stack import SiteStack, heights

_MOST_STEPS = 80
_LONGEST_STEP, _LONGEST_SLIDE = 1.0, 2.0  # of a shared value, and of any coordinate along a ridge
_NEGLIGIBLE = 1e-2  # log-likelihood that a fit may still promise when it can go no further
_ROUNDING = 1e-13  # of a step that ends on a bound
_TOLERANCE_FACTOR = 20  # over a site's tolerance, so that the sites' own errors cannot keep it going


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
    def of(cls, problem: SiteProblem, covariance: np.ndarray) -> "Ridge":
        """A fit that failed has no information."""
        sharing, stepped = problem.sharing, problem.stepped
        spread = sharing.weights[:, stepped] @ np.nan_to_num(covariance, posinf=0, neginf=0)
        information = inverse(spread @ sharing.weights[:, stepped].T)
        information[np.isnan(covariance).all(axis=(-2, -1))] = 0
        direction = np.zeros((*spread.shape[:-1], len(problem.names)))
        direction[..., stepped] = information @ spread
        return cls(information, sharing.imposed(direction, np.eye(len(sharing.names))))


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Of symmetric matrices that are positive definite but for rounding, in whatever units."""
    roots = np.sqrt(np.abs(np.einsum("...ii->...i", matrices))) + 1e-50
    units = roots[..., None] * roots[..., None, :]
    scales, axes = np.linalg.eigh(matrices / units)
    return axes / np.maximum(np.abs(scales), 1e-15)[..., None, :] @ axes.swapaxes(-1, -2) / units


def slide(problem: SiteProblem, points: np.ndarray, direction: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Move points (rows, sites) along their ridges to each row's shared values.

    Overwriting a rate alone would change the period, and with it the peak of the likelihood.
    """
    sharing = problem.sharing
    way = values[:, None] - sharing.values(points)
    way = np.where(np.isin(sharing.names, "pace_phase"), (way + np.pi) % (2 * np.pi) - np.pi, way)
    move = np.einsum("rks,rksp->rkp", way, direction)
    length = np.abs(move[..., problem.theta] if problem.shares_all else move).max(axis=-1, keepdims=True)
    return sharing.imposed(points + move / np.maximum(length / _LONGEST_SLIDE, 1), values[:, None])


def slopes_at(
    stack: SiteStack, panels: np.ndarray, sites: Solution, precision: Precision
) -> tuple[np.ndarray, Ridge]:
    """Each site's slope in the shared values, and its ridge. The slope is NaN where the path is lost."""
    return stack.map(functools.partial(_slope, precision), panels, *sites)


def pooled(stack: SiteStack, sites: Solution, precision: Precision) -> Solution:
    """The sites' parts in a joint fit, each with the whole panel's score and covariance."""
    slopes, ridge = slopes_at(stack, stack.panels, sites, precision)
    moves, slope = stack.problem.sharing.moves[:, stack.problem.stepped], slopes.sum(axis=1, keepdims=True)
    covariance = moves.T @ inverse(ridge.information.sum(axis=1, keepdims=True)) @ moves
    covariance[np.isnan(slope).any(axis=-1)] = np.nan
    score, covariance = (each.repeat(len(stack.names), axis=1) for each in (slope @ moves, covariance))
    return sites._replace(score=score, covariance=covariance)


def _slope(
    precision: Precision, problem: SiteProblem, data: Series, *fit: np.ndarray
) -> tuple[np.ndarray, Ridge]:
    """The score along the ridge is the profile's slope, even where the site's fit has not quite converged."""
    there = evaluate(problem.for_slopes, data, Solution(*fit), precision)
    ridge = Ridge.of(problem, there.covariance)
    if problem.for_slopes.ridged:
        ridge.information[np.isfinite(there.llf)] -= RIDGE * np.diag(~problem.shared_limits.logged)
    # A coordinate of the site's own that is on its bound has a score that it cannot follow.
    stuck = np.logical_or(*problem.tied.on_bounds(there.point))[:, problem.stepped]
    return np.einsum(
        "rsp,rp->rs", ridge.direction[..., problem.stepped], np.where(stuck, 0, there.score)
    ), ridge


def ascend(stack: SiteStack, panels: np.ndarray, starts: np.ndarray, precision: Precision) -> Joint:
    """The nearest joint maximum for each row of starts, in which the sites agree on the shared values.

    A step is accepted only if it raises the likelihood; otherwise it is tried again, shorter.
    """
    problem, tolerance = stack.problem, _TOLERANCE_FACTOR * precision.tolerance
    sharing, limits = problem.sharing, problem.shared_limits
    is_noise = np.isin(sharing.names, list(problem.likelihood.scales))
    sites = stack.solve_tied(panels, starts, precision)
    count, shared = len(panels), len(sharing.names)
    slope, newton, taken = np.zeros((3, count, shared))
    direction = np.zeros((count, len(stack.names), shared, starts.shape[-1]))
    promised, reach, longest = np.full(count, np.nan), np.full(count, _LONGEST_STEP), np.zeros(count)
    active = moved = np.flatnonzero(np.isfinite(sites.llf).all(axis=1))
    for _ in range(_MOST_STEPS):
        if len(moved):
            sites.point[moved] = _rested(problem, sites.point[moved])
            slopes, ridge = slopes_at(stack, panels[moved], sites.take(moved), precision)
            total, values = slopes.sum(axis=1), sharing.values(sites.point[moved, 0])
            curvature = _corrected(ridge.information.sum(axis=1), taken[moved], slope[moved] - total)
            slope[moved], direction[moved] = total, ridge.direction
            newton[moved], promised[moved] = _newton(
                curvature, total, limits.lower - values, limits.upper - values
            )
            # The step of a large variance counts in proportion to it.
            longest[moved] = np.abs(newton[moved] / np.maximum(values * is_noise, 1)).max(axis=1)
        share = reach / np.maximum(longest, reach)
        active = active[(share * promised)[active] > tolerance]
        if not len(active):
            break
        step, points = (share[:, None] * newton)[active], sites.point[active]
        trial = slide(problem, points, direction[active], sharing.values(points[:, 0]) + step)
        tried = stack.solve_tied(panels[active], trial, precision)
        better = heights(tried).sum(axis=1) > sites.llf[active].sum(axis=1)
        moved, length = active[better], (share * longest)[active]
        sites.put(moved, tried.take(better))
        taken[moved] = step[better]
        reach[active] = np.where(better, np.clip(2 * length, reach[active], _LONGEST_STEP), length / 4)
    unfinished = np.where(promised < max(_NEGLIGIBLE, tolerance), Status.CONVERGED, Status.NOT_CONVERGED)
    return Joint(sites, np.maximum(sites.status.max(axis=1), unfinished))


def _rested(problem: SiteProblem, points: np.ndarray) -> np.ndarray:
    """Exactly on the bounds that were met. Where a shared sigma is 0, phi and rho go to 0, which is where the
    filter takes its slopes."""
    points = np.where(points < problem.constraints.lower + _ROUNDING, problem.constraints.lower, points)
    sigmas = [scale == VARIANCE for scale in problem.scales.values()]
    idle = np.isin(problem.names, [name for name in ("phi", "rho") if name in problem.sharing.names])
    resting = idle & (points[..., sigmas] <= BOUND_SLACK).all(axis=-1, keepdims=True)
    return np.where(resting, np.where(np.isin(problem.names, "phi"), problem.constraints.upper, 0), points)


def _corrected(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The information, made to agree with the fall in slope over the last step.

    In short series the expected curvature is far enough from the real one to slow the iteration down.
    """
    with np.errstate(all="ignore"):
        update = secant_correction(information.T, step.T, fall.T)[0].T
    return information + np.where(np.isfinite(update).all(axis=(1, 2), keepdims=True), update, 0)


def _newton(
    curvature: np.ndarray, slope: np.ndarray, least: np.ndarray, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step and the increase that it promises. A value that meets its bound stays there, and the
    others go on."""
    moving = ~((least > -BOUND_SLACK) & (slope < 0) | (most < BOUND_SLACK) & (slope > 0))
    step, left = np.zeros_like(slope), slope
    for _ in range(slope.shape[1]):
        block = np.where(moving[:, None] & moving[..., None], curvature, np.eye(slope.shape[1]))
        onward = moving * np.einsum("rst,rt->rs", inverse(block), moving * left)
        with np.errstate(all="ignore"):
            room = np.where(onward == 0, np.inf, (np.where(onward > 0, most, least) - step) / onward)
        share = np.clip(room.min(axis=1, keepdims=True), 0, 1)
        step = step + share * onward
        left = slope - np.einsum("rst,rt->rs", curvature, step)
        if not (stopped := room <= share).any():
            break
        moving &= ~stopped
    return step, np.sum(step * (slope + left), axis=1) / 2
