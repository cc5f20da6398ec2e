"""What sites share when each counts its species in units of its own."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self, final

import numpy as np

from ...engine.coordinates import Coordinates
from ...engine.problem import Problem


class Sharing(NamedTuple):
    """The products of parameters that no change in the units of prey or predator alters.

    The first parameters that carry those units are each site's own. Every other parameter is shared, once
    divided by the powers of them that cancel its units.
    """

    names: list[str]
    weights: np.ndarray  # (shared, theta): the shared values are `weights @ theta`
    leads: list[int]  # for each shared value, a coordinate that appears in it alone, with weight 1
    rescaling: np.ndarray | None  # (2, theta): the move with each species' log scale; None without scales

    def values(self, points: np.ndarray) -> np.ndarray:
        return points[..., : self.weights.shape[1]] @ self.weights.T

    def imposed(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The points with exactly these shared values."""
        moved = points.copy()
        moved[..., self.leads] += values - self.values(points)
        return moved


@functools.cache
def sharing_of(coordinates: Coordinates) -> Sharing:
    names, units = coordinates.names, coordinates.units
    identity = np.eye(len(names) + 2)
    # A scale would multiply a signed parameter, which no constraint on the coordinates can express.
    if units is None or units[~np.array(coordinates.logged), :2].any():
        return Sharing(names, identity[: len(names)], list(range(len(names))), None)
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
    return Sharing(labels, identity[leads] - powers @ identity[own], leads, np.vstack([units, np.eye(2)]).T)


def _divisor(name: str, power: float) -> str:
    exponent = "" if abs(power) == 1 else f"^{abs(power):g}"
    return f"{'/' if power > 0 else '*'}{name}{exponent}" if power else ""


@final
@dataclasses.dataclass(frozen=True, eq=False)
class SiteProblem(Problem):
    """A problem in which the shared values can be held or fixed by name."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        sharing = sharing_of(problem.curve.coordinates)
        weights = np.pad(sharing.weights, ((0, 0), (0, len(problem.names) - problem.curve.size)))
        fields: dict[str, Any] = {
            field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)
        }
        fields["ratios"] = dict(zip(sharing.names, weights, strict=True))
        return cls(**fields)

    @property
    def sharing(self) -> Sharing:
        return sharing_of(self.curve.coordinates)

    @functools.cached_property
    def tied(self) -> Self:
        """With the shared values held where each fit starts."""
        return self.holding(*self.sharing.names)

    @functools.cached_property
    def shared_logged(self) -> np.ndarray:
        return self.constraints.logged[self.sharing.leads]

    def shared_values(self, values: np.ndarray) -> np.ndarray:
        """From coordinates to the numbers that users see."""
        return np.exp(values, out=values.copy(), where=self.shared_logged)
