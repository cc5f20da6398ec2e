"""Both tests and their bootstraps, for a regression function that the user writes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...data.series import as_numbers
from ...kernels.lapack import with_small_lapack_calls
from ...runtime.errors import InputError
from .regression import EXACT_LINE, Groups, Regression, check_response, rows_needed
from .resampling import Kernel, Outcome, Status, centre, draw, kurtosis, present_rows, variance_statistic

Function = Callable[[Any, Any], Any]  # (X, parameters) -> one prediction for each row of X

MOST_STEPS = 300
TOLERANCE = 1e-11  # on the fall in the objective that a full Gauss-Newton step promises
STALLED = 1e12  # the damping at which no step is short enough to help
_STUCK, _STUCK_TOLERANCE = 1e6, 1e-6  # beyond this damping, rounding has stopped all descent
_FIRST_DAMPING, _DAMPING_DOWN, _DAMPING_UP = 1e-2, 5, 8  # unequal factors, so that it cannot cycle
_SINGULAR = 1e-13  # an eigenvalue of the scaled curvature that is only rounding


class _Fit(NamedTuple):
    parameters: Float[Array, " d"]
    objective: Float[Array, ""]  # sum n_k log S_k; inf if the fit failed


def check_starts(start: Any) -> np.ndarray:
    if start is None:
        raise InputError("A regression function needs start=, a first guess at its parameters.")
    starts = np.atleast_2d(as_numbers("start", start))
    if starts.ndim != 2 or starts.size == 0 or not np.isfinite(starts).all():
        raise InputError("start must be a list of finite numbers, or one such row for each starting point.")
    return starts


def check_function(function: Function, starts: np.ndarray, regression: Regression) -> None:
    """Raise an InputError whose message is a clause, as `least_squares` does."""
    X, y, _ = regression
    check_response(y, rows_needed(starts.shape[1], False))
    try:
        shape = jax.eval_shape(function, X, starts[0]).shape
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"model(X, parameters), which must use jax.numpy, failed: {cause}") from error
    if shape != y.shape:
        raise InputError(f"model(X, parameters) gives shape {shape}, not one value for each of {len(y)} rows")
    if not any(np.isfinite(function(jnp.asarray(X), jnp.asarray(start))).all() for start in starts):
        raise InputError("the model is not finite at the start")


def nonlinear_kernel(function: Function, starts: np.ndarray, hypothesis: str) -> Kernel:
    of_variances = np.array(hypothesis == "variances")  # as an array, so that both share one program
    return lambda groups, uniforms, _: _test(function, groups, starts, uniforms, of_variances)


def _minimise(function: Function, groups: Groups, start: Array) -> _Fit:
    """Levenberg-Marquardt on sum n_k log S_k, with the groups reweighted at every step."""
    present, rows = present_rows(groups), groups.rows.astype(float)

    def evaluate(parameters: Array) -> tuple[Array, Array, Array]:
        def misses(parameters: Array) -> tuple[Array, Array]:
            misses = jnp.where(present, groups.y - jax.vmap(function, (0, None))(groups.X, parameters), 0)
            return misses, misses

        jacobian, residuals = jax.jacfwd(misses, has_aux=True)(parameters)
        squares = (residuals**2).sum(axis=1)
        weighted = (rows / squares)[:, None, None] * jacobian
        inexact = (squares > EXACT_LINE * (groups.y**2).sum(axis=1)).all()
        objective = jnp.where(inexact, rows @ jnp.log(squares), jnp.nan)
        curvature = jnp.einsum("kni,knj->ij", weighted, jacobian)
        return objective, curvature, jnp.einsum("kni,kn->i", weighted, residuals)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        parameters, (objective, curvature, slope), damping, _, count = state
        # One factorisation gives both the damped step and the undamped one that judges convergence.
        diagonal = jnp.diag(curvature)  # zero where a parameter has no effect yet, as at a start of zeros
        scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
        values, axes = jnp.linalg.eigh(curvature * jnp.outer(scale, scale))
        along = axes.T @ (scale * slope)
        promised = jnp.where(values[0] > _SINGULAR, (along**2 / values).sum(), jnp.inf)
        trial = parameters - scale * (axes @ (along / (values + damping)))
        # The first pass evaluates the start, so that the user's function is compiled once.
        first = count == 0
        trial = jnp.where(first, parameters, trial)
        at_trial = evaluate(trial)
        better = first | (at_trial[0] < objective)
        best = jax.tree.map(functools.partial(jnp.where, better), (trial, at_trial), state[:2])
        converged = ~first & (promised < jnp.where(damping > _STUCK, _STUCK_TOLERANCE, TOLERANCE))
        return *best, jnp.where(better, damping / _DAMPING_DOWN, damping * _DAMPING_UP), converged, count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        _, (objective, _, _), damping, converged, count = state
        return ~converged & ~jnp.isnan(objective) & (damping < STALLED) & (count < MOST_STEPS)

    unevaluated = jnp.full((), jnp.inf, float), jnp.eye(len(start)), jnp.zeros_like(start)
    state = start, unevaluated, jnp.full((), _FIRST_DAMPING, float), jnp.array(False), 0
    parameters, (objective, _, _), _, converged, _ = jax.lax.while_loop(unfinished, step, state)
    return _Fit(parameters, jnp.where(converged, objective, jnp.inf))


def _best_fit(function: Function, groups: Groups, starts: Float[Array, "starts d"]) -> _Fit:
    fits = jax.vmap(functools.partial(_minimise, function, groups))(starts)
    return jax.tree.map(lambda part: part[fits.objective.argmin()], fits)


def _own_fits(function: Function, groups: Groups, starts: Float[Array, "groups starts d"]) -> _Fit:
    alone = jax.tree.map(lambda part: part[:, None], groups)
    return jax.vmap(functools.partial(_best_fit, function))(alone, starts)


def _own_and_pooled(function: Function, groups: Groups, starts: Array) -> tuple[_Fit, _Fit]:
    """The pooled fit starts from every group's own; in a second round each group also starts from it."""
    count = len(groups.rows)

    def improve(_: Array, fits: tuple[_Fit, _Fit]) -> tuple[_Fit, _Fit]:
        own, pooled = fits
        shared = jnp.concatenate([starts, pooled.parameters[None]])
        each = jnp.concatenate([jnp.broadcast_to(shared, (count, *shared.shape)), own.parameters[:, None]], 1)
        own = _own_fits(function, groups, each)
        return own, _best_fit(function, groups, jnp.concatenate([shared, own.parameters]))

    unfitted = _Fit(starts[0], jnp.full((), jnp.inf, float))
    everyone = jax.tree.map(lambda part: jnp.stack([part] * count), unfitted)
    return jax.lax.fori_loop(0, 2, improve, (everyone, unfitted))


