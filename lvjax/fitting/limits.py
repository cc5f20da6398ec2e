"""Parameters that have run off to zero or infinity, and the simpler model that is left."""

import numpy as np

from ..data.series import Series
from ..dynamics.saturating import Arditi, Hanski, Holling
from ..errors import listing
from .problem import Problem
from .solution import Solution, log_rows

_FAR = np.log(50)  # from the scale of the data
_LOOSE = 1.0  # standard error of the log

_LOGISTIC = {("capacity", "infinity"): "the prey grows without limit"}
_SATURATION = {
    ("half_saturation", "infinity"): "the predator's appetite never saturates",
    ("half_saturation", "zero"): "the predator is always sated",
}
_INSTANT = "the predator follows the prey without delay"
_MEANINGS = {
    Holling: _LOGISTIC
    | _SATURATION
    | {("death", "infinity"): "the predator's gains and losses nearly cancel"},
    Hanski: _LOGISTIC | _SATURATION | {("predator_growth", "infinity"): _INSTANT},
    Arditi: _LOGISTIC
    | {
        ("interference", "infinity"): "the prey eaten do not depend on the number of predators",
        ("interference", "zero"): "the predator is always sated",
    },
}


def runaways(problem: Problem, data: Series, solution: Solution) -> dict[str, str]:
    """For the fit of one series: the parameters both far from the data's scale and unconstrained by them."""
    coordinates, size = problem.curve.coordinates, problem.curve.model_size
    if coordinates.units is None:
        return {}
    span = problem.times[-1] - problem.times[0]
    levels = np.nanmean(log_rows(data, [0])[0], axis=-1)
    scales = np.array(
        [coordinates.units @ np.r_[levels, np.log(time)] for time in (problem.gap / 2, span / 10)]
    )
    theta, variance = solution.point[0, :size], solution.covariance[0].diagonal()[:size]
    loose = (variance > _LOOSE**2) | (variance < 0)
    sides = {"infinity": theta > scales.max(axis=0) + _FAR, "zero": theta < scales.min(axis=0) - _FAR}
    return {
        name: side
        for index, name in enumerate(coordinates.names)
        for side, far in sides.items()
        if far[index] & loose[index]
    }


def describe_limits(problem: Problem, limits: dict[str, str]) -> str:
    """Where the parameters went, and what the model has reduced to."""
    moves = [
        f"{listing(names)} {'go' if len(names) > 1 else 'goes'} to {side}"
        for side in ("infinity", "zero")
        if (names := [name for name in limits if limits[name] == side])
    ]
    kind = problem.curve.coordinates.kind
    if kind is Holling and limits.get("half_saturation") == "infinity":
        logistic = "" if limits.get("capacity") == "infinity" else " with logistic prey"
        return f"{' and '.join(moves)}, so the model has reduced to Lotka-Volterra{logistic}"
    if limits.get("growth") == limits.get("capacity") == "infinity":  # their ratio, the crowding, stays
        return f"{' and '.join(moves)}, so the prey adjusts to the predator without delay"
    meanings = [meaning for limit, meaning in _MEANINGS.get(kind, {}).items() if limit in limits.items()]
    return " and ".join(moves) + (f", so {' and '.join(meanings)}" if meanings else "")
