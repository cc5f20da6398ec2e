"""How each site's likelihood, at its best, depends on the shared values.

Given those the sites are independent, so the profile likelihood's slope and curvature are sums over sites.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...data.series import Series
from ...engine.likelihoods.likelihood import RIDGE
from ...engine.refinement import Precision
from ...engine.solution import Solution
from ...fitting.driver import evaluate
from .sharing import SiteProblem
from .site_stack import SiteStack

_LONGEST_SLIDE = 2.0  # of any coordinate along a ridge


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
        ridge.information[np.isfinite(there.llf)] -= RIDGE * np.diag(~problem.shared_logs)
    # A coordinate of the site's own that is on its bound has a score that it cannot follow.
    stuck = np.logical_or(*problem.tied.on_bounds(there.point))[:, problem.stepped]
    score = np.where(stuck, 0, there.score)
    return np.einsum("rsp,rp->rs", ridge.direction[..., problem.stepped], score), ridge
