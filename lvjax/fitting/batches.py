"""One series or a batch, handled alike: as rows, with a status for each."""

from typing import Any

import numpy as np

from ..data.series import Series, with_counts
from ..engine.problem import Problem
from ..engine.solution import CAUSES, Status, least_observations, unusable
from ..process.disturbed import Disturbed
from ..process.on_demand import Drawn


def causes(status: np.ndarray) -> np.ndarray:
    """Each status in words."""
    return np.array([CAUSES[code] for code in Status], object)[status]


def count_failures(status: np.ndarray) -> dict[str, int]:
    counts = np.bincount(np.ravel(status), minlength=len(Status))
    return {CAUSES[code]: int(counts[code]) for code in Status if code and counts[code]}


def describe_failures(failures: dict[str, int], total: int, what: str) -> str:
    reasons = "; ".join(f"{count} x {cause}" for cause, count in failures.items())
    return f"{sum(failures.values())} of {total} {what} failed" + (f" ({reasons})." if failures else ".")


def as_rows(data: Series) -> tuple[np.ndarray, np.ndarray]:
    """Prey and predator counts with an axis of replicates, for one series too."""
    return np.atleast_2d(data.prey), np.atleast_2d(data.predator)


def stand_ins(data: Series, rows: Any = slice(None)) -> list[np.ndarray]:
    """Prey and predator counts that are missing where these rows are, without drawing anything. They may have
    a single row, which stands for all."""
    species = data.stand_in if isinstance(data, Drawn) else as_rows(data)
    return [counts if len(counts) == 1 else counts[rows] for counts in species]


def repeated(data: Series, count: int) -> Series:
    """One series as a batch of copies."""
    return with_counts(data, *(counts.repeat(count, axis=0) for counts in as_rows(data)))


def counted_species(data: Series, rows: Any = slice(None)) -> np.ndarray:
    """(2, n): whether any of these series has a count of each species at each time."""
    return ~np.isnan([np.fmax.reduce(counts, axis=0) for counts in stand_ins(data, rows)])


def counted_times(data: Series) -> np.ndarray:
    """(n,): whether any series has a count at each time."""
    return np.logical_or(*counted_species(data))


def per_series(data: Series, values: np.ndarray) -> Any:
    """The values of a batch as they are; those of one series without the leading axis."""
    if data.replicates is not None:
        return values
    return values[0].item() if values.ndim == 1 and values.dtype != object else values[0]


def log_rows(data: Series, rows: Any) -> np.ndarray:
    """(rows, 2, n) log counts."""
    if isinstance(data, Drawn) and not data.is_stored:
        return data.logs(np.arange(data.replicates)[rows])
    with np.errstate(divide="ignore"):
        return np.log(np.stack([counts[rows] for counts in as_rows(data)], axis=1))


def rough_logs(problem: Problem, data: Series, rows: Any = slice(None)) -> np.ndarray:
    """Like `log_rows`, for guesses: a zero is half its limit, and a hidden species swings about 1."""
    logs = log_rows(data, rows).copy()
    if problem.observation is not None:
        logs = np.where(logs == -np.inf, problem.full_assay.log_limit - np.log(2), logs)
    if problem.hidden is not None:
        counted = logs[:, 1 - problem.hidden]
        seen = np.maximum(np.count_nonzero(counted == counted, axis=-1), 1)
        logs[:, problem.hidden] = counted - (np.nansum(counted, axis=-1) / seen)[:, None]
    return logs


def is_complete(data: Series, rows: Any = slice(None)) -> bool:
    return not any(np.isnan(counts.sum()) for counts in stand_ins(data, rows))


def is_regular(problem: Problem, data: Series) -> bool:
    return bool((problem.gaps == 1).all()) and is_complete(data)


def screen(problem: Problem, data: Series, rows: Any, least: int | None = None) -> np.ndarray:
    """The status of series that cannot be fitted at all; 0 for the others."""
    species = [counts for k, counts in enumerate(stand_ins(data, rows)) if k != problem.hidden]
    seen = np.array([np.count_nonzero(counts == counts, axis=1) for counts in species])
    lowest, highest = (
        np.array([side.reduce(counts, axis=1) for counts in species]) for side in (np.fmin, np.fmax)
    )
    faults = unusable(seen, lowest, highest, least or least_observations(problem))
    if isinstance(data, Disturbed):
        return np.where(data.collapsed[rows], Status.COLLAPSED, faults)
    return faults + np.zeros(data.replicates or 1, int)[rows]
