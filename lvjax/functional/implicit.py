"""Derivatives of a maximum by the implicit function theorem: as the inputs move, its score stays at 0."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..process.density import Foresight
from ..statespace.linalg import block_inverse
from ..statespace.rules import information_vectors


class Optimum(NamedTuple):
    coordinates: Array
    llf: Array
    covariance: Array


class _Terms(NamedTuple):
    llf: Array  # but for a constant
    score: Array
    information: Array


def differentiable(
    foresee: Callable[[Any, Array], Foresight], inputs: Any, found: Optimum, moving: Array, stepped: slice
) -> Optimum:
    """The optimum that the engine has found, with its derivatives in the inputs.

    Only the `moving` coordinates respond: the others are fixed, or on a bound. As in the engine, the
    information does not link the `stepped` coordinates to the rest.
    """
    leaves, structure = jax.tree.flatten(inputs)
    is_stepped = np.arange(len(moving)) < stepped.stop

    @eqx.filter_custom_jvp
    def optimum(leaves: list[Any], found: Optimum, moving: Array) -> Optimum:
        return found

    @optimum.def_jvp
    def with_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Optimum, Optimum]:
        (leaves, _, moving), moves, at = primals, tangents[0], optimum(*primals)
        varied, constant = eqx.partition(leaves, [move is not None for move in moves])

        def at_inputs(varied: list[Any], coordinates: Array) -> _Terms:
            inputs = jax.tree.unflatten(structure, eqx.combine(varied, constant))
            return terms(functools.partial(foresee, inputs), coordinates)

        # Second derivatives of the path are dear to compile, so they are taken once for all three results.
        change, unmoved = (
            jax.linearize(at_inputs, varied, at.coordinates)[1],
            jax.tree.map(jnp.zeros_like, varied),
        )
        direct = change(moves, jnp.zeros_like(at.coordinates))
        slopes = jax.vmap(functools.partial(change, unmoved), out_axes=-1)(jnp.eye(len(moving), dtype=float))
        shift = block_inverse(-slopes.score, moving) @ jnp.where(moving, direct.score, 0)
        information = jnp.where(
            is_stepped[:, None] == is_stepped[None], direct.information + slopes.information @ shift, 0
        )
        return at, Optimum(shift, direct.llf, -at.covariance @ information @ at.covariance)

    return optimum(leaves, found, moving)


def terms(foresee: Callable[[Array], Foresight], coordinates: Array) -> _Terms:
    def twice(coordinates: Array) -> Any:
        return (jax.tree.map(jnp.ravel, foresee(coordinates)),) * 2

    slopes, at = jax.jacfwd(twice, has_aux=True)(coordinates)
    moved = jax.vmap(information_vectors, (None, 1, 1))(at.update, slopes.mean, slopes.variance)
    return _Terms(at.llf[0], slopes.llf[0], moved[0] @ moved[0].T + moved[1] @ moved[1].T)
