"""What a report is made of. A part that fails leaves a `Failure` in its place, and the rest goes on."""

import base64
import dataclasses
import importlib.resources
import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ..runtime.errors import InputError, warn
from ..runtime.results import number, printable
from .style import DOTS_PER_INCH, Plot, draw

_LARGEST_DRAWING = 600_000  # bytes of SVG; with so many points, pixels are smaller and faster
_MOST_ROWS = 200
Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class Failure:
    message: str


@dataclasses.dataclass(frozen=True)
class Code:
    text: str


@dataclasses.dataclass(frozen=True)
class Picture:
    address: str  # a data: URL
    caption: str


@dataclasses.dataclass(frozen=True)
class Table:
    """The columns of `frame`, of which the first names the rows.

    Attributes:
        headings: words for the columns' names.
        notes: text to put under a row, by the row's name.
        file: where to find all of it.
    """

    frame: pd.DataFrame
    headings: Mapping[str, str] = dataclasses.field(default_factory=dict)
    notes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    file: str = ""


Block: TypeAlias = str | Code | Picture | Table | Failure  # a string is a paragraph


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]


@dataclasses.dataclass(frozen=True)
class Report:
    """A page, with the `tables` to save as CSV by file name and the `results` to save as JSON."""

    kind: str
    title: str
    subtitle: str
    warnings: Sequence[str]
    sections: Sequence[Section]
    tables: Mapping[str, pd.DataFrame]
    results: Mapping[str, Any]


def attempt(what: str, work: Callable[[], Value]) -> Value | Failure:
    """The result of `work`, or a warning and its `Failure`."""
    try:
        return work()
    except Exception as error:  # even a fault of ours should not cost the user the finished parts
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    failure = Failure(f"{what} failed. {cause}")
    warn(failure.message)
    return failure


def section(title: str, blocks: Iterable[Block]) -> Section:
    """Run a generator of blocks as far as it goes. Empty paragraphs are left out."""
    done: list[Block] = []
    if failure := attempt(f'The section "{title}"', lambda: done.extend(filter(None, blocks))):
        done.append(failure)
    return Section(title, done)


def picture(plot: Plot, result: Any, caption: str) -> Picture | Failure:
    return attempt("A plot", lambda: Picture(_as_address(plot, result), caption))


def _as_address(plot: Plot, result: Any) -> str:
    import matplotlib

    # Text stays text, so the browser's fonts draw names in any script. The salt makes the bytes repeatable.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "lvjax", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure, image, kind = draw(plot, result), io.BytesIO(), "svg+xml"
        figure.savefig(image, format="svg", dpi=DOTS_PER_INCH, metadata={"Date": None})
        if image.tell() > _LARGEST_DRAWING:
            image, kind = io.BytesIO(), "png"
            figure.savefig(image, format="png", dpi=DOTS_PER_INCH)
    return f"data:image/{kind};base64,{base64.b64encode(image.getvalue()).decode()}"


def facts(heading: str, values: Mapping[str, Any], value_heading: str = "value") -> Table:
    """A table of two columns."""
    cells = pd.Series(list(values.values()), dtype=object)
    return Table(pd.DataFrame({heading: list(values), value_heading: cells}))


def render(report: Report, warnings: Sequence[str], command: str, versions: Mapping[str, str]) -> str:
    """One HTML page that needs no other file and no network."""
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
