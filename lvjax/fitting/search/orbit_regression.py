"""A Lotka-Volterra orbit read off the data by regression (Nkurunziza's Step I, with corrections).

Shared by the search for starting values and the closed-orbit estimator. `logs` has shape (..., 2, n) with
NaN where unseen, `elapsed` (n,) is the model's clock from 0, and other arguments broadcast over (...).
"""

from typing import NamedTuple

import numpy as np

from ...dynamics.orbit import orbit
from .spectrum import parabola_step

BINS = 10  # of the phase: enough to trace the orbit, and few enough to average the noise away
_SHIFTS, _NARROWING = 16, 0.2  # phases tried first, and the share of its width that each parabola leaves


class ClosedCurve(NamedTuple):
    """A closed orbit: H - its minimum = energy. The rates and the energy share an arbitrary scale."""

    growth: np.ndarray
    death: np.ndarray
    log_equilibrium: np.ndarray  # (..., 2)
    energy: np.ndarray

    @classmethod
    def of(cls, coefficients: np.ndarray, level: np.ndarray | float) -> "ClosedCurve":
        """The curve (gain, attack, death, growth) . (x, y, -log x, -log y) = level; NaN unless closed."""
        positive = np.where((coefficients > 0).all(axis=-1, keepdims=True), coefficients, np.nan)
        log_equilibrium = np.log(positive[..., 2:] / positive[..., :2])
        energy = level - np.sum(positive[..., 2:] * (1 - log_equilibrium), axis=-1)
        return cls(positive[..., 3], positive[..., 2], log_equilibrium, np.where(energy > 0, energy, np.nan))


def expected_terms(logs: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
    """(..., 4, n): the means of H's terms when the log counts are normal around `logs` (..., 2, n)."""
    return np.concatenate(np.broadcast_arrays(np.exp(logs + variance / 2), -logs), axis=-2)


def phase_bins(elapsed: np.ndarray, period: np.ndarray) -> np.ndarray:
    """(..., n): the bin of each time's phase. The nudge keeps whole periods off the edges in any unit."""
    return ((elapsed / period[..., None] + 1e-9) % 1 * BINS).astype(int) % BINS


def bin_means(values: np.ndarray, groups: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Means (..., columns, bins) of values (..., columns, n) without NaNs, and how many entered each."""
    values, groups = np.broadcast_arrays(values, groups[..., None, :])
    rows = values[..., 0].size
    cells = (np.arange(rows).reshape(values.shape[:-1])[..., None] * bins + groups).ravel()
    sums, counts = (
        np.bincount(cells, weights.ravel(), rows * bins).reshape(*values.shape[:-1], bins)
        for weights in (np.nan_to_num(values), values == values)
    )
    return sums / np.maximum(counts, 1), counts


def weighted_regression(columns: np.ndarray, response: np.ndarray | float, weights: np.ndarray) -> np.ndarray:
    """Coefficients (..., k) of columns (..., k, m), with no intercept; NaN where they are not determined."""
    weighted = columns * weights[..., None, :]
    normal = weighted @ columns.mT
    moments = np.sum(weighted * np.atleast_1d(response)[..., None, :], axis=-1)
    scale = np.sqrt(np.einsum("...ii->...i", normal)) + 1e-300
    normal = np.nan_to_num(normal / scale[..., None] / scale[..., None, :])
    regular = np.abs(np.linalg.det(normal)) > 1e-20
    normal[~regular] = np.eye(normal.shape[-1])
    solved = np.linalg.solve(normal, (moments / scale)[..., None])
    return np.where(regular[..., None], solved[..., 0] / scale, np.nan)


def regress_orbit(
    logs: np.ndarray, variance: np.ndarray, groups: np.ndarray, bins: int = BINS
) -> ClosedCurve:
    """The curve on which the group means of H are most nearly constant. `variance` (..., 2) is the noise's.

    Counts are divided by their geometric means first. The level of H is then well above 0, where in other
    units it can be 0 or negative, and the result is the same in all units.
    """
    centre = np.nanmean(logs, axis=-1, keepdims=True)
    # Noise raises a mean count by exp(variance/2), which the opposite sign takes out again.
    means, counts = bin_means(expected_terms(logs - centre, -variance[..., None]), groups, bins)
    curve = ClosedCurve.of(weighted_regression(means, 1.0, counts.min(axis=-2)), 1.0)
    return curve._replace(log_equilibrium=curve.log_equilibrium + centre[..., 0])


def place_on_orbit(
    curve: ClosedCurve,
    period: np.ndarray,
    elapsed: np.ndarray,
    logs: np.ndarray,
    nodes: int = 32,
    refinements: int = 2,
) -> np.ndarray:
    """(..., 6): log growth, attack, gain, death, prey0 and predator0 of the orbit that follows the curve.

    The rates are scaled to give the period, and the phase is chosen by least squares over all observations.
    """
    valid = np.isfinite(curve.energy + curve.growth + curve.death)
    growth, death, energy = np.where(valid, [curve.growth, curve.death, curve.energy], 1.0)
    own_period, table = _offsets_by_phase(growth, death, energy, nodes)
    phases = (elapsed / period[..., None])[..., None, :]
    offsets = logs - curve.log_equilibrium[..., None]

    def misfit(shift: np.ndarray) -> np.ndarray:
        return np.nansum((offsets - _look_up(table, phases + shift[..., None, None])) ** 2, axis=(-2, -1))

    shift = np.argmin([misfit(np.array(k / _SHIFTS)) for k in range(_SHIFTS)], axis=0) / _SHIFTS
    for width in _NARROWING ** np.arange(refinements) / _SHIFTS:
        shift = parabola_step(misfit, shift, width)

    log_growth, log_death = (np.log(rate * own_period / period) for rate in (growth, death))
    prey, predator = np.moveaxis(curve.log_equilibrium, -1, 0)
    initial = np.moveaxis(curve.log_equilibrium + _look_up(table, shift[..., None, None])[..., 0], -1, 0)
    theta = np.stack([log_growth, log_growth - predator, log_death - prey, log_death, *initial], axis=-1)
    return np.where(valid[..., None], theta, np.nan)


def _offsets_by_phase(
    growth: np.ndarray, death: np.ndarray, energy: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The period, and the offsets (..., 2, 2 nodes + 1) at equal steps of time around the whole orbit."""
    prey, predator, dwell = orbit(growth, death, energy, nodes)
    period = dwell.sum(axis=-1, keepdims=True)
    phase = (np.cumsum(dwell, axis=-1) - (dwell + dwell[..., :1]) / 2) / period
    # One interpolation serves all rows once each is moved to a stretch of its own.
    stretch = 2 * np.arange(period.size).reshape(period.shape)
    known = (np.concatenate([phase, np.ones_like(period)], axis=-1) + stretch).ravel()
    wanted = np.linspace(0, 1, 2 * nodes + 1) + stretch
    closed = (np.concatenate([offset, offset[..., :1]], axis=-1).ravel() for offset in (prey, predator))
    return period[..., 0], np.stack([np.interp(wanted, known, offset) for offset in closed], axis=-2)


def _look_up(table: np.ndarray, phases: np.ndarray) -> np.ndarray:
    cells = table.shape[-1] - 1
    position = (phases - np.floor(phases)) * cells
    left = np.minimum(position.astype(int), cells - 1)
    flat = left + (cells + 1) * np.arange(table[..., 0].size).reshape(*table.shape[:-1], 1)
    low = table.take(flat)
    return low + (position - left) * (table.take(flat + 1) - low)
