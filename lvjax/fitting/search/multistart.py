"""Many starts are iterated together; the lowest drop out in stages, and the highest are fitted accurately."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ...data.series import Series, some_rows
from ...data.spacing import observed_gap
from ...dynamics.model import parameter_units
from ...engine.parameters.coordinates import Coordinates
from ...engine.parameters.curve import Curve
from ...engine.problem import Problem
from ...engine.refinement import ROUGH, USUAL_LEVEL, Precision
from ...engine.solution import Solution, Status
from ...runtime.progress import Advance, ignore_progress
from ..batches import counted_species, log_rows, rough_logs, screen
from ..driver import Iterates, climb, constrained_starts
from ..periods import has_closed_orbits, models_at, natural_period
from .filtered import filter_starts, plain_counts, regular_problem
from .finish import checked_peaks, final_fits, without_memory
from .spectrum import dominant_period, typical_gap
from .starts import LONG, Starts, coordinates_of, rough_starts

AGREEMENT = 0.05  # starts within this of the best log-likelihood found the same peak
# The figures below were raised until scripts/search_reliability.py found no miss.
_FINALISTS = 6  # distinct peaks whose steps are checked
_FIRST_ITERATIONS, _SECOND_ITERATIONS = 12, 35  # for all starts, and for the best third
_STEPS_PER_CYCLE, _MOST_LEVEL = 16, 6  # of the solver, while peaks are only told apart
_FIRST_WINDOW_CYCLES, _LEAST_WINDOW, _WINDOW_ITERATIONS = 1.5, 12, 6
_SIMPLER_PEAKS = 2  # of a simpler problem, that are carried over
_PACE_STARTS = ((0.01, 0), *((0.3, turn * np.pi / 2) for turn in (1, 2, 3, 4)))  # amplitude and phase
_SLOWINGS = (0, -0.1, 0.1, -0.25, 0.25, -0.5, 0.5)  # of the clock after a change, in logs
_BLOCK_TIMES = 4096  # of all the series that are searched together, which bounds the memory
# In a long series, a start that trails by this much log-likelihood for each count is given up. Its errors are
# a tenth larger than the leader's.
_HOPELESS = 0.1
_WINDOW_CYCLES, _WINDOW_MARGIN = 20, 10.0  # with process noise: the cycles searched, and the same lag in all
_EXCERPT_LENGTH = 128  # so that it shares the program of all short series
_EXCERPT_DENSITY = (
    24  # least counts of each species to a cycle, if there are so many: enough for a sharp crash
)
_EXCERPT_GROWTH = 4  # from one window to the next. Its fit knows the period well, so they can grow fast.
_STAGE_SHARE = 1 / 8  # of a search's progress. The starts and the last fit take most of the rest.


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
    block = max(1, _BLOCK_TIMES // len(problem.times))
    for rows in (usable[first : first + block] for first in range(0, len(usable), block)):
        part = _search_rows(problem, data, rows, precision, advance)
        solution.put(rows, part.solution)
        peaks.put((rows[:, None] * _FINALISTS + np.arange(_FINALISTS)).ravel(), part.peaks)
        agreed[rows], starts = part.agreed, part.starts
    return Search(solution, starts, agreed, peaks)


def _search_rows(
    problem: Problem, data: Series, rows: np.ndarray, precision: Precision, advance: Advance
) -> Search:
    iterates, stage = _starts(problem, data, rows), len(rows) * _STAGE_SHARE
    advance(3 * stage)
    starts = len(iterates.series) // len(rows)
    heights = np.empty((len(rows), starts))
    places: Any = np.tile(np.arange(starts), (len(rows), 1))
    every: Any = np.arange(len(rows)).reshape(-1, 1)
    shortest = np.array([2 * observed_gap(data.times, counted_species(data, [row])) for row in rows])
    window = _window(problem, data, rows)
    # Stages of (iterations, how many go on). A chunk holds the survivors of several series.
    stages = (_FIRST_ITERATIONS, max(starts // 3, 2 * _FINALISTS)), (_SECOND_ITERATIONS, _FINALISTS)
    for iterations, survivors in stages:
        iterates, llf = climb(problem, data, iterates, ROUGH, iterations, window)
        llf = _without_aliases(problem, shortest, iterates.point, llf).reshape(places.shape)
        heights[every, places] = llf
        order = _distinct_first(llf)[:, np.arange(survivors) % llf.shape[1]]
        if len(problem.times) > LONG:
            ranked = llf[every, order]
            margin = _HOPELESS * 2 * len(problem.times) if window is None else _WINDOW_MARGIN
            order = np.where(ranked < ranked[:, :1] - margin, order[:, :1], order)
        iterates = iterates.take((every * places.shape[1] + order).ravel())
        places = places[every, order]
        advance(stage)
    rough_best = heights[every, places]

    peaks = checked_peaks(problem, data, iterates, rough_best)
    advance(stage)
    llf = _without_aliases(problem, shortest, peaks.point, peaks.llf).reshape(places.shape)
    order = np.argsort(-llf, axis=1, kind="stable")
    ranked = (every * _FINALISTS + order).ravel()
    peaks, llf = peaks._replace(llf=llf.ravel()).take(ranked), llf[every, order]
    best = peaks.take(slice(None, None, _FINALISTS))

    solution = Solution.failed(problem, np.where(np.isnan(best.point[:, 0]), Status.LOST_PATH, Status.ALIAS))
    if (found := np.isfinite(llf[:, 0])).any():
        solution.put(found, final_fits(problem, data, rows[found], best.take(found), precision))
    # A winner that creeps on towards a stiff limit can be lost there; its rough self is still a result.
    lost = found & ~np.isfinite(_without_aliases(problem, shortest, solution.point, solution.llf))
    solution.put(lost, best.take(lost))
    solution.status[lost] = Status.NOT_CONVERGED
    with np.errstate(invalid="ignore"):
        agreed = np.sum(np.abs(heights - rough_best[every, order[:, :1]]) < AGREEMENT, axis=1)
    advance(2 * stage)
    return Search(solution, starts, agreed, peaks)


def _window(problem: Problem, data: Series, rows: np.ndarray) -> int | None:
    """The first so many times tell the peaks of a long series apart, if process noise keeps the phase."""
    if len(problem.times) <= LONG or not problem.likelihood.random_path or problem.curve.changes:
        return None
    regular = regular_problem(problem)
    period = dominant_period(_elapsed(regular), rough_logs(regular, plain_counts(problem, data, rows))).max()
    count = max(int(np.searchsorted(_elapsed(problem), _WINDOW_CYCLES * period)), LONG // 2)
    return count if count < len(problem.times) else None


def _distinct_first(llf: np.ndarray) -> np.ndarray:
    """Each row's indices from the highest down, but with the repeats of a peak after all distinct ones."""
    order = np.argsort(-llf, axis=1, kind="stable")
    ordered = np.take_along_axis(llf, order, axis=1)
    with np.errstate(invalid="ignore"):
        repeat = ~(np.diff(ordered, axis=1, prepend=np.inf) < -AGREEMENT / 10)
    rank = repeat + 2 * ~np.isfinite(ordered)
    return np.take_along_axis(order, np.argsort(rank, axis=1, kind="stable"), axis=1)


