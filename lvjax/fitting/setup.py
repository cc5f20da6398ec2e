"""From users' arguments to a `Problem` and its solution; shared by every analysis that fits."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.series import Series, check_series
from ..data.spacing import observed_gap
from ..dynamics.catalogue import DEFAULT_MODEL, MODELS
from ..dynamics.diffrax_solve import for_stiff_models
from ..dynamics.forcing import check_forces
from ..dynamics.model import Model, check_rates, check_units, is_searchable
from ..dynamics.pace import CosinePace, Pace
from ..dynamics.stepping import is_stiff
from ..engine.likelihoods.filtered import TAUS, with_both_taus
from ..engine.likelihoods.selection import likelihood_for
from ..engine.parameters.coordinates import Coordinates
from ..engine.parameters.curve import INITIAL, Curve
from ..engine.problem import Problem, check_fixed
from ..engine.refinement import BATCH, MOST_GAP_STEPS, TIGHT, Precision
from ..engine.solution import CAUSES, LEAST_COUNTS, Solution, Status, least_observations
from ..kernels.batching import current
from ..process.observation import Assay, Observation, Poisson, has_repeats, observation_for
from ..process.process import Process
from ..runtime.errors import InputError, check_choice
from ..runtime.progress import Advance, ignore_progress
from .batches import counted_species, rough_logs, screen
from .driver import MOST_FOR_SCORING, solve
from .path_counts import count_fits
from .periods import equilibria
from .sampling import refuse_stray_times, refuse_too_long
from .search.multistart import AGREEMENT, Search, search
from .search.starts import first_logs

ModelChoice = type[Model] | str | None
Start = Process | Model | None

_STIFFNESS_PROBES = 8


def pose(
    data: Series,
    *,
    model: ModelChoice = None,
    start: Start = None,
    fixed: Mapping[str, float] | None = None,
    independent: bool = False,
    sigma_per_species: bool | None = None,
    process_noise: bool | None = None,
    observation: Observation = None,
    pace: Pace | None = None,
    estimate_pace: bool = False,
) -> tuple[Problem, np.ndarray | None]:
    """The problem, and the starting points if there is a `start`. The arguments are those of `fit`."""
    check_series(data)
    if (distinct := len(np.unique(data.times))) < 3:
        raise InputError(f"Too few points to fit: the series has only {distinct} times.")
    refuse_stray_times(data)
    if not isinstance(start, Process | Model | None):
        raise InputError(f"start must be a Process or a model with its values, not {type(start).__name__}.")
    coordinates = _coordinates(model, start.model if isinstance(start, Process) else start)
    fixed = with_both_taus(check_fixed(fixed), coordinates.names)
    if isinstance(start, Process):
        pace = start.pace if pace is None else pace
        if sigma_per_species is None:
            sigma_per_species = np.ndim(start.noise.sigma) == 1
        process_noise = start.process_noise is not None if process_noise is None else process_noise
        observation = start.observation if observation is None else observation
    if not isinstance(process_noise, bool | np.bool_ | None):
        raise InputError("process_noise must be True or False. To hold tau at a value, add it to fixed.")
    taus = [name for name in TAUS if name in fixed and name not in coordinates.names]
    if taus and not process_noise:
        raise InputError(f"{taus[0]} belongs to process noise. Add process_noise=True (--process-noise).")
    if pace is not None and not callable(pace):
        raise InputError(f"pace must be a function of time, such as CosinePace, not {pace!r}.")
    if estimate_pace and not isinstance(pace, CosinePace):
        raise InputError("Only a cosine can be estimated: give pace=CosinePace(...) with its period.")
    if independent and (fixed.get("phi", 0) or fixed.get("rho", 0)):
        raise InputError("Independent errors have phi = rho = 0, so these cannot be fixed at other values.")
    if independent:
        fixed |= {"phi": 0.0, "rho": 0.0}
    curve, gap = (
        Curve(coordinates, paced=estimate_pace, solver=current().solver),
        observed_gap(data.times, counted_species(data)),
    )
    refuse_too_long(data, gap)
    if curve.forced:  # a force may act for only a part of the time
        within = np.r_[data.times, data.times[1:] - np.diff(data.times) / 2]
        check_units(typical := coordinates.model(np.zeros(len(coordinates.names))), within)
        guess = start.model if isinstance(start, Process) else start or typical
        check_forces(guess, data.times[0] - gap * bool(process_noise), data.times[-1])
    observation, known_errors = observation_for(data, observation), data.relative_errors is not None
    assay = Assay.of(data, observation)
    all_known = assay.variance[counted_species(data)].all()
    own_error = (
        ("omega" in fixed and "omega" not in coordinates.names)
        or (isinstance(start, Process) and start.noise.omega is not None)
        or (has_repeats(data) and not all_known)
    )
    if has_repeats(data) and fixed.get("omega") == 0 and not (all_known or isinstance(observation, Poisson)):
        raise InputError("omega cannot be 0, since it is all that lets counts at one time differ.")
    likelihood = likelihood_for(
        bool(sigma_per_species), bool(process_noise), observation, own_error, known_errors
    )
    problem = Problem(
        curve, likelihood, data.times, fixed, pace, typical_gap=gap, observation=observation, assay=assay
    )
    problem = _with_hidden_species(problem, data)
    if start is None:
        return problem, None
    starts = starting_points(problem, data, start)
    if isinstance(start, Model) and curve.size <= MOST_FOR_SCORING:
        problem = dataclasses.replace(problem, guess=starts[0, : curve.initial_part.stop])
    return problem.solved_by(_solver_for(problem, data, start, starts[0])), starts


def _solver_for(problem: Problem, data: Series, start: Process | Model, point: np.ndarray) -> Any:
    """That of `computing` or of the start; or an implicit one, if the model is too stiff at the start."""
    if solver := problem.curve.solver or getattr(start, "_solver", None):
        return solver
    rows = np.linspace(0, len(problem.times) - 1, _STIFFNESS_PROBES).astype(int)
    logs = rough_logs(problem, data, [0])[0].T[rows]  # they show where the path goes
    states, times = np.where(np.isnan(logs), point[problem.curve.initial_part], logs), problem.times[rows]
    stiff = is_stiff(problem.model(point), states, times, problem.gap / MOST_GAP_STEPS)
    return for_stiff_models() if stiff else None


def _with_hidden_species(problem: Problem, data: Series) -> Problem:
    """If one species is never counted, hold what only its counts could tell: rho, its sigma and its unit."""
    counted = counted_species(data).any(axis=1)
    if counted.sum() != 1:
        return problem
    hidden = int(counted.argmin())
    if "sigma" not in problem.names:
        raise InputError(f"{data.names[1 + hidden]} is never counted, so it has no sigma of its own.")
    problem = dataclasses.replace(problem, hidden=hidden, fixed={"rho": 0.0, **problem.fixed})
    moves = problem.hidden_rescaling
    if moves is None or any(problem.quantities[name] @ moves for name in problem.fixed):
        return problem
    return problem.fixing({INITIAL[hidden]: 1.0})


_OPTIONS = list(inspect.signature(pose).parameters)[1:]


def check_options(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """The keywords that another analysis passes on to `pose`."""
    return {check_choice("option", name, _OPTIONS): value for name, value in options.items()}


def posing_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The same, from the `locals()` of an analysis whose signature spells them all out."""
    return {name: arguments[name] for name in _OPTIONS}


