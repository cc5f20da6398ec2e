"""Small matrices, by sums of products and eliminations without pivots: there is no call of LAPACK."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..runtime.tracing import array_library

Data = Any  # an array that the host fills with NumPy, and that a kernel receives from JAX
Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]

# Rows of a matrix. Larger ones go through loops, so that a kernel's code grows only as the square. XLA
# unrolls those, since each turn would be a launch of its own on an accelerator.
_MOST_UNROLLED = 4


def root(variance: Any) -> Any:
    """The standard deviation, with a derivative of 0 where it is 0 and none exists."""
    xp = array_library(variance)
    return xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))


def symmetric(matrix: Array) -> Array:
    """From the lower triangle, so that a kernel need not work out the upper one."""
    return jnp.where(np.broadcast_to(np.tri(matrix.shape[-1], dtype=bool), matrix.shape), matrix, matrix.mT)


def diagonal(matrix: Matrix) -> Vector:
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=1)


def plus_diagonal(matrix: Matrix, added: Any) -> Matrix:
    added = jnp.broadcast_to(added, len(matrix))[None]
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix + added, matrix)


def equicorrelation(rho: Array, size: int) -> Matrix:
    return jnp.where(np.eye(size, dtype=bool), 1, rho)


def cholesky(matrix: Matrix) -> Matrix:
    columns = []
    for k in range(len(matrix)):
        columns.append(jnp.where(np.arange(len(matrix)) < k, 0, matrix[k] / jnp.sqrt(matrix[k, k])))
        matrix -= jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)


def inverse(matrix: Matrix) -> Matrix:
    """Of a positive definite matrix."""

    def sweep(matrix: Matrix, _: None = None) -> tuple[Matrix, None]:
        """Goodnight's (1979) sweep of the first pivot, which then goes last. It keeps the symmetry exactly,
        without which a fit stalls in a narrow valley."""
        pivot, column = 1 / matrix[:1, :1], matrix[1:, :1]
        row = (column * pivot).T
        return symmetric(jnp.block([[matrix[1:, 1:] - column * row, row.T], [row, -pivot]])), None

    if len(matrix) > _MOST_UNROLLED:
        return -jax.lax.scan(sweep, matrix, length=len(matrix), unroll=True)[0]
    for _ in range(len(matrix)):
        matrix, _ = sweep(matrix)
    return -matrix


def block_inverse(matrix: Matrix, free: Bool[Array, " size"], ridge: Any = 0.0) -> Matrix:
    """The inverse of the free block of a positive semi-definite matrix plus a diagonal; zero elsewhere."""
    precision, inside = jnp.finfo(matrix.dtype), free[:, None] & free[None]
    least = diagonal(matrix) * float(4 * precision.eps) + float(precision.tiny) ** 0.75
    block = plus_diagonal(jnp.where(inside, matrix, 0), jnp.where(free, ridge + least, 1))
    return jnp.where(inside, inverse(block), 0)


def sandwich(basis: Float[Array, "size other"], matrix: Matrix) -> Float[Array, "other other"]:
    """basis' matrix basis, for a symmetric matrix."""

    def add(total: Array, rows: tuple[Vector, Vector]) -> tuple[Array, None]:
        return total + jnp.outer(rows[0], rows[1] @ basis), None

    return symmetric(
        jax.lax.scan(add, jnp.zeros((basis.shape[1],) * 2, matrix.dtype), (basis, matrix), unroll=True)[0]
    )
