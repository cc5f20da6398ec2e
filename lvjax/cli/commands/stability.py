"""lvjax stability"""

import pathlib

import click

from ..models import assignments_option, build_model, model_option
from ..output import emit, json_option
from ..reporting import plot_option


@click.command("stability")
@model_option
@assignments_option("--set", "values", "A parameter's value. Repeat it, or separate several with commas.")
@plot_option("Save the phase portrait")
@json_option
def command(model: str, values: dict[str, float], plot: pathlib.Path | None, as_json: bool) -> None:
    """Classify a model's equilibria and find its limit cycle.

    \b
    lvjax stability --model holling --set growth=0.1,capacity=250,attack=0.05 \\
        --set half_saturation=40,gain=0.7,death=0.5
    """
    from ...dynamics.stability import stability

    result = stability(build_model(model, values))
    if plot is not None:
        from ...report.phase_portrait import plot_phase_portrait
        from ...report.style import save_plot

        save_plot(plot_phase_portrait, result, plot)
    emit(result, as_json)
