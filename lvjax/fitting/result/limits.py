"""Parameters that have run off to zero or infinity, and the simpler model that is left."""

import numpy as np

from ...dynamics.model import Model
from ...runtime.errors import listing
from ..batches import rough_logs
from .estimation import Estimation

_FAR = np.log(50)  # from the scale of the data
_LOOSE = 1.0  # standard error of the log
_SLOWEST = 10  # times in the span: a cycle as long as the series has a unit of time of about this


def runaways(fitted: Estimation, starts: np.ndarray | None = None) -> dict[str, str]:
    """For the fit of one series: the parameters both far from the data's scale and unconstrained by them.

    Where the model declares no units, the start gives the scale.
    """
    problem, data, solution, _ = fitted
    coordinates, model = problem.curve.coordinates, problem.curve.model_part
    if coordinates.units is not None:
        times = problem.gap / 2, (problem.times[-1] - problem.times[0]) / _SLOWEST
        levels = np.nanmean(rough_logs(problem, data)[0], axis=-1)
        scales = np.array([coordinates.units @ np.r_[levels, np.log(time)] for time in times])
    elif (start := problem.guess if starts is None else starts[0]) is not None:
        scales = np.where(coordinates.logged, start[model], np.nan)[None]
    else:
        return {}
    theta, variance = solution.point[0, model], solution.variance[0, model]
    loose = (variance > _LOOSE**2) | (variance < 0)
    sides = {"infinity": theta > scales.max(axis=0) + _FAR, "zero": theta < scales.min(axis=0) - _FAR}
    return {
        name: side
        for index, name in enumerate(coordinates.names)
        for side, far in sides.items()
        if far[index] & loose[index]
    }


def describe_limits(kind: type[Model], limits: dict[str, str]) -> str:
    """Where the parameters went, and what the model has reduced to."""
    moves = [
        f"{listing(names)} {'go' if len(names) > 1 else 'goes'} to {side}"
        for side in ("infinity", "zero")
        if (names := [name for name in limits if limits[name] == side])
    ]
    meanings = kind._at_limits(limits)
    return " and ".join(moves) + (f", so {' and '.join(meanings)}" if meanings else "")