def _coordinates(model: Any, values: Model | None) -> Coordinates:
    kind = MODELS[check_choice("model", model.lower(), MODELS)] if isinstance(model, str) else model
    if kind is not None and not (isinstance(kind, type) and issubclass(kind, Model)):
        raise InputError("model must be a class, such as lvjax.Holling. A model with values goes in start=.")
    if values is not None:
        if kind is not None and kind is not type(values):
            raise InputError(f"model is {kind.__name__}, but start holds a {type(values).__name__}.")
        return _with_checked_rates(Coordinates.of(values))
    if kind is not None and not is_searchable(kind):
        raise InputError(
            f"{kind.__name__} is not a built-in model, so it needs rough values in start=. For a search, "
            "declare every unit with lvjax.parameter and define values_for_cycle."
        )
    return _with_checked_rates(Coordinates.of_kind(kind or MODELS[DEFAULT_MODEL]))


@functools.lru_cache
def _with_checked_rates(coordinates: Coordinates) -> Coordinates:
    check_rates(coordinates.model(np.zeros(len(coordinates.names))))
    return coordinates


def starting_points(problem: Problem, data: Series, start: Process | Model) -> np.ndarray:
    """A bare model starts from each series' first counts, and a hidden species from its equilibrium."""
    if isinstance(start, Process):
        return problem.point(start)[None]
    initial = first_logs(rough_logs(problem, data))
    model = np.tile(problem.curve.coordinates.vector(start), (len(initial), 1))
    noise = problem.likelihood.guess(np.ones(2), problem.spacing)
    points = problem.assemble(np.hstack([model, initial]), noise)
    if problem.hidden is not None:
        level = equilibria(problem, points[:1])[0, problem.hidden]
        points[:, problem.index(INITIAL[problem.hidden])] = np.nan_to_num(np.log(level))
    return points


