"""Cut text into cells, finding the separator."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ..errors import InputError
from . import limits
from .cells import BELOW, Cell, is_missing, is_value
from .grid import Grid

_SEPARATORS = ("\t", ";", "|", ",", " ")  # rarest in other uses first: commas and spaces occur in numbers
_SHEET_ERROR = r"N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?"
_COMMENT = re.compile(rf'\s*"?(#(?!{_SHEET_ERROR}|"?[,;]\s*"?\w)|//|%)[#\s]*')
_NUMBERED = re.compile(r'"?#\d')
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+# .*")
_SPACED_LIMIT = re.compile(rf"({BELOW}) +(?=[-.,]?\d)")
_SAMPLE_LINES = 400


def split_text(text: str) -> Grid:
    limits.check_size("The file", text.count("\n") - 1, limits.TABLE_ROWS, "rows")
    lines, comment = _without_comments(text.split("\n"))
    filled = [line for line in lines if line]
    sample = [line[:2000] for line in filled[:: max(1, len(filled) // _SAMPLE_LINES)]]
    separator = _find_separator(sample)
    if separator in "\t " and (gap := _alignment_gap(sample, separator)):
        lines = [gap.sub("\t", line.strip()) for line in lines]
        numbered = list(_records(lines, "\t"))
    else:
        numbered = list(_records(lines, separator))
    header = _split_line(comment, separator) or None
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
        elif "# " in line and '"' not in line:
            # Only where nothing but the comment follows; "plot 3 # north,1900,4" is data.
            line = _TRAILING_COMMENT.sub(
                lambda rest: rest[0] if re.search(r"[,;\t]\d", rest[0]) else "", line
            )
        content.append(line if line.strip() else "")
        started = started or bool(content[-1])
    return content, comment


def _find_separator(sample: list[str]) -> str:
    scores = [sum(_is_data(_split_line(line, separator)) for line in sample) for separator in _SEPARATORS]
    return next(each for each, score in zip(_SEPARATORS, scores, strict=True) if 2 * score >= max(scores))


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
        lines = (_SPACED_LIMIT.sub(r"\1", line).replace("\t", " ").strip() for line in lines)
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
