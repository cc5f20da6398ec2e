"""How much the reader takes. Beyond these sizes it refuses before doing the work."""

from ..runtime.errors import InputError

FILE_BYTES = 50_000_000
UNPACKED_BYTES = 200_000_000  # a workbook is a zip archive
TABLE_ROWS = 1_000_000  # a panel or a batch holds many series
SERIES_ROWS = 100_000
COLUMNS = 1_000
CELLS = 25_000_000  # rows times columns: short rows are cheap to store but not to search


def check_size(what: str, size: int, most: int, unit: str) -> None:
    if size > most:
        raise InputError(f"{what} has more than {most:,} {unit}, the most that lvjax reads.")
