"""lvjax fit"""

from typing import Any

import click

from ..fitting import estimator_options, fit_options, is_long
from ..output import emit, json_option
from ..reading import series_source


@click.command("fit")
@series_source
@fit_options
@estimator_options
@json_option
def command(data: Any, options: dict[str, Any], as_json: bool, **estimator: Any) -> None:
    """Fit a model to the counts in FILE, with no starting values.

    FILE is a text table, a workbook, or the name of an example: lvjax fit hare_lynx
    """
    from ...fitting.fit import fit

    emit(fit(data, **options, **estimator, progress=is_long(data)), as_json)
