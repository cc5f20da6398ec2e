"""The options that say what to fit, shared by the commands that fit."""

import functools
from collections.abc import Callable
from typing import Any

import click

from ..runtime.errors import InputError, check_choice, listing
from .models import assignments_option, model_option
from .output import choice_option

Command = Callable[..., Any]

_QUICK_TIMES = 500  # up to which a search takes a few seconds

pace_option = assignments_option(
    "--pace", "pace", "Multiply all rates by a cosine: amplitude=A,period=P and optionally phase=RADIANS."
)

observation_option = click.option(
    "--observation",
    type=click.Choice(["poisson"], case_sensitive=False),
    help="The counts are whole animals.",
)
detection_limit_option = click.option(
    "--detection-limit",
    metavar="LIMIT[,LIMIT]",
    help="A zero means a density below this limit. Give two for prey and predator.",
)

NOISE_AND_PACE = {
    "fixed": assignments_option("--fix", "fixed", "Hold a parameter at a value. May be repeated."),
    "independent": click.option("--independent", is_flag=True, help="Independent errors: phi = rho = 0."),
    "sigma_per_species": click.option(
        "--sigma-per-species", is_flag=True, help="Give each species its own sigma."
    ),
    "process_noise": click.option(
        "--process-noise",
        is_flag=True,
        callback=lambda ctx, option, given: given or None,  # as in Python, a test of tau then implies it
        help="Let the populations themselves be disturbed, so that the cycle may drift.",
    ),
    "observation": observation_option,
    "detection_limit": detection_limit_option,
    "pace": pace_option,
    "estimate_pace": click.option(
        "--estimate-pace", is_flag=True, help="Estimate the amplitude and phase of --pace."
    ),
}


def fit_options(command: Command) -> Command:
    """Add the options, and call the command with `options`, the keyword arguments for `lvjax.fit`."""
    return _with_options(command, {"model": model_option} | NOISE_AND_PACE)


def noise_and_pace_options(command: Command) -> Command:
    """Like `fit_options`, without --model."""
    return _with_options(command, NOISE_AND_PACE)


def estimator_options(command: Command) -> Command:
    """Add --method, --period and --grouped, which reach the command under the names that `lvjax.fit` has."""
    method = choice_option("--method", ["maximum-likelihood", "closed-orbit"], "The estimator.")
    period = click.option("--period", type=float, help="For closed-orbit: the period, if it is known.")
    grouped = click.option(
        "--grouped/--ungrouped", default=True, help="For closed-orbit: group the counts by phase."
    )
    return method(period(grouped(command)))


def _with_options(command: Command, decorators: dict[str, Any]) -> Command:
    @functools.wraps(command)
    def run(**arguments: Any) -> Any:
        options = {name: arguments.pop(name) for name in decorators}
        options["observation"] = build_observation(options["observation"], options.pop("detection_limit"))
        start = {"amplitude": 0.0} if options["estimate_pace"] and options["pace"] else {}
        return command(options=options | {"pace": build_pace(start | options["pace"])}, **arguments)

    for decorate in reversed(decorators.values()):
        decorate(run)
    return run


def is_long(data: Any) -> bool:
    """Whether the fit takes long enough for a progress bar."""
    return data.replicates is not None or len(data.times) > _QUICK_TIMES


def build_observation(name: str | None, limit: str | None) -> Any:
    if name is None and limit is None:
        return None
    from ..process.observation import DetectionLimit, Poisson

    if limit is None:
        return Poisson()
    if name is not None:
        raise InputError("Give either --observation or --detection-limit, not both.")
    try:
        limits = [float(part) for part in limit.split(",")]
    except ValueError:
        raise InputError(
            f"--detection-limit must be a number such as 0.5, or two such as 0,10, not {limit!r}."
        ) from None
    return DetectionLimit(limits if limits[1:] else limits[0])


def build_pace(values: dict[str, float]) -> Any:
    if not values:
        return None
    from ..dynamics.pace import CosinePace

    for name in values:
        check_choice("value of --pace", name, ("amplitude", "period", "phase"))
    if missing := [name for name in ("amplitude", "period") if name not in values]:
        raise InputError(f"--pace also needs its {listing(missing)}, as in --pace amplitude=0.5,period=10.")
    return CosinePace(**values)
