"""The limit cycle around the equilibrium, found as a fixed point of the return map."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..data.concrete import in_64_bit
from ..runtime.errors import warn
from ..runtime.results import Result, Summary, number, plain
from .model import ClosedOrbits, Model
from .phase_plane import ROUNDING, check_model, find_equilibrium, linearise
from .revolution import End, Turn, take_turn

# What becomes of paths that start close to the equilibrium.
Outcome = Literal[
    "equilibrium", "limit cycle", "closed orbits", "collapse", "explosion", "other attractor", "undetermined"
]

_OUTCOMES: dict[End, Outcome] = {
    End.COLLAPSED: "collapse",
    End.EXPLODED: "explosion",
    End.ELSEWHERE: "other attractor",
    End.LOST: "undetermined",
}
# Heights are in log abundance. Past the highest, the search goes on only while turns keep rising.
_LOWEST, _HIGHEST, _MOST_TURNS = 1e-5, 6.0, 200
# A rise below this share of the height is within the error of a turn.
_NO_RISE = 1e-7
# Low down the dynamics are linear, so heights can grow fast. Above, a slow growth misses few cycles.
_LINEAR_HEIGHT, _FAST_GROWTH, _SLOW_GROWTH = 5e-3, 10, 1.2
_HEIGHT_TOLERANCE = 1e-11  # relative, of the turn that closes: just above the solver's error


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LimitCycle(Result):
    """An attracting cycle.

    Attributes:
        period: in the model's unit of time.
        prey_range, predator_range: the lowest and highest abundance.
        path: abundances once around, closer together where the cycle bends. Any row starts a path on it.
    """

    period: float
    prey_range: tuple[float, float]
    predator_range: tuple[float, float]
    path: Float[np.ndarray, "n 2"]

    def summary(self) -> Summary:
        prey, predator = (" to ".join(map(number, ends)) for ends in (self.prey_range, self.predator_range))
        return Summary.of(f"Limit cycle of period {self.period:.6g}: prey {prey}, predator {predator}.")

    def to_dict(self) -> dict[str, Any]:
        return plain({name: getattr(self, name) for name in ("period", "prey_range", "predator_range")})


def limit_cycle(model: Model, *, near: ArrayLike | None = None) -> LimitCycle | None:
    """The innermost attracting cycle around the coexistence equilibrium, or None.

    Lotka-Volterra has none: its period depends on the orbit (`LotkaVolterra.period`). Where the paths are
    too stiff to tell, None comes with a warning. `near` is as in `stability`.
    """
    model = check_model(model)
    equilibrium = find_equilibrium(model, near)
    return None if equilibrium is None else long_run(model, equilibrium)[1]


@in_64_bit
def long_run(model: Model, equilibrium: np.ndarray) -> tuple[Outcome, LimitCycle | None]:
    """The fate of paths from close to the equilibrium, and the cycle, which may circle a stable one too."""
    if isinstance(model, ClosedOrbits):
        return "closed orbits", None
    jacobian = equilibrium[:, None] * linearise(model, equilibrium)[1]
    if not np.linalg.det(jacobian) > 0:  # no cycle can enclose a saddle alone
        return "undetermined", None
    eigenvalues = np.linalg.eigvals(jacobian)
    attracts = (eigenvalues.real < -ROUNDING * np.abs(eigenvalues)).all()
    if attracts and model._stability_is_global:
        return "equilibrium", None
    turn_from = functools.cache(functools.partial(take_turn, model, equilibrium, np.abs(eigenvalues).min()))
    outcome, bracket = _search(turn_from)
    if outcome == "undetermined":
        warn("The paths are too stiff to follow, or their rates not finite; a limit cycle may be missed.")
    cycle = None if bracket is None else _cycle_between(turn_from, *bracket, equilibrium)
    return "equilibrium" if attracts else outcome, cycle


def _search(turn_from: Callable[[float], Turn]) -> tuple[Outcome, tuple[float, float] | None]:
    """Go up the ray until a turn that rises lies below one that falls; a cycle runs between the two."""
    height, rising, falls = _LOWEST, 0.0, False
    floor = 0.0  # no cycle attracts below this height
    ceiling, beyond = np.inf, None  # the lowest height known not to return, and what happens there
    for _ in range(_MOST_TURNS):
        turn = turn_from(height)
        if np.isnan(turn.rise):
            ceiling, beyond = height, turn.end
        elif turn.rise < -_NO_RISE * height:
            if rising:
                return "limit cycle", (rising, height)
            falls = True
        else:
            # Paths do not cross, so no cycle lies between a rising turn's start and its end.
            floor = height + turn.rise
            rising = height if turn.rise > _NO_RISE * height else rising

        if beyond is None:
            if not rising and height > _HIGHEST:
                break
            height = max(height * (_FAST_GROWTH if height < _LINEAR_HEIGHT else _SLOW_GROWTH), floor)
        elif rising and beyond is not End.LOST and floor < ceiling * (1 - _NO_RISE):
            height = (floor + ceiling) / 2  # a cycle can hide just below the paths that leave
        else:
            break
    if rising or beyond is End.LOST or ceiling == _LOWEST:
        return _OUTCOMES[beyond or End.LOST], None
    return "equilibrium" if falls else "closed orbits", None


def _cycle_between(
    turn_from: Callable[[float], Turn], rising: float, falling: float, equilibrium: np.ndarray
) -> LimitCycle:
    from scipy.optimize import brentq

    closing = brentq(lambda height: turn_from(height).rise, rising, falling, xtol=_HEIGHT_TOLERANCE * rising)
    turn, ranges = turn_from(closing), []
    for species, level in enumerate(equilibrium):
        curve = turn.curve(species)
        extremes = level * np.exp(curve(curve.derivative().roots()))
        ranges.append((float(np.nanmin(extremes)), float(np.nanmax(extremes))))
    closed = np.concatenate([turn.offsets[:-1], turn.offsets[:1]])
    return LimitCycle(turn.duration, ranges[0], ranges[1], equilibrium * np.exp(closed))
