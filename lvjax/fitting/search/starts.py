"""Starting values read off the data. All of them move with the units of the data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...dynamics.model import CycleShape, parameter_units
from ...engine.parameters.coordinates import Coordinates
from ...engine.problem import Problem
from ...runtime.errors import InputError, listing
from ..periods import has_closed_orbits
from .orbit_regression import ClosedCurve, phase_bins, place_on_orbit, regress_orbit
from .spectrum import candidate_periods, dominant_period, harmonic_fit

LONG = 2000  # times: beyond them the peaks are sharp, and every start is dear
# How many periods to try from the periodogram's peaks and from an even spread, and how many shapes. These
# were raised until scripts/search_reliability.py found no miss.
_ORBIT_PERIODS, _ORBIT_PERIODS_IF_LONG, _SHAPE_PERIODS = (16, 16), (4, 0), (8, 8)
_SHAPES, _SHAPES_IF_LONG = 256, 16
_GUESSES, _GUESSES_IF_LONG, _GUESS_SPREAD = 96, 16, 1.0  # around a guess; the widest move's variance, in logs
_LEAST_AMPLITUDE = 0.02  # in logs; an orbit at its equilibrium has no phase to fit
_WIDEST_ORBIT = 200  # energy over the smaller rate: troughs e^-200 deep
# The shapes run from damped to fast-growing cycles, most of them near neutral, and avoid the ends of the
# saturation, where a model's values are infinite.
_TRACE_SCALE, _DAMPED_PART, _SATURATION_MARGIN = 0.6, 0.8, 0.03
_WIDEST_SPREAD = 1.5  # in logs; no start is quickened for more
_HIDDEN_SWINGS = (1, 0.4, 2.5)  # of a hidden species' logs, over those of the counted one
_BELOW_MEAN = 0.3  # the share of equilibria tried below the mean log count, since most lie above it


class Starts(NamedTuple):
    dynamics: np.ndarray  # (series, starts, parameters + 2): the model's coordinates, then the log state
    period: np.ndarray  # (series, starts), roughly
    windowed: np.ndarray  # (starts,): too rough to be fitted to the whole series at once


def rough_starts(problem: Problem, elapsed: np.ndarray, logs: np.ndarray) -> Starts:
    """For `rough_logs`."""
    if problem.guess is not None:
        return guessed_starts(problem, problem.guess, elapsed, logs)
    closed, variants = has_closed_orbits(problem), [logs]
    if problem.hidden is not None:
        swings = _HIDDEN_SWINGS if closed else [1]
        variants = [_imagined(problem.hidden, elapsed, logs, swing) for swing in swings]
    found = [
        orbit_starts(elapsed, one) if closed else shape_starts(problem.curve.coordinates, elapsed, one)
        for one in variants
    ]
    dynamics, period, windowed = zip(*found, strict=True)
    return Starts(np.concatenate(dynamics, axis=1), np.concatenate(period, axis=1), np.concatenate(windowed))


def guessed_starts(problem: Problem, guess: np.ndarray, elapsed: np.ndarray, logs: np.ndarray) -> Starts:
    """The guess, and others with all values scaled together, as a wrong period needs, and then apart."""
    count, logged = _GUESSES_IF_LONG if len(elapsed) > LONG else _GUESSES, problem.curve.coordinates.logged
    white, model = np.random.default_rng(0).normal(size=(count, 1 + len(logged))), guess[: len(logged)]
    moves = (white[:, :1] + white[:, 1:]) * np.linspace(0, _GUESS_SPREAD, count)[:, None] ** 0.5
    dynamics = np.empty((len(logs), count, len(guess)))
    dynamics[..., :-2] = np.where(logged, model + moves, model * np.exp(moves))
    dynamics[..., -2:] = np.where(np.arange(2) == problem.hidden, guess[-2:], first_logs(logs))[:, None]
    period = dominant_period(elapsed, logs)[:, None].repeat(count, axis=1)
    return Starts(dynamics, period, np.arange(count) % 4 > 0)


def _imagined(hidden: int, elapsed: np.ndarray, logs: np.ndarray, swing: float) -> np.ndarray:
    """With the hidden species a quarter of a cycle from the counted one, the prey being ahead."""
    imagined = logs.copy()
    for own, period in zip(imagined[:, hidden], dominant_period(elapsed, logs), strict=True):
        seen = own == own
        later, earlier = np.interp(elapsed[seen] + [[period / 4], [-period / 4]], elapsed[seen], own[seen])
        own[seen] = swing * (earlier - later if hidden else later - earlier) / 2
    return imagined


def _small_cycle(mean: np.ndarray, amplitude: np.ndarray) -> ClosedCurve:
    """From the log counts' means and amplitudes (..., 2)."""
    # In a small cycle the amplitudes' ratio is sqrt(growth/death); a mean count is the equilibrium.
    ratio = amplitude[..., 0] / amplitude[..., 1]
    return ClosedCurve(ratio, 1 / ratio, mean + np.log(np.i0(amplitude)), amplitude.prod(axis=-1) / 2)


