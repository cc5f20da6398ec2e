"""The FILE argument and the reader's options, shared by every command that takes data."""

import functools
import re
from typing import Any

import click

from ..reading.options import ERROR_SCALES, ROLES, Options
from .fitting import Command
from .output import tell, typed_flags
from .waiting import show_signs_of_life


def _zeros(ctx: click.Context, option: click.Parameter, text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def _errors(text: str) -> Any:
    if "," not in text:
        return text
    if text.count(",") > 1:
        raise click.BadParameter(
            f"{text!r} is not of the form PREY,PREDATOR. A column may be given by number."
        )
    return tuple(column.strip() or None for column in text.split(","))


def _where(ctx: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for text in texts:
        column, equals, value = text.partition("=")
        if not equals:
            raise click.BadParameter(f"{text!r} is not of the form COLUMN=VALUE.")
        conditions.setdefault(column.strip(), []).append(value)
    return conditions


def _rows(text: str) -> tuple[int | None, ...]:
    match = re.fullmatch(r"(\d{0,9})[:-](\d{0,9})", text.strip())
    if not match:
        raise click.BadParameter(f"{text!r} is not of the form FIRST:LAST, such as 3:40 or 3:.")
    return tuple(int(end) if end else None for end in match.groups())


_SITE: dict[str, dict[str, Any]] = {
    "site": {
        "metavar": "COLUMN",
        "multiple": True,
        "help": "The column of sites. Repeat it if several columns together name a site.",
    }
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "time": {"metavar": "COLUMN", "help": "The column of times, by header or by number."},
    "prey": {"metavar": "COLUMN", "help": "The column of prey; in long form, the species."},
    "predator": {"metavar": "COLUMN", "help": "The column of predators; in long form, the species."},
    "zeros": {
        "metavar": "refuse|keep|missing|NUMBER",
        "default": "refuse",
        "callback": _zeros,
        "help": "What to do with counts of zero. They are refused unless an observation model is given.",
    },
    "errors": {
        "metavar": "PREY,PREDATOR",
        "type": _errors,
        "help": "The columns of standard errors. Either may be empty; in long form, give one.",
    },
    "error_scale": {
        "type": click.Choice(ERROR_SCALES),
        "help": "Whether the errors are in the counts' unit, shares of the counts, or errors of their logs.",
    },
    "repeats": {
        "type": click.Choice(["refuse", "keep"]),
        "default": "refuse",
        "help": "Keep rows with one time, as several counts of the same populations.",
    },
    "only": {"type": click.Choice(ROLES), "help": "Read this species and leave the other out."},
    "predator_time": {"metavar": "COLUMN", "help": "The predator's own column of times."},
    "long": {"metavar": "SPECIES COUNT", "nargs": 2, "help": "The two columns of a table in long form."},
    "where": {
        "metavar": "COLUMN=VALUE",
        "multiple": True,
        "callback": _where,
        "help": "Keep the rows with this value. May be repeated.",
    },
    "rows": {"metavar": "FIRST:LAST", "type": _rows, "help": "The rows to read, as an editor numbers them."},
    "sheet": {"metavar": "NAME", "help": "The sheet of a workbook, by name or by number."},
    "decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark, for numbers such as 1,234."},
    "date_order": {"type": click.Choice(["dmy", "mdy"]), "help": "Day or month first, as in 01/02/2024."},
    "encoding": {"metavar": "NAME", "help": "The encoding of a text file, such as cp1250."},
}


def series_source(command: Command) -> Command:
    """Add FILE and the reader's options, and call the command with `data`, a Series."""
    return _with_source(command, "data", _OPTIONS)


def panel_source(command: Command) -> Command:
    """Add FILE and the reader's options, and call the command with `panel`, a Panel."""
    return _with_source(command, "panel", _SITE | _OPTIONS)


def _with_source(command: Command, keyword: str, options: dict[str, dict[str, Any]]) -> Command:
    @functools.wraps(command)
    def run(file: str, **arguments: Any) -> Any:
        chosen = {name: arguments.pop(name) for name in options}
        show_signs_of_life()
        return command(**{keyword: _load(file, is_panel=keyword == "panel", **chosen)}, **arguments)

    for name, settings in reversed(options.items()):
        click.option(f"--{name.replace('_', '-')}", **settings)(run)
    return click.argument("file")(run)


def _load(file: str, **chosen: Any) -> Any:
    Options(**chosen)  # refuses a mistake before the slow imports
    has_controls = click.get_current_context().params.get("share") == "all"
    if not typed_flags(["zeros"]) and (typed_flags(["observation", "detection_limit"]) or has_controls):
        chosen["zeros"] = "keep"  # another option says what they mean

    from ..reading.reader import load

    loaded, account = load(file, **chosen)
    tell(account)
    return loaded
