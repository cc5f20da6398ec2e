"""The sites of one panel, or of many replicate panels, laid out for the batched core."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ...data.series import Series, as_counted
from ...engine.refinement import Precision
from ...engine.solution import Solution
from ...fitting.batches import as_rows
from ...fitting.driver import solve
from ...fitting.result.estimation import Estimation
from .sharing import SiteProblem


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

    def solve_tied(self, panels: np.ndarray, starts: np.ndarray, precision: Precision) -> Solution:
        """Each site's maximum with the shared values that its start has."""
        return self.map(lambda problem, data, at: solve(problem.tied, data, at, precision), panels, starts)


def heights(solution: Solution) -> np.ndarray:
    """The log-likelihoods, fit to be compared: a failure is lowest."""
    return np.where(np.isnan(solution.llf), -np.inf, solution.llf)


def keep_better(best: Solution, other: Solution, margin: float = 0.0) -> np.ndarray:
    """Put into `best` the fits that are higher by the margin, or as high and converged. Says which."""
    old, new = heights(best), heights(other)
    better = (new > old + margin) | (other.converged & ~best.converged & (new > old - margin))
    best.put(better, other.take(better))
    return better
