"""lvjax stability"""

import pathlib

import click

from ...errors import check_choice
from ..models import assignments_option, build_model, model_option
from ..output import emit, json_option


@click.command("stability")
@model_option
@assignments_option("--set", "values", "A parameter's value. Repeat it, or separate several with commas.")
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, writable=True, path_type=pathlib.Path),
    help="Save the phase portrait (.png, .svg, .pdf).",
)
@json_option
def command(model: str, values: dict[str, float], plot: pathlib.Path | None, as_json: bool) -> None:
    """Classify a model's equilibria and find its limit cycle.

    \b
    lvjax stability --model holling --set growth=0.1,capacity=250,attack=0.05 \\
        --set half_saturation=40,gain=0.7,death=0.5
    """
    if plot is not None:
        check_choice("plot format", plot.suffix.lower(), (".png", ".svg", ".pdf"))

    from ...dynamics.stability import stability

    result = stability(build_model(model, values))
    if plot is not None:
        from matplotlib.figure import Figure

        from ...report.phase_portrait import plot_phase_portrait

        figure = Figure(layout="constrained")
        plot_phase_portrait(result, figure.subplots())
        figure.savefig(plot, dpi=150)
    emit(result, as_json)
