"""Many starts climb together; the laggards drop out in stages, and the leaders are settled accurately."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from ...data.series import Series
from ...dynamics.lotka_volterra import LotkaVolterra
from ...dynamics.saturating import Holling
from ...progress import Advance, ignore_progress
from ..core.coordinates import Coordinates
from ..core.curve import Curve
from ..driver import ROUGH, Precision, constrained_starts, settle
from ..periods import natural_period
from ..problem import Problem
from ..rounds import Climbers, climb
from ..sampling import observed_gap
from ..solution import Solution, Status, counted_species, log_rows, screen
from .starts import Starts, holling_near, lotka_volterra_starts, saturating_starts

AGREEMENT = 0.05  # starts within this of the best log-likelihood found the same peak
_FINALISTS = 6
_STEPS_PER_CYCLE = 16
_NEAR_LIMIT = np.array([(17, 17), (17, 2), (2, 17), (1.5, 1.5), (3, 3), (1, 0.5), (2.5, 1), (1, 2.5)])


class Search(NamedTuple):
    solution: Solution
    starts: int
    agreed: np.ndarray  # for each series, how many starts reached the best peak
    peaks: Solution  # `_FINALISTS` rows for each series: the highest distinct peaks, best first


def search(
    problem: Problem, data: Series, precision: Precision, advance: Advance = ignore_progress
) -> Search:
    """The highest peak of the likelihood for each series, with no starting values."""
    faults = screen(problem, data, slice(None))
    solution, agreed = Solution.failed(problem, faults), np.zeros(len(faults), int)
    peaks = Solution.failed(problem, faults.repeat(_FINALISTS))
    usable, starts = np.flatnonzero(faults == 0), 0
    advance(len(faults) - len(usable))
    block = max(1, 4096 // len(problem.times))
    for rows in (usable[first : first + block] for first in range(0, len(usable), block)):
        part = _search_rows(problem, data, rows, precision)
        solution.put(rows, part.solution)
        peaks.put((rows[:, None] * _FINALISTS + np.arange(_FINALISTS)).ravel(), part.peaks)
        agreed[rows], starts = part.agreed, part.starts
        advance(len(rows))
    return Search(solution, starts, agreed, peaks)


def _search_rows(problem: Problem, data: Series, rows: np.ndarray, precision: Precision) -> Search:
    climbers = _entrants(problem, data, rows)
    starts = len(climbers.series) // len(rows)
    heights = np.empty((len(rows), starts))
    places: Any = np.tile(np.arange(starts), (len(rows), 1))
    every: Any = np.arange(len(rows)).reshape(-1, 1)
    shortest = np.array([2 * observed_gap(data.times, counted_species(data, [row])) for row in rows])
    # Stages of (iterations, how many go on). A chunk holds the survivors of several series.
    for iterations, survivors in ((12, max(starts // 3, 2 * _FINALISTS)), (35, _FINALISTS)):
        end = climb(problem, data, climbers, ROUGH.tolerance, iterations)
        llf = _without_aliases(problem, shortest, end.climbers.point, end.llf).reshape(places.shape)
        heights[every, places] = llf
        order = _distinct_first(llf)[:, np.arange(survivors) % llf.shape[1]]
        climbers = end.climbers.take((every * places.shape[1] + order).ravel())
        places = places[every, order]
    rough_best = heights[every, places]

    peaks, levels = settle(problem, data, climbers, ROUGH, work=80)
    llf = _without_aliases(problem, shortest, peaks.point, peaks.llf).reshape(places.shape)
    order = np.argsort(-llf, axis=1, kind="stable")
    ranked = (every * _FINALISTS + order).ravel()
    peaks, llf = peaks._replace(llf=llf.ravel()).take(ranked), llf[every, order]
    winners = Climbers.at(
        rows, peaks.point[::_FINALISTS], np.maximum(np.ceil(levels[ranked][::_FINALISTS]) + 1, 2)
    )

    solution = Solution.failed(
        problem, np.where(np.isnan(winners.point[:, 0]), Status.LOST_PATH, Status.ALIAS)
    )
    if (found := np.isfinite(llf[:, 0])).any():
        solution.put(found, settle(problem, data, winners.take(found), precision)[0])
    # A winner that creeps on towards a stiff limit can be lost there; its rough self is still a result.
    lost = found & ~np.isfinite(_without_aliases(problem, shortest, solution.point, solution.llf))
    solution.put(lost, peaks.take(slice(None, None, _FINALISTS)).take(lost))
    solution.status[lost] = Status.NOT_CONVERGED
    with np.errstate(invalid="ignore"):
        agreed = np.sum(np.abs(heights - rough_best[every, order[:, :1]]) < AGREEMENT, axis=1)
    return Search(solution, starts, agreed, peaks)


def _distinct_first(llf: np.ndarray) -> np.ndarray:
    """Each row's indices from the highest down, but with the repeats of a peak after all distinct ones."""
    order = np.argsort(-llf, axis=1, kind="stable")
    ordered = np.take_along_axis(llf, order, axis=1)
    with np.errstate(invalid="ignore"):
        repeat = ~(np.diff(ordered, axis=1, prepend=np.inf) < -AGREEMENT / 10)
    return np.take_along_axis(
        order, np.argsort(repeat + 2 * ~np.isfinite(ordered), axis=1, kind="stable"), axis=1
    )


