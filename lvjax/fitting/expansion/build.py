"""Fits the polynomials of an expansion to solved paths, and chooses their degree.

In the parameters themselves the path is far from a polynomial, because the estimates lie along a curved
valley of nearly constant period. So the variables are made to follow the path's projections on its tangent
plane (normal coordinates; Bates and Watts 1988, chapter 7), in which the estimates are nearly normal.
Here the curved variables are divided by the plane's radius, so that they fill the unit ball.
"""

from typing import NamedTuple

import numpy as np

from ...engine.parameters.cultures import Parameters
from ...engine.paths.expanded import MAP_DEGREE, PATH_ERROR, ExpandedPath, Region
from ...engine.paths.polynomial import Terms, terms
from ...engine.problem import Problem
from .design import SPHERES, fitting_points, least_squares, terms_at_checks, worst_within
from .tangent_plane import WIDTH, Plane, Solver, tangent_plane

_MAP_STAGES = ((0.3, 2), (1.0, MAP_DEGREE))  # (radius, degree), as the map to theta is carried outwards
_DEGREES, _MOST_TERMS = (4, 5, 6, 7), 500  # with more terms, an iteration is hardly cheaper than solving
_LEAST_TERMS = 100  # fewer save next to nothing, and each degree is another program to compile
_BEST_GAIN = 12  # by which a further degree has been seen to divide the error
# What a fit costs, in the time of one term: on the solved path, and on the expanded one beside its terms.
_SOLVED_COST, _FIXED_COST = 2500, 250
_WORTHWHILE = 0.7  # of the solved path's cost
# Over the root of the length: how much more than the typical series a quiet one feels an error.
_SHARPNESS = 5
_SPARE_LEVELS = 2  # a fit needs its path about thirty times less exact than an expansion does


class Expansion(NamedTuple):
    path: ExpandedPath
    parameters: Parameters  # of the variables and psi
    region: Region
    plane: Plane


class _Candidate(NamedTuple):
    basis: Terms
    values: np.ndarray  # (path, terms): the distance from the centre's path
    errors: np.ndarray  # within each sphere, as a share of what is allowed


def expand(problem: Problem, starts: np.ndarray, logs: np.ndarray, regular: bool) -> Expansion | None:
    """From a sample of the batch's starts and log counts (rows, 2, n). None where no expansion would pay."""
    if not problem.free[problem.theta].any():
        return None
    start = np.r_[starts[:, problem.theta].mean(axis=0), np.median(starts[:, problem.psi], axis=0)]
    with np.errstate(all="ignore"):
        try:
            if (solver := Solver.at(problem, start)) is None:
                return None
            plane = tangent_plane(solver, start[problem.theta], logs.reshape(len(logs), -1))
            if plane is None or len(terms(plane.curved, 0, _DEGREES[0])) > _MOST_TERMS:
                return None
            if plane.is_near(starts[:, problem.theta]).mean() < _WORTHWHILE:
                return None
            to_theta = _map_to_theta(solver, plane)
            best = _cheapest(solver, plane, to_theta)
            return best and _assemble(solver, plane, to_theta, best, regular)
        except np.linalg.LinAlgError:  # a path is lost, or the counts do not determine the parameters
            return None


def _map_to_theta(solver: Solver, plane: Plane) -> np.ndarray:
    """The coefficients of theta's move from the centre.

    Any such map is valid. The nearer its variables are to the path's projections, the flatter is the path.
    """
    basis, projection = terms(plane.curved, 0, 1), plane.projection[:, : plane.curved]
    # With missing counts that projection is too large for a whole path, by their share.
    projection = projection @ np.linalg.inv(plane.slopes[: plane.curved] @ projection) / plane.radius
    coefficients = np.column_stack([0 * plane.centre, plane.radius * plane.axes[: plane.curved].T])
    for radius, degree in _MAP_STAGES:
        wanted = radius * fitting_points(basis.of_degree(degree), WIDTH)
        moves = (coefficients @ basis.at(wanted)).T
        reached = (solver.paths(plane.centre + moves) - plane.path) @ projection
        near, basis = np.linalg.norm(reached - wanted.T, axis=1) < radius / 2, basis.of_degree(degree)
        design = basis.at(reached[near].T)
        coefficients = np.linalg.solve(design @ design.T, design @ moves[near]).T
    return coefficients