def orbit_starts(elapsed: np.ndarray, logs: np.ndarray) -> Starts:
    """Two orbits for each candidate period: from the first harmonic, and from the closed-orbit regression."""
    counts = _ORBIT_PERIODS_IF_LONG if len(elapsed) > LONG else _ORBIT_PERIODS
    periods, logs = candidate_periods(elapsed, logs, *counts), logs[:, None]
    mean, cosine, sine = np.moveaxis(harmonic_fit(elapsed, logs, periods).coefficients, -1, 0)
    spread = np.nanstd(logs, axis=-1)
    amplitude = np.clip(np.hypot(cosine, sine), _LEAST_AMPLITUDE, 3 * spread + _LEAST_AMPLITUDE)
    noise = harmonic_fit(elapsed, logs, periods, waves=3).variance
    regressed = regress_orbit(logs, noise, phase_bins(elapsed, periods))
    # Where the regression finds no believable orbit, a wider and rounder one takes its place.
    with np.errstate(invalid="ignore"):
        doubtful = ~(regressed.energy / np.minimum(regressed.growth, regressed.death) < _WIDEST_ORBIT)
    wide = _small_cycle(np.nanmean(logs, axis=-1), np.sqrt(2) * spread + 0 * amplitude)
    for field, replacement in zip(regressed, wide, strict=True):
        field[doubtful] = replacement[doubtful]
    curves = _small_cycle(mean, amplitude), regressed
    dynamics = np.concatenate([place_on_orbit(curve, periods, elapsed, logs) for curve in curves], axis=1)
    return Starts(dynamics, np.tile(periods, 2), np.zeros(dynamics.shape[1], bool))


def shape_starts(coordinates: Coordinates, elapsed: np.ndarray, logs: np.ndarray) -> Starts:
    """Models that oscillate about the mean counts at the candidate periods, in many shapes."""
    count = _SHAPES_IF_LONG if len(elapsed) > LONG else _SHAPES
    candidates = candidate_periods(elapsed, logs, *_SHAPE_PERIODS)
    # Evenly scattered points in the unit cube, the same in every run.
    scattered = (0.5 + np.outer(np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]), np.arange(1, count + 1))) % 1
    choice, ratio, trace, saturation, speed, first, prey_level, predator_level = scattered
    picked = (choice**3 * candidates.shape[1]).astype(int)  # the highest peaks get most
    logs = logs[:, None]
    periods, spread = candidates[:, picked], np.nanstd(logs, axis=-1)
    coefficients = harmonic_fit(elapsed, logs, candidates).coefficients[:, picked]
    # A wide cycle is slower than the small ones around its equilibrium.
    quickening = 1 + speed * np.minimum(spread.mean(axis=-1), _WIDEST_SPREAD)
    shape = CycleShape(
        spread[..., 0] / spread[..., 1] * 4 ** (2 * ratio - 1),
        _TRACE_SCALE * (2 * trace - _DAMPED_PART) ** 3,
        _SATURATION_MARGIN + (1 - 2 * _SATURATION_MARGIN) * saturation,
    )
    levels = coefficients[..., 0] + spread * (np.stack([prey_level, predator_level], axis=-1) - _BELOW_MEAN)
    scales = np.concatenate([levels, np.log(periods / (2 * np.pi) / quickening)[..., None]], axis=-1)
    values, units = coordinates.kind.values_for_cycle(shape), parameter_units(coordinates.kind)
    assert values is not None  # the model is searchable
    assert units is not None
    if wrong := values.keys() ^ units.keys():
        raise InputError(
            f"{coordinates.kind.__name__}.values_for_cycle must give a value for each parameter and nothing "
            f"else; see {listing(sorted(wrong))}."
        )
    model = coordinates_of(coordinates, {name: values[name] * np.exp(scales @ units[name]) for name in units})
    initial = np.where(first[:, None] < 0.5, first_logs(logs), coefficients[..., 0] + coefficients[..., 1])
    return Starts(np.concatenate([model, initial], axis=-1), periods, np.arange(count) % 4 > 0)


def first_logs(logs: np.ndarray) -> np.ndarray:
    """(..., 2): each species' first observation."""
    return np.take_along_axis(logs, (logs == logs).argmax(axis=-1)[..., None], axis=-1)[..., 0]


def coordinates_of(coordinates: Coordinates, values: Mapping[str, Any]) -> np.ndarray:
    """(..., parameters) from values (...) by name. What should be positive and is not becomes NaN."""
    with np.errstate(invalid="ignore", divide="ignore"):
        pairs = zip(coordinates.names, coordinates.logged, strict=True)
        columns = [np.log(values[name]) if logged else values[name] for name, logged in pairs]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)
