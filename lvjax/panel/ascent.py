"""Newton's method on the shared values, with each site's own parameters kept at their best.

Given the shared values the sites are independent, so the profile likelihood, its slope and its curvature
are sums over sites, and the ordinary batched fit does all the work.
"""

import functools
from typing import NamedTuple

import numpy as np

from .. import batching
from ..data.series import Series
from ..fitting.driver import Precision
from ..fitting.rounds import USUAL_LEVEL, Climbers, climb
from ..fitting.solution import Solution, Status
from .sharing import Sharing, SiteProblem
from .site_stack import SiteStack, heights

_MOST_STEPS = 80
_LONGEST_STEP, _LONGEST_SLIDE = 1.0, 2.0  # of a shared value, and of any coordinate along a ridge
_NEGLIGIBLE = 1e-2  # log-likelihood that a fit may still promise when it can go no further
_LEVELS = range(USUAL_LEVEL, 17, 2)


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
        spread = sharing.weights @ np.nan_to_num(covariance, posinf=0, neginf=0)
        information = inverse(spread @ sharing.weights.T)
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


def survey(
    stack: SiteStack, panels: np.ndarray, sites: Solution, precision: Precision
) -> tuple[np.ndarray, Ridge]:
    """Each site's slope in the shared values, and its ridge. The slope is NaN where the path is lost."""
    return stack.map(functools.partial(_survey, precision), panels, sites.point, sites.llf)


def _survey(
    precision: Precision, problem: SiteProblem, data: Series, points: np.ndarray, llf: np.ndarray
) -> tuple[np.ndarray, Ridge]:
    count, (shared, size), width = len(points), problem.sharing.weights.shape, points.shape[1]
    slope = np.full((count, shared), np.nan)
    ridge = Ridge.of(problem.sharing, np.zeros((count, size, size)), width)
    allowed = np.sqrt(precision.accuracy) / 3
    rows, coarser = np.flatnonzero(np.isfinite(llf)), np.full(count, np.nan)
    # Differences need the same solver steps on both sides: the fewest that give the known likelihood.
    for level in _LEVELS:
        if not len(rows):
            break
        here = climb(problem, data, Climbers.at(rows, points[rows], level), 0.0, 1).llf
        with np.errstate(invalid="ignore"):
            accurate = np.fmin(np.abs(here - llf[rows]), np.abs(here - coarser[rows])) < allowed
        if len(done := rows[accurate]):
            slope[done], (ridge.information[done], ridge.direction[done]) = _differences(
                problem, data, Climbers.at(done, points[done], level), here[accurate]
            )
        coarser[rows], rows = here, rows[~accurate]
    return slope, ridge


def _differences(
    problem: SiteProblem, data: Series, climbers: Climbers, llf: np.ndarray
) -> tuple[np.ndarray, Ridge]:
    """The slope along the ridge is the profile's, even where the site's own fit has not quite converged."""
    covariance = climb(problem, data, climbers, 0.0, 1, checked=True).check.covariance
    ridge = Ridge.of(problem.sharing, covariance, climbers.point.shape[1])
    bend = np.einsum("rss->rs", ridge.information)
    scale = np.maximum(np.sqrt(bend), np.abs(ridge.direction).max(axis=-1))
    step = float(np.finfo(batching.current().dtype).eps) ** (1 / 3) / scale
    probes = climbers.take(np.arange(len(step)).repeat(step.shape[1]))
    probes.point[:] += (step[..., None] * ridge.direction).reshape(probes.point.shape)
    rise = climb(problem, data, probes, 0.0, 1).llf.reshape(step.shape) - llf[:, None]
    usable = np.isfinite(rise) & np.isfinite(covariance).all(axis=(1, 2))[:, None]
    return np.where(usable, rise / step + bend * step / 2, np.nan), ridge


def ascend(stack: SiteStack, panels: np.ndarray, starts: np.ndarray, precision: Precision) -> Joint:
    """The nearest joint maximum for each row of starts, in which the sites agree on the shared values.

    A step is kept only if it raises the likelihood; otherwise it is tried again, shorter.
    """
    sharing, tolerance = stack.problem.sharing, 20 * precision.tolerance
    sites = stack.solve_tied(panels, starts, precision)
    count, shared = len(panels), len(sharing.names)
    slope, newton, taken = np.zeros((3, count, shared))
    direction = np.zeros((count, len(stack.names), shared, starts.shape[-1]))
    promised, reach = np.full(count, np.nan), np.full(count, _LONGEST_STEP)
    active = moved = np.flatnonzero(np.isfinite(sites.llf).all(axis=1))
    for _ in range(_MOST_STEPS):
        if len(moved):
            slopes, ridge = survey(stack, panels[moved], sites.take(moved), precision)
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
        trust = np.where(seen < 0.2 * bend, 0.8 * bend / (bend - seen), 1)
        fall = trust * fall + (1 - trust) * expected
        gained, lost = (
            change[:, :, None] * change[:, None] / np.sum(step * change, axis=1)[:, None, None]
            for change in (fall, expected)
        )
        update = gained - lost
    return information + np.where(np.isfinite(update).all(axis=(1, 2), keepdims=True), update, 0)
