"""The separate and the joint maxima of observed panels, whose likelihoods can have several peaks."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...data.series import Series
from ...engine.refinement import BATCH, ROUGH, USUAL_LEVEL, Precision
from ...engine.solution import Solution, Status
from ...fitting.batches import rough_logs
from ...fitting.driver import Iterates, converge, solve
from ...fitting.fit import tidy_pace
from ...fitting.search.multistart import AGREEMENT, search
from ...fitting.search.starts import first_logs
from ...inference.matching import matched_points
from .ridges import Ridge, inverse, pooled, slide, slopes_at
from .sharing import SiteProblem
from .site_stack import Joint, SiteStack, heights, keep_better

_PROPOSING_SITES = 8
_MOST_HOPS = 4
_BLOCK_SERIES = 4096  # fitted together, from each of some ten starts
_SLACK = 1e-3
_HIDDEN_STARTS = (0, -1, 1, -2, 2, -3.5, 3.5)  # in logs, from the level of that species in other cultures
_TRIAL_LEVEL, _TRIAL_ITERATIONS = USUAL_LEVEL + 2, 20
# Leaves a resample's statistic within 0.002, which no p-value feels.
_RESAMPLES = BATCH._replace(tolerance=5e-5)


class Fits(NamedTuple):
    """Both fits of each panel."""

    joint: Joint
    apart: Solution

    @property
    def status(self) -> np.ndarray:
        return np.maximum(self.joint.status, self.apart.status.max(axis=1))

    @property
    def ratio(self) -> np.ndarray:
        """Twice the log-likelihood that separate fits gain; NaN unless all fits converged."""
        increase = self.apart.llf.sum(axis=1) - self.joint.llf
        return np.where(self.status == 0, 2 * np.maximum(increase, 0), np.nan)


def fits_near(stack: SiteStack, points: np.ndarray) -> Fits:
    """For panels drawn from these joint points. The separate fits start where the joint one ends."""
    joint = stack.solve_jointly(stack.panels, points, _RESAMPLES)
    return Fits(joint, stack.solve_apart(stack.panels, joint.sites.point, _RESAMPLES))


def with_matched_noise(stack: SiteStack, points: np.ndarray) -> np.ndarray:
    """The joint points that these panels were drawn from, with their shared noise moved as in `matching`."""
    joint, k = stack.solve_jointly(stack.panels, points, ROUGH), stack.whole[0]
    refits = pooled(stack, joint.sites, ROUGH).take(np.s_[:, k])._replace(status=joint.status)
    moved, psi = points.copy(), stack.problem.psi
    moved[..., psi] = matched_points(stack.problems[k], points[:, k], stack.series[k], refits)[:, None, psi]
    return moved


def site_peaks(stack: SiteStack, starts: Sequence[np.ndarray], precision: Precision) -> list[Solution]:
    """Each site's best fit on its own, then its other peaks: from the starts, or without any by search.

    A site that lacks a species has none, since it is fitted alone only from where the joint fit ends.
    """
    whole, peaks = stack.only(stack.whole), []
    for found in _peaks(whole, starts, precision):
        peaks.append(stack.failed(np.full(len(stack.panels), Status.LOST_PATH)))
        peaks[-1].put(np.s_[:, stack.whole], _tidied(whole, found))
    return peaks


def _tidied(stack: SiteStack, fits: Solution) -> Solution:
    if not stack.problem.curve.paced:
        return fits
    return stack.map(lambda problem, _, *fit: tidy_pace(problem, Solution(*fit)), stack.panels, *fits)


def _peaks(stack: SiteStack, starts: Sequence[np.ndarray], precision: Precision) -> list[Solution]:
    if not starts:
        return stack.map(functools.partial(_searched, precision), stack.panels)
    peaks = [stack.solve_apart(stack.panels, points, precision) for points in starts]
    if (guess := stack.problem.guess) is not None:  # search around it too, in each site's own units
        found = []
        for k, own in enumerate(starts[-1][0, :, : len(guess)]):
            problem = dataclasses.replace(stack.problems[k], guess=own)
            site = dataclasses.replace(stack.only([k]), problems=[problem])
            found.append(site.map(functools.partial(_searched, precision), stack.panels)[0])
        peaks.append(jax.tree.map(lambda *fields: np.concatenate(fields, axis=1), *found))
    best = peaks[0].take(stack.panels)
    for other in peaks[1:]:
        keep_better(best, other, _SLACK)
    return [best, *peaks] if len(peaks) > 1 else peaks


def _searched(precision: Precision, problem: SiteProblem, data: Series) -> list[Solution]:
    found = search(problem, data, precision)
    found.peaks.point[~np.isfinite(found.peaks.llf)] = np.nan
    each = len(found.peaks.llf) // len(found.agreed)
    return [found.solution, *(found.peaks.take(slice(rank, None, each)) for rank in range(1, each))]


def highest_fits(stack: SiteStack, peaks: list[Solution], searching: bool, precision: Precision) -> Fits:
    """The highest joint maximum found from the sites' own peaks, and separate fits at least as high."""
    count = len(stack.panels)
    blocks = np.array_split(stack.panels, min(-(-count * len(stack.names) // _BLOCK_SERIES), count))
    parts = [
        _highest(stack, panels, [peak.take(panels) for peak in peaks], searching, precision)
        for panels in blocks
    ]
    joint = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
    apart = peaks[0].take(stack.panels)
    keep_better(apart, stack.solve_apart(stack.panels, joint.sites.point, precision), _SLACK)
    return Fits(joint._replace(sites=_tidied(stack, joint.sites)), _tidied(stack, apart))


def _highest(
    stack: SiteStack, panels: np.ndarray, peaks: list[Solution], searching: bool, precision: Precision
) -> Joint:
    problem, sharing, rows = stack.problem, stack.problem.sharing, np.arange(len(panels))
    if problem.shares_all:
        ridges = [slopes_at(stack, panels, peak, ROUGH)[1] for peak in peaks]
    else:
        ridges = [Ridge.of(problem, peak.covariance) for peak in peaks]
    plain = _at_first_counts(stack, panels) if problem.shares_all else []

    def tied_to(rows: np.ndarray, values: np.ndarray) -> Solution:
        """Each site's best fit with these shared values, coming from any of its own peaks."""
        starts = [sharing.imposed(points[rows], values[:, None]) for points in plain] + [
            slide(problem, peak.point[rows], ridge.direction[rows], values)
            for peak, ridge in zip(peaks, ridges, strict=True)
        ]
        return stack.map(_best_tied, panels[rows], np.stack(starts, axis=2))

    proposals = _proposals(stack, peaks[: 1 + searching], ridges)
    proposers = rows.repeat(proposals.shape[1])
    starts = tied_to(proposers, proposals.reshape(len(proposers), -1)).point
    rough = stack.solve_jointly(panels[proposers], starts, ROUGH)
    winners = heights(rough.sites).sum(axis=1).reshape(len(rows), -1).argmax(axis=1)
    joint = stack.solve_jointly(panels, rough.sites.point[rows * proposals.shape[1] + winners], precision)

    # The ascent keeps each site on one peak. Where it ends, another may have become the higher.
    for _ in range(_MOST_HOPS):
        rows = rows[np.isfinite(joint.llf[rows])]
        if not len(rows):
            break
        sites, values = joint.sites.take(rows), sharing.values(joint.sites.point[rows, 0])
        rivals = tied_to(rows, values)
        if searching and not problem.shares_all:  # a culture has only its start left to choose
            for k, row in enumerate(rows):
                found = stack.map(functools.partial(_searched_with, values[k]), panels[[row]])
                keep_better(rivals.take(slice(k, k + 1)), found)
        hops = heights(rivals) > sites.llf + AGREEMENT
        sites.put(hops, rivals.take(hops))
        rows, starts = rows[hops.any(axis=1)], sites.point[hops.any(axis=1)]
        if len(rows):
            again = stack.solve_jointly(panels[rows], starts, precision)
            higher = again.llf > joint.llf[rows]
            rows = rows[higher]
            joint.put(rows, again.take(higher))
    return joint


def _at_first_counts(stack: SiteStack, panels: np.ndarray) -> list[np.ndarray]:
    """Points that lack only the shared values. A hidden species gets several, which are NaN elsewhere."""
    firsts = stack.map(lambda problem, data: first_logs(rough_logs(problem, data)), panels)
    hidden = np.array([[problem.hidden == species for species in (0, 1)] for problem in stack.problems])
    unknown = np.array([one.hidden is not None and not one.is_control for one in stack.problems])
    level, starts = firsts[:, stack.whole].mean(axis=1, keepdims=True), []
    for shift in _HIDDEN_STARTS if unknown.any() else (0,):
        points = np.zeros((*firsts.shape[:2], len(stack.problem.names)))
        points[..., stack.problem.curve.initial_part] = np.where(hidden, level + shift, firsts)
        points[:, ~unknown & (shift != 0)] = np.nan
        starts.append(stack.map(lambda problem, _, at: problem.constrained(at), panels, points))
    return starts


def _best_tied(problem: SiteProblem, data: Series, starts: np.ndarray) -> Solution:
    """From starts (series, starts, point). A short round weeds out stiff ones, which are dear to finish."""
    count, each, width = starts.shape
    best, flat = starts[:, 0].copy(), problem.admissible(starts.reshape(-1, width))
    if each > 1 and len(known := np.flatnonzero(np.isfinite(flat).all(axis=1))):
        iterates = Iterates.at(known // each, flat[known], _TRIAL_LEVEL, damping=1.0)
        end = converge(problem.tied, data, iterates, ROUGH, work=_TRIAL_ITERATIONS)
        llf, reached = np.full(len(flat), -np.inf), flat.copy()
        llf[known], reached[known] = heights(end), end.point
        winners = np.arange(count) * each + llf.reshape(count, each).argmax(axis=1)
        best = np.where(np.isfinite(llf[winners, None]), reached[winners], best)
    return solve(problem.tied, data, best, ROUGH)


def _proposals(stack: SiteStack, peaks: list[Solution], ridges: list[Ridge]) -> np.ndarray:
    """(panels, proposals, shared): the sites' weighted mean, and the values of some sites' own peaks.

    Where a site says little it takes the mean, or it would propose rates that have run off to infinity.
    """
    sharing, information = stack.problem.sharing, ridges[0].information
    weighted = np.einsum("rkst,rkt->rs", information, np.nan_to_num(sharing.values(peaks[0].point)))
    weighted[np.isnan(peaks[0].llf).all(axis=1)] = np.nan
    mean = np.einsum("rst,rt->rs", inverse(information.sum(axis=1)), weighted)[:, None]
    # The sites with most to say, so that their order does not matter.
    sharpest = np.argsort(-np.linalg.slogdet(information)[1], axis=1)[:, :_PROPOSING_SITES, None]
    proposals = [mean]
    for peak, ridge in zip(peaks, ridges, strict=False):
        trust = inverse(ridge.information + np.diag(stack.problem.shared_logs)) @ ridge.information
        own = mean + np.einsum("rkst,rkt->rks", trust, sharing.values(peak.point) - mean)
        proposals.append(np.take_along_axis(own, sharpest, axis=1))
    return np.concatenate(proposals, axis=1)


def _searched_with(values: np.ndarray, problem: SiteProblem, data: Series) -> Solution:
    named = zip(problem.sharing.names, values, strict=True)
    fixed = problem.fixing({name: problem.scale(name).value(at, problem.spacing) for name, at in named})
    return solve(problem.tied, data, search(fixed, data, ROUGH).solution.point, ROUGH)
