"""Where a batch's estimates will lie: their centre and their scatter, by linear theory.

Paths and log counts are flat in this package: the prey's, then the predator's, along the last axis.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...engine.batched import for_all
from ...engine.paths.expanded import PATH_ERROR
from ...engine.paths.path import Fineness
from ...engine.paths.solved import SolvedPath
from ...engine.problem import Problem
from ...kernels import batching
from ...kernels.mapping import for_each
from ...process.noise import Errors

WIDTH = 64  # paths solved at once
FARTHEST_START = 12  # standard errors from the centre; a start beyond may belong to another peak
_FIRST_LEVEL, _MOST_LEVEL = 2, 14  # of the solver's steps; a stiffer path is no polynomial either
_MOST_JUMP = 4  # levels, since the error follows its law only once it is small
_BITS = 2.5  # gained by a level: the error goes as the step's fifth power, and two levels halve the step
_SOLVER_SHARE = 0.15  # of the allowed error that the solver's steps may take, at the centre
_ROUNDING = 1e-9  # a smaller difference of coordinates is none
_NUDGE = 1e-6  # of a coordinate, for its finite difference
_CENTRINGS, _CENTRED = 6, 0.3  # Gauss-Newton steps at most, until one is under so many standard errors
# The region reaches so many times as far as this share of the estimates. For normal ones that is 99.9%.
_MARGIN, _SHARE = 1.55, 0.9


@dataclasses.dataclass(frozen=True)
class Solver:
    """Paths at one level of steps, and their whitening by the noise that the batch starts from."""

    problem: Problem
    law: Errors
    level: int

    @classmethod
    def at(cls, problem: Problem, start: np.ndarray) -> "Solver | None":
        """With steps fine enough for an expansion around this point."""
        if (law := problem.likelihood.error_law(problem.grid, start[problem.psi])) is None:
            return None
        solver, theta = cls(problem, law, _FIRST_LEVEL), start[None, problem.theta]
        while solver.level <= _MOST_LEVEL:
            error = np.linalg.norm(solver.white(solver.paths(theta) - solver.paths(theta, finer=2)))
            short = np.ceil(np.log2(np.nan_to_num(error, nan=np.inf) / (_SOLVER_SHARE * PATH_ERROR)) / _BITS)
            solver = dataclasses.replace(solver, level=solver.level + int(np.clip(short, 0, _MOST_JUMP)))
            if short <= _MOST_JUMP:
                return solver
        return None

    def paths(self, thetas: np.ndarray, finer: int = 0) -> np.ndarray:
        path, (grid, fineness) = (
            SolvedPath(self.problem.curve),
            for_all((self.problem.grid, Fineness(self.level + finer, 1))),
        )
        with batching.using_cpu(), batching.computing(backend="fused"):
            found = for_each(SolvedPath.values, path, thetas, grid, fineness)
        return found[:, : len(self.problem.times)].mT.reshape(len(thetas), -1)  # type: ignore[no-any-return]

    def white(self, paths: np.ndarray) -> np.ndarray:
        """As if no count were missing, which can only overstate an error."""
        memory, sigma, rho = self.law
        errors = paths.reshape(-1, 2, len(memory)) / sigma[:, None]
        fresh = (errors - memory * np.roll(errors, 1, axis=-1)) / np.sqrt(1 - memory**2)
        return (np.linalg.inv(np.linalg.cholesky([[1, rho], [rho, 1]])) @ fresh).reshape(paths.shape)

    def weighted(self, paths: np.ndarray, with_memory: bool) -> np.ndarray:
        """Times the inverse of the noise's covariance."""
        count, (memory, sigma, rho) = len(self.problem.times), self.law
        errors, memory = paths.reshape(-1, 2, count), memory[:count] * with_memory
        fresh = (errors - memory * np.roll(errors, 1, axis=-1)) / (1 - memory**2)
        between = np.linalg.inv(np.outer(sigma, sigma) * np.array([[1, rho], [rho, 1]]))
        return (between @ (fresh - np.roll(memory * fresh, -1, axis=-1))).reshape(paths.shape)