def _without_aliases(
    problem: Problem, shortest: np.ndarray, points: np.ndarray, llf: np.ndarray
) -> np.ndarray:
    """`shortest` has an entry for each series, and the points come in equal runs, a run to a series."""
    alias = natural_period(problem, points) < shortest.repeat(len(points) // len(shortest))
    return np.where(alias | np.isnan(llf), -np.inf, llf)


def _entrants(problem: Problem, data: Series, rows: np.ndarray) -> Climbers:
    """The same number of climbers for each row, in the order of the rows."""
    logs, coordinates = log_rows(data, rows), problem.curve.coordinates
    elapsed = np.sum(problem.elapsed - problem.elapsed[:, :1], axis=0)
    if coordinates.kind is LotkaVolterra:
        starts = lotka_volterra_starts(elapsed, logs)
    else:
        assert coordinates.units is not None
        starts = saturating_starts(coordinates.kind, coordinates.units, elapsed, logs)
    groups = [_through_windows(problem, data, rows, starts, np.nanstd(logs, axis=-1))]
    groups += [_at_points(problem, rows, points) for points in _from_simpler_fits(problem, data, rows)]
    joined = Climbers(*(np.concatenate(fields) for fields in zip(*groups, strict=True)))
    return joined.take(np.argsort(joined.series, kind="stable"))


def _at_points(
    problem: Problem, rows: np.ndarray, points: np.ndarray, period: np.ndarray | None = None
) -> Climbers:
    """Climbers at points (rows, starts, coordinates), with the steps that their periods call for."""
    flat = problem.admissible(points.reshape(-1, points.shape[-1]))
    period = natural_period(problem, flat) / 2 if period is None else period.ravel()
    density = np.nan_to_num(_STEPS_PER_CYCLE * problem.gap / period, nan=2)
    level = np.clip(np.ceil(2 * np.log2(np.maximum(density, 1)) - 1e-6), 0, 6)
    level = np.where(np.isfinite(flat).all(axis=1), level, 0)
    return Climbers.at(rows.repeat(points.shape[1]), flat, level, damping=1.0)


def _through_windows(
    problem: Problem, data: Series, rows: np.ndarray, starts: Starts, spread: np.ndarray
) -> Climbers:
    """Fit the rough starts to ever longer beginnings of the series, so their period is right in time."""
    log_sigma = np.log(spread if problem.sigma_per_species else spread.mean(axis=-1, keepdims=True))
    noise = np.column_stack([log_sigma, np.tile([np.log(np.log(2)), 0], (len(rows), 1))])[:, None]
    rough = starts.windowed.any()
    climbers = _at_points(
        problem, rows, problem.assemble(starts.dynamics, noise), starts.period / (1 + rough)
    )
    if rough:
        chosen = np.tile(starts.windowed, len(rows))
        steady = problem.fixing({"phi": 0, "rho": 0} | dict(problem.fixed))  # memory would excuse a bad phase
        part = climbers.take(chosen)
        part = part._replace(point=steady.admissible(part.point))
        cycle = np.median(starts.period[:, 0]) / problem.gap
        for count in _windows(len(problem.times), cycle):
            part = climb(steady, data, part, ROUGH.tolerance, 6, count=count).climbers
        climbers.point[chosen, : problem.size] = part.point[:, : problem.size]
    return climbers


def _windows(length: int, cycle: float) -> list[int]:
    first = max(1.5 * cycle, 12)
    return [
        *itertools.takewhile(lambda count: count < 0.75 * length, (int(first * 2**k) for k in range(30))),
        length,
    ]


def _peaks(problem: Problem, data: Series, rows: np.ndarray) -> Solution:
    return search(problem, data if data.replicates is None else data[rows], ROUGH).peaks


def _from_simpler_fits(problem: Problem, data: Series, rows: np.ndarray) -> list[np.ndarray]:
    """More starts, (rows, starts, coordinates) each, from the peaks of the problems that this one extends."""
    curve, size = problem.curve, problem.size
    shape = (len(rows), _FINALISTS, -1)
    noise_fixed = {name: value for name, value in problem.fixed.items() if name in problem.names[size:]}
    loose = dataclasses.replace(problem, fixed=noise_fixed)
    if curve.changes:
        return _around_a_change(loose, data, rows)
    if len(noise_fixed) < len(problem.fixed):
        peaks = _peaks(loose, data, rows)
        moved = constrained_starts(problem, peaks)
        return [(peaks.point + share * (moved - peaks.point)).reshape(shape) for share in (1, 0.5, 0)]
    if curve.paced:
        steady = dataclasses.replace(problem, curve=Curve(curve.coordinates), pace=None)
        found = _peaks(steady, data, rows).point.reshape(shape)
        variants = [problem.assemble(found[..., : steady.size], found[..., steady.size :]) for _ in range(5)]
        for turn, variant in enumerate(variants):
            variant[..., size - 2 : size] = (0.3, turn * np.pi / 2) if turn else (0.01, 0)
        return variants
    if curve.coordinates.kind is Holling:
        limit = dataclasses.replace(problem, curve=Curve(Coordinates.of_kind(LotkaVolterra)))
        found = _peaks(limit, data, rows).point.reshape(shape)[:, :2]
        points = problem.assemble(holling_near(found[..., :6], _NEAR_LIMIT), found[..., None, 6:])
        return [points.reshape(len(rows), -1, points.shape[-1])]
    return []


def _around_a_change(problem: Problem, data: Series, rows: np.ndarray) -> list[np.ndarray]:
    """The best fits to the whole series and to the part before the change, going on faster or slower."""
    coordinates, first = problem.curve.coordinates, problem.curve.model_size + 2
    assert coordinates.units is not None
    pace = None if problem.curve.paced else problem.pace
    steady = dataclasses.replace(problem, curve=Curve(coordinates), change_time=None, pace=pace)
    early = problem.times <= problem.change_time
    before = Series(data.times[early], data.prey[..., early], data.predator[..., early])
    starts = []
    for part, shifts in ((data, [0]), (before, [0, -0.1, 0.1, -0.25, 0.25, -0.5, 0.5])):
        found = _peaks(dataclasses.replace(steady, times=part.times), part, rows).point
        found = found.reshape(len(rows), _FINALISTS, -1)[:, :2]
        for shift in shifts:
            points = problem.assemble(found[..., :first], found[..., first:])
            points[..., first : 2 * first - 2] = shift * coordinates.units[:, 2]
            starts.append(points)
    return starts
