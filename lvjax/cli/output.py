"""Results go to standard output; notes, warnings and errors to standard error."""

import json
from typing import TYPE_CHECKING, Any

import click

from ..runtime.errors import MOST

if TYPE_CHECKING:
    from ..runtime.results import Result

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def replicates_type(least: int) -> click.IntRange:
    """Refuses too many before any data are read or fitted."""
    return click.IntRange(least, MOST["replicates"])


seed_option = click.option("--seed", type=click.IntRange(min=0), default=0, help="Seed of the random draws.")


def tell(message: str) -> None:
    from ..runtime.results import printable

    click.echo(printable(message), err=True)


def emit_json(value: Any) -> None:
    from ..runtime.results import plain

    click.echo(json.dumps(plain(value), indent=2, allow_nan=False))


def emit(result: "Result", as_json: bool) -> None:
    if as_json:
        emit_json(result)
    else:
        click.echo(result.summary())
