"""Results go to standard output; notes, warnings and errors to standard error."""

import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

from ..runtime.errors import MOST

if TYPE_CHECKING:
    from ..runtime.results import Result

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def choice_option(flag: str, choices: list[str], help: str) -> Callable[[Any], Any]:
    """The first choice is the default."""
    return click.option(flag, type=click.Choice(choices), default=choices[0], help=help)


def resampling_options(help: str, least: int = 1, **default: Any) -> Callable[[Any], Any]:
    """--replicates and --seed. Too many replicates are refused before any data are read or fitted."""
    allowed = click.IntRange(least, MOST["replicates"])
    replicates = click.option("--replicates", type=allowed, help=help, **default)
    seed = click.option("--seed", type=click.IntRange(min=0), default=0, help="Seed of the random draws.")
    return lambda command: replicates(seed(command))


def typed_flags(names: Iterable[str]) -> list[str]:
    """The flags of those of these options that the user gave."""
    context = click.get_current_context()
    flags = {option.name: option.opts[0] for option in context.command.params}
    unset = None, click.core.ParameterSource.DEFAULT
    return [flags[name] for name in names if context.get_parameter_source(name) not in unset]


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
