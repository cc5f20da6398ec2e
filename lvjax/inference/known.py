"""Generalised least squares when the noise is known: the arithmetic of the exact tests."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching import chunk_size, map_chunks
from ..compiling import capacity, padded
from ..data.series import Series
from ..errors import InputError
from ..fitting.solution import log_rows
from ..noise import OUNoise, whiten

# (each time's decay, padded; the two sigmas; rho), each with a row for all series or for each.
NoiseArrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def known_noise(noise: OUNoise, times: np.ndarray) -> NoiseArrays:
    if np.any(noise.sigma == 0):
        raise InputError("An exact test needs noise, but this process has sigma = 0.")
    kept = np.r_[0, noise.phi ** np.diff(times)]
    return padded(kept, 0)[None], np.broadcast_to(noise.sigma, (1, 2)), np.array([noise.rho])


@jax.jit
def products_kernel(columns: Array, errors: Array, kept: Array, sigma: Array, rho: Array) -> Array:
    """For each series: the inner products of its whitened errors (2, n) and the shared columns (k, 2, n)."""

    def one(errors: Array, kept: Array, sigma: Array, rho: Array) -> Array:
        seen = ~jnp.isnan(errors.T)
        vectors = jnp.concatenate([jnp.nan_to_num(errors)[None], columns])
        white = jax.vmap(lambda vector: whiten(vector.T, seen, kept, sigma, rho)[0])(vectors)
        return jnp.einsum("ins,jns->ij", white, white)

    return jax.vmap(one)(errors, kept, sigma, rho)


def whitened_products(data: Series, mean: np.ndarray, columns: np.ndarray, noise: NoiseArrays) -> np.ndarray:
    """(series, 1 + k, 1 + k), for the log counts less `mean` (n, 2) and the `columns` (k, n, 2)."""
    count = data.replicates or 1
    kernel = functools.partial(products_kernel, padded(columns.swapaxes(1, 2), 0))

    def run(rows: np.ndarray) -> Array:
        return kernel(
            padded(log_rows(data, rows) - mean.T, np.nan), *(array[rows % len(array)] for array in noise)
        )

    size = chunk_size(count, on_cpu=max(2**14 // capacity(len(data.times)), 1))
    return map_chunks(run, np.arange(count), size=size)


def level_difference(data: Series, mean: np.ndarray, noise: NoiseArrays) -> tuple[np.ndarray, np.ndarray]:
    """How much further the predator lies above `mean` than the prey does, and the standard error of that."""
    levels = np.broadcast_to(np.eye(2)[:, None], (2, *mean.shape))
    products = whitened_products(data, mean, levels, noise)
    (_, prey_score, predator_score), (_, prey, cross), (_, _, predator) = np.moveaxis(products, 0, -1)
    determinant = np.where((prey > 0) & (predator > 0), prey * predator - cross**2, np.nan)
    difference = ((prey + cross) * predator_score - (predator + cross) * prey_score) / determinant
    return difference, np.sqrt((prey + predator + 2 * cross) / determinant)
