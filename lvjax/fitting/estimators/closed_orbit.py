"""The closed-orbit estimator of Lotka-Volterra: two regressions on the conserved quantity H.

Step I makes the mean of H the same at every phase. Step II matches H to its conditional mean under Step I.
docs/departures.md lists the departures from Nkurunziza's paper.
"""

import functools
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...data.series import Series
from ...dynamics.models.lotka_volterra import LotkaVolterra
from ...dynamics.orbit import SHOWN_NODES
from ...engine.problem import Problem
from ...engine.solution import Solution, Status
from ...kernels.compiling import capacity
from ...runtime.errors import InputError, listing
from ...runtime.progress import Advance, ignore_progress
from ..batches import log_rows, screen
from ..no_dynamics import best_noise
from ..paths import log_paths
from ..periods import models_at, natural_period
from ..result.diagnostics import chance_evidence
from ..result.fit import Fit
from ..search import orbit_regression as regression
from ..search.orbit_regression import ClosedCurve, bin_means, expected_terms, place_on_orbit
from ..search.spectrum import dominant_period, harmonic_fit, typical_gap
from ..setup import refuse_failed, refuse_unusable
from .moments import conditional_law, normal_moments

_BLOCK_VALUES = 2**16  # times in the series that are handled together, which then stay in the cache


class _Method(NamedTuple):
    period: float | None
    grouped: bool
    least_cycles: float = 2


class _Block(NamedTuple):
    """Series under way, one to a row."""

    rows: np.ndarray  # their places in the batch
    logs: np.ndarray  # (rows, 2, n)
    period: np.ndarray
    groups: np.ndarray  # (rows, n): each time's bin of the phase, or without grouping a bin of its own

    def take(self, chosen: np.ndarray) -> "_Block":
        return _Block(*(field[chosen] for field in self))


def closed_orbit_fit(
    problem: Problem, data: Series, period: float | None, grouped: bool, advance: Advance = ignore_progress
) -> Fit:
    """Step II, with Step I as its `preliminary`."""
    if cause := problem.likelihood.departure or (problem.hidden is not None and "a hidden species"):
        raise InputError(
            f"The closed-orbit method needs plain counts of both species along one orbit that repeats, so it "
            f"cannot take {cause}. Use the default method."
        )
    _check_options(problem, period, grouped)
    refuse_unusable(problem, data)
    method = _Method(None if period is None else float(period), bool(grouped))
    first, second = _both_steps(method, problem, data, advance)
    warnings: tuple[str, ...] = ()
    if data.replicates is None:
        _refuse_no_estimate(method, problem, data, first, second)
        warnings += tuple(_cautions(problem, data, second))
    if not grouped:
        warnings += ("Without grouping the estimates stay biased however long the series is.",)
    # Holding resamples to two cycles would cut the long periods out of a bootstrap.
    step_1, step_2 = (functools.partial(_refit, method._replace(least_cycles=1), step) for step in (0, 1))
    preliminary = Fit(data, problem, first, step_1, "closed-orbit, Step I")
    return Fit(data, problem, second, step_2, "closed-orbit", warnings=warnings, preliminary=preliminary)


def _refit(
    method: _Method, step: int, problem: Problem, data: Series, _: Any, advance: Advance = ignore_progress
) -> Solution:
    """An `Estimator` that has no use for its starts."""
    return _both_steps(method, problem, data, advance)[step]


