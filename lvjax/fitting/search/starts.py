"""Starting values for the built-in models. All of them move with the units of the data."""

from typing import NamedTuple

import numpy as np

from ...dynamics.lotka_volterra import LotkaVolterra
from ...dynamics.model import Model
from ...dynamics.saturating import Arditi, Hanski, Holling
from ..orbit_regression import ClosedCurve, phase_bins, place_on_orbit, regress_orbit
from .spectrum import candidate_periods, harmonic_fit


class Starts(NamedTuple):
    dynamics: (
        np.ndarray
    )  # (series, starts, parameters + 2): the model's coordinates and the log initial state
    period: np.ndarray  # (series, starts), roughly
    windowed: np.ndarray  # (starts,): too rough to be fitted to the whole series at once


def lotka_volterra_starts(elapsed: np.ndarray, logs: np.ndarray) -> Starts:
    """Two orbits for each candidate period: from the first harmonic, and from the closed-orbit regression."""
    long = len(elapsed) > 2000  # then the peaks are sharp, and every start is dear
    periods = candidate_periods(elapsed, logs, *((4, 0) if long else (16, 16)))
    logs = logs[:, None]
    waves = harmonic_fit(elapsed, logs, periods)
    amplitude = np.clip(waves.amplitude, 0.02, 3 * np.nanstd(logs, axis=-1) + 0.02)
    # In a small cycle the amplitudes' ratio is sqrt(growth/death); a mean count is the equilibrium.
    ratio = amplitude[..., 0] / amplitude[..., 1]
    log_equilibrium = waves.coefficients[..., 0] + np.log(np.i0(amplitude))
    harmonic = ClosedCurve(ratio, 1 / ratio, log_equilibrium, amplitude.prod(axis=-1) / 2)
    noise = harmonic_fit(elapsed, logs, periods, waves=3).variance
    regressed = regress_orbit(logs, noise, phase_bins(elapsed, periods))
    # Where the regression finds no believable orbit, a wider and rounder one takes its place.
    with np.errstate(invalid="ignore"):
        believable = regressed.energy / np.minimum(regressed.growth, regressed.death) < 200
    spread = np.sqrt(2) * np.nanstd(logs, axis=-1) + 0 * amplitude
    ratio = spread[..., 0] / spread[..., 1]
    wide = ClosedCurve(
        ratio, 1 / ratio, np.nanmean(logs, axis=-1) + np.log(np.i0(spread)), spread.prod(axis=-1) / 2
    )
    second = ClosedCurve(
        *(
            np.where(believable if a.ndim == 2 else believable[..., None], a, b)
            for a, b in zip(regressed, wide, strict=True)
        )
    )
    dynamics = np.concatenate(
        [place_on_orbit(curve, periods, elapsed, logs) for curve in (harmonic, second)], axis=1
    )
    return Starts(dynamics, np.tile(periods, 2), np.zeros(dynamics.shape[1], bool))


class _Shape(NamedTuple):
    """The behaviour near an equilibrium at (1, 1), with time in radians of the cycle."""

    ratio: np.ndarray  # of the prey's amplitude to the predator's
    trace: np.ndarray  # of the Jacobian: above 0 the cycle grows
    saturation: np.ndarray  # of the predator's appetite, between 0 and 1


def _holling(shape: _Shape) -> list[np.ndarray]:
    ratio, trace, saturation = shape
    crowding = np.maximum(ratio * saturation - trace, 0.01)
    growth, death = ratio + crowding, 1 / ratio / (1 - saturation)
    return [growth, growth / crowding, ratio / saturation, 1 / saturation - 1, death / saturation, death]


