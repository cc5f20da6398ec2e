"""Generalised least squares when the noise is known: the arithmetic of the exact tests, for one series.

`errors` (2, n) are log counts less a known path, with NaN where unseen.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..dynamics.models.lotka_volterra import LotkaVolterra
from ..errors import InputError
from ..noise import Errors, whiten
from ..process import Process
from ..specification import departure
from ..tracing import array_library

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


def _whitened_products(errors: Array, columns: Array, law: Errors) -> Array:
    """The inner products of the errors and the columns (k, 2, n), in that order, once all are whitened."""
    seen = ~jnp.isnan(errors)
    vectors = jnp.concatenate([jnp.where(seen, errors, 0)[None], columns])
    white = jax.vmap(lambda vector: whiten(vector.T, seen.T, *law)[0])(vectors)
    return jnp.einsum("ins,jns->ij", white, white)


def level_difference(errors: Array, law: Errors) -> tuple[Array, Array]:
    """How much further the predator lies above the path than the prey does, and its standard error."""
    levels = jnp.broadcast_to(jnp.eye(2, dtype=errors.dtype)[..., None], (2, *errors.shape))
    (_, prey_score, predator_score), (_, prey, cross), (_, _, predator) = _whitened_products(
        errors, levels, law
    )
    determinant = jnp.where((prey > 0) & (predator > 0), prey * predator - cross**2, jnp.nan)
    difference = ((prey + cross) * predator_score - (predator + cross) * prey_score) / determinant
    return difference, jnp.sqrt((prey + predator + 2 * cross) / determinant)


def projection(direction: Array, errors: Array, law: Errors) -> tuple[Array, Array]:
    """How far the errors go along a direction (2, n), and its length; both in standard deviations."""
    products = _whitened_products(errors, direction[None], law)
    length = jnp.sqrt(products[1, 1])
    return products[0, 1] / length, length


def normal_power(shift: Any, alternative: str, alpha: Any) -> Any:
    """The power of a test whose statistic is normal with mean `shift` and variance 1."""
    import scipy.special

    special: Any = jax.scipy.special if array_library(shift, alpha) is jnp else scipy.special
    if alternative == "two-sided":
        critical = special.ndtri(alpha / 2)
        return special.ndtr(critical + shift) + special.ndtr(critical - shift)
    return special.ndtr(special.ndtri(alpha) + (shift if alternative == "greater" else -shift))
