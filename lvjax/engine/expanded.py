"""The path as a polynomial that a whole batch shares, so that an iteration is a few matrix products.

Its variables count standard errors from the batch's centre, along the directions that are free. theta is a
second polynomial in them. `fitting/expansion` fits both to solved paths, and measures their error.
"""

from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..dynamics.stepping import State, row
from .likelihood import Constraints, Likelihood, Observed
from .linalg import Data, Matrix, Vector, sandwich, total
from .path import Linearised, Path, Quadratic
from .polynomial import Terms
from .refinement import LOOK_AHEAD, SINGLE, Iterates, Round
from .scoring import Stopping, maximise
from .solution import Solution, Status

PATH_ERROR = 3e-3  # allowed, as the length of the whitened error. See docs/method.md for what it costs.
MAP_DEGREE = 3  # of theta in the variables
_MOST_ITERATIONS = 24  # a fit that needs more is better off on the solved path
# The last step, of about a hundredth of a standard error, is then taken without an evaluation. That serves
# from so many even times on. With fewer, or uneven ones, the noise converges slowly and more is left.
_TOLERANCE, _ENOUGH_TIMES, _SLOW_TOLERANCE = 4e-5, 64, 3e-6
_OFF_ZERO = 1e-6  # keeps a variable from being 0, and is far below what the fits resolve


def stopping_rule(dtype: Any, gaps: np.ndarray, stragglers: int) -> Stopping:
    real, share = np.dtype(dtype).type, min(len(gaps) / _ENOUGH_TIMES, 1) * np.all(gaps == 1)
    tolerance = SINGLE.tolerance if real is np.float32 else max(_TOLERANCE * share**2, _SLOW_TOLERANCE)
    return Stopping(real(tolerance), np.int64(_MOST_ITERATIONS), real(0), np.int64(stragglers))


def product(left: Array, right: Array) -> Array:
    """left @ right, over the last axis of `left`. An accelerator would otherwise round to 10 bits."""
    flat = jnp.matmul(left.reshape(-1, left.shape[-1]), right, precision=jax.lax.Precision.HIGHEST)
    return flat.reshape(*left.shape[:-1], -1)


@final
class ExpandedPath(Path):
    """Coefficients lie along the last axis. Those of the times that pad the grid are 0."""

    terms: Terms = eqx.field(static=True)
    centre: Data  # (2, capacity): the path there
    # The rest are in 32 bits, which doubles their speed. They give only the distance from the centre, so
    # their rounding is a thousandth of the polynomial's own error.
    values: Data  # (2, capacity, terms)
    # Then one of two. For even times and complete counts: the values transposed, and the products of the
    # path's derivatives that make up the information, (variables, variables, 9, terms of a low degree).
    transposed: Any
    products: Any
    # Otherwise the derivatives themselves, after a blank row: (2, capacity, 1 + variables, lower terms).
    slopes: Data | None

    is_constrained: ClassVar[bool] = True

    def linearise(self, theta: Vector) -> Linearised:
        variables = jnp.where(jnp.abs(theta) < _OFF_ZERO, _OFF_ZERO, theta)
        terms = self.terms.at(variables.astype(self.values.dtype))
        prey, predator = self.centre[..., None] + product(self.values, terms).astype(theta.dtype)
        if self.slopes is None:
            return Linearised((prey, predator), None, None, self._quadratic(variables, terms))
        slopes = product(self.slopes, terms[: self.slopes.shape[-1]])

        def columns(index: Array) -> State:
            of_prey, of_predator = row(slopes, index, 1).astype(theta.dtype)
            return of_prey, of_predator

        return Linearised((prey, predator), columns, None)

    def _quadratic(self, variables: Vector, terms: Array) -> Quadratic:
        def pull_back(weights: State) -> Vector:
            by_term = product(self.transposed, jnp.concatenate([one.astype(terms.dtype) for one in weights]))
            # A variable times a term's derivative in it is the term times its power.
            scaled = product(jnp.asarray(self.terms.powers.T, terms.dtype), by_term * terms)
            return scaled.astype(variables.dtype) / variables

        def products(weights: Vector) -> Matrix:
            size, _, forms, few = self.products.shape
            features = (weights.astype(terms.dtype)[:, None] * terms[None, :few]).reshape(forms * few, -1)
            return product(self.products.reshape(size, size, -1), features).astype(variables.dtype)

        return Quadratic(pull_back, products)

    def moved(self, point: Vector, step: Vector, alone: Array) -> Vector:
        return point + step