def _cheapest(solver: Solver, plane: Plane, to_theta: np.ndarray) -> _Candidate | None:
    """The degree that makes the batch cheapest, counting the fits that it leaves to the solved path."""
    from scipy.special import chdtrc

    def paths_at(map_terms: np.ndarray, finer: int = 0) -> np.ndarray:
        return solver.paths(plane.centre + (to_theta @ map_terms).T, finer) - plane.path

    map_basis = terms(plane.curved, 0, MAP_DEGREE)
    # The checks are solved with twice the steps, so they measure the solver's error too.
    truth, solved = paths_at(terms_at_checks(map_basis), finer=2), np.empty((0, len(plane.path)))
    bases = [basis for basis in map(map_basis.of_degree, _DEGREES) if len(basis) <= _MOST_TERMS]
    sharpest = 1 + _SHARPNESS / len(solver.problem.times) ** 0.5
    bases = [basis for basis in bases if len(basis) >= _LEAST_TERMS] or bases[-1:]
    best, least = None, _WORTHWHILE * _SOLVED_COST
    for basis in bases:
        if _FIXED_COST + len(basis) > least:
            break
        points = fitting_points(basis, WIDTH)[:, len(solved) :]
        solved = np.vstack([solved, paths_at(map_basis.at(points))]) if points.size else solved
        values = solved.T @ least_squares(basis, WIDTH)
        misses = solver.white(terms_at_checks(basis).T @ values.T - truth)
        errors = worst_within(np.linalg.norm(misses, axis=1)) / PATH_ERROR
        reach = plane.radius * SPHERES[errors * sharpest <= 1].max(initial=0)
        # The variables have variance 1, so the chi-square law gives the share of the fits beyond a radius.
        if (cost := _FIXED_COST + len(basis) + _SOLVED_COST * chdtrc(plane.curved, reach**2)) < least:
            best, least = _Candidate(basis, values, errors), cost
        if not errors[0] < _BEST_GAIN ** (bases[-1].degree - basis.degree):
            break
    return best


def _assemble(
    solver: Solver, plane: Plane, to_theta: np.ndarray, best: _Candidate, regular: bool
) -> Expansion:
    problem, (basis, values, errors) = solver.problem, best
    size, curved, count = len(plane.axes), plane.curved, len(problem.times)
    whole = terms(curved, size - curved, basis.degree)

    def in_all_variables(coefficients: np.ndarray, linear: np.ndarray | float = 0.0) -> np.ndarray:
        """With the curved variables in standard errors, and the terms of the linear ones in their place."""
        scaled = coefficients / plane.radius ** basis.powers.sum(axis=1)[: coefficients.shape[-1]]
        return np.insert(scaled, [1 + curved] * whole.linear, linear, axis=-1)

    values = in_all_variables(values, plane.slopes[curved:].T).reshape(2, count, -1).swapaxes(0, 1)
    path = ExpandedPath(
        whole,
        plane.path.reshape(2, count).T,
        values,
        whole.derivatives(values).swapaxes(1, 2),
        regular=regular,
    )
    # Through the ties, what is fixed stays exactly so.
    theta = problem.ties[problem.theta, problem.theta] @ in_all_variables(to_theta, plane.axes[curved:].T)
    theta[:, 0] += plane.centre
    region = Region(
        theta,
        whole.of_degree(MAP_DEGREE).derivatives(theta),
        plane.radius * SPHERES,
        errors,
        np.sum(solver.white(plane.slopes) ** 2, axis=1),
        np.float64(max(solver.level - _SPARE_LEVELS, 0)),
    )
    return Expansion(path, _constraints(size, problem.constraints.of(problem.psi)), region, plane)


def _constraints(size: int, noise: Parameters) -> Parameters:
    """Of the variables, which are free, followed by psi."""
    ties, endless = np.eye(size + len(noise.ties)), np.full(size, np.inf)
    ties[size:, size:] = noise.ties
    bounds = np.r_[-endless, noise.lower], np.r_[endless, noise.upper]
    return Parameters(ties, *bounds, np.r_[np.zeros(size, bool), noise.logged])
