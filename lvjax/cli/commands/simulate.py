"""lvjax simulate"""

import pathlib

import click

from ...runtime.errors import InputError
from ..fitting import build_observation, build_pace, detection_limit_option, observation_option, pace_option
from ..models import assignments_option, build_process, model_option
from ..output import emit_json, json_option, resampling_options
from ..times import times_option

_LOTKA_VOLTERRA = {"growth": 0.55, "attack": 0.028, "gain": 0.024, "death": 0.8, "prey0": 33, "predator0": 6}
_NOISE = {"sigma": 0.25, "phi": 0.5, "rho": 0.0}
_MOST_ROWS = 20_000_000


@click.command("simulate")
@model_option
@assignments_option(
    "--set", "values", "A value of the model, or prey0, predator0, sigma, phi, rho, omega or tau."
)
@pace_option
@observation_option
@detection_limit_option
@times_option("When to observe. prey0 and predator0 are the state at the first time.", default="0:63")
@resampling_options("Write this many series, numbered in a column.")
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=pathlib.Path), help="A new file for the CSV."
)
@json_option
def command(
    model: str,
    values: dict[str, float],
    pace: dict[str, float],
    observation: str | None,
    detection_limit: str | None,
    times: list[float],
    replicates: int | None,
    seed: int,
    out: pathlib.Path | None,
    as_json: bool,
) -> None:
    """Write simulated counts as CSV.

    \b
    lvjax simulate --set death=0.9,sigma=0.1 --times 1900:1950 > counts.csv

    Lotka-Volterra starts from growth=0.55, attack=0.028, gain=0.024, death=0.8, prey0=33, predator0=6; the
    other models need all their values. The noise starts from sigma=0.25, phi=0.5, rho=0.
    Setting tau, or tau_prey and tau_predator, adds process noise. Setting omega gives each count an
    error of its own, and allows a time to be listed more than once.
    """
    if len(times) * (replicates or 1) > _MOST_ROWS:
        raise InputError(f"That would be more than {_MOST_ROWS:,} rows. For so many, use lvjax study.")
    if out is not None and out.exists():
        raise InputError(f"{out} exists already. Choose another name, or remove it first.")

    values = _NOISE | (_LOTKA_VOLTERRA if model == "lotka-volterra" else {}) | values
    paced, observed = build_pace(pace), build_observation(observation, detection_limit)
    process = build_process(model, values, "--set", min(times), paced, observed)
    data = process.simulate(times, seed=seed, replicates=replicates)
    if out is not None:
        data.to_frame().to_csv(out, index=False, mode="x")
    if as_json:
        emit_json({"seed": seed, "times": data.times, "prey": data.prey, "predator": data.predator})
    elif out is None:
        click.echo(data.to_frame().to_csv(index=False, lineterminator="\n"), nl=False)
