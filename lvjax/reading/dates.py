"""Dates as times: years when they lie a month or more apart, else days since the first."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..runtime.errors import InputError, warn
from .cells import CLOCK, ZONE, is_date, quoted
from .options import spelled

_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)(?!\d),?(.*)")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_SHORT_YEAR = re.compile(r"(?<=[-/. ])\d\d(?=$|,? \d\d?:)")
_SEASON = re.compile(r"(\d{4})[-/](\d\d|\d{4})")
_ZONED = re.compile(rf"(?P<local>.*{CLOCK}) ?({ZONE})", re.IGNORECASE)
_SHORTEST_MONTH = pd.Timedelta(days=28)


def read_dates(
    texts: Sequence[str], locate: Callable[[int], str], order: str | None
) -> tuple[np.ndarray, str]:
    """The times, and their unit in words. For messages, `locate` says where a text stands in the file.

    >>> read_dates(["30/01/2024", "01/02/2024"], "row {}".format, None)
    (array([0., 2.]), 'days since 2024-01-30')
    """
    codes, distinct = pd.factorize(np.array(texts, object))

    def place(code: int) -> str:
        return f"{quoted(distinct[code])} in {locate(int((codes == code).argmax()))}"

    if all(map(_is_season, distinct)):
        return np.array([float(text[:4]) for text in distinct])[codes], "years"
    local, offsets = zip(*map(_split_zone, distinct), strict=True)
    complete = _with_centuries(local)
    orders = [order] if order else ["dmy", "mdy"] if any(map(_YEAR_LAST.match, complete)) else ["dmy"]
    attempts = [_parse(complete, each) for each in orders]
    leads = pd.to_timedelta(offsets, unit="s")
    readings = [_as_times(dates, leads) for dates in attempts if not dates.hasnans]
    if not readings:
        misfit = min(attempts, key=lambda dates: dates.isna().sum()).isna().argmax()
        raise InputError(f"{place(misfit)} is not a date like the others. Write it as 2024-12-31.")
    if not np.array_equal(readings[0][0], readings[-1][0]):
        raise InputError(
            f"{place((attempts[0] != attempts[1]).argmax())} could have the day or the month first. "
            f'Give "dmy" or "mdy" with {spelled("date_order")}.'
        )
    times, unit = readings[0]
    return times[codes], unit


def _is_season(text: str) -> bool:
    """Winters such as 1919-20 or 1919/1920 count as their first year."""
    match = _SEASON.fullmatch(text)
    return match is not None and str(int(match[1]) + 1).endswith(match[2])


def _split_zone(text: str) -> tuple[str, int]:
    """The date and time as the local clock showed them, and that clock's lead on UTC in seconds."""
    match = _ZONED.fullmatch(text)
    if not match:
        return text, 0
    hours, minutes, seconds = (int(match[part] or 0) for part in ("hours", "minutes", "seconds"))
    return match["local"], (-1 if match["sign"] == "-" else 1) * (3600 * hours + 60 * minutes + seconds)


def _with_centuries(texts: Sequence[str]) -> list[str]:
    """Complete two-digit years by the usual rule, 69 to 68, unless it would tear the series apart."""
    short = {
        text: match for text in texts if not re.search(r"\d{4}", text) and (match := _SHORT_YEAR.search(text))
    }
    if not short:
        return list(texts)
    years = {text: 1969 + (int(match[0]) - 69) % 100 for text, match in short.items()}
    first, last = min(years.values()), max(years.values())
    if last - first > 60 or len(short) < len(texts):
        raise InputError(
            f"The century of {quoted(next(iter(short)))} is not clear. Write years in four digits."
        )
    warn(f"The years have two digits and were read as {first} to {last}.")
    return [_SHORT_YEAR.sub(str(years[text]), text, count=1) for text in texts]


def _parse(texts: Sequence[str], order: str) -> pd.DatetimeIndex:
    # The parser would swap day and month wherever that saves a date, so it only gets the year first.
    ordered = pd.Index([_year_first(text, order) if is_date(text) else None for text in texts], dtype=object)
    if not any(re.search(r"[a-su-y]", text, re.IGNORECASE) for text in texts):
        return pd.to_datetime(ordered, format="ISO8601", errors="coerce", utc=True)
    has_month = [not re.match(r"\d{4}-(1[3-9]|[23]\d)-", text or "") for text in ordered]
    return pd.to_datetime(ordered, format="mixed", errors="coerce", utc=True).where(has_month)


def _year_first(text: str, order: str) -> str:
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[2]) if order == "dmy" else (match[2], match[1])
        return f"{match[3]}-{month:0>2}-{day:0>2}{match[4]}"
    if match := _MONTH_AND_YEAR.fullmatch(text):
        return f"{match[2]}-{match[1]:0>2}"
    return text


def _as_times(dates: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> tuple[np.ndarray, str]:
    """Days are elapsed time, whatever the clocks did. Years follow the calendar as it is written."""
    instants = dates - offsets
    moments = instants.unique().sort_values()
    if len(moments) > 1 and (moments[1:] - moments[:-1]).median() < _SHORTEST_MONTH:
        first = instants.argmin()
        day = dates[first].normalize()
        # The day starts at midnight in UTC, unless UTC puts the first count on another date.
        start = day if instants[first].normalize() == day else day - offsets[first]
        return np.array((instants - start) / pd.Timedelta(days=1)), f"days since {day.date()}"
    moments = dates.unique()
    # Counting in calendar months keeps yearly and monthly samples evenly spaced.
    months = np.array(dates.month - 1, float)
    one_a_month = len(set(zip(moments.year, moments.month, strict=True))) == len(moments)
    if not (one_a_month and (dates.day.nunique() == 1 or dates.is_month_end.all())):
        days = dates.day - 1 + (dates - dates.normalize()) / pd.Timedelta(days=1)
        months += np.array(days / dates.days_in_month)
    elif dates.month.nunique() == 1:
        months[:] = 0
    return np.array(dates.year, float) + months / 12, "years"
