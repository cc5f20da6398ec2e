"""A local maximum of the likelihood, with derivatives from the implicit function theorem."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.series import Series, log_counts, precise_times
from ..dynamics.model import check_rates
from ..dynamics.pace import Pace
from ..engine.coordinates import Coordinates
from ..engine.curve import Curve
from ..engine.exact import likelihood_of
from ..engine.likelihood import Likelihood
from ..engine.linalg import inverse
from ..engine.problem import Problem, check_fixed
from ..engine.scoring import RIDGE
from ..engine.solution import LEAST_COUNTS, Status, least_observations, unusable
from ..errors import InputError
from ..process import Process, check_process, whitened
from .arguments import for_each_replicate
from .lanes import Design, local_maximum


@final
class LocalFit(eqx.Module):
    """The result of `lvjax.functional.fit`: a pytree. Where the fit failed, its numbers are NaN.

    Attributes:
        process: the estimates, with the origin at the first time.
        llf: the log-likelihood.
        covariance: of the parameters in their own units, in the order of `Fit.params`; 0 for fixed ones.
        status: 0 if converged. 1 if the iterations ran out; the numbers are then the best that were found.
            2 if the path collapses or is too stiff, 3 for too few counts, 4 for a constant species, and 9 for
            a count, a time, a start or a fixed value out of its range.
    """

    process: Process
    llf: Array
    covariance: Array
    status: Array

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)


def fit(data: Series, start: Process, fixed: Mapping[str, Any] | None = None) -> LocalFit:
    """The maximum of the likelihood that is nearest to `start`, with its solver steps checked.

    The result is differentiable in the counts, the times, the fixed values and the pace, in both modes. It
    does not depend on the start, so those derivatives are 0. Under `vmap` the fits run side by side.

    Args:
        data: one series or a batch; NaN is a missing count.
        start: a process with roughly the right period. It also sets the model, a known pace, and whether
            each species has its own sigma.
        fixed: values to hold, by name, as in `lvjax.fit`.

    Returns:
        A pytree with `process`, `llf`, `covariance`, `status` and `converged`.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> start = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5), origin=1900)
    >>> end = fit(lv.example("hare_lynx"), start)
    >>> bool(end.converged), round(float(end.llf), 1)
    (True, 10.7)
    """
    curve = Curve(Coordinates.of(check_rates(check_process("start", start).model)))
    values = {name: jnp.asarray(value, float) for name, value in check_fixed(fixed).items()}
    if wrong := [name for name, value in values.items() if value.ndim]:
        raise InputError(f"{wrong[0]} must be fixed at one number. To map over many values, use jax.vmap.")
    return for_each_replicate(lambda one: _fit(curve, one, start, values), data)


class _Inputs(NamedTuple):
    """All that the maximum depends on."""

    data: Series
    fixed: dict[str, Array]
    pace: Pace | None


@eqx.filter_jit
def _fit(curve: Curve, data: Series, start: Process, fixed: dict[str, Array]) -> LocalFit:
    if len(data.times) < LEAST_COUNTS:
        raise InputError(f"Too few points to fit: the series has only {len(data.times)} times.")
    inputs, pose = _Inputs(data, fixed, start.pace), functools.partial(_problem, curve, likelihood_of(start))
    constant, start = _without_derivatives((inputs, start))
    problem = pose(constant)
    first = problem.admissible(problem.point(start))
    fault = _fault(problem, constant.data, start, first)
    design, logs = Design(problem.grid, problem.constraints), log_counts(constant.data).T
    found = local_maximum(curve, problem.likelihood, design, logs, first, fault == 0)
    status = jnp.where(fault == 0, found.status, fault).astype(int)

    # A failed fit is differentiated at its start with nothing free, so that it adds no NaN to a gradient.
    failed = status > int(Status.NOT_CONVERGED)
    point = jnp.where(failed, first, found.point)
    moving = problem.free & ~jnp.logical_or(*problem.on_bounds(point)) & ~failed
    coordinates = _implicit(pose, inputs, point, moving)
    llf = _with_derivatives_of(functools.partial(_log_likelihood, pose), found.llf, inputs, coordinates)
    covariance = jax.scipy.linalg.block_diag(found.covariance, found.profiled_covariance)
    covariance = _with_derivatives_of(
        functools.partial(_covariance, pose), jnp.where(failed, 0, covariance), inputs, coordinates, moving
    )
    problem = pose(inputs)
    point = problem.constrained(coordinates)
    slopes = problem.value_slopes(point)
    values, llf, covariance = (
        jnp.where(failed, jnp.nan, part)
        for part in (problem.values(point), llf, covariance * jnp.outer(slopes, slopes))
    )
    return LocalFit(problem.process_with(values), llf, covariance, status)


def _problem(curve: Curve, likelihood: Likelihood, inputs: _Inputs) -> Problem:
    times = precise_times(inputs.data)
    return Problem(curve, likelihood, times.value, inputs.fixed, inputs.pace, times_dropped=times.dropped)


def _without_derivatives(tree: Any) -> Any:
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def _fault(problem: Problem, data: Series, start: Process, first: Array) -> Array:
    counts = jnp.stack([data.prey, data.predator])
    seen = ~jnp.isnan(counts)
    lowest, highest = jnp.nanmin(counts, axis=1), jnp.nanmax(counts, axis=1)
    valid = [
        jnp.where(seen, (counts > 0) & jnp.isfinite(counts), True).all(),
        (problem.gaps > 0).all() & jnp.isfinite(problem.elapsed).all() & (problem.gap > 0),
        jnp.isfinite(first).all(),
        *(problem.scale(name).allows(value) for name, value in problem.fixed.items()),
    ]
    fault = unusable(seen.sum(axis=1), lowest, highest, least_observations(problem))
    return jnp.where(jnp.stack(valid).all(), fault, int(Status.INVALID))


_Pose = Callable[[_Inputs], Problem]


def _process(pose: _Pose, inputs: _Inputs, coordinates: Array) -> Process:
    problem = pose(inputs)
    return problem.process(problem.constrained(coordinates))


def _log_likelihood(pose: _Pose, inputs: _Inputs, coordinates: Array) -> Array:
    return _process(pose, inputs, coordinates).log_likelihood(inputs.data)


def _implicit(pose: _Pose, inputs: _Inputs, maximum: Array, moving: Array) -> Array:
    """The maximum, as a function of the inputs: its `moving` coordinates keep their score at 0."""
    arrays, rest = eqx.partition(inputs, eqx.is_inexact_array)

    def score(arrays: _Inputs, coordinates: Array) -> Array:
        return jax.grad(_log_likelihood, argnums=2)(pose, eqx.combine(arrays, rest), coordinates)

    @jax.custom_jvp
    def solution(arrays: _Inputs, maximum: Array, moving: Array) -> Array:
        return maximum

    @solution.defjvp
    def with_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        arrays, at, moving = primals[0], solution(*primals), primals[2]
        curvature = -jax.jacfwd(score, argnums=1)(arrays, at)
        push = jax.jvp(lambda arrays: score(arrays, at), (arrays,), tangents[:1])[1]
        return at, _inverse(curvature, moving) @ jnp.where(moving, push, 0)

    return solution(arrays, maximum, moving)


def _with_derivatives_of(function: Callable[..., Array], value: Array, *arguments: Any) -> Array:
    """A value that the engine has found, with the derivatives of a function that gives the same."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    @jax.custom_jvp
    def known(value: Array, arrays: Any) -> Array:
        return value

    @known.defjvp
    def with_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        _, tangent = jax.jvp(lambda arrays: function(*eqx.combine(arrays, rest)), primals[1:], tangents[1:])
        return known(*primals), tangent

    return known(value, arrays)


def _covariance(pose: _Pose, inputs: _Inputs, coordinates: Array, moving: Array) -> Array:
    """Of the point, from the information in the innovations, as the engine forms it."""

    def innovations(coordinates: Array) -> tuple[tuple[Array, Array], Array]:
        white, log_variance = whitened(_process(pose, inputs, coordinates), inputs.data)
        return (white.ravel(), log_variance.ravel()), white.ravel()

    (moves, growths), white = jax.jacfwd(innovations, has_aux=True)(coordinates)
    means, problem = moves + white[:, None] * growths / 2, pose(inputs)
    stepped = np.arange(len(coordinates)) < problem.stepped.stop
    information = jnp.where(stepped[:, None] == stepped[None], means.T @ means + growths.T @ growths / 2, 0)
    ridge = np.diag(RIDGE * (problem.constraints.logged & stepped))
    return problem.ties @ _inverse(information + ridge, moving) @ problem.ties.T


def _inverse(matrix: Array, moving: Array) -> Array:
    return inverse(matrix[..., None], moving[:, None], jnp.zeros_like(matrix[:, :1]))[..., 0]
