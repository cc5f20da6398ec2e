"""The path seam: the log path and its derivatives, for a lane of parameters each."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array

from ..dynamics.stepping import State
from .curve import Grid
from .linalg import Matrix, Vector


class Quadratic(NamedTuple):
    """What even times and complete counts need of the Jacobian J, where that is cheaper than forming it."""

    pull_back: Callable[[State], Vector]  # from weights (capacity, lanes) on each species' path to J' weights
    products: Callable[[Vector], Matrix]  # the weighted sum of the nine forms J' Q J of `even_sums`


class Linearised(NamedTuple):
    path: State  # (capacity, lanes) for each species
    # At time i, for each species, the derivatives of the log path along some directions, after a
    # blank row: (1 + size, lanes).
    columns: Callable[[Array], State] | None
    # Jacobian = columns @ basis. None: the columns are the Jacobian.
    basis: Matrix | None
    quadratic: Quadratic | None = None  # in place of the columns


class Path(eqx.Module):
    grid: Grid

    is_constrained: ClassVar[bool] = False  # its coordinates obey the ties already

    @abc.abstractmethod
    def linearise(self, theta: Vector) -> Linearised:
        """The log path at the grid's times, and its derivatives in theta."""

    @abc.abstractmethod
    def moved(self, point: Vector, step: Vector, alone: Array) -> Vector:
        """Where a step leads. It may bend in the coordinates that are `alone`: free, and tied to no other."""