def refuse_unusable(problem: Problem, data: Series, least: int | None = None) -> None:
    """One series that cannot be fitted is an error; in a batch it is a failed replicate."""
    if data.replicates is not None:
        return
    fault = screen(problem, data, slice(None), least)[0]
    seen = {role: getattr(data, role)[~np.isnan(getattr(data, role))] for role in ("prey", "predator")}
    if fault == Status.TOO_FEW:
        prey, predator = map(len, seen.values())
        raise InputError(
            f"Too few points to fit: {prey} counts of prey and {predator} of predators. {problem.free.sum()} "
            f"parameters need at least {least or least_observations(problem)} counts, and {LEAST_COUNTS} "
            "of each species."
        )
    if fault == Status.CONSTANT:
        counted = (role for role, counts in seen.items() if len(counts))
        role = min(counted, key=lambda role: np.ptp(seen[role]) / (seen[role].max() or 1))
        if not seen[role].any():
            raise InputError(
                f"The {role} count is always zero, so it says nothing of a cycle. If that species was "
                'absent, fit this culture as a control, beside others: joint_fit(share="all").'
            )
        raise InputError(f"The {role} count is constant, so there is no cycle to fit.")


def refuse_failed(problem: Problem, data: Series, solution: Solution) -> None:
    if data.replicates is None and np.isnan(solution.llf[0]):
        hint = " Try another start." if solution.status[0] == Status.LOST_PATH else ""
        if hint and problem.curve.forced:
            hint += " If a force jumps between two counts, add a row with no counts at the time of the jump."
        raise InputError(f"The fit failed: {CAUSES[solution.status[0]]}.{hint}")


def precision_for(data: Series) -> Precision:
    return TIGHT if data.replicates is None else BATCH


def maximum(
    problem: Problem, data: Series, starts: np.ndarray | None, advance: Advance = ignore_progress
) -> Search:
    """The nearest maximum from the starts, or without them the highest that the search finds."""
    refuse_unusable(problem, data)
    found = attempt_maximum(problem, data, starts, advance)
    refuse_failed(problem, data, found.solution)
    return found


def attempt_maximum(problem: Problem, data: Series, starts: np.ndarray | None, advance: Advance) -> Search:
    """Like `maximum`, but one series that fails gets a status too."""
    if starts is None:
        count_fits(solved=data.replicates or 1)
        return search(problem, data, precision_for(data), advance)
    solution = solve(problem, data, starts, precision_for(data), advance)
    if problem.guess is None:
        return Search(solution, 1, solution.converged.astype(int), solution)
    found = search(problem, data, precision_for(data))
    higher = found.solution.llf > solution.llf + AGREEMENT * solution.converged
    nearest = np.isfinite(solution.llf) & ~higher
    found.solution.put(nearest, solution.take(nearest))
    return found
