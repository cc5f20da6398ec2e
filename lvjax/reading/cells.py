"""What a single cell holds: a number, a date, a mark for "missing", or other text."""

import datetime
import decimal
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, Literal

Cell = str | float  # text without surrounding space, or a number that a workbook or DataFrame holds as such

_MISSING = re.compile(
    r"|[-\u2010-\u2015\u2212_.\u2026?*]+|#?n[./]? ?[adv]\.?( yet)?|<na>|nan|nat|k\.? ?a\.?"
    r"|\(?null\)?|none|\\n"
    r"|miss(ing)?|unknown|no (data|count|record)|not (available|counted|measured|observed|recorded|sampled)",
    re.IGNORECASE,
)
BELOW = "(?:<=?|=<|[\u2264\u2a7d\u2266\uff1c])"
_DIGITS = r"[-+\u2212]?[.,]?\d+([.,]\d+|['\u2019\s]\d{3}(?!\d))*\.?([eE][-+]?\d+)?"
PLUS_MINUS = r"(?:\u00b1|\+/?-)"
WITH_ERROR = re.compile(rf"{_DIGITS}\s*({PLUS_MINUS}\s*{_DIGITS}%?|\({PLUS_MINUS}?\s*{_DIGITS}\))")
_NUMBER = re.compile(rf"({BELOW}\s*)?{_DIGITS}|{WITH_ERROR.pattern}")
_CENSORED = re.compile(rf"{BELOW}\s*({_DIGITS})")
_TOO_FEW = re.compile(
    rf"{BELOW}.*|b\.?d\.?(l\.?)?|b?lo[dq]|bql|blq|(below|less than) .*|(not |un)detect(ed|able)|traces?",
    re.IGNORECASE,
)
_TOO_MANY = re.compile(r"[>\u2265\u2a7e].*|tntc|(above|more than) .*", re.IGNORECASE)
_DECIMAL = re.compile(r"\d+\.\d+")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d\d?(st|nd|rd|th)?"
CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
ZONE = r"Z|UTC|(?P<sign>[-+])(?P<hours>[01]\d|2[0-3])(:?(?P<minutes>[0-5]\d)(:(?P<seconds>[0-5]\d))?)?"
_DATE = re.compile(
    r"([a-z]{3,9}, )?"  # a weekday
    r"(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d{4}[-/]\d{4}|(\d\d?[-/.] ?){1,2}\d{4}|(\d\d?[-/.]){2}\d\d"
    rf"|({_DAY}\.?[- /]?{_MONTH}[- /]?|{_MONTH} {_DAY},? |{_MONTH}[-/])(\d\d){{1,2}}|{_MONTH} ?\d{{4}}"
    rf"|\d{{4}}[- /]{_MONTH}([- /]\d\d?)?)"
    rf"(,?[ T]{CLOCK} ?({ZONE})?)?",
    re.IGNORECASE,
)
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014", "''\"\"---", "\u200b\u00ad")


def as_cell(value: Any) -> Cell:
    """The cell for a value from a workbook or a DataFrame."""
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, float | numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else str(value).strip()


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_number(cell: Cell) -> bool:
    """Whether the cell has the shape of a number in some country's notation, or of <8 or 30 +/- 3."""
    return not isinstance(cell, str) or _NUMBER.fullmatch(cell) is not None


def stated_limits(cells: Iterable[Cell]) -> dict[Cell, Cell]:
    """For each cell such as <8, its number as written."""
    texts = {cell for cell in cells if isinstance(cell, str) and not cell[:1].isdigit()}
    return {text: match[1] for text in texts if (match := _CENSORED.fullmatch(text))}


def out_of_range(cell: Cell) -> Literal["below", "above"] | None:
    """What a mark such as <LOD, bdl or >100 says of a count that it does not give."""
    if not is_text(cell):
        return None
    return "below" if _TOO_FEW.fullmatch(str(cell)) else "above" if _TOO_MANY.fullmatch(str(cell)) else None


def is_date(cell: Cell) -> bool:
    # 1900.5 is the middle of a year, not its May.
    return isinstance(cell, str) and _DATE.fullmatch(cell) is not None and not _DECIMAL.fullmatch(cell)


def is_value(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell)


def is_text(cell: Cell) -> bool:
    return not is_value(cell) and not is_missing(cell)


def label(cell: object) -> str:
    """The cell as a name: site 7 of a workbook is "7", not "7.0"."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return unicodedata.normalize("NFC", " ".join(text.split()))


def folded(cell: object) -> str:
    """The form in which names are compared: without letter case or a word processor's punctuation."""
    return unicodedata.normalize("NFKC", label(cell)).casefold().translate(_TYPOGRAPHY)


def quoted(cell: object) -> str:
    """The cell for a message, cut short."""
    text = label(cell)
    return repr(text if len(text) <= 50 else text[:47] + "...")
