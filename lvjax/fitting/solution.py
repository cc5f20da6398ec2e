"""What an estimator returns for a batch, and why a fit can fail."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.series import Series
from .problem import Problem


class Status(enum.IntEnum):
    CONVERGED = 0
    NOT_CONVERGED = enum.auto()
    LOST_PATH = enum.auto()
    TOO_FEW = enum.auto()
    CONSTANT = enum.auto()
    ALIAS = enum.auto()
    NO_ORBIT = enum.auto()
    FEW_CYCLES = enum.auto()
    NO_RESAMPLES = enum.auto()


CAUSES = {
    Status.CONVERGED: "converged",
    Status.NOT_CONVERGED: "did not converge",
    Status.LOST_PATH: "the path collapses or is too stiff to follow",
    Status.TOO_FEW: "too few observations",
    Status.CONSTANT: "a species is constant",
    Status.ALIAS: "every fit has a period shorter than two sampling gaps",
    Status.NO_ORBIT: "the coefficients describe no closed orbit",
    Status.FEW_CYCLES: "fewer than two cycles",
    Status.NO_RESAMPLES: "no resample could be fitted",
}


def causes(status: np.ndarray) -> np.ndarray:
    """Each status in words."""
    return np.array([CAUSES[code] for code in Status], object)[status]


def count_failures(status: np.ndarray) -> dict[str, int]:
    counts = np.bincount(np.ravel(status), minlength=len(Status))
    return {CAUSES[code]: int(counts[code]) for code in Status if code and counts[code]}


def describe_failures(failures: dict[str, int], total: int, what: str) -> str:
    reasons = "; ".join(f"{count} x {cause}" for cause, count in failures.items())
    return f"{sum(failures.values())} of {total} {what} failed" + (f" ({reasons})." if failures else ".")


class Solution(NamedTuple):
    """One row per fit. A fit that did not converge keeps its last point; other failures are NaN."""

    point: np.ndarray
    llf: np.ndarray
    status: np.ndarray
    covariance: np.ndarray  # of theta
    noise_variance: np.ndarray  # of psi

    @classmethod
    def failed(cls, problem: Problem, status: np.ndarray) -> "Solution":
        count, size, width = len(status), problem.size, len(problem.names)
        point, llf, covariance, noise_variance = (
            np.full((count, *shape), np.nan) for shape in ((width,), (), (size, size), (width - size,))
        )
        return cls(point, llf, status.astype(np.int8), covariance, noise_variance)

    @classmethod
    def join(cls, parts: Sequence["Solution"]) -> "Solution":
        return cls(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Solution":
        return Solution(*(field[rows] for field in self))

    def put(self, rows: Any, other: "Solution") -> None:
        for field, values in zip(self, other, strict=True):
            field[rows] = values

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED


def as_rows(data: Series) -> tuple[np.ndarray, np.ndarray]:
    """Prey and predator counts with an axis of replicates, for one series too."""
    return np.atleast_2d(data.prey), np.atleast_2d(data.predator)


def counted_species(data: Series, rows: Any = slice(None)) -> np.ndarray:
    """(2, n): whether any of these series has a count of each species at each time."""
    return ~np.isnan([np.fmax.reduce(counts[rows], axis=0) for counts in as_rows(data)])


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
    return np.log(np.stack([counts[rows] for counts in as_rows(data)], axis=1))


def least_observations(problem: Problem) -> int:
    return int(problem.free.sum()) + 2


def screen(problem: Problem, data: Series, rows: Any, least: int | None = None) -> np.ndarray:
    """The status of series that cannot be fitted at all; 0 for the others."""
    species = [counts[rows] for counts in as_rows(data)]
    seen = np.array([np.count_nonzero(counts == counts, axis=1) for counts in species])
    flat = np.array(
        [np.fmax.reduce(counts, axis=1) <= np.fmin.reduce(counts, axis=1) * (1 + 1e-9) for counts in species]
    )
    few = (seen.sum(axis=0) < (least or least_observations(problem))) | (seen.min(axis=0) < 3)
    return np.where(few, Status.TOO_FEW, np.where(flat.any(axis=0), Status.CONSTANT, 0))
