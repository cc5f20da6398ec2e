"""Columns of standard errors: their scale, and whose they are."""

import re
from collections.abc import Sequence

import numpy as np

from ..runtime.errors import InputError, warn
from . import vocabulary
from .cells import folded, quoted
from .observations import Observations
from .options import ROLES, Options, spelled, spelled_choice, spelled_errors
from .roles import Roles, Species
from .table import Table

_LEAST_SHARE = 0.005  # counting alone errs by more, up to 40,000 animals in a sample
_SCALES = {  # what a header says of each scale, and what errors are on it
    "log10": (r"log ?10|lg", "standard deviations of decimal logarithms"),
    "log": (r"log|ln|sdlog|logs[de]", "standard deviations of natural logarithms"),
    "percent": (r"(?<!\d )%|percent(age)?|pct", "percentages of the counts"),
    "relative": (r"cv|rel(ative)?|rs[de]", "fractions of the counts"),
}


def absolute_errors(errors: np.ndarray, counts: np.ndarray, scale: str | None) -> np.ndarray:
    """In the counts' unit. An error of c times the count has the variance log(1 + c^2) in its logarithm."""
    if scale in ("log", "log10"):
        with np.errstate(over="ignore"):
            return counts * np.sqrt(np.expm1((errors * (1 if scale == "log" else np.log(10))) ** 2))
    return errors * (counts if scale == "relative" else counts / 100 if scale == "percent" else 1)


def check_errors(table: Table, roles: Roles, observed: Sequence[Observations], options: Options) -> None:
    if options.error_scale is None:
        doubts = [_doubt_of_scale(table, *pair) for pair in zip(roles.species, observed, strict=True)]
        if any(doubts):
            warn(next(filter(None, doubts)))
    if roles.labels is not None and not isinstance(options.errors, list | tuple):
        return  # one column serves both species
    names = {each.role: each.name for each in roles.species}
    columns = {each.role: each.errors for each in roles.species if each.errors is not None}
    if foreign := [role for role in columns if _is_foreign(table.headers[columns[role]], names, role)]:
        found = (f"{quoted(names[role])} got the errors in {table.title(columns[role])}" for role in foreign)
        others = {1 - role: table.option_name(columns[role]) for role in foreign}
        is_swap = len(foreign) == len(columns) and len(names) == 2
        advice = f" The prey's column comes first: {spelled_errors(others.get(0), others.get(1))}." * is_swap
        warn(f"{' and '.join(found)}, but by name those belong to the other species.{advice}")


def _tokens(header: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+|%", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)))


def _is_foreign(header: str, names: dict[int, str], role: int) -> bool:
    """Whether the header has more in common with the other species' name and role than with this one's."""
    shared = [len(set(_tokens(header)) & set(_tokens(names.get(each, "")))) for each in (0, 1)]
    kinship = [(shared[each], vocabulary.trophic_role(header) == ROLES[each]) for each in (0, 1)]
    return kinship[1 - role] > kinship[role]


def _doubt_of_scale(table: Table, species: Species, observed: Observations) -> str:
    """Refuse errors whose header names another scale than the counts' does. A small size is only a doubt."""
    if (column := species.errors) is None:
        return ""
    headers = [" ".join(_tokens(table.headers[each])) for each in (column, species.count)]
    absolute = f"If they are in the counts' unit, use {spelled_choice('error_scale', 'absolute')}."
    for scale, (signs, meaning) in _SCALES.items():
        if [bool(re.search(rf"(?<!\S)({signs})(?!\S)", header)) for header in headers] == [True, False]:
            raise InputError(
                f"By its name, {table.title(column)} holds relative errors, not absolute ones. "
                f"If they are {meaning}, use {spelled_choice('error_scale', scale)}. {absolute}"
            )
    counted = observed[observed.counts > 0]
    if not counted.rows.size or not 0 < (share := np.median(counted.errors / counted.counts)) < _LEAST_SHARE:
        return ""
    others = "; ".join(
        f"if {meaning}, {spelled_choice('error_scale', scale)}" for scale, (_, meaning) in _SCALES.items()
    )
    return (
        f"The errors in {table.title(column)} are only about {share:.1g} times the counts, so they may be "
        f"relative. {absolute[:-1]}; {others}."
    )


def unread_errors(table: Table, roles: Roles) -> str:
    if any(each.errors is not None for each in roles.species):
        return ""
    subjects = {word for each in roles.species for word in vocabulary.words(table.headers[each.count])[:1]}
    found = [
        column
        for column in roles.other_columns(table)
        if vocabulary.is_standard_error(header := table.headers[column])
        and (vocabulary.words(header) == ["se"] or vocabulary.mentions(header, subjects))
    ]
    return f" To use the standard errors in {table.titles(found)}, give {spelled('errors')}." if found else ""
