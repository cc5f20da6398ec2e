"""Generalised least squares when the noise is known: the arithmetic of the exact tests, for one series."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..dynamics.models.lotka_volterra import LotkaVolterra
from ..kernels.mapping import ROWS, along
from ..process.process import Process
from ..process.specification import departure
from ..runtime.errors import InputError
from ..runtime.tracing import array_library
from ..statespace.filter import Counts, Gap, Noise
from ..statespace.linalg import equicorrelation
from .grid import Row
from .likelihoods.least_squares import NormalEquations, normal_equations

ALTERNATIVES = ("two-sided", "greater", "less")


def check_regular(process: Process) -> Process:
    if cause := departure(process):
        raise InputError(
            f"An exact test needs a known path with normal errors around it, so it cannot take {cause}. Use "
            "a test that estimates: efficiency_test without known, rate_change_test or likelihood_ratio_test."
        )
    return process


def check_exact_model(process: Process) -> LotkaVolterra:
    """In no other model does the efficiency only shift the log path."""
    if not isinstance(check_regular(process).model, LotkaVolterra):
        raise InputError(
            "The exact test holds for Lotka-Volterra only. For other models use the default test."
        )
    return cast(LotkaVolterra, process.model)


@along(ROWS)
class ErrorRows(NamedTuple):
    errors: Any  # (times, 2): log counts less a known path, with NaN where unseen
    memory: Any
    used: Any = None  # False in rows that only pad
    direction: Any = None  # (times, 2), for `projection`


def _least_squares(rows: ErrorRows, sigma: Array, rho: Array, columns: Array) -> NormalEquations:
    noise = Noise(jnp.outer(sigma, sigma) * equicorrelation(rho, 2))
    counts = Counts(rows.errors, jnp.zeros_like(rows.errors))
    grid_rows = Row(True if rows.used is None else rows.used, None, rows.memory, None, None, None, counts)
    grid_rows = grid_rows._replace(used=jnp.broadcast_to(grid_rows.used, rows.memory.shape))
    return normal_equations(lambda row: (noise, row and Gap(row.gap)), grid_rows, columns)  # type: ignore[arg-type, return-value]


def level_difference(rows: ErrorRows, sigma: Array, rho: Array) -> tuple[Array, Array]:
    """How much further the predator lies above the path than the prey does, and its standard error."""
    levels = jnp.broadcast_to(jnp.eye(2, dtype=rows.errors.dtype), (*rows.errors.shape, 2))
    sums = _least_squares(rows, sigma, rho, levels)
    (prey_score, predator_score), ((prey, cross), (_, predator)) = sums.score, sums.information
    determinant = jnp.where((prey > 0) & (predator > 0), prey * predator - cross**2, jnp.nan)
    difference = ((prey + cross) * predator_score - (predator + cross) * prey_score) / determinant
    return difference, jnp.sqrt((prey + predator + 2 * cross) / determinant)


def projection(rows: ErrorRows, sigma: Array, rho: Array) -> tuple[Array, Array]:
    """How far the errors go along their direction, and its length; both in standard deviations."""
    sums = _least_squares(rows, sigma, rho, rows.direction[:, None])
    length = jnp.sqrt(sums.information[0, 0])
    return sums.score[0] / length, length


def normal_power(shift: Any, alternative: str, alpha: Any) -> Any:
    """The power of a test whose statistic is normal with mean `shift` and variance 1."""
    import scipy.special

    special: Any = jax.scipy.special if array_library(shift, alpha) is jnp else scipy.special
    if alternative == "two-sided":
        critical = special.ndtri(alpha / 2)
        return special.ndtr(critical + shift) + special.ndtr(critical - shift)
    return special.ndtr(special.ndtri(alpha) + (shift if alternative == "greater" else -shift))
