"""The --times option: a list, or a range that includes its end."""

import math
from collections.abc import Callable
from typing import Any

import click

_MOST_TIMES = 100_000


def times_option(help: str, default: str | None = None) -> Callable[[Any], Any]:
    metavar = "FIRST:LAST[:STEP]|T1,T2,..."
    return click.option("--times", metavar=metavar, default=default, type=_parse, help=help)


def _parse(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        first, last, *rest = map(float, text.split(":"))
        (step,) = rest or [1.0]
        count = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        raise click.BadParameter(
            f"{text!r} is neither a range such as 0:20:0.5 nor a list such as 1,2,4."
        ) from None
    if step < 0 or not 0 < count <= _MOST_TIMES:
        raise click.BadParameter(f"{text!r} must run forwards and hold from 1 to {_MOST_TIMES:,} times.")
    return [float(f"{first + index * step:.15g}") for index in range(count)]
