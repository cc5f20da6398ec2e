"""`lvjax study`: run or resume the simulation study in a file."""

import pathlib
import sys

import click

from ..output import emit, json_option, tell
from ..reporting import deliver
from ..waiting import INTERRUPTED


@click.command("study")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=pathlib.Path))
@click.option(
    "--out",
    metavar="DIR",
    required=True,
    type=click.Path(file_okay=False, path_type=pathlib.Path),
    help="The folder for checkpoints, results and the report.",
)
@click.option("--replicates", type=int, metavar="N", help="Of each scenario, in place of the file's number.")
@click.option(
    "--extend",
    metavar="DIR",
    type=click.Path(exists=True, file_okay=False, path_type=pathlib.Path),
    help="The folder of the same study, finished with fewer replicates. Only the rest are computed.",
)
@click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://127.0.0.1:8786."
)
@click.option(
    "--progress/--no-progress", default=None, help="Show the time left; by default only in a terminal."
)
@json_option
def command(
    file: pathlib.Path,
    out: pathlib.Path,
    replicates: int | None,
    extend: pathlib.Path | None,
    scheduler: str | None,
    progress: bool | None,
    as_json: bool,
) -> None:
    """Run the simulation study in a TOML file, and write DIR/summary.csv and DIR/report.html.

    Finished work is saved as it goes. After an interruption, the same command resumes.
    """
    try:
        import jax

        if scheduler is not None and not jax.config.values["jax_platforms"]:
            # JAX would take most of the memory of a GPU, which a worker on this machine may need.
            jax.config.update("jax_platforms", "cpu")

        from ...report.folder import check_folder
        from ...report.study_report import study_report
        from ...studies.study import study

        check_folder(out)
        shown = sys.stderr.isatty() if progress is None else progress
        result = study(file, replicates=replicates, out=out, extend=extend, client=scheduler, progress=shown)
    except KeyboardInterrupt:
        tell(f"Interrupted. Finished work is kept in {out}; run the same command to resume.")
        sys.exit(INTERRUPTED)
    emit(result, as_json)
    tell(f"The results are in {out}.")
    deliver(study_report(result), out)
