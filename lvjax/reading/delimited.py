"""Cut text into cells, finding the separator."""

import csv
import re
import statistics
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

from ..runtime.errors import InputError
from . import limits
from .cells import BELOW, PLUS_MINUS, Cell, is_missing, is_text, is_value
from .table import Grid

_SEPARATORS = ("\t", ";", "|", ",", " ")  # rarest in other uses first: commas and spaces occur in numbers
_SHEET_ERROR = r"N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?"
_COMMENT = re.compile(rf'\s*"?(#(?!{_SHEET_ERROR}|"?[,;]\s*"?\w)|//|%)[#\s]*')
_NUMBERED = re.compile(r'"?#\d')
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+# .*")
_SPACED_SIGN = re.compile(rf"(?:({BELOW})|(?<=\d) *({PLUS_MINUS})) *(?=[-.,]?\d)")
_WIDE_NUMBER = re.compile("\uff0d?[\uff10-\uff19][\uff0e\uff10-\uff19]*")  # as East Asian keyboards type them
_SAMPLE_LINES = 400


def split_text(text: str) -> Grid:
    limits.check_size("The file", text.count("\n") - 1, limits.TABLE_ROWS, "rows")
    text = _WIDE_NUMBER.sub(lambda number: unicodedata.normalize("NFKC", number[0]), text)
    lines, comment = _without_comments(text.split("\n"))
    filled = [line for line in lines if line]
    sample = [line[:2000] for line in filled[:: max(1, len(filled) // _SAMPLE_LINES)]]
    separator = _find_separator(sample or [""])
    if gap := separator in "\t " and _alignment_gap(sample, separator):
        lines = [gap.sub("\t", line.strip()) for line in lines]
    numbered = list(_records(lines, "\t" if gap else separator))
    header = _split_line(comment, separator)
    return Grid([row for _, row in numbered], [number for number, _ in numbered], separator, header)


def _without_comments(lines: list[str]) -> tuple[list[str], str]:
    """The lines with comments blanked, and the last comment above the table, which may be its header."""
    sites_are_numbered = sum(bool(_NUMBERED.match(line)) for line in lines) > len(lines) / 2
    content, comment, started = [], "", False
    for line in lines:
        mark = _COMMENT.match(line)
        if mark and not (sites_are_numbered and _NUMBERED.match(line)):
            comment = comment if started else line[mark.end() :]
            line = ""
        elif "# " in line and '"' not in line and (rest := _TRAILING_COMMENT.search(line)):
            # Only where nothing but the comment follows; "plot 3 # north,1900,4" is data.
            line = line if re.search(r"[,;\t]\d", rest[0]) else line[: rest.start()]
        content.append(line if line.strip() else "")
        started = started or bool(content[-1])
    return content, comment


def _find_separator(sample: list[str]) -> str:
    tables = {each: [_split_line(line, each) for line in sample] for each in _SEPARATORS}
    scores = {each: sum(map(_is_data, rows)) for each, rows in tables.items()}
    best = next(each for each, score in scores.items() if 2 * score >= max(scores.values()))
    if _is_headed(tables[best]):
        return best
    # A wrong separator may cut out more numbers, as spaces do in '1900,30 to 40,14 to 20'. It leaves words.
    is_torn = all(any(map(is_text, row)) for row in tables[best])
    is_doubtful = is_torn and (best == " " or not scores[best])
    spaced = tables.pop(" ")
    for each, rows in tables.items():
        if _is_headed(rows) or (is_doubtful and all(row[2:] and is_value(row[0]) for row in rows)):
            return each
    # The reverse mistake: commas cut '0,5 30,2 4,1' at its decimal marks.
    is_whole = _is_headed(spaced) or (is_torn and not any(is_text(cell) for row in spaced for cell in row))
    return " " if is_whole and scores[" "] >= scores[best] else best


def _is_headed(rows: list[list[Cell]]) -> bool:
    """Whether a row of words is as wide as most rows are."""
    width = statistics.mode(map(len, reversed(rows)))
    headings = (row for row in rows[: len(rows) // 2] if len(row) == width and not any(map(is_value, row)))
    return any(sum(map(is_text, row)) > 1 for row in headings)


def _is_data(cells: list[Cell]) -> bool:
    values = sum(map(is_value, cells))
    return values >= 2 or (values == 1 and any(cell and is_missing(cell) for cell in cells))


def _alignment_gap(sample: list[str], separator: str) -> re.Pattern[str] | None:
    """The gap between columns that were lined up by eye, when single separators give ragged rows."""
    gap = re.compile(r"\t+" if separator == "\t" else r"\s{2,}|\t")
    plain = {len(_split_line(line, separator)) for line in sample}
    aligned = {len(gap.split(line.strip())) for line in sample}
    return gap if len(plain) > 1 and len(aligned) == 1 and min(aligned) > 2 else None


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (_SPACED_SIGN.sub(r"\1\2", line).replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)


def _split_line(line: str, separator: str) -> list[Cell]:
    return [cell.strip() for cell in next(_reader([line[:100_000]], separator))]


def _records(lines: list[str], separator: str) -> Iterator[tuple[int, list[Cell]]]:
    reader, start = _reader(lines, separator), 1
    try:
        for record in reader:
            limits.check_size("The table", len(record), limits.COLUMNS, "columns")
            if reader.line_num > start and _swallows_data(lines[start : reader.line_num], separator):
                raise csv.Error
            cells: list[Cell] = [cell.strip() for cell in record]
            if any(cells):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Row {start} has a quotation mark that is not closed, or a cell too long to be data."
        ) from None


def _swallows_data(continuation: list[str], separator: str) -> bool:
    """A quoted cell may span lines, but one that takes in rows of data comes from a stray quote."""
    return any(_is_data(_split_line(line.partition('"')[0], separator)) for line in continuation)