class Expansion(NamedTuple):
    """An expanded path, with the ways into its variables and out of them, and the region that was checked."""

    path: ExpandedPath
    # (variables, 2 x capacity): a linear estimate from the log counts less the centre's path.
    projection: Data
    theta: Data  # (size, terms)
    theta_slopes: Data  # (size, variables, lower terms)
    constraints: Constraints  # of the variables and psi
    radii: Data  # of spheres in the curved variables, increasing
    errors: Data  # the largest found up to each of them, as a share of what is allowed
    information: Data  # (variables,): under the noise by which those errors were whitened
    level: Data  # of the solver's steps, that a fit near the centre needs


def expanded_fit(
    likelihood: Likelihood,
    complete: bool,
    expansion: Expansion,
    stopping: Stopping,
    logs: Array,
    old: Iterates,
) -> Round:
    """One round for log counts (lanes, 2, capacity). An iterate's point is the variables, then psi.

    A fit is reported as converged only inside the checked region. Otherwise its point is a start for the
    solved path, or NaN where the expansion cannot be trusted even for that.
    """
    path, logs = expansion.path, jnp.moveaxis(logs, 0, -1)
    size, curved = len(expansion.projection), path.terms.curved
    residuals = jnp.nan_to_num(logs - path.centre[..., None]).reshape(-1, logs.shape[-1])
    guess = product(expansion.projection, residuals)
    guess = guess * jnp.minimum(1, expansion.radii[-1] / _length(guess[:curved]))[None]
    start = jnp.concatenate([jnp.where((old.work == 0)[None], guess, old.point.T[:size]), old.point.T[size:]])
    observed = Observed((logs[0], logs[1]), path.grid, complete)
    end = maximise(likelihood, path, observed, expansion.constraints, stopping, start, old.damping)

    arrived = end.stopped & (end.increase < stopping.tolerance)
    variables, psi = jnp.split(jnp.where(arrived[None], end.onward, end.point), [size])
    terms = path.terms.of_degree(MAP_DEGREE).at(variables)
    slopes = product(expansion.theta_slopes, terms[: expansion.theta_slopes.shape[-1]])
    # A series with less noise than was assumed feels the same error more.
    sharpness = jnp.max(jnp.diagonal(end.information).T / expansion.information[:, None], axis=0)
    outside = _length(variables[:curved])[None] > expansion.radii[:, None]
    error = jnp.min(jnp.where(outside, jnp.inf, expansion.errors[:, None]), axis=0) * jnp.sqrt(sharpness)
    point = jnp.concatenate([product(expansion.theta, terms), psi])
    point = jnp.where((outside[-1] | ~jnp.isfinite(end.llf))[None], jnp.nan, point)

    converged = arrived & (error <= 1)
    work = old.work + end.iterations.astype(old.work.dtype)
    solution = Solution(
        point.T,
        end.llf + end.increase,
        jnp.where(converged, int(Status.CONVERGED), int(Status.NOT_CONVERGED)).astype(jnp.int8),
        jnp.zeros_like(slopes[:, 0].T),
        sandwich(slopes.swapaxes(0, 1), end.covariance).T,
        end.profiled_covariance.T,
        jnp.full_like(end.llf, expansion.level),
    )
    state = old._replace(
        point=jnp.where((end.increase < LOOK_AHEAD)[None], end.onward, end.point).T,
        damping=end.damping,
        work=work,
    )
    return Round(state, solution, end.stopped | (work >= _MOST_ITERATIONS))


def _length(vectors: Vector) -> Array:
    return jnp.sqrt(total(vectors**2))
