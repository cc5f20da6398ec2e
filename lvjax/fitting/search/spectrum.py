"""Periods and harmonics of log counts, for uneven times and missing values.

`logs` has shape (..., 2, n) with NaN where unseen, and `elapsed` (n,) starts at 0. This is NumPy: it runs
once per series, and compiling it would take longer than it ever runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...data.spacing import observed_gap

_OVERSAMPLING = 8  # frequencies to a peak's width, so that a parabola places it well
_LONGEST_TRANSFORM = 2**23  # which bounds the memory
_ON_GRID = 0.01  # of a gap: times this near whole gaps need no finer grid
_FEWEST_CYCLES, _MOST_PER_GAP = 0.4, 0.499  # from less than half a cycle in the series to just below aliasing
_SLOW_WEIGHT = 0.02  # that long periods keep in the periodogram of the changes, which would erase them
_SAME_PEAK = 0.3  # cycles over the series: frequencies this close lead a fit to the same peak
_SHORTEST_GAPS, _LONGEST_SPANS = 3.5, 2.5  # the even spread of periods; the peaks cover shorter ones
_RIDGE = 1e-3  # for each count; it keeps waves small that the times cannot tell apart
_REFINEMENTS = (0.08, 0.02)  # cycles over the series: a peak's error, and what one parabola leaves of it


def typical_gap(elapsed: np.ndarray, logs: np.ndarray) -> float:
    return observed_gap(elapsed, ~np.isnan(logs).reshape(-1, 2, len(elapsed)).all(axis=0))


def periodogram(elapsed: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies up to one cycle in two gaps, and the share of each species' variance there, added up.

    Times are rounded to a quarter gap, so that one FFT serves and the cost stays near linear.
    """
    gap = typical_gap(elapsed, logs)
    whole = np.abs(elapsed / gap - np.round(elapsed / gap)).max() < _ON_GRID
    cell = max(gap if whole else gap / 4, 2 * elapsed[-1] / _LONGEST_TRANSFORM)
    cells = np.round(elapsed / cell + 1e-6).astype(int)
    length = min(1 << int(_OVERSAMPLING * cells[-1]).bit_length(), _LONGEST_TRANSFORM)
    centred = np.nan_to_num(logs - np.nanmean(logs, axis=-1, keepdims=True))
    scale = np.sqrt(np.sum(centred**2, axis=-1) * np.sum(logs == logs, axis=-1) / 2)[..., None]
    distinct, firsts = np.unique(cells, return_index=True)
    gridded = np.zeros((*logs.shape[:-1], cells[-1] + 1))
    gridded[..., distinct] = np.add.reduceat(centred / scale, firsts, axis=-1)
    frequencies = np.fft.rfftfreq(length, cell)
    wanted = (frequencies > _FEWEST_CYCLES / elapsed[-1]) & (frequencies < _MOST_PER_GAP / gap)
    return frequencies[wanted], np.sum(np.abs(np.fft.rfft(gridded, length)[..., wanted]) ** 2, axis=-2)


def peak_periods(frequencies: np.ndarray, power: np.ndarray, count: int) -> np.ndarray:
    """(..., count): the periods of the highest local maxima, best first, each refined by a parabola."""
    edged = np.pad(power, [(0, 0)] * (power.ndim - 1) + [(1, 1)], mode="edge")
    before, after = edged[..., :-2], edged[..., 2:]
    height = np.where((power >= before) & (power >= after), power, -1 / (power + 1e-300))
    best = np.argsort(-height, axis=-1, kind="stable")[..., np.arange(count) % len(frequencies)]
    shift = np.clip((after - before) / np.maximum(2 * (2 * power - before - after), 1e-300), -0.5, 0.5)
    shift[..., [0, -1]] = 0
    spacing = frequencies[1] - frequencies[0]
    return 1 / (frequencies[best] + spacing * np.take_along_axis(shift, best, axis=-1))