class Plane(NamedTuple):
    """The path's tangent plane at the centre of the estimates, in variables that scatter with variance 1.

    The path is curved in the first variables. The others change a species' unit, which only shifts its log.
    """

    centre: np.ndarray  # theta
    path: np.ndarray
    axes: np.ndarray  # (variables, size): how theta moves with each variable
    slopes: np.ndarray  # (variables, path): and how the path does
    projection: np.ndarray  # (path, variables): least squares on the counts that are seen
    curved: int
    radius: float  # of the ball in the curved variables that holds nearly all estimates

    def is_near(self, thetas: np.ndarray) -> np.ndarray:
        """Which starts lie on the centre's own peak, with the same held values."""
        offsets = thetas - self.centre
        variables = offsets @ np.linalg.pinv(self.axes)
        alike = np.abs(variables @ self.axes - offsets).max(axis=1) < _ROUNDING
        return alike & (np.linalg.norm(variables[:, : self.curved], axis=1) < FARTHEST_START)


def tangent_plane(solver: Solver, start: np.ndarray, logs: np.ndarray) -> Plane | None:
    """For a sample of the batch's log counts; None if their estimates are not near the start."""
    problem, centre, seen = solver.problem, start, ~np.isnan(logs)
    free = problem.ties[problem.theta, problem.theta].T[problem.free[problem.theta]]
    for _ in range(_CENTRINGS):
        path, *nudged = solver.paths(centre + np.vstack([0 * centre, _NUDGE * free]))
        slopes = (np.array(nudged) - path) / _NUDGE
        # Any weights give an unbiased estimate. Those that use the memory suffer from missing counts.
        weighted = solver.weighted(slopes, with_memory=bool(seen.all()))
        projection = np.linalg.solve(weighted * seen.mean(axis=0) @ slopes.T, weighted).T
        estimates = np.where(seen, logs - path, 0) @ projection
        shift, covariance = estimates.mean(axis=0), np.atleast_2d(np.cov(estimates.T))
        if (distance := shift @ np.linalg.solve(covariance, shift)) < _CENTRED**2:
            break
        if not distance < FARTHEST_START**2:
            return None
        centre = centre + shift @ free
    else:
        return None

    shifts = _level_shifts(problem, free)
    curved = len(free) - len(shifts)
    if not curved:
        return None
    # The curved variables are blind to the shifts, so the last axes are shifts and nothing else.
    mixed = np.linalg.qr(shifts.T, mode="complete")[0].T[::-1]
    to_variables = np.linalg.solve(np.linalg.cholesky(mixed @ covariance @ mixed.T), mixed)
    from_variables = np.linalg.inv(to_variables).T
    radius = _MARGIN * np.quantile(np.linalg.norm(estimates @ to_variables[:curved].T, axis=1), _SHARE)
    axes, slopes = from_variables @ free, from_variables @ slopes
    # A shift moves the whole path as it moves the start. Nothing checks these slopes later, and on a sharp
    # cycle their finite differences are too rough.
    slopes[curved:] = axes[curved:, problem.curve.initial_part].repeat(len(problem.times), axis=1)
    return Plane(centre, path, axes, slopes, projection @ to_variables.T, curved, float(radius))


def _level_shifts(problem: Problem, free: np.ndarray) -> np.ndarray:
    """(shifts, free): the changes of the species' units that the constraints allow."""
    curve, rescalings = problem.curve, np.zeros((2, problem.curve.size))
    if (units := curve.coordinates.units) is None:
        return np.zeros((0, len(free)))
    rescalings[:, curve.model_part], rescalings[:, curve.initial_part] = units.T[:2], np.eye(2)
    own = rescalings[:, problem.free[problem.theta]]
    mixtures, misses, _ = np.linalg.svd(rescalings - own @ free)
    return mixtures.T[misses < _ROUNDING] @ own