def _hanski(shape: _Shape) -> list[np.ndarray]:
    ratio, trace, saturation = shape
    predator_growth = 1 / ratio
    prey_feedback = np.maximum(trace + predator_growth, 0.01)
    predation = prey_feedback + ratio
    saturation = 1 - (1 - saturation) * ratio / predation
    crowding = predation * saturation - prey_feedback
    growth = predation + crowding
    return [
        growth,
        growth / crowding,
        predation / saturation,
        1 / saturation - 1,
        predator_growth,
        1 + 0 * ratio,
    ]


def _arditi(shape: _Shape) -> list[np.ndarray]:
    ratio, trace, saturation = shape
    predation = np.maximum(trace + 1 / ratio + ratio, ratio / 2) / saturation
    growth, death = predation + ratio, 1 / ratio / (1 - saturation)
    return [growth, growth / ratio, predation / saturation, 1 / saturation - 1, death / saturation, death]


_FROM_SHAPE = {Holling: _holling, Hanski: _hanski, Arditi: _arditi}
SEARCHABLE = (LotkaVolterra, *_FROM_SHAPE)


def _scattered(count: int, dimensions: int) -> np.ndarray:
    """Evenly scattered points in the unit cube, (dimensions, count), the same in every run."""
    return (0.5 + np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])[:dimensions, None] * np.arange(1, count + 1)) % 1


def saturating_starts(kind: type[Model], units: np.ndarray, elapsed: np.ndarray, logs: np.ndarray) -> Starts:
    """Models that oscillate about the mean counts at the candidate periods, in many shapes."""
    count = 16 if len(elapsed) > 2000 else 256
    candidates = candidate_periods(elapsed, logs, 8, 8)
    choice, ratio, trace, saturation, speed, first, prey_level, predator_level = _scattered(count, 8)
    picked = (choice**3 * candidates.shape[1]).astype(int)  # the highest peaks get most
    logs = logs[:, None]
    waves = harmonic_fit(elapsed, logs, candidates)
    periods, coefficients, spread = (
        candidates[:, picked],
        waves.coefficients[:, picked],
        np.nanstd(logs, axis=-1),
    )
    # A wide cycle is slower than the small ones around its equilibrium.
    quickening = 1 + speed * np.minimum(spread.mean(axis=-1), 1.5)
    shape = _Shape(
        spread[..., 0] / spread[..., 1] * 4 ** (2 * ratio - 1),
        0.6 * (2 * trace - 0.8) ** 3,
        0.03 + 0.94 * saturation,
    )
    levels = coefficients[..., 0] + spread * np.stack([prey_level - 0.3, predator_level - 0.3], axis=-1)
    scales = np.concatenate([levels, np.log(periods / (2 * np.pi) / quickening)[..., None]], axis=-1)
    model = np.log(np.stack(np.broadcast_arrays(*_FROM_SHAPE[kind](shape)), axis=-1)) + scales @ units.T
    initial = np.where(first[:, None] < 0.5, first_logs(logs), coefficients[..., 0] + coefficients[..., 1])
    return Starts(np.concatenate([model, initial], axis=-1), periods, np.arange(count) % 4 > 0)


def first_logs(logs: np.ndarray) -> np.ndarray:
    """(..., 2): each species' first observation."""
    return np.take_along_axis(logs, (logs == logs).argmax(axis=-1)[..., None], axis=-1)[..., 0]


def holling_near(lotka_volterra: np.ndarray, remoteness: np.ndarray) -> np.ndarray:
    """Holling's model close to a Lotka-Volterra fit (..., 6), which is its limit as `remoteness` (k, 2),
    the log of capacity and half-saturation in equilibrium prey, grows. Shape (..., k, 8)."""
    growth, attack, gain, death, *initial = np.moveaxis(lotka_volterra[..., None], -2, 0)
    prey = death - gain
    capacity, half_saturation = prey + remoteness[:, 0], prey + remoteness[:, 1]
    appetite = np.logaddexp(prey, half_saturation)
    parts = growth, capacity, attack + appetite, half_saturation, gain + appetite, death, *initial
    return np.stack(np.broadcast_arrays(*parts), axis=-1)
