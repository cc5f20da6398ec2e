"""The expected Fisher information of a design."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..data.rounding import Precise
from ..data.series import unchecked_series
from ..engine.likelihoods.selection import likelihood_of
from ..engine.parameters.coordinates import Coordinates
from ..engine.parameters.curve import Curve
from ..engine.problem import Problem
from ..process.density import foresight
from ..process.noise import expected_log_density, whiten
from ..process.process import Process
from ..process.specification import error_law, process_log_path
from ..runtime.errors import InputError
from .arguments import design_times, solved_process
from .implicit import terms
from .simulate import drawn_counts

_SERIES = 64  # each takes as long as a gradient


def information(process: Process, times: Any, *, solver: Any = None) -> Array:
    """The expected Fisher information, when both species are counted at these times.

    Args:
        process: the truth. A pace is taken as known. With process noise, an observation model or omega
            there is no formula. The result is then the mean over 64 simulated series, which never change.
            With an observation model it cannot be differentiated.
        times: shape (n,), at least two.
        solver: any Diffrax solver, in place of the usual steps.

    Returns:
        A square matrix in the parameters' own units, in the order of `Fit.params`: the model's parameters,
        the abundances at the first time, and the noise. Its inverse is the large-sample covariance.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> information(process, range(20)).shape
    (9, 9)
    """
    process, times = solved_process("process", process, solver), design_times(times)
    curve = Curve(Coordinates.of(process.model), solver=process._solver)
    if len(times.value) < 2:
        raise InputError("The information needs at least two times.")
    return _information(curve, process, times)


@eqx.filter_jit
def _information(curve: Curve, process: Process, times: Precise) -> Array:
    problem = Problem(
        curve,
        likelihood_of(process, process.observation),
        times.value,
        observation=process.observation,
        pace=process.pace,
        times_dropped=times.dropped,
    )
    of_noise = problem.likelihood.values_of(process)
    theta = problem.values(problem.point(process))[problem.theta]
    psi, law = (
        jnp.stack([of_noise[name] for name in problem.likelihood.scales]),
        error_law(process, times.gaps()),
    )

    if problem.likelihood.departure:
        return _over_simulations(problem, jnp.concatenate([theta, psi]), times)

    def white_path(theta: Array) -> Array:
        moved = problem.process_with(jnp.concatenate([theta, psi]))
        return whiten(process_log_path(moved, times), None, *law)[0].ravel()

    def expected(psi: Array) -> Array:
        moved = problem.process_with(jnp.concatenate([theta, psi]))
        return expected_log_density(error_law(moved, times.gaps()), law)

    # The path moves only the mean of the log counts, and the noise only their covariance.
    slopes = jax.jacfwd(white_path)(theta)
    return jax.scipy.linalg.block_diag(slopes.T @ slopes, -jax.hessian(expected)(psi))


def _over_simulations(problem: Problem, values: Array, times: Precise) -> Array:
    """Series in which a population collapses are left out."""
    process = problem.process_with(values)

    def of_one(key: Array) -> Array:
        data = unchecked_series(times, *drawn_counts(process, times, key))
        information = terms(lambda moved: foresight(problem.process_with(moved), data), values).information
        return jnp.where(jnp.isnan(data.prey).any(), jnp.nan, information)

    return jnp.nanmean(jax.vmap(of_one)(jax.random.split(jax.random.key(0), _SERIES)), axis=0)
