"""Small matrices, one per lane, handled across the lanes at once: no LAPACK call per fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..dynamics.stepping import row

# An array that the host fills with NumPy and a kernel receives from JAX.
Data = Any
Matrix = Float[Array, "p p lanes"]
Vector = Float[Array, "p lanes"]

_MOST_WRITTEN_OUT = 12  # terms of a sum: enough for the built-in models; more would be slow to compile


def outer(left: Vector, right: Vector) -> Matrix:
    return left[:, None] * right[None]


def place(values: Float[Array, " lanes"], index: int, size: int) -> Vector:
    """A vector of zeros with one entry set. Sums of these vectorise where a concatenation would not."""
    return jnp.asarray(np.eye(size)[index, :, None], values.dtype) * values[None]


def total(terms: Array) -> Array:
    """The sum over a short first axis. Written out, it fuses with its neighbours; a reduction would not."""
    return sum(terms[1:], terms[0]) if len(terms) <= _MOST_WRITTEN_OUT else terms.sum(axis=0)


def transposed_times(matrix: Matrix, vector: Vector) -> Vector:
    return total(matrix * vector[:, None])


def transposed_product(left: Matrix, right: Matrix) -> Matrix:
    """left' right. A loop, because XLA would fuse a chain of written-out products and redo the inner ones."""
    shape = left.shape[1], right.shape[1], max(left.shape[2], right.shape[2])
    return jax.lax.fori_loop(
        0, len(left), lambda k, sums: sums + outer(row(left, k), row(right, k)), jnp.zeros(shape, left.dtype)
    )


def sandwich(basis: Matrix, matrix: Matrix) -> Matrix:
    """basis' matrix basis, for a symmetric matrix."""
    return transposed_product(basis, transposed_product(matrix, basis))


def inverse(matrix: Matrix, free: Bool[Array, "p lanes"], ridge: Vector) -> Matrix:
    """The inverse of the free block of a positive semi-definite matrix plus a diagonal; zero elsewhere."""
    if not (size := len(matrix)):
        return matrix
    rows, columns = (jax.lax.broadcasted_iota(int, (size, size, 1), axis) for axis in (0, 1))
    inside = free[:, None] & free[None]
    precision = jnp.finfo(matrix.dtype)
    diagonal = matrix * float(1 + 4 * precision.eps) + ridge[None] + float(precision.tiny) ** 0.75
    matrix = jnp.where(rows == columns, jnp.where(inside, diagonal, 1), jnp.where(inside, matrix, 0))

    def sweep(pivot: Array, matrix: Array) -> Array:
        # Goodnight's sweep keeps the matrix symmetric and ends at minus the inverse.
        line = row(matrix, pivot)
        reciprocal = 1 / row(line, pivot)[None, None]
        line = jnp.where(rows[:, 0] == pivot, -1, line)
        return jnp.where((rows == pivot) | (columns == pivot), 0, matrix) - outer(line, line) * reciprocal

    return jnp.where(inside, -jax.lax.fori_loop(0, size, sweep, matrix), 0)
