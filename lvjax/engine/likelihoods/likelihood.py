"""The likelihood seam: how counts arise around a path."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...dynamics.solve import Adaptive
from ...dynamics.stepping import Steps
from ...process.process import Process
from ...statespace import filter as gaussian
from ...statespace.filter import Belief, Counts, Gap, Noise, Step
from ...statespace.linalg import Matrix, Vector, diagonal
from ...statespace.rules import Rule, log_count_rule, poisson_rule, quantile_residual
from ...statespace.smoother import smoothed, sums
from ..grid import Grid, Row
from ..parameters.cultures import Parameters
from ..parameters.curve import Curve
from ..parameters.scales import Scale, Spacing
from ..paths.path import Fineness, Logs, Path

# The least damping of a log parameter, as if it had a prior standard deviation of 100. A parameter that
# runs off to 0 or infinity then stops once nothing more is to be gained.
RIDGE = 1e-4


class Evaluation(NamedTuple):
    """A culture's log-likelihood at a point, and its quadratic model in the coordinates that are stepped."""

    stepped: Vector
    profiled: Vector  # after their improvement
    llf: Array
    score: Vector
    information: Matrix
    counts: Array  # how many are seen
    llf_unimproved: Array  # with the profiled coordinates as they came
    profiled_increase: Array  # what is left to gain from them
    profiled_information: Matrix


class Predicted(NamedTuple):
    """Normal laws on the log scale, each as (mean, variance) with the shape (times, species)."""

    counts: tuple[Any, Any]
    abundances: tuple[Any, Any]
    state: Any = None  # at the last count, for drawing futures


def counts_in(row: Row) -> Counts:
    return row.counts._replace(logs=jnp.where(row.used, row.counts.logs, jnp.nan))


