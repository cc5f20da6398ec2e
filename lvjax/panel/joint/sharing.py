"""What the sites of a joint fit share: everything but their starts, or all that their own scales leave."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self, final

import numpy as np

from ...engine.parameters.coordinates import Coordinates
from ...engine.parameters.cultures import Parameters
from ...engine.parameters.curve import INITIAL
from ...engine.parameters.subspace import Subspace
from ...engine.problem import Problem

SHARES = ("scale-free", "all")
# The log abundance of an absent species. Its exponential is exactly 0, and rounding absorbs every step of the
# solver, so the model and its compiled program serve as they are. Minus infinity would breed NaNs.
ABSENT = -1e30


class Sharing(NamedTuple):
    """The shared values that are estimated. Each is a sum of coordinates."""

    names: list[str]
    weights: np.ndarray  # (shared, point): the values are `weights @ point`
    moves: np.ndarray  # (shared, point): raises one value by 1, and leaves the others and all that is fixed

    def values(self, points: np.ndarray) -> np.ndarray:
        return points @ self.weights.T

    def imposed(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The points with exactly these shared values."""
        return points + (values - self.values(points)) @ self.moves


@functools.cache
def scale_free(coordinates: Coordinates) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """The products of parameters that no change in the units of prey or predator alters, as weights on the
    model's coordinates; and how those and the initial state move with each species' log scale, if they do.

    The first parameters that carry those units are each site's own. Every other parameter is shared, once
    divided by the powers of them that cancel its units.
    """
    names, units = coordinates.names, coordinates.units
    identity = np.eye(len(names))
    if units is None:
        return dict(zip(names, identity, strict=True)), None
    units = units[:, :2]
    own: list[int] = []
    leads: list[int] = []
    for index in range(len(names)):
        (own if np.linalg.matrix_rank(units[[*own, index]]) > len(own) else leads).append(index)
    powers = np.round(units[leads] @ np.linalg.pinv(units[own]), 12)
    labels = [
        names[lead] + "".join(_divisor(names[index], power) for index, power in zip(own, row, strict=True))
        for lead, row in zip(leads, powers, strict=True)
    ]
    products = dict(zip(labels, identity[leads] - powers @ identity[own], strict=True))
    return products, np.vstack([units, np.eye(2)]).T


def _divisor(name: str, power: float) -> str:
    exponent = "" if abs(power) == 1 else f"^{abs(power):g}"
    return f"{'/' if power > 0 else '*'}{name}{exponent}" if power else ""


@final
@dataclasses.dataclass(frozen=True, eq=False)
class SiteProblem(Problem):
    """A problem in which the shared values can be held or fixed by name."""

    shares_all: bool = False
    is_control: bool = False  # the `hidden` species is not there at all
    inert: tuple[str, ...] = ()  # parameters of which this site alone says nothing
    ridged: bool = False  # every coordinate gets the ridge of a log, so that the covariance can be inverted

    hidden_rescaling = None  # the other sites give a hidden species its unit

    @classmethod
    def of(cls, problem: Problem, **changes: Any) -> Self:
        fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
        return cls(**fields | changes)

    def _padded(self, weights: np.ndarray) -> np.ndarray:
        return np.pad(weights, (0, len(self.names) - len(weights)))

    @functools.cached_property
    def quantities(self) -> dict[str, np.ndarray]:
        products = scale_free(self.curve.coordinates)[0]
        return super().quantities | {name: self._padded(weights) for name, weights in products.items()}

    @functools.cached_property
    def shared(self) -> dict[str, np.ndarray]:
        """All that the sites have in common, the fixed values too."""
        if self.shares_all:
            names = [name for name in self.names if name not in INITIAL]
        else:
            names = [*scale_free(self.curve.coordinates)[0], *self.curve.names[self.curve.change_part.stop :]]
        return {name: self.quantities[name] for name in names}

    @functools.cached_property
    def sharing(self) -> Sharing:
        equations, names = {name: (self.quantities[name], 0.0) for name in self.fixed}, []
        for name, weights in self.shared.items():
            if (weights @ Subspace.where(len(self.names), equations).ties).any():
                equations[name] = weights, 0.0
                names.append(name)
        raised = (equations | {name: (self.shared[name], 1.0)} for name in names)
        moves = [Subspace.where(len(self.names), each).offset for each in raised]
        return Sharing(names, np.array([self.shared[name] for name in names]), np.array(moves))

    @functools.cached_property
    def shared_logs(self) -> np.ndarray:
        """Which of the shared values that are estimated are logs."""
        return self.constraints.logged[[np.flatnonzero(weights)[-1] for weights in self.sharing.weights]]  # type: ignore[no-any-return]

    @property
    def joint_parameters(self) -> Parameters:
        """Each coordinate that the shared values take from the site moves with one of those."""
        taken, ties = np.flatnonzero(self.free & ~self.tied.free), self.tied.ties.copy()
        ties[:, taken] = self.sharing.moves.T
        return self.constraints._replace(ties=ties, shared=np.eye(len(ties))[:, taken])

    @functools.cached_property
    def rescaling(self) -> np.ndarray | None:
        """(2, point): the move with each species' own log scale; zero where the fixed values set that."""
        if self.shares_all or (moves := scale_free(self.curve.coordinates)[1]) is None:
            return None
        moves = np.array([self._padded(move) for move in moves])
        return moves * [[not any(self.quantities[name] @ move for name in self.fixed)] for move in moves]

    @functools.cached_property
    def constraints(self) -> Parameters:
        usual = super().constraints
        return usual._replace(logged=usual.logged | self.ridged)

    def constrained(self, points: Any) -> Any:
        points = super().constrained(points)
        if not self.is_control or self.hidden is None:
            return points
        return np.where(np.isin(self.names, INITIAL[self.hidden]), ABSENT, points)

    @functools.cached_property
    def tied(self) -> Self:
        """With the shared values held where each fit starts."""
        return self.holding(*self.sharing.names)

    @functools.cached_property
    def alone(self) -> Self:
        """For the site's separate fit."""
        problem = self
        for name in self.inert:
            problem = problem.holding(name) if problem.is_free(name) else problem
        return problem

    @functools.cached_property
    def for_slopes(self) -> Self:
        """A culture may say nothing of some shared value, or only of a sum of two."""
        return dataclasses.replace(self, ridged=self.shares_all)
