"""A local maximum of the likelihood, with derivatives from the implicit function theorem."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..data.series import Series, log_counts, precise_times
from ..data.spacing import observed_gap
from ..dynamics.model import check_rates
from ..dynamics.pace import Pace
from ..engine.batched import fit_each, for_all
from ..engine.likelihoods.filtered import with_both_taus
from ..engine.likelihoods.likelihood import Likelihood
from ..engine.likelihoods.selection import likelihood_of
from ..engine.parameters.coordinates import Coordinates
from ..engine.parameters.curve import Curve
from ..engine.problem import Problem, check_fixed
from ..engine.refinement import BATCH, TIGHT, USUAL_LEVEL, Rules
from ..engine.scoring import Cultures
from ..engine.solution import LEAST_COUNTS, Solution, Status, least_observations, unusable
from ..process.density import Foresight, foresight
from ..process.observation import Assay, DetectionLimit, Observation, Poisson
from ..process.process import Process
from ..runtime.errors import InputError
from ..runtime.tracing import is_traced
from .arguments import as_array, for_each_replicate, solved_process
from .implicit import Optimum, differentiable

_ROUNDING = 1e-6  # by which a count at its detection limit may seem to be below it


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
        """Whether `status` is 0."""
        return self.status == int(Status.CONVERGED)


def fit(
    data: Series, start: Process, fixed: Mapping[str, Any] | None = None, *, solver: Any = None
) -> LocalFit:
    """The maximum of the likelihood that is nearest to `start`, with its solver steps checked.

    The result is differentiable in the counts, the times, the fixed values and the pace, in both modes. It
    does not depend on the start, so those derivatives are 0. Under `vmap` the fits run side by side.

    Args:
        data: one series or a batch; NaN is a missing count.
        start: a process with roughly the right period. It also sets the model, a known pace, whether
            each species has its own sigma, the observation model, and whether there is tau or omega.
        fixed: values to hold, by name, as in `lvjax.fit`.
        solver: any Diffrax solver, in place of the usual steps.

    Returns:
        A pytree with `process`, `llf`, `covariance`, `status` and `converged`.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> start = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5), origin=1900)
    >>> end = fit(lv.example("hare_lynx"), start)
    >>> bool(end.converged), round(float(end.llf), 1)
    (True, 10.7)
    """
    start = solved_process("start", start, solver)
    curve = Curve(Coordinates.of(check_rates(start.model)), solver=start._solver)
    values = {name: as_array(name, value) for name, value in check_fixed(fixed).items()}
    if wrong := [name for name, value in values.items() if value.ndim]:
        raise InputError(f"{wrong[0]} must be fixed at one number. To map over many values, use jax.vmap.")
    return for_each_replicate(lambda one: _fit(curve, one, start, values), data)


class _Inputs(NamedTuple):
    """All that the maximum depends on."""

    data: Series
    fixed: dict[str, Array]
    pace: Pace | None
    observation: Observation


def _fit(curve: Curve, data: Series, start: Process, fixed: dict[str, Array]) -> LocalFit:
    """Three programs, so that the engine's is compiled once for any fixed values and any derivative."""
    if len(data.times) < LEAST_COUNTS:
        raise InputError(f"Too few points to fit: the series has only {len(data.times)} times.")
    # Only whether there is a model is settled here. Counts that do not suit it get a status.
    observation = (
        DetectionLimit(0) if start.observation is None and data.limits is not None else start.observation
    )
    inputs = _Inputs(data, fixed, start.pace, observation)
    likelihood = likelihood_of(start, observation, data.relative_errors is not None).on(curve)
    found = _local_maximum(likelihood, *_posed(curve, likelihood, *_without_derivatives((inputs, start))))
    return _as_function_of(inputs, curve, likelihood, found)


@eqx.filter_jit
def _posed(
    curve: Curve, likelihood: Likelihood, inputs: _Inputs, start: Process
) -> tuple[Cultures, Array, Array]:
    problem = _problem(curve, likelihood, inputs)
    first, grid = (
        problem.admissible(problem.point(start)),
        problem.grid.with_counts(logs=log_counts(inputs.data)),
    )
    return (
        jax.tree.map(jnp.asarray, problem.culture._replace(grid=grid)),
        first,
        _fault(problem, inputs.data, first),
    )


@jax.custom_batching.custom_vmap
def _is_mapped(_: Any) -> Array:
    return jnp.array(False)


_is_mapped.def_vmap(lambda *_: (jnp.array(True), False))


