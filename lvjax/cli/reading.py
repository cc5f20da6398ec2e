"""The FILE argument and the reader's options, shared by every command that takes data."""

import functools
from collections.abc import Callable
from typing import Any

import click

from .output import tell

Command = Callable[..., Any]


def _zeros(ctx: click.Context, option: click.Parameter, text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text.lower()


_OPTIONS: dict[str, dict[str, Any]] = {
    "time": {"metavar": "COLUMN", "help": "The column of times."},
    "prey": {"metavar": "COLUMN", "help": "The column of prey counts."},
    "predator": {"metavar": "COLUMN", "help": "The column of predator counts."},
    "zeros": {
        "default": "refuse",
        "callback": _zeros,
        "help": "refuse, missing, or a number to put instead.",
    },
}


def _source(command: Command, keyword: str, load: Command, options: dict[str, dict[str, Any]]) -> Command:
    @functools.wraps(command)
    def run(file: str, **arguments: Any) -> Any:
        loaded = load(file, **{name: arguments.pop(name) for name in options})
        tell("Reading time = {!r}, prey = {!r}, predator = {!r}.".format(*loaded.names))
        return command(**{keyword: loaded}, **arguments)

    for name, settings in reversed(options.items()):
        click.option(f"--{name}", **settings)(run)
    return click.argument("file")(run)


def series_source(command: Command) -> Command:
    """Add FILE and the reader's options, and call the command with `data`, a Series."""

    def load(file: str, **options: Any) -> Any:
        from ..data.reader import read

        return read(file, **options)

    return _source(command, "data", load, _OPTIONS)


def panel_source(command: Command) -> Command:
    """Add FILE and the reader's options, and call the command with `panel`, a Panel."""

    def load(file: str, **options: Any) -> Any:
        from ..data.reader import read_panel

        return read_panel(file, **options)

    return _source(command, "panel", load, {"site": {"metavar": "COLUMN"}, **_OPTIONS})
