"""Starts for a fit by the filter. All come from the counts made plain: one positive count at each time.

With process noise the filter falls back into step with the counts, so a start needs only a rough period. The
peaks differ mostly in how they share the scatter out between the two noises and the two species, and one may
lie at tau = 0. So the starts pair rough cycles, and the best regular ones, with several such mixtures.
"""

import dataclasses

import numpy as np

from ...data.series import Series
from ...engine.problem import Problem
from ..batches import rough_logs
from ..periods import has_closed_orbits
from .starts import Starts, first_logs

# Shares of a variance: for the errors, and for the prey's and the predator's disturbances over a typical gap.
# Then the errors' memory over that gap. `scripts/process_noise.py search` counts their misses.
_MIXTURES = np.array(
    [[0.3, 0.3, 0.3, 0.2], [0.6, 0, 0.4, 0.4], [0.6, 0.4, 0, 0.4], [0.05, 0.5, 0.5, 0], [1, 0.1, 0.1, 0.8]]
)
_REGULAR, _MIXED = 3, 2  # of the regular cycle's peaks: taken as they are, and with every mixture
_ORBITS, _SHAPES = 19, 51  # rough cycles. With the others they fill half a chunk of lanes, or one.
_FOREMOST = 8  # of those are taken in order, since the first have the likeliest periods
_UNEXPLAINED = 0.5  # of the counts' spread, that a rough cycle puts down to noise


def regular_problem(problem: Problem) -> Problem:
    """The same for plain counts, with no process noise. Its errors must then be free to explain something."""
    simpler = problem.likelihood.simpler
    assert simpler is not None
    dropped = [
        name
        for name, value in problem.fixed_noise.items()
        if name not in simpler.scales or not simpler.scales[name].allows(value)
    ]
    fixed = {name: value for name, value in problem.fixed.items() if name not in dropped}
    times = np.unique(problem.times)
    return dataclasses.replace(
        problem, likelihood=simpler, fixed=fixed, times=times, observation=None, assay=None
    )


def plain_counts(problem: Problem, data: Series, rows: np.ndarray) -> Series:
    """These rows, with half the limit for a zero and the geometric mean of the counts at one time."""
    times, firsts = np.unique(data.times, return_index=True)
    if problem.observation is None and len(times) == len(data.times):
        counts = np.stack([np.atleast_2d(species)[rows] for species in (data.prey, data.predator)])
    else:
        logs = rough_logs(problem, data, rows).swapaxes(0, 1)
        logs[np.arange(2) == problem.hidden] = np.nan
        sums = np.add.reduceat(np.nan_to_num(logs), firsts, axis=-1)
        seen = np.add.reduceat(logs == logs, firsts, axis=-1, dtype=float)
        counts = np.exp(sums / np.where(seen > 0, seen, np.nan))
    return Series(times, *(counts if data.replicates else counts[:, 0]))


def filter_starts(problem: Problem, peaks: np.ndarray, rough: Starts, logs: np.ndarray) -> np.ndarray:
    """(series, starts, coordinates), from the points (series, peaks) of the `regular_problem`, best first."""
    regular = regular_problem(problem)
    noise = dict(zip(regular.names, np.moveaxis(regular.values(peaks), -1, 0), strict=True))
    shared = noise.get("sigma", 0)
    sigmas = np.stack([noise.get("sigma_prey", shared), noise.get("sigma_predator", shared)], -1)
    as_found = _psi(problem, noise | {"omega": sigmas.mean(axis=-1)})
    psis = [as_found, *(_mixed(problem, sigmas, mixture) for mixture in _MIXTURES)]
    groups = [np.concatenate([peaks[..., regular.theta], psi], axis=-1) for psi in psis]
    if not problem.likelihood.random_path:
        return np.concatenate(groups[:3], axis=1)  # as found, and with the first two mixtures
    groups = [groups[0][:, :_REGULAR], *(mixed[:, :_MIXED] for mixed in groups[1:])]

    last, wanted = len(rough.windowed) - 1, _ORBITS if has_closed_orbits(problem) else _SHAPES
    chosen = np.r_[:_FOREMOST, np.linspace(_FOREMOST, last, wanted - _FOREMOST)].clip(0, last).astype(int)
    dynamics = rough.dynamics[:, np.unique(chosen)]
    dynamics[..., problem.curve.initial_part] = first_logs(logs)[:, None]
    mixtures = _MIXTURES[np.arange(dynamics.shape[1]) % len(_MIXTURES)]
    psi = _mixed(problem, _UNEXPLAINED * np.nanstd(logs, axis=-1)[:, None], mixtures)
    return np.concatenate([*groups, problem.assemble(dynamics, psi)], axis=1)


def _mixed(problem: Problem, spread: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """psi, where the species' log counts scatter by `spread` (..., 2)."""
    (errors, prey, predator, memory), sizes = mixture.T, np.moveaxis(spread, -1, 0)
    values = {
        "sigma": np.sqrt(errors) * sizes.mean(axis=0),
        "sigma_prey": np.sqrt(errors) * sizes[0],
        "sigma_predator": np.sqrt(errors) * sizes[1],
        "omega": np.sqrt(_UNEXPLAINED) * sizes.mean(axis=0),
        "tau_prey": np.sqrt(prey) * sizes[0],
        "tau_predator": np.sqrt(predator) * sizes[1],
    }
    return _psi(problem, values | {"phi": memory}, gap=1.0)


def _psi(problem: Problem, values: dict[str, np.ndarray], gap: float | None = None) -> np.ndarray:
    """What is not named is 0. With a `gap` of 1 the values are per typical gap, and not per unit of time."""
    spacing = problem.spacing._replace(gap=gap or problem.gap)
    scales = problem.likelihood.scales
    psi = (scale.coordinate(values.get(name, 0.0), spacing) for name, scale in scales.items())
    return np.stack(np.broadcast_arrays(*psi), axis=-1)
