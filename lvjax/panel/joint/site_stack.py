"""The sites of one panel, or of many replicate panels, laid out for the batched core."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...data.series import Series, as_counted
from ...engine.refinement import BATCH, USUAL_LEVEL, Precision
from ...engine.scoring import Cultures
from ...engine.solution import Solution, Status
from ...fitting.batches import as_rows, log_rows, screen
from ...fitting.driver import Iterates, fit_cultures, solve
from ...fitting.path_counts import count_fits
from ...fitting.result.estimation import Estimation
from ...kernels.compiling import padded
from .sharing import SiteProblem


class Joint(NamedTuple):
    """Joint fits, one to a row."""

    sites: Solution
    status: np.ndarray

    @property
    def llf(self) -> np.ndarray:
        return self.sites.llf.sum(axis=1)

    def take(self, rows: np.ndarray) -> "Joint":
        return Joint(self.sites.take(rows), self.status[rows])

    def put(self, rows: np.ndarray, other: "Joint") -> None:
        self.sites.put(rows, other.sites)
        self.status[rows] = other.status


@dataclasses.dataclass(frozen=True, eq=False)
class SiteStack:
    """Arrays that go with a stack, the fields of a `Solution` too, have the leading axes (rows, sites).

    A row is one fit of one panel; several rows may fit the same panel from different starts.
    """

    names: Sequence[str]
    problems: Sequence[SiteProblem]
    series: Sequence[Series]

    @property
    def problem(self) -> SiteProblem:
        """For what is the same at all sites: the parameters, and what is shared."""
        return self.problems[0]

    @property
    def panels(self) -> np.ndarray:
        return np.arange(self.series[0].replicates or 1)

    @property
    def whole(self) -> list[int]:
        """The sites where both species are counted."""
        return [k for k, problem in enumerate(self.problems) if problem.hidden is None]

    @property
    def free_apart(self) -> int:
        """How many parameters the separate fits estimate."""
        return sum(int(problem.alone.free.sum()) for problem in self.problems)

    def only(self, sites: Any) -> "SiteStack":
        return SiteStack(*([field[k] for k in sites] for field in (self.names, self.problems, self.series)))

    def failed(self, status: np.ndarray) -> Solution:
        """Blank fits, with each row's status at all its sites."""
        return Solution.failed(self.problem, status).take(np.indices((len(status), len(self.names)))[0])

    def estimations(self, fits: Solution) -> dict[str, Estimation]:
        sites = enumerate(zip(self.names, self.problems, self.series, strict=True))
        return {site: Estimation(problem, data, fits.take(np.s_[:, k])) for k, (site, problem, data) in sites}

    @functools.cached_property
    def _cohorts(self) -> list[tuple[list[int], np.ndarray]]:
        """Sites that were counted alike, which make one batch, and their counts (2, panels, sites, n)."""
        members: dict[Any, list[int]] = {}
        for site, problem in enumerate(self.problems):
            counting = (array.tobytes() for array in (problem.times, *problem.full_assay))
            key = *counting, problem.gap, id(problem.pace), problem.hidden, problem.is_control
            members.setdefault(key, []).append(site)
        return [
            (sites, np.stack([as_rows(self.series[site]) for site in sites], axis=2))
            for sites in members.values()
        ]

    def map(self, function: Callable[..., Any], panels: np.ndarray, *arrays: np.ndarray) -> Any:
        """Apply `function(problem, batch, *arrays)`, which takes and returns an entry per series."""

        def run(sites: list[int], counts: np.ndarray) -> Any:
            problem = self.problems[sites[0]]
            batch = as_counted(problem.times, *counts[:, panels].reshape(2, -1, len(problem.times)))
            found = function(
                problem, batch, *(a[:, sites].reshape(len(batch.prey), *a.shape[2:]) for a in arrays)
            )
            return jax.tree.map(lambda leaf: leaf.reshape(len(panels), len(sites), *leaf.shape[1:]), found)

        parts = [run(*cohort) for cohort in self._cohorts]
        order = np.argsort([site for sites, _ in self._cohorts for site in sites])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, order], *parts)

    def solve_apart(self, panels: np.ndarray, starts: np.ndarray, precision: Precision) -> Solution:
        """Each site's own maximum."""
        return self.map(lambda problem, data, at: solve(problem.alone, data, at, precision), panels, starts)

    @functools.cached_property
    def _cultures(self) -> Cultures:
        longest = max(len(problem.times) for problem in self.problems)
        each = (
            one.culture._replace(grid=one.grid.resized(longest), parameters=one.joint_parameters)
            for one in self.problems
        )
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)  # type: ignore[no-any-return]

    def solve_jointly(self, panels: np.ndarray, starts: np.ndarray, precision: Precision) -> Joint:
        """The nearest joint maximum for each row of starts, in which the sites agree on the shared values."""
        room = self._cultures.grid.rows.used.shape[1]
        logs = np.stack([padded(log_rows(data, panels), np.nan, room=room).mT for data in self.series], 1)
        sites = zip(self.problems, self.series, strict=True)
        faults = np.max([screen(problem.tied, data, panels) for problem, data in sites], axis=0)
        faults = np.where(np.isnan(starts).any(axis=(1, 2)) & (faults == 0), Status.LOST_PATH, faults)
        found = self.failed(faults)
        if len(rows := np.flatnonzero(faults == 0)):
            zero = np.zeros(len(rows))
            iterates = Iterates(rows, self._admissible(starts[rows]), zero, zero + USUAL_LEVEL)
            fits = fit_cultures(self.problem, self._cultures, logs[rows], iterates, precision)[0]
            found.status[rows], kept = fits.status, fits.status[:, 0] != Status.LOST_PATH
            found.put(rows[kept], fits._replace(point=self._admissible(fits.point)).take(kept))
        count_fits(solved=len(rows) * len(self.names) * (precision.accuracy <= BATCH.accuracy))
        return Joint(found, found.status.max(axis=1))

    def _admissible(self, points: np.ndarray) -> np.ndarray:
        return np.stack([problem.admissible(points[:, k]) for k, problem in enumerate(self.problems)], axis=1)


def heights(solution: Solution) -> np.ndarray:
    """The log-likelihoods, fit to be compared: a failure is lowest."""
    return np.where(np.isnan(solution.llf), -np.inf, solution.llf)


def keep_better(best: Solution, other: Solution, margin: float = 0.0) -> None:
    """Put into `best` the fits that are higher by the margin, or as high and converged."""
    old, new = heights(best), heights(other)
    better = (new > old + margin) | (other.converged & ~best.converged & (new > old - margin))
    best.put(better, other.take(better))