def _without_aliases(
    problem: Problem, shortest: np.ndarray, points: np.ndarray, llf: np.ndarray
) -> np.ndarray:
    """`shortest` has an entry for each series, and the points come in equal runs, a run to a series."""
    alias = natural_period(problem, points) < shortest.repeat(len(points) // len(shortest))
    return np.where(alias | np.isnan(llf), -np.inf, llf)


def _starts(problem: Problem, data: Series, rows: np.ndarray) -> Iterates:
    """The same number of starts for each row, in the order of the rows."""
    if problem.likelihood.simpler is not None:
        return _from_plain_counts(problem, data, rows)
    logs, elapsed, closed = rough_logs(problem, data, rows), _elapsed(problem), has_closed_orbits(problem)
    starts = rough_starts(problem, elapsed, logs)
    groups = [_through_windows(problem, data, rows, starts, np.nanstd(logs, axis=-1))]
    groups += [_at_points(problem, rows, points) for points in _from_simpler_fits(problem, data, rows)]
    if len(problem.times) > LONG and not closed and not problem.curve.changes:
        groups.append(_from_an_excerpt(problem, data, rows, elapsed, logs))
    joined = Iterates(*(np.concatenate(fields) for fields in zip(*groups, strict=True)))
    return joined.take(np.argsort(joined.series, kind="stable"))


def _elapsed(problem: Problem) -> np.ndarray:
    return np.sum(problem.elapsed - problem.elapsed[:, :1], axis=0)


def _from_plain_counts(problem: Problem, data: Series, rows: np.ndarray) -> Iterates:
    regular, plain = regular_problem(problem), plain_counts(problem, data, rows)
    peaks = search(regular, plain, ROUGH).peaks.point.reshape(len(rows), _FINALISTS, -1)
    logs = rough_logs(regular, plain)
    rough = rough_starts(regular, _elapsed(regular), logs)
    return _at_points(problem, rows, filter_starts(problem, peaks, rough, logs))


def _at_points(
    problem: Problem, rows: np.ndarray, points: np.ndarray, period: np.ndarray | None = None
) -> Iterates:
    """Iterates at points (rows, starts, coordinates), with the steps that their periods call for."""
    flat = problem.admissible(points.reshape(-1, points.shape[-1]))
    period = natural_period(problem, flat) / 2 if period is None else period.ravel()
    density = np.nan_to_num(_STEPS_PER_CYCLE * problem.gap / period, nan=2 ** (USUAL_LEVEL / 2))
    level = np.clip(np.ceil(2 * np.log2(np.maximum(density, 1)) - 1e-6), 0, _MOST_LEVEL)
    level = np.where(np.isfinite(flat).all(axis=1), level, 0)
    return Iterates.at(rows.repeat(points.shape[1]), flat, level, damping=1.0)


def _through_windows(
    problem: Problem, data: Series, rows: np.ndarray, starts: Starts, spread: np.ndarray
) -> Iterates:
    """Fit the rough starts to ever longer beginnings of the series, so their period is right in time."""
    points = problem.assemble(starts.dynamics, problem.likelihood.guess(spread, problem.spacing)[:, None])
    rough = starts.windowed.any()
    iterates = _at_points(problem, rows, points, starts.period / (1 + rough))
    if rough:
        chosen = np.tile(starts.windowed, len(rows))
        first = max(_FIRST_WINDOW_CYCLES * np.median(starts.period[:, 0]) / problem.gap, _LEAST_WINDOW)
        iterates.point[chosen, problem.theta] = _extended(problem, data, iterates.take(chosen), first, 2)
    return iterates


def excerpt(elapsed: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The indices of a few times that show a long series' cycle: from the first, and thinned where dense."""
    cycle = np.median(dominant_period(elapsed, logs)) / typical_gap(elapsed, logs)
    stride = max(int(min(cycle / _EXCERPT_DENSITY, len(elapsed) / _EXCERPT_LENGTH)), 1)
    # Each species is thinned by itself, or one that is counted on alternate days could be left out.
    thinned = [np.flatnonzero(seen)[::stride] for seen in (logs == logs).any(axis=0)]
    return np.unique(np.concatenate([[0], *thinned]))[:_EXCERPT_LENGTH]


def _from_an_excerpt(
    problem: Problem, data: Series, rows: np.ndarray, elapsed: np.ndarray, logs: np.ndarray
) -> Iterates:
    """A long series affords few starts. So search a short part of it in full, and extend the best peaks."""
    excerpted = excerpt(elapsed, logs)
    part = Series(data.times[excerpted], *np.exp(log_rows(data, rows)[..., excerpted]).swapaxes(0, 1))
    gap = observed_gap(part.times, counted_species(part))
    short = dataclasses.replace(problem, times=part.times, assay=None, typical_gap=gap)
    points = _best_peaks(short, part, np.arange(len(rows)))
    points[..., problem.psi] = problem.likelihood.guess(np.nanstd(logs, axis=-1), problem.spacing)[:, None]
    iterates = _at_points(problem, rows, points)
    iterates.point[:, problem.theta] = _extended(problem, data, iterates, excerpted[-1] + 1, _EXCERPT_GROWTH)
    return iterates


def _extended(problem: Problem, data: Series, iterates: Iterates, first: float, growth: int) -> np.ndarray:
    """The path's parameters, fitted to the `first` times and then to ever more of them."""
    steady = without_memory(problem)  # memory would excuse a bad phase
    iterates, count = iterates._replace(point=steady.admissible(iterates.point)), first
    while int(count) < 0.75 * len(problem.times):
        iterates = climb(steady, data, iterates, ROUGH, _WINDOW_ITERATIONS, int(count))[0]
        count *= growth
    iterates = climb(steady, data, iterates, ROUGH, _WINDOW_ITERATIONS, len(problem.times))[0]
    return iterates.point[:, problem.theta]


def _peaks(problem: Problem, data: Series, rows: np.ndarray) -> Solution:
    return search(problem, data if data.replicates is None else data[rows], ROUGH).peaks


def _from_simpler_fits(problem: Problem, data: Series, rows: np.ndarray) -> list[np.ndarray]:
    """More starts, (rows, starts, coordinates) each, from the peaks of the problems that this one extends."""
    curve, shape = problem.curve, (len(rows), _FINALISTS, -1)
    if problem.guess is not None:
        return []
    loose = problem.with_free_rates
    if curve.changes:
        return _around_a_change(loose, data, rows)
    if len(loose.fixed) < len(problem.fixed):
        peaks = _peaks(loose, data, rows)
        moved = constrained_starts(problem, peaks)
        return [(peaks.point + share * (moved - peaks.point)).reshape(shape) for share in (1, 0.5, 0)]
    if curve.paced:
        steady = dataclasses.replace(problem, curve=Curve(curve.coordinates, solver=curve.solver), pace=None)
        found = _peaks(steady, data, rows).point.reshape(shape)
        variants = [problem.assemble(found[..., steady.theta], found[..., steady.psi]) for _ in _PACE_STARTS]
        for variant, values in zip(variants, _PACE_STARTS, strict=True):
            variant[..., [problem.index("pace_amplitude"), problem.index("pace_phase")]] = values
        return variants
    if curve.kind._limit is not None:
        simpler = Curve(Coordinates.of_kind(curve.kind._limit), solver=curve.solver)
        limit = dataclasses.replace(problem, curve=simpler)
        found = _best_peaks(limit, data, rows).reshape(-1, len(limit.names))
        initial, psi = found[:, limit.curve.initial_part], found[:, limit.psi]
        with np.errstate(all="ignore"):
            near = curve.kind._near_limit(models_at(limit, found)[0])
        dynamics = (np.hstack([coordinates_of(curve.coordinates, values), initial]) for values in near)
        return [problem.assemble(one, psi).reshape(len(rows), _SIMPLER_PEAKS, -1) for one in dynamics]
    return []


def _best_peaks(problem: Problem, data: Series, rows: np.ndarray) -> np.ndarray:
    return _peaks(problem, data, rows).point.reshape(len(rows), _FINALISTS, -1)[:, :_SIMPLER_PEAKS]


def _around_a_change(problem: Problem, data: Series, rows: np.ndarray) -> list[np.ndarray]:
    """The best fits to the whole series and to the part before the change, going on faster or slower."""
    coordinates, units = problem.curve.coordinates, parameter_units(problem.curve.kind)
    assert units is not None  # the model is searchable
    time_powers = np.array([time for _, _, time in units.values()]) * coordinates.logged
    pace = None if problem.curve.paced else problem.pace
    unchanging = Curve(coordinates, solver=problem.curve.solver)
    steady = dataclasses.replace(problem, curve=unchanging, change_time=None, pace=pace)
    before = some_rows(data, problem.times <= problem.change_time)
    starts = []
    for part, slowings in ((data, (0,)), (before, _SLOWINGS)):
        found = _best_peaks(dataclasses.replace(steady, times=part.times, assay=None), part, rows)
        for slowing in slowings:
            points = problem.assemble(found[..., steady.theta], found[..., steady.psi])
            points[..., problem.curve.change_part] = slowing * time_powers
            starts.append(points)
    return starts
