"""Any model's rates over the phase plane, and the points and curves on which they vanish."""

import functools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..data.concrete import in_64_bit
from ..data.series import as_numbers
from ..kernels.batching import map_chunks
from ..runtime.errors import InputError
from .equilibrium import coexistence
from .forcing import is_forced
from .model import Model, with_array_leaves
from .stepping import per_capita

PREY, PREDATOR = 0, 1

# Zeros are sought between these multiples of an equilibrium abundance.
_MULTIPLES = np.exp(np.sinh(np.linspace(-4.2, 4.2, 256)))
_BISECTIONS = 52
_VANISHED = 1e-6  # of a rate at its cell's ends: bisection leaves far less at a zero, and more at a jump
_CHUNK = 2048  # points: the rates are so cheap that a smaller call would be all overhead
# A trace or determinant this small, next to the eigenvalues, is rounding error.
ROUNDING = 1e-10
# Where Newton's method starts when the user names no point, nearest to (1, 1) first.
_STARTS = [(prey, predator) for prey in (1, 1e2, 1e4, 1e6, 1e-2) for predator in (1, 1e2, 1e4, 1e6, 1e-2)]

_coexistence = eqx.filter_jit(coexistence)


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        given = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise InputError(f"Expected a model with its values, such as Holling(growth=...), not {given}.")
    if is_forced(type(model)):
        raise InputError(
            f"{type(model).__name__}.rates takes the time. Under an outside force the rules change, so there "
            "is no fixed equilibrium, cycle or phase portrait. Study a model with the force held constant."
        )
    return with_array_leaves(model)


@in_64_bit
def find_equilibrium(model: Model, near: ArrayLike | None) -> Float[np.ndarray, "2"] | None:
    """The coexistence equilibrium reached from `near`, or from the first of many starts that reaches one."""
    starts = np.array(_STARTS) if near is None else as_numbers("near", near)[None]
    if starts.shape[1:] != (2,) or not np.all(np.isfinite(starts) & (starts > 0)):
        raise InputError(f"near must be two positive numbers, (prey, predator), not {near!r}.")
    found = (np.asarray(_coexistence(model, start)) for start in starts)
    return next((point for point in found if np.isfinite(point).all()), None)


@eqx.filter_jit
def _linearise(model: Model, points: Float[Array, "n 2"]) -> tuple[Array, Array]:
    def rates(point: Array) -> Array:
        return per_capita(model, None, *point)

    return jax.vmap(rates)(points), jax.vmap(jax.jacfwd(rates))(points)


def linearise(
    model: Model, points: Float[np.ndarray, "*batch 2"]
) -> tuple[Float[np.ndarray, "*batch 2"], Float[np.ndarray, "*batch 2 2"]]:
    """The per-capita rates at these abundances, and their derivatives [rate, abundance]."""
    rates, slopes = map_chunks(functools.partial(_linearise, model), points.reshape(-1, 2), size=_CHUNK)
    return rates.reshape(points.shape), slopes.reshape(*points.shape, 2)


def zeros_of_rate(
    model: Model, species: int, along: int, others: Float[np.ndarray, " n"], equilibrium: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where the rate of `species` vanishes as the abundance `along` varies and the other is held.

    Returns, for each zero, its line's index in `others` and the abundance, in increasing order of both.
    """

    def rate(abundance: np.ndarray, other: np.ndarray) -> np.ndarray:
        pair = np.broadcast_arrays(*((abundance, other) if along == PREY else (other, abundance)))
        return linearise(model, np.stack(pair, axis=-1))[0][..., species]

    grid = equilibrium[along] * _MULTIPLES
    scanned = rate(grid[None], others[:, None])
    left, right = scanned[:, :-1], scanned[:, 1:]
    lines, cells = np.nonzero(((left < 0) & (right >= 0)) | ((left > 0) & (right <= 0)))
    if not len(lines):
        return lines, np.empty(0)
    low, high, first = grid[cells], grid[cells + 1], left[lines, cells]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        value = rate(middle, others[lines])
        before = np.sign(value) == np.sign(first)
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    # A pole or a jump changes the sign too.
    vanishes = np.abs(value) <= _VANISHED * np.maximum(np.abs(first), np.abs(right[lines, cells]))
    return lines[vanishes], middle[vanishes]