@eqx.filter_jit
@with_small_lapack_calls
def _test(function: Function, groups: Groups, starts: Any, uniforms: Any, of_variances: Any) -> Outcome:
    # Padding repeats a real row, where the function is known to be defined.
    groups = groups._replace(X=jnp.where(present_rows(groups)[..., None], groups.X, groups.X[:, :1]))
    own, pooled = _own_and_pooled(function, groups, starts)
    residuals, to_common_variance = centre(groups, groups.y - jax.vmap(function)(groups.X, own.parameters))
    residuals = jnp.where(of_variances, to_common_variance[:, None] * residuals, residuals)
    truths = jnp.where(of_variances, own.parameters, pooled.parameters[None])
    means = jax.vmap(function)(groups.X, truths)

    def statistic(own: _Fit, pooled_objective: Array) -> Array:
        squares = jnp.exp(own.objective / groups.rows.astype(float))
        rise = pooled_objective - own.objective.sum()
        rise = jnp.where(rise > -1e-6, rise, jnp.nan)  # else a group missed its own minimum
        return jnp.where(of_variances, variance_statistic(groups.rows, squares[:, None])[0], rise)

    def resample(errors: Array) -> Array:
        drawn = groups._replace(y=means + errors)
        own = _own_fits(function, drawn, truths[:, None])
        starts = jnp.concatenate([truths[:1], own.parameters])
        objective = jax.lax.cond(
            of_variances, lambda: pooled.objective, lambda: _best_fit(function, drawn, starts).objective
        )
        return statistic(own, objective)

    observed = statistic(own, pooled.objective)
    status = jnp.where(jnp.isfinite(observed), int(Status.OK), int(Status.FIT_FAILED))
    resampled = jax.lax.map(resample, jnp.moveaxis(draw(groups, residuals, uniforms), 2, 0), batch_size=20)
    parameters = jnp.where(jnp.isfinite(pooled.objective), pooled.parameters, jnp.nan)
    tested = observed[None], status[None], resampled[None]
    return Outcome(*tested, parameters[None], jnp.full((), jnp.nan), kurtosis(groups, residuals))
