"""How results show themselves: in a terminal, in a notebook and as JSON."""

import abc
import html
import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def number(value: float) -> str:
    """Four significant digits, without an exponent for the sizes that counts have."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


class Summary(str):
    """A title with paragraphs and tables: a plain string that a notebook shows as HTML.

    A block of text that holds line breaks keeps its layout. Empty blocks are left out.
    """

    html: str

    @classmethod
    def of(cls, title: str, *blocks: str | pd.DataFrame) -> Self:
        texts, markup = [title], [f"<h4>{html.escape(title)}</h4>"]
        for block in blocks:
            if isinstance(block, pd.DataFrame):
                texts.append(block.to_string(float_format=number, na_rep="-", max_rows=200))
                markup.append(block.to_html(float_format=number, na_rep="-", max_rows=200, border=0))
            elif "\n" in block:
                texts.append(block)
                markup.append(f"<pre>{html.escape(block)}</pre>")
            elif block:
                texts.append(textwrap.fill(block, 100, break_on_hyphens=False, break_long_words=False))
                markup.append(f"<p>{html.escape(block)}</p>")
        summary = cls(printable("\n\n".join(texts)))
        # The classes keep a notebook's MathJax away from dollar signs in users' names.
        summary.html = '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(markup) + "</div>"
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


class Result(abc.ABC):
    """Base of all results. A dataclass that derives from it passes `repr=False, eq=False`."""

    @abc.abstractmethod
    def summary(self) -> Summary:
        """The result in words and tables."""

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The result as JSON-ready values; what is not finite becomes None."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


def plain(value: Any) -> Any:
    """Turn NumPy and pandas values into what strict JSON can hold.

    A table becomes a list of rows when its rows are merely numbered, else a mapping from row label to row.
    """
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, pd.DataFrame):
        numbered = isinstance(value.index, pd.RangeIndex)
        return plain(value.to_dict("records" if numbered else "index"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