@dataclasses.dataclass(frozen=True)
class Likelihood(abc.ABC):
    """A point is the curve's theta followed by the likelihood's own coordinates, psi.

    Subclasses are frozen dataclasses, since an instance selects a compiled program.
    """

    sigma_per_species: bool = False
    species: tuple[str, ...] = dataclasses.field(default=("prey", "predator"), kw_only=True)

    learns_curvature: ClassVar[bool] = False  # the information alone makes the iteration slow

    def on(self, curve: Curve) -> Self:
        """Ready for this curve."""
        return dataclasses.replace(self, species=curve.species)

    @property
    def sigma_names(self) -> tuple[str, ...]:
        return tuple(f"sigma_{name}" for name in self.species) if self.sigma_per_species else ("sigma",)

    @property
    def rule(self) -> Rule:
        return log_count_rule

    @property
    def departure(self) -> str | None:
        """In words, what makes the log counts more than the path plus normal errors; None if nothing does."""
        return None

    @property
    def random_path(self) -> bool:
        """Whether the abundances stray from the noise-free path, and can collapse."""
        return False

    @property
    def solver(self) -> Any:
        """Diffrax's, for a random path that the filter is to solve with it."""
        return None

    @property
    def simpler(self) -> "Likelihood | None":
        """One whose peaks, for the counts made plain, are good starts. Its parameters are among ours."""
        return None

    @property
    def reads(self) -> slice:
        """The coordinates that matter once the noise-free path is known."""
        return slice(None if self.random_path else -len(self.scales), None)

    @property
    @abc.abstractmethod
    def scales(self) -> dict[str, Scale]:
        """The parameters, in the order of psi."""

    @property
    @abc.abstractmethod
    def profiled(self) -> int:
        """How many coordinates, at the end of psi, `evaluate` keeps at their best. The rest are stepped."""

    @property
    @abc.abstractmethod
    def equation(self) -> str:
        """In words, for a summary."""

    @abc.abstractmethod
    def values_of(self, process: Process) -> dict[str, Any]:
        """The parameters of a process, by name."""

    @abc.abstractmethod
    def fields_for(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of `Process` that hold the named values."""

    @abc.abstractmethod
    def guess(self, spread: np.ndarray, spacing: Spacing) -> np.ndarray:
        """A start for psi, where each species' log counts (..., 2) are so far from the path."""

    def second_start(self, psi: np.ndarray, spacing: Spacing) -> np.ndarray | None:
        """Another psi to try, for starts that are apt to hold a fit on a lower peak; NaN for the others."""
        return None

    @abc.abstractmethod
    def is_exact(self, psi: Any) -> Any:
        """Whether the noise has shrunk to its bound, as it does when the path meets the counts."""

    @abc.abstractmethod
    def reflect(self, estimate: np.ndarray, refits: np.ndarray, spacing: Spacing) -> np.ndarray:
        """The estimate of psi, moved as far away from each of its refits as that is from it."""

    def error_law(self, grid: Grid, psi: Any) -> Any:
        """The `Errors`, if the log counts are just the path plus normal errors. Such a likelihood
        asks nothing of the model but its path, which may then be an expanded one."""
        return None

    @abc.abstractmethod
    def evaluate(
        self,
        path: Path,
        grid: Grid,
        parameters: Parameters,
        fineness: Fineness,
        stepped: Vector,
        profiled: Vector,
        relaxation: Array,
    ) -> Evaluation:
        """The profiled coordinates go the share `relaxation` of their own step first."""

    # From here on, `point` holds the coordinates in `reads`, and the grid has the noise-free path.

    @abc.abstractmethod
    def noise(self, grid: Grid, point: Vector) -> Noise: ...

    @abc.abstractmethod
    def gap(self, grid: Grid, point: Vector, row: Row) -> Gap: ...

    @abc.abstractmethod
    def draw(self, grid: Grid, point: Vector, key: Array) -> Logs:
        """Log counts from the process; NaN from where a population collapses."""

    def drift(self, grid: Grid, point: Vector) -> Any:
        """As `filter.run` takes it."""
        return None

    def filtered(
        self, grid: Grid, point: Vector, rule: Rule | None = None, steps: Steps | None = None
    ) -> Step:
        """By default the equations are solved accurately."""

        def at(row: Row) -> tuple[Gap, Counts]:
            counts = counts_in(row)
            return self.gap(grid, point, row), counts._replace(path=None) if self.random_path else counts

        noise, drift = self.noise(grid, point), self.drift(grid, point)
        steps = Adaptive(self.solver) if steps is None else steps
        return gaussian.run(rule or self.rule, noise, at, grid.rows, drift, steps)

    def innovations(self, draws: Row, grid: Grid, point: Vector) -> Logs:
        """The errors of predicting each log count from those before it, in their standard deviations.

        A count that stands for a range of probabilities gets the place in it that a uniform draw gives. The
        draws stand in place of the counts in rows of their own.
        """
        mean, variance, _, update = self.filtered(grid, point).readings
        rows = grid.rows.counts.logs, mean, variance, update, draws.counts.logs
        return jax.lax.map(lambda row: quantile_residual(self.rule, *row), rows)  # type: ignore[no-any-return]

    def from_innovations(self, grid: Grid, point: Vector) -> Logs:
        """The log counts that have the grid's counts as their innovations. The filter makes up each."""

        def rule(white: Array, log_limit: Array, mean: Array, variance: Array) -> Any:
            return log_count_rule(
                mean + white * jnp.sqrt(jnp.maximum(variance, 0)), log_limit, mean, variance
            )

        readings = self.filtered(grid, point, rule).readings
        return readings.mean + readings.variance * readings.update.pull  # type: ignore[no-any-return]

    def predict(self, one_step: bool, grid: Grid, point: Vector) -> Predicted:
        """Given all the counts that were seen, or only the earlier ones. Where a count has an error of its
        own, what is predicted at its time is another count."""
        steps, own_error = self.filtered(grid, point), self.noise(grid, point).own_error
        size, exactly = len(self.species), not one_step and self.rule is not poisson_rule

        def marginals(last: Belief, rows: tuple[Row, Belief, Belief]) -> tuple[Belief, Predicted]:
            (logs, path, _, known), (mean, covariance), updated = counts_in(rows[0]), *rows[1:]
            own, weights = own_error + (0.0 if known is None else known), sums(size, len(mean))
            centre = weights @ mean + (0 if self.random_path else path)
            variance = jnp.maximum(diagonal(weights @ covariance @ weights.T), 0)
            seen = jnp.isfinite(logs) & (own == 0) & exactly
            counts = jnp.where(seen, logs, centre), jnp.where(seen, 0, variance + own)
            abundances = mean[:size], jnp.maximum(diagonal(covariance)[:size], 0)
            last = jax.tree.map(lambda *pair: jnp.where(jnp.any(logs == logs), *pair), updated, last)
            return last, Predicted(counts, abundances if self.random_path else (path, jnp.zeros_like(path)))

        blank = Belief(*(jnp.zeros(field.shape[1:], field.dtype) for field in steps.updated))
        beliefs = steps.predicted if one_step else smoothed(steps)
        last, found = jax.lax.scan(marginals, blank, (grid.rows, beliefs, steps.updated))
        return found._replace(state=last)