@eqx.filter_jit
def _local_maximum(likelihood: Likelihood, culture: Cultures, first: Array, fault: Array) -> Solution:
    """Like `lvjax.fit`, it fits one series to every printed digit, and a batch to a hundredth of an error."""
    mapped = _is_mapped((culture, first))
    rules = jax.tree.map(
        functools.partial(jnp.where, mapped), *(Rules.of(one, first.dtype) for one in (BATCH, TIGHT))
    )
    rules, zero = rules._replace(work=jnp.where(fault == 0, rules.work, 0)), jnp.zeros(1, first.dtype)
    start = jnp.where(fault == 0, first, jnp.nan)[None, None], zero + USUAL_LEVEL, zero, zero > 0
    found = fit_each(likelihood, for_all(culture, 2), for_all(rules), *start)[0].take((0, 0))
    return found._replace(status=jnp.where(fault == 0, found.status, fault).astype(int))


@eqx.filter_jit
def _as_function_of(inputs: _Inputs, curve: Curve, likelihood: Likelihood, found: Solution) -> LocalFit:
    pose, failed = functools.partial(_problem, curve, likelihood), found.status > int(Status.NOT_CONVERGED)
    # The NaN of a failed fit must not reach the gradient of a value that it shares with other fits.
    arrays, rest = eqx.partition(inputs, eqx.is_inexact_array)
    arrays = jax.tree.map(functools.partial(jnp.where, failed), jax.lax.stop_gradient(arrays), arrays)
    inputs = eqx.combine(arrays, rest)
    problem, point = pose(inputs), jnp.where(failed, jnp.nan, found.point)
    moving = problem.free & ~jnp.logical_or(*problem.on_bounds(point))
    covariance = jax.scipy.linalg.block_diag(found.covariance, found.profiled_covariance)
    coordinates, llf, covariance = differentiable(
        functools.partial(_foresight, pose),
        inputs,
        Optimum(point, found.llf, covariance),
        moving,
        problem.stepped,
    )
    point = problem.constrained(coordinates)
    slopes = problem.value_slopes(point)
    values, llf, covariance = (
        jnp.where(failed, jnp.nan, part)
        for part in (problem.values(point), llf, covariance * jnp.outer(slopes, slopes))
    )
    return LocalFit(problem.process_with(values), llf, covariance, found.status)


def _problem(curve: Curve, likelihood: Likelihood, inputs: _Inputs) -> Problem:
    times = precise_times(inputs.data)
    # The filter sets out one typical gap early, so its gap must be that of `lvjax.fit`.
    counted = ~jnp.isnan(log_counts(inputs.data).T)
    gap = observed_gap(times.minus(times.take(0)), counted) if likelihood.departure else None
    fixed = with_both_taus(inputs.fixed, curve.names)
    return Problem(
        curve,
        likelihood,
        times.value,
        fixed,
        inputs.pace,
        typical_gap=gap,
        times_dropped=times.dropped,
        observation=inputs.observation,
        assay=Assay.of(inputs.data, inputs.observation),
    )


def _without_derivatives(tree: Any) -> Any:
    """NumPy leaves have none, and stay as they are."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def _fault(problem: Problem, data: Series, first: Array) -> Array:
    counts = jnp.stack([data.prey, data.predator])
    seen = ~jnp.isnan(counts)
    lowest, highest = jnp.nanmin(counts, axis=1), jnp.nanmax(counts, axis=1)
    limits, whole = jnp.exp(problem.full_assay.log_limit), isinstance(problem.observation, Poisson)
    possible = jnp.where(counts == 0, limits > 0, (counts >= limits * (1 - _ROUNDING)) & (counts > 0))
    possible &= (counts == jnp.round(counts)) | (not whole)
    may_repeat = whole or "omega" in problem.likelihood.scales or data.relative_errors is not None
    valid = [
        jnp.where(seen, possible & jnp.isfinite(counts), True).all(),
        (problem.gaps >= 0 if may_repeat else problem.gaps > 0).all()
        & jnp.isfinite(problem.elapsed).all()
        & (problem.gap > 0),
        jnp.isfinite(first).all(),
        *(problem.scale(name).allows(value) for name, value in problem.fixed.items()),
    ]
    fault = unusable(seen.sum(axis=1), lowest, highest, least_observations(problem))
    return jnp.where(jnp.stack(valid).all(), fault, int(Status.INVALID))


def _foresight(pose: Callable[[_Inputs], Problem], inputs: _Inputs, coordinates: Array) -> Foresight:
    problem = pose(inputs)
    return foresight(problem.process(problem.constrained(coordinates)), inputs.data)
