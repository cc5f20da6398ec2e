"""The likelihood seam: how counts arise around a path."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..dynamics.stepping import State, row
from ..noise import Errors, Pair
from ..process import Process
from .curve import Curve, Grid
from .linalg import Data, Matrix, Vector
from .path import Path
from .scales import BOUND_SLACK, Scale, Spacing
from .solved import SolvedPath

# For one series: prey and predator along the first axis, and the grid's times along the second.
Both = Float[Array, "2 capacity"]


class Observed(NamedTuple):
    """Log counts (capacity, lanes) of each species, NaN where unseen and minus infinity for a zero."""

    logs: State
    grid: Grid
    complete: bool | None  # nothing is unseen; None if that is not known when compiling

    def specialised(self, function: Callable[["Observed"], Any]) -> Any:
        """`function(self)`, by the quicker program for complete counts wherever these turn out to be."""
        if self.complete is not None:
            return function(self)
        versions = (functools.partial(function, self._replace(complete=known)) for known in (False, True))
        return jax.lax.cond(jnp.isnan(self.logs[0] + self.logs[1]).any(), *versions)

    def at(self, index: Array, path: State) -> tuple[Pair, Pair | None]:
        """The residuals at one time (0 where unseen), and which species are seen."""
        logs = row(self.logs[0], index), row(self.logs[1], index)
        errors = logs[0] - row(path[0], index), logs[1] - row(path[1], index)
        if self.complete:
            return errors, None
        seen = logs[0] == logs[0], logs[1] == logs[1]
        return (jnp.where(seen[0], errors[0], 0), jnp.where(seen[1], errors[1], 0)), seen

    def counts(self) -> Pair:
        """How often each species is seen."""
        dtype = self.logs[0].dtype
        if self.complete:
            return (self.grid.count.astype(dtype),) * 2
        used = jnp.arange(len(self.logs[0]))[:, None] < self.grid.count
        prey, predator = (jnp.sum(used & (logs == logs), axis=0, dtype=dtype) for logs in self.logs)
        return prey, predator


class Constraints(NamedTuple):
    """Where a point may go. All of it is data, so a new constraint compiles nothing."""

    ties: Data  # column j: how a point moves with its coordinate j; zero where that is not free
    lower: Data
    upper: Data
    logged: Data  # which coordinates are logs

    def of(self, part: slice) -> "Constraints":
        return Constraints(self.ties[part, part], self.lower[part], self.upper[part], self.logged[part])

    @property
    def free(self) -> Array:
        return jnp.any(self.ties != 0, axis=0)

    def movable(self, point: Vector, score: Vector) -> Bool[Array, "p lanes"]:
        """The free coordinates that are not pressed against a bound."""
        low = (point <= self.lower[:, None] + BOUND_SLACK) & (score < 0)
        high = (point >= self.upper[:, None] - BOUND_SLACK) & (score > 0)
        return self.free[:, None] & ~low & ~high


class Evaluation(NamedTuple):
    """The log-likelihood at a point, and its quadratic model in the free coordinates that are stepped."""

    stepped: Vector
    profiled: Vector  # after their improvement
    llf: Array  # minus infinity where the path is lost
    score: Vector
    information: Matrix
    llf_unimproved: Array  # with the profiled coordinates as they came
    profiled_increase: Array  # what is left to gain from them
    profiled_information: Matrix


class Predicted(NamedTuple):
    """Normal laws on the log scale, each as (mean, variance)."""

    counts: tuple[Any, Any]
    abundances: tuple[Any, Any]
    state: Any = None  # at the last count, for `Likelihood.future`


@dataclasses.dataclass(frozen=True)
class Likelihood(abc.ABC):
    """A point is the curve's theta followed by the likelihood's own coordinates, psi.

    Subclasses are frozen dataclasses, since an instance selects a compiled program. Except in `evaluate`,
    coordinates lie along the last axis.
    """

    learns_curvature: ClassVar[bool] = False  # the information alone makes the iteration slow
    lanes: ClassVar[int | None] = None  # to a chunk on a CPU, if the usual number would not fit the cache

    def on(self, curve: Curve) -> Self:
        """Ready for this curve. One that needs only its path stays as it is, and so compiles once for all."""
        return self

    @property
    def departure(self) -> str | None:
        """In words, what makes the log counts more than the path plus normal errors; None if nothing does."""
        return None

    @property
    def random_path(self) -> bool:
        """Whether the abundances stray from the noise-free path, and can collapse."""
        return False

    @property
    def futures(self) -> int:
        """How many are drawn for a forecast. With none, `predict` holds however far ahead."""
        return 0

    @property
    def simpler(self) -> "Likelihood | None":
        """One whose peaks, for the counts made plain, are good starts. Its parameters are among ours."""
        return None

    @property
    def reads(self) -> slice:
        """The coordinates that matter once the noise-free path is known."""
        return slice(-len(self.scales), None)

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

    def error_law(self, grid: Grid, psi: np.ndarray) -> Errors | None:
        """The law of the errors, if the log counts are just the path plus normal errors. Such a likelihood
        asks nothing of the model but its path, which may then be an expanded one."""
        return None

    @abc.abstractmethod
    def evaluate(
        self,
        path: Path,
        observed: Observed,
        constraints: Constraints,
        stepped: Vector,
        profiled: Vector,
        relaxation: Array,
    ) -> Evaluation:
        """For all lanes. The profiled coordinates go the share `relaxation` of their own step first."""

    @abc.abstractmethod
    def log_density(self, path: SolvedPath, steps: int, point: Array, logs: Both) -> Array:
        """Of one series, with so many `steps` to every gap. It can be differentiated in reverse mode."""

    # For one series. `point` holds the coordinates in `reads`, and `path` the noise-free log path.

    @abc.abstractmethod
    def draw(self, grid: Grid, point: Array, path: Both, key: Array) -> Both:
        """Log counts from the process; NaN from where a population collapses."""

    @abc.abstractmethod
    def innovations(self, grid: Grid, point: Array, path: Both, logs: Both) -> Both:
        """The errors of predicting each log count from those before it, in their standard deviations."""

    @abc.abstractmethod
    def from_innovations(self, grid: Grid, point: Array, path: Both, innovations: Both) -> Both:
        """The log counts that have these innovations."""

    @abc.abstractmethod
    def predict(self, one_step: bool, grid: Grid, point: Array, path: Both, logs: Both) -> Predicted:
        """Given all the counts that were seen, or only the earlier ones."""

    def future(self, grid: Grid, point: Array, state: Any, last: Array, key: Array, sign: Array) -> Predicted:
        """One of the `futures`, at the times after number `last`. The other sign gives its mirror image."""
        raise NotImplementedError
