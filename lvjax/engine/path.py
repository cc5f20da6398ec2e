"""The path seam: the log path and its derivatives, for a lane of parameters each."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array

from ..dynamics.stepping import State
from .curve import Grid
from .linalg import Matrix, Vector


class Linearised(NamedTuple):
    path: State  # (capacity, lanes) for each species
    # At time i, for each species, the derivatives of the log path along some directions, after a
    # blank row: (1 + size, lanes).
    columns: Callable[[Array], State]
    # Jacobian = columns @ basis. None: the columns are the Jacobian.
    basis: Matrix | None


class Path(eqx.Module):
    grid: Grid

    @abc.abstractmethod
    def linearise(self, theta: Vector) -> Linearised:
        """The log path at the grid's times, and its derivatives in theta."""

    @abc.abstractmethod
    def moved(self, point: Vector, step: Vector, alone: Array) -> Vector:
        """Where a step leads. It may bend in the coordinates that are `alone`: free, and tied to no other."""
