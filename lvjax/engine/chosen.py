"""Several models in one program. Most of a program is the same for all, and is then compiled only once."""

import functools
from typing import Self, final

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..dynamics.stepping import State, march, row
from .curve import Curve, Grid
from .linalg import Data, Matrix, Vector
from .path import Linearised, Path
from .solved import SolvedPath


@final
class ChosenPath(Path):
    """The solved path of one of several curves of one size. Which one is data."""

    options: tuple[SolvedPath, ...]
    chosen: Data

    @classmethod
    def at_level(cls, curves: tuple[Curve, ...], chosen: Data, grid: Grid, level: Data) -> Self:
        return cls(grid, tuple(SolvedPath.at_level(curve, grid, level) for curve in curves), chosen)

    def finer(self, factor: Data) -> "ChosenPath":
        return ChosenPath(self.grid, tuple(option.finer(factor) for option in self.options), self.chosen)

    def linearise(self, theta: Vector) -> Linearised:
        branches = [functools.partial(_as_arrays, option) for option in self.options]
        path, (prey, predator), basis = jax.lax.switch(self.chosen, branches, theta)
        return Linearised(path, lambda index: (row(prey, index), row(predator, index)), basis)

    def moved(self, point: Vector, step: Vector, alone: Array) -> Vector:
        return jax.lax.select_n(self.chosen, *(option.moved(point, step, alone) for option in self.options))


def _as_arrays(option: SolvedPath, theta: Vector) -> tuple[State, State, Matrix | None]:
    """The path, its columns at all times, and their basis."""
    path, columns, basis, _ = option.linearise(theta)
    assert columns is not None
    blank = (jnp.zeros((1 + len(theta), theta.shape[1]), theta.dtype),) * 2
    return path, march(lambda index, _: columns(index), blank, option.grid.count, len(path[0])), basis
