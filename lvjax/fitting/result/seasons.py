"""Cycles that the calendar could drive. The name of the times, which every copy keeps, tells their unit."""

import numpy as np

from ...data.series import Series
from ...reading import vocabulary
from ..periods import cycle_periods, natural_period
from .estimation import Estimation

_CYCLES = {"a year": (365.25, "The seasons"), "a day": (1.0, "Day and night")}
_NEAR = 1.1  # two or three noisy cycles fix a period to about this factor
_WORTH_A_SEARCH = 4.0  # a limit cycle's period is dear to find, and seldom this far from small oscillations'


def season_cautions(fitted: Estimation) -> list[str]:
    """A batch is judged by its replicate of middle period."""
    problem, data, solution, _ = fitted
    if (unit := _days_in_unit(data)) is None:
        return []
    points = solution.point[np.isfinite(solution.llf)]
    periods = natural_period(problem, points) if len(points) else np.zeros(0)
    if not (cycling := np.isfinite(periods).sum()):
        return []
    middle = np.argsort(periods)[cycling // 2]
    return [
        f"The period is close to {cycle}. {cause} may drive both species, and two such waves fit well even "
        "if neither species acts on the other. The rates may then mean nothing."
        for cycle, (days, cause) in _CYCLES.items()
        if _is_within(_WORTH_A_SEARCH, periods[middle] * unit / days)
        and _is_within(_NEAR, cycle_periods(problem, points[[middle]])[0] * unit / days)
    ]


def _is_within(factor: float, ratio: float) -> bool:
    return 1 / factor < ratio < factor


def _days_in_unit(data: Series) -> float | None:
    """None if the times are no calendar."""
    if days := vocabulary.days_in(data.names[0]):
        return days
    if data.times[0] > 1600 and data.times[-1] < 2100:
        return vocabulary.DAYS_IN["year"]
    is_serial = vocabulary.means(data.names[0], {"date", "datum", "fecha"})  # as spreadsheets count dates
    return 1.0 if is_serial else None
