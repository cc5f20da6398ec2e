"""`fit`: the one entry to every estimator."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..data.concrete import in_64_bit
from ..data.series import Series
from ..dynamics.diffrax_solve import for_stiff_models
from ..dynamics.pace import Pace
from ..engine.problem import Problem
from ..engine.solution import Solution
from ..process.observation import Observation
from ..process.process import Process
from ..runtime.errors import InputError, check_choice, check_count, warn
from ..runtime.progress import progress_bar
from .batches import describe_failures
from .path_counts import counting_paths
from .result.diagnostics import cautions
from .result.fit import Fit, estimation_of_batch
from .result.quantities import phi_underflows
from .result.seasons import season_cautions
from .result.undetermined import hidden_cautions, undetermined_cautions
from .sampling import stray_time_cautions
from .setup import ModelChoice, Start, maximum, pose, posing_options, refuse_failed, refuse_unusable

METHODS = ("maximum-likelihood", "closed-orbit")
_LEFTOVER = 0.005  # for each species, so one fit in a hundred is flagged by chance
_EXACT = 1e-5  # residuals below this are the solver's, and their autocorrelation means nothing

_DRIFT = (
    " Cycles whose timing drifts often do this. The rates are then imprecise and their intervals too wide: "
    "try process_noise=True (--process-noise)."
)


@in_64_bit
def fit(
    data: Series,
    model: ModelChoice = None,
    *,
    start: Start = None,
    fixed: Mapping[str, float] | None = None,
    independent: bool = False,
    sigma_per_species: bool | None = None,
    process_noise: bool | None = None,
    observation: Observation = None,
    pace: Pace | None = None,
    estimate_pace: bool = False,
    method: str = "maximum-likelihood",
    period: float | None = None,
    grouped: bool = True,
    optimizer: Any = None,
    penalty: Callable[[Process], Any] | None = None,
    iterations: int = 1000,
    progress: bool = False,
) -> Fit:
    """Fit a model to one series, or to each replicate of a batch.

    Args:
        data: the counts.
        model: a model class or its name; Lotka-Volterra unless `start` holds another.
        start: a `Process`, or a model with values. A process is simply refitted, and a model is a rough
            guess to search around. Users' own models need one, unless they define `Model.values_for_cycle`.
        fixed: values to hold, by their names in `Fit.params`; also "efficiency", for gain/attack, and
            "tau", for both species' process noise.
        independent: hold phi and rho at 0.
        sigma_per_species: estimate `sigma_prey` and `sigma_predator`. By default only if `start` has two.
        process_noise: let the populations themselves be disturbed, so that the cycle may drift. It adds
            `tau_prey` and `tau_predator`. By default only if `start` has process noise.
        observation: for zeros: `Poisson()` or `DetectionLimit(limit)`. By default that of `start`.
            Cells such as `<8`, known errors and repeated times need no option, since the series holds them.
        pace: a known function of time that multiplies all rates; by default that of `start`.
        estimate_pace: estimate the amplitude and phase of the `CosinePace` in `pace`, but not its period.
        method: "maximum-likelihood", or "closed-orbit" for Lotka-Volterra's regression estimator.
        period, grouped: for "closed-orbit": the period, if known, and whether to group the counts by phase.
        optimizer: an Optax optimiser to use instead of Fisher scoring.
        penalty: with `optimizer`, a JAX function of the `Process`, added to minus the log-likelihood.
        iterations: the most steps that `optimizer` may take.
        progress: show a bar on standard error.

    >>> import lvjax as lv
    >>> result = lv.fit(lv.example("hare_lynx"))
    >>> round(result.llf, 2), round(result.period, 2)
    (10.69, 10.31)
    """
    check_choice("method", method, METHODS)
    if method != "closed-orbit" and (period is not None or not grouped):
        raise InputError('period and grouped belong to method="closed-orbit".')
    if penalty is not None and optimizer is None:
        raise InputError("A penalty needs an optimizer, such as optimizer=optax.lbfgs().")
    problem, starts = pose(data, **posing_options(locals()))
    peaks = None
    with progress_bar(progress, "Fitting", data.replicates or 1) as advance:
        if method == "closed-orbit":
            from .estimators.closed_orbit import closed_orbit_fit

            if start is not None or optimizer is not None:
                raise InputError("The closed-orbit method takes no start and no optimizer.")
            result = closed_orbit_fit(problem, data, period, grouped, advance)
        elif optimizer is not None:
            from .estimators.optimizers import LEAST_PENALISED, optimise

            refuse_unusable(problem, data, least=None if penalty is None else LEAST_PENALISED)
            estimator = functools.partial(optimise, optimizer, penalty, check_count("iterations", iterations))
            starts = maximum(problem, data, None).solution.point if starts is None else starts
            solution = estimator(problem, data, starts, advance)
            refuse_failed(problem, data, solution)
            name = "maximum-likelihood" if penalty is None else "penalised-likelihood"
            result = Fit(data, problem, tidy_pace(problem, solution), estimator, name)
        else:
            with counting_paths() as paths:
                found = maximum(problem, data, starts, advance)
            agreed = int(found.agreed[0]) if data.replicates is None else found.agreed
            solution, peaks = tidy_pace(problem, found.solution), found.peaks
            result = Fit(data, problem, solution, starts=found.starts, starts_agreed=agreed, **paths)
    return _with_warnings(result, peaks, starts)


def tidy_pace(problem: Problem, solution: Solution) -> Solution:
    """The same cosine with a positive amplitude and a phase between -pi and pi."""
    if problem.curve.paced and problem.is_free("pace_phase"):
        amplitude, phase = problem.index("pace_amplitude"), problem.index("pace_phase")
        flipped = (solution.point[:, amplitude] < 0) & problem.free[amplitude]
        solution.point[flipped, amplitude] *= -1
        solution.covariance[flipped, amplitude] *= -1
        solution.covariance[flipped, :, amplitude] *= -1
        solution.point[:, phase] = (solution.point[:, phase] + np.pi * flipped + np.pi) % (2 * np.pi) - np.pi
    return solution


def _with_warnings(result: Fit, peaks: Solution | None, starts: np.ndarray | None) -> Fit:
    fitted, messages = estimation_of_batch(result), list(result.warnings)
    if (solver := fitted.problem.curve.solver) and solver is for_stiff_models():
        messages.append(
            "The model is too stiff for the usual steps, so Diffrax's Kvaerno5 solved it. That is as "
            "accurate, but slower."
        )
    if phi_underflows(fitted.problem, fitted.solution).any():
        messages.append(
            "phi underflows to 0, as one unit of time holds so many observations; `process` then lacks the "
            "errors' memory. Use a smaller unit of time."
        )
    if result.data.replicates is not None:
        if result.failures:
            messages.append(describe_failures(result.failures, result.data.replicates, "fits"))
        messages += [*hidden_cautions(fitted), *undetermined_cautions(fitted), *season_cautions(fitted)]
    elif result.method == "closed-orbit":
        messages += stray_time_cautions(result.data)
        messages += [*undetermined_cautions(fitted), *season_cautions(fitted)]
    else:
        messages += cautions(fitted, peaks, starts)
        # Smoothed abundances meet the counts whenever sigma is 0.
        drifts = fitted.problem.likelihood.random_path
        exact = fitted.is_exact[0] if drifts else np.nanmax(np.abs(result.resid), initial=0) < _EXACT
        if not exact and (result.residual_test()["pvalue"] < _LEFTOVER).any():
            messages.append(
                "The residuals are still autocorrelated, so the model misses something and the intervals "
                "cannot be trusted." + _DRIFT * (not drifts)
            )
    for message in messages:
        warn(message)
    return dataclasses.replace(result, warnings=tuple(messages)) if messages else result
