"""The statistics and the power of the two exact tests, in which all but the tested value is known."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..data.rounding import Precise
from ..data.series import Series, check_series, log_counts, precise_times
from ..engine import known as arithmetic
from ..process.noise import Errors
from ..process.process import Process, check_process
from ..process.specification import error_law, process_log_path
from ..runtime.errors import InputError, check_choice
from .arguments import as_array, design_times, for_each_replicate, solved_process

_SAME_NOISE = 1e-6  # relative: more than 32 bits round by


def efficiency_statistic(data: Series, null: Any, known: Process, *, solver: Any = None) -> Array:
    """The exact test of the conversion efficiency, as in `lvjax.efficiency_test(..., known=)`.

    Args:
        data: one series or a batch.
        null: gain/attack under the null hypothesis.
        known: a Lotka-Volterra process. Only its growth, death, pace, noise and scaled initial state
            (gain x prey0, attack x predator0) count.
        solver: any Diffrax solver, in place of the usual steps.

    Returns:
        A statistic that is standard normal under the null, and positive where the estimate is above it.
    """
    arithmetic.check_exact_model(known := solved_process("known", known, solver))
    return for_each_replicate(
        lambda one: _efficiency_statistic(one, as_array("null", null), known), _plain(data)
    )


def efficiency_power(
    process: Process, times: Any, null: Any, alpha: Any = 0.05, alternative: str = "greater"
) -> Array:
    """The chance that the exact efficiency test rejects, when `process` is the truth.

    Args:
        process: a Lotka-Volterra process.
        times: at which both species are counted.
        null: gain/attack under the null hypothesis.
        alpha: the level of the test.
        alternative: "greater", "less" or "two-sided".

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> round(float(efficiency_power(process, range(20), null=0.024 / 0.028)), 3)
    0.05
    """
    arithmetic.check_exact_model(check_process("process", process))
    check_choice("alternative", alternative, arithmetic.ALTERNATIVES)
    shift = _efficiency_shift(process, design_times(times), as_array("null", null))
    return arithmetic.normal_power(shift, alternative, as_array("alpha", alpha))


def change_statistic(data: Series, null: Process, alternative: Process, *, solver: Any = None) -> Array:
    """The most powerful test of one known process against another, as in `lvjax.change_test`.

    Args:
        data: one series or a batch.
        null, alternative: two processes with the same noise.
        solver: any Diffrax solver, in place of the usual steps.

    Returns:
        A statistic that is standard normal under the null; low values speak against it. It is NaN if the
        processes differ in their noise, or not in their path.
    """
    processes = solved_process("null", null, solver), solved_process("alternative", alternative, solver)
    return for_each_replicate(
        lambda one: _change(log_counts(one), precise_times(one), *processes)[0], _plain(data)
    )


def change_power(
    null: Process, alternative: Process, times: Any, alpha: Any = 0.05, *, solver: Any = None
) -> Array:
    """The chance that the change test rejects, when `alternative` is the truth.

    Args:
        null, alternative: two processes with the same noise; otherwise the power is NaN.
        times: at which both species are counted.
        alpha: the level of the test.
        solver: any Diffrax solver, in place of the usual steps.
    """
    processes = solved_process("null", null, solver), solved_process("alternative", alternative, solver)
    times = design_times(times)
    distance = _change(jnp.zeros((len(times.value), 2)), times, *processes)[1]
    return arithmetic.normal_power(distance, "greater", as_array("alpha", alpha))


def _plain(data: Series) -> Series:
    """A zero is a value, and gives NaN. Limits and known errors are part of the series' structure."""
    if check_series(data).limits is not None or data.relative_errors is not None:
        raise InputError("An exact test cannot take detection limits or known errors.")
    return data


def _level_difference(errors: Array, law: Errors) -> tuple[Array, Array]:
    return arithmetic.level_difference(arithmetic.ErrorRows(errors, law.memory), *law[1:])


def _log_efficiency(process: Any) -> Array:
    return jnp.log(process.model.gain / process.model.attack)


@eqx.filter_jit
def _efficiency_statistic(data: Series, null: Array, known: Process) -> Array:
    times = precise_times(data)
    errors = log_counts(data) - process_log_path(known, times)
    difference, error = _level_difference(errors, error_law(known, times.gaps()))
    lost = jnp.isnan(errors).sum() > jnp.isnan(log_counts(data)).sum()
    return jnp.where(lost, jnp.nan, (_log_efficiency(known) + difference - jnp.log(null)) / error)


@eqx.filter_jit
def _efficiency_shift(process: Process, times: Precise, null: Array) -> Array:
    _, error = _level_difference(jnp.zeros((len(times.value), 2)), error_law(process, times.gaps()))
    return (_log_efficiency(process) - jnp.log(null)) / error


@eqx.filter_jit
def _change(logs: Array, times: Precise, null: Process, alternative: Process) -> tuple[Array, Array]:
    """The statistic, and the distance between the paths."""
    null, alternative = map(arithmetic.check_regular, (null, alternative))
    path, other = (process_log_path(process, times) for process in (null, alternative))
    law, other_law = (error_law(process, times.gaps()) for process in (null, alternative))
    alike = [jnp.allclose(*pair, rtol=_SAME_NOISE, atol=0) for pair in zip(law, other_law, strict=True)]
    valid = jnp.stack(alike).all() & jnp.isfinite(path + other).all()
    statistic, distance = arithmetic.projection(
        arithmetic.ErrorRows(logs - path, law.memory, None, path - other), *law[1:]
    )
    return jnp.where(valid, statistic, jnp.nan), jnp.where(valid, distance, jnp.nan)
