"""A report as one HTML page that needs no other file and no network."""

import importlib.resources
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..runtime.results import number, printable
from .document import Report

_MOST_ROWS = 200


def render(report: Report, warnings: Sequence[str], command: str, versions: Mapping[str, str]) -> str:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"cell": _cell, "kind": lambda block: type(block).__name__}
    environment.tests["numeric"] = pd.api.types.is_any_real_numeric_dtype
    source = importlib.resources.files(__package__).joinpath("page.html.jinja")
    template = environment.from_string(source.read_text(encoding="utf-8"), {"most_rows": _MOST_ROWS})
    return printable(template.render(report=report, warnings=warnings, command=command, versions=versions))


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "\N{EN DASH}" if np.isnan(value) else number(value).replace("inf", "∞")
    return str(value)
