"""The options that settle what a file leaves open."""

import dataclasses
import numbers
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

from ..runtime.errors import InputError, check_choice, check_count

Column = str | int  # a header, or a place counted from 1
ROLES = ("prey", "predator")
ErrorScale = Literal["absolute", "relative", "percent", "log", "log10"]
ERROR_SCALES = get_args(ErrorScale)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """See `lvjax.read` for their meaning."""

    is_panel: bool = False
    zeros: Any = "refuse"
    site: Column | Sequence[Column] | None = None
    time: Column | None = None
    prey: Column | None = None
    predator: Column | None = None
    predator_time: Column | None = None
    long: tuple[Column, Column] | None = None
    where: Mapping[Any, Any] | None = None
    rows: tuple[int | None, int | None] | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    errors: Column | tuple[Column | None, Column | None] | None = None
    error_scale: str | None = None
    repeats: str = "refuse"
    only: str | None = None

    @property
    def error_columns(self) -> list[Any]:
        """The prey's and the predator's. A single column stands for both."""
        return list(self.errors) if isinstance(self.errors, list | tuple) else [self.errors] * 2

    @property
    def site_columns(self) -> list[Any]:
        if self.site is None:
            return []
        return list(self.site) if isinstance(self.site, list | tuple) else [self.site]

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these options that are set."""
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def __post_init__(self) -> None:
        if len(self.error_columns) != 2:
            raise InputError('errors must be a column for each species, such as ("hare_se", None).')
        named = list(self.given("time", "prey", "predator", "predator_time", "sheet").items())
        named += [("site", column) for column in self.site_columns]
        named += [("errors", column) for column in self.error_columns]
        for name, value in named:
            if isinstance(value, bool) or not isinstance(value, str | numbers.Integral | None):
                raise InputError(f"{name} must be a name or a number, not {value!r:.60}.")
        if self.long is not None and not _is_pair(self.long):
            raise InputError('long must be two columns, such as ("species", "count").')
        if not isinstance(self.where, Mapping | None):
            raise InputError('where must map columns to values, such as {"experiment": "A"}.')
        if self.rows is not None:
            if not _is_pair(self.rows):
                raise InputError("rows must be the first and the last row, such as (3, 40) or (3, None).")
            first = 1 if self.rows[0] is None else check_count("The first row", self.rows[0])
            if self.rows[1] is not None:
                check_count("The last row", self.rows[1], least=first)
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.date_order is not None:
            check_choice("date order", self.date_order, ["dmy", "mdy"])
        if self.error_scale is not None:
            check_choice("error scale", self.error_scale, ERROR_SCALES)
            if self.errors is None:
                raise InputError(
                    f"A scale of errors needs their columns. Name them with {spelled('errors')}."
                )
        check_choice("repeats", self.repeats, ["refuse", "keep"])
        if self.only is not None:
            check_choice("only", self.only, ROLES)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def spelled(*names: str) -> str:
    """Options as messages name them, for Python and the command line at once.

    >>> spelled("prey", "predator")
    'prey= and predator= (--prey, --predator)'
    """
    flags = ", ".join(f"--{name.replace('_', '-')}" for name in names)
    return f"{' and '.join(f'{name}=' for name in names)} ({flags})"


def spelled_choice(name: str, value: str) -> str:
    flag = name.replace("_", "-")
    return f'{name}="{value}" (--{flag} {value})'


def spelled_rows(first: int, last: int) -> str:
    return f"rows=({first}, {last}) (--rows {first}:{last})"


def spelled_where(conditions: Mapping[str, str]) -> str:
    flags = " ".join(f"--where {_argument(f'{name}={value}')}" for name, value in conditions.items())
    return f"where={dict(conditions)!r} ({flags})"


def spelled_site(columns: Sequence[str]) -> str:
    flags = " ".join(f"--site {_argument(column)}" for column in columns)
    return f"site={columns[0] if len(columns) == 1 else list(columns)!r} ({flags})"


def spelled_errors(prey: str | None, predator: str | None) -> str:
    return f"errors={(prey, predator)!r} (--errors {_argument(','.join([prey or '', predator or '']))})"


def spelled_long(species: str, count: str) -> str:
    return f"long={(species, count)!r} (--long {_argument(species)} {_argument(count)})"


def _argument(text: str) -> str:
    """The text as a shell must be given it."""
    return shlex.quote(text) if "'" in text else f"'{text}'"