def _both_steps(
    method: _Method, problem: Problem, data: Series, advance: Advance
) -> tuple[Solution, Solution]:
    faults = screen(problem, data, slice(None))
    first, second = Solution.failed(problem, faults), Solution.failed(problem, faults)
    usable, size = np.flatnonzero(faults == 0), max(_BLOCK_VALUES // capacity(len(problem.times)), 8)
    bins = regression.BINS if method.grouped else len(problem.times)
    advance(len(faults) - len(usable))
    for rows in (usable[start : start + size] for start in range(0, len(usable), size)):
        logs = log_rows(data, rows)
        period, cycles = _periods(method, problem, logs)
        first.status[rows] = Status.FEW_CYCLES
        groups = np.broadcast_to(np.arange(bins), (len(rows), bins))
        if method.grouped:
            groups = regression.phase_bins(problem.elapsed[0], period)
        block = _Block(rows, logs, period, groups).take(cycles >= method.least_cycles - 1e-9)
        if len(block.rows):
            block, paths = _complete(problem, block, _first_curve(problem, block, bins), first)
        second.status[rows] = first.status[rows]
        if len(block.rows):
            _complete(problem, block, _second_curve(problem, block, bins, first, paths), second)
        advance(len(rows))
    return first, second


def _periods(method: _Method, problem: Problem, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' period on the model's clock, and how many cycles its counts cover."""
    elapsed = problem.elapsed[0]
    period = dominant_period(elapsed, logs) if method.period is None else np.full(len(logs), method.period)
    seen = np.where(logs == logs, elapsed, np.nan)
    # Each count stands for one gap, so ten yearly counts cover a cycle of ten years.
    span = np.nanmax(seen, axis=(1, 2)) - np.nanmin(seen, axis=(1, 2)) + typical_gap(elapsed, logs)
    return period, span / period


def _first_curve(problem: Problem, block: _Block, bins: int) -> ClosedCurve:
    variance = harmonic_fit(problem.elapsed[0], block.logs, block.period, waves=3).variance
    if "sigma" in problem.names:
        variance = variance.mean(axis=-1, keepdims=True)
    return regression.regress_orbit(block.logs, variance, block.groups, bins)


def _second_curve(
    problem: Problem, block: _Block, bins: int, first: Solution, paths: np.ndarray
) -> ClosedCurve:
    """Regress H's conditional mean on its terms, with that mean and the variance held at Step I."""
    points, centre = first.point[block.rows], np.nanmean(block.logs, axis=-1, keepdims=True)
    logs, paths = block.logs - centre, paths - centre
    models, (prey, predator) = models_at(problem, points)[0], np.exp(centre[..., 0].T)
    coefficients = np.c_[models.gain * prey, models.attack * predator, models.death, models.growth]
    law = conditional_law(logs, paths, problem.likelihood.error_law(problem.grid, points[:, problem.psi]))

    # A species enters both sides of a group's equation at the same times: those at which it was seen.
    groups = block.groups, bins
    observed, counts = bin_means(expected_terms(logs), *groups)
    expected, _ = bin_means(expected_terms(law.mean + 0 * logs, law.variance), *groups)
    variance, _ = bin_means(normal_moments(coefficients, law).variance[:, None], *groups)
    weights = counts.min(axis=1) / np.where(variance[:, 0] > 0, variance[:, 0], np.inf)
    conditional_means = np.einsum("rk,rkj->rj", coefficients, expected)
    refined = regression.weighted_regression(observed, conditional_means, weights)
    # The regression leaves the level open. It is that of Step I's path, over all its times.
    curve = ClosedCurve.of(refined, np.sum(refined * expected_terms(paths).mean(axis=-1), axis=-1))
    return curve._replace(log_equilibrium=curve.log_equilibrium + centre[..., 0])


def _complete(
    problem: Problem, block: _Block, curve: ClosedCurve, solution: Solution
) -> tuple[_Block, np.ndarray]:
    """Give each curve its period, phase and noise, and record the outcome in `solution`.

    Returns the series that have an estimate, and their log paths (rows, 2, n).
    """
    theta = place_on_orbit(curve, block.period, problem.elapsed[0], block.logs, SHOWN_NODES, refinements=3)
    # The start is interpolated, so it lies a little off the curve; over many cycles that would tell.
    too_slow = natural_period(problem, theta, SHOWN_NODES) / block.period
    theta[:, problem.curve.model_part] += np.log(too_slow)[:, None]
    paths = log_paths(problem, theta).swapaxes(1, 2)
    solution.status[block.rows] = np.where(np.isnan(theta[:, 0]), Status.NO_ORBIT, Status.LOST_PATH)
    found = ~np.isnan(paths[:, 0, 0])
    block, theta, paths = block.take(found), theta[found], paths[found]
    if found.any():
        psi, noise = best_noise(problem, block.logs - paths)
        solution.point[block.rows], solution.llf[block.rows] = np.hstack([theta, psi]), noise.llf
        solution.status[block.rows] = noise.status
    return block, paths


def _check_options(problem: Problem, period: Any, grouped: Any) -> None:
    if (kind := problem.curve.kind) is not LotkaVolterra:
        raise InputError(f"The closed-orbit method fits only Lotka-Volterra; {kind.__name__} conserves no H.")
    if problem.curve.paced:
        raise InputError("The closed-orbit method needs a known pace. The default method can estimate one.")
    if held := [name for name in problem.fixed if name not in problem.fixed_noise]:
        raise InputError(
            f"The closed-orbit method cannot hold {listing(held)} fixed; the default method can."
        )
    if not isinstance(grouped, bool | np.bool_):
        raise InputError(f"grouped must be True or False, not {grouped!r}.")
    if period is None:
        return
    if isinstance(period, bool) or not isinstance(period, numbers.Real) or not 0 < float(period) < np.inf:
        raise InputError(f"period must be a positive number, not {period!r}.")
    if period <= 2 * (gap := problem.gap):
        raise InputError(
            f"A period of {period:g} cannot be seen: it must exceed two sampling gaps, {2 * gap:g}."
        )


def _refuse_no_estimate(
    method: _Method, problem: Problem, data: Series, first: Solution, second: Solution
) -> None:
    if second.status[0] not in (Status.FEW_CYCLES, Status.NO_ORBIT):
        return refuse_failed(problem, data, second)
    (period,), (cycles,) = _periods(method, problem, log_rows(data, [0]))
    which = f"the {'estimated' if method.period is None else 'given'} period, {period:.4g}"
    if second.status[0] == Status.FEW_CYCLES:
        covered = np.floor(100 * cycles) / 100
        cause = f"The data cover fewer than two cycles ({covered:g} at {which}), too few for this method."
    else:
        step = "I" if first.status[0] == Status.NO_ORBIT else "II"
        cause = (
            f"The coefficients of Step {step} describe no closed orbit at {which}: the cycle is weak, or the "
            "period is wrong."
        )
    raise InputError(f"{cause} The default method may still serve.")


def _cautions(problem: Problem, data: Series, solution: Solution) -> Iterator[str]:
    if not solution.converged[0]:
        yield "The estimates of the noise did not converge. Do not rely on them."
    logs = log_rows(data, [0])
    _, constant = best_noise(problem, logs - np.nanmean(logs, axis=-1, keepdims=True))
    if 2 * (solution.llf[0] - constant.llf[0]) < chance_evidence(len(problem.times)):
        yield (
            "This orbit fits little or no better than constant means. Check the period, and that prey and "
            "predator are not swapped; or use the default method."
        )
