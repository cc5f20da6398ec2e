"""What an estimator returns for a batch, and why a fit can fail."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.tracing import array_library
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
    INVALID = enum.auto()
    COLLAPSED = enum.auto()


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
    Status.INVALID: "a count, a time, a start or a fixed value is out of its range",
    Status.COLLAPSED: "the simulated population collapsed or exploded",
}

LEAST_COUNTS = 3  # of each species
_CONSTANT = 1e-9  # counts whose ratio is within this of 1 are equal, but for rounding


def least_observations(problem: Problem) -> int:
    return int(problem.free.sum()) + 2


def unusable(seen: Any, lowest: Any, highest: Any, least: int) -> Any:
    """The status of series that cannot be fitted at all; 0 for the others.

    Each array has a row for each species: how often it is counted, and its extreme counts.
    """
    few = (seen.sum(axis=0) < least) | (seen.min(axis=0) < LEAST_COUNTS)
    constant = (highest <= lowest * (1 + _CONSTANT)).any(axis=0)
    return few * int(Status.TOO_FEW) + (constant & ~few) * int(Status.CONSTANT)


class Solution(NamedTuple):
    """One row per fit. A fit that did not converge keeps its last point; other failures are NaN."""

    point: Any
    llf: Any
    status: Any
    score: Any  # in the stepped coordinates that are free
    covariance: Any  # of the stepped coordinates
    profiled_covariance: Any
    level: Any  # of the solver's steps, at which the fit would just have been accurate

    @classmethod
    def failed(cls, problem: Problem, status: np.ndarray) -> "Solution":
        return cls.blank(len(problem.names), problem.likelihood.profiled, status.astype(np.int8))

    @classmethod
    def blank(cls, size: int, profiled: int, status: Any) -> "Solution":
        stepped, full = size - profiled, array_library(status).full
        shapes = (size,), (), (stepped,), (stepped, stepped), (profiled, profiled), ()
        point, llf, *rest = (full((len(status), *shape), np.nan, float) for shape in shapes)
        return cls(point, llf, status, *rest)

    @classmethod
    def join(cls, parts: Sequence["Solution"]) -> "Solution":
        return cls(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Solution":
        return Solution(*(field[rows] for field in self))

    def put(self, rows: Any, other: "Solution") -> None:
        for field, values in zip(self, other, strict=True):
            field[rows] = values

    @property
    def converged(self) -> Any:
        return self.status == Status.CONVERGED

    @property
    def variance(self) -> np.ndarray:
        """Of every coordinate."""
        blocks = self.covariance, self.profiled_covariance
        return np.concatenate([np.einsum("...ii->...i", block) for block in blocks], axis=-1)