def candidate_periods(elapsed: np.ndarray, logs: np.ndarray, peaks: int, spread: int) -> np.ndarray:
    """(..., peaks + spread): the periodogram's peaks, then periods spread evenly in their logarithm.

    Errors with memory put most power at long periods. So every other peak is taken from the
    periodogram of the changes, in which short cycles stand out.
    """
    frequencies, power = periodogram(elapsed, logs)
    gap, half = typical_gap(elapsed, logs), peaks // 2
    plain = peak_periods(frequencies, power, peaks - half)
    of_changes = power * (np.sin(np.pi * frequencies * gap) ** 2 + _SLOW_WEIGHT)
    sharpened = peak_periods(frequencies, of_changes, peaks)
    nearest = np.abs(1 / sharpened[..., None] - 1 / plain[..., None, :]).min(axis=-1)
    repeats = nearest < _SAME_PEAK / elapsed[-1]
    fresh = np.take_along_axis(sharpened, np.argsort(repeats, axis=-1, kind="stable"), axis=-1)[..., :half]
    even = np.geomspace(_SHORTEST_GAPS * gap, _LONGEST_SPANS * elapsed[-1], spread)
    return np.concatenate([plain, fresh, np.broadcast_to(even, (*plain.shape[:-1], spread))], axis=-1)


class Harmonics(NamedTuple):
    """Least-squares fits of a mean and waves, for each species along the axis before the last."""

    coefficients: np.ndarray  # (..., 2, 1 + 2 waves): the mean, then cosine and sine of each wave
    variance: np.ndarray  # (..., 2), of the residuals
    residuals: np.ndarray  # (..., 2, n), 0 where unseen


def harmonic_fit(elapsed: np.ndarray, logs: np.ndarray, period: np.ndarray, waves: int = 1) -> Harmonics:
    """Regress each species on waves of the given period (...), which broadcasts against `logs`."""
    angles = 2 * np.pi * elapsed / period[..., None]
    cosine, sine = np.cos(angles), np.sin(angles)
    columns = [np.ones_like(angles), cosine, sine]
    for _ in range(waves - 1):
        columns += [columns[-2] * cosine - columns[-1] * sine, columns[-1] * cosine + columns[-2] * sine]
    seen, mean = logs == logs, np.nanmean(logs, axis=-1, keepdims=True)
    design = np.stack(columns, axis=-2)[..., None, :, :] * seen[..., None, :]
    centred, count = np.nan_to_num(logs - mean), seen.sum(axis=-1)
    ridge = _RIDGE * count[..., None, None] * np.diag([0] + [1] * 2 * waves)
    moments = design @ centred[..., None]
    coefficients = np.linalg.solve(design @ design.swapaxes(-1, -2) + ridge, moments)
    residuals = centred - (coefficients.swapaxes(-1, -2) @ design)[..., 0, :]
    variance = np.sum(residuals**2, axis=-1) / np.maximum(count - len(columns), 1)
    coefficients[..., 0, :] += mean
    return Harmonics(coefficients[..., 0], variance, residuals)


def parabola_step(misfit: Callable[[np.ndarray], np.ndarray], at: np.ndarray, width: float) -> np.ndarray:
    """Move each value to the low point of the parabola through its neighbours, but no further than them."""
    before, here, after = (misfit(at + k * width) for k in (-1, 0, 1))
    bend = np.maximum(2 * (before - 2 * here + after), np.abs(before - after) + 1e-300)
    return at + width * (before - after) / bend


def dominant_period(elapsed: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """(...): the period of the clearest cycle, refined by least squares with three waves."""
    candidates = candidate_periods(elapsed, logs, peaks=4, spread=0)
    residuals = harmonic_fit(elapsed, logs[..., None, :, :], candidates).residuals
    # Judge by what an autoregression cannot explain either, or a slow drift would pass for the cycle.
    squares = np.sum(residuals**2, axis=-1)
    memory = np.maximum(np.sum(residuals[..., 1:] * residuals[..., :-1], axis=-1) / squares, 0)
    best = np.sum(np.log(squares * (1 - memory**2)), axis=-1).argmin(axis=-1)
    frequency = 1 / np.take_along_axis(candidates, best[..., None], axis=-1)[..., 0]

    def misfit(frequency: np.ndarray) -> np.ndarray:
        return np.sum(np.log(harmonic_fit(elapsed, logs, 1 / frequency, waves=3).variance), axis=-1)

    for cycles in _REFINEMENTS:
        frequency = parabola_step(misfit, frequency, cycles / elapsed[-1])
    return 1 / frequency
