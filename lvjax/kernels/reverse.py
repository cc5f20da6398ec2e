"""Reverse mode for loops of unknown length, which in JAX have forward derivatives only.

A `custom_vjp` would end forward mode. So the tangent is one linear operation, which knows its transpose.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Carry = TypeVar("Carry")
# From a function's inputs, its outputs and their cotangents, to the cotangents of the inputs.
PullBack = Callable[[PyTree, PyTree, PyTree], PyTree]
Flat = Callable[..., Sequence[Array]]

_FEW = 12  # numbers that move. With no more, the whole Jacobian is quicker than going back.
_CHECKPOINTS = 24  # of a loop's carry. Halving gets by with so many in a loop of eight million turns.


def in_either_mode(function: Callable[[Any], Any], pull_back: PullBack | None, inputs: Any) -> Any:
    """`function(inputs)`, whose reverse mode is `pull_back`. Both must be differentiable forwards.

    Trees of cotangents have None for what is not real. With no `pull_back`, it builds the Jacobian.
    """
    leaves, structure = jax.tree.flatten(inputs)
    of_leaves = eqx.filter_jit(lambda leaves: function(jax.tree.unflatten(structure, leaves)))
    wrapped = eqx.filter_custom_jvp(lambda leaves: of_leaves(leaves))

    @wrapped.def_jvp
    def with_tangents(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        moving, (move, unravel) = [one is not None for one in tangents[0]], ravel_pytree(tangents[0])

        def moved(leaves: list[Any], move: Array) -> tuple[Any, Any]:
            """The real outputs, and all of them."""
            outputs = of_leaves(eqx.apply_updates(leaves, unravel(move)))
            return eqx.filter(outputs, eqx.is_inexact_array), outputs

        def with_jacobian(leaves: list[Any]) -> Any:
            return jax.jacfwd(moved, 1, has_aux=True)(leaves, jnp.zeros(move.shape, move.dtype))

        if move.size <= _FEW:
            jacobian, outputs = _sealed(with_jacobian, *primals)
            return outputs, jax.tree.map(lambda rows: rows @ move, jacobian)
        outputs = _sealed(of_leaves, *primals)
        known, rest = eqx.partition((*primals, outputs), eqx.is_array)
        (known, layout), reals = jax.tree.flatten(known), eqx.filter(outputs, eqx.is_inexact_array)

        def forward(*arrays: Array) -> list[Array]:
            leaves, _ = eqx.combine(jax.tree.unflatten(layout, arrays[:-1]), rest)
            along = jax.jvp(lambda move: moved(leaves, move)[0], (jnp.zeros_like(arrays[-1]),), arrays[-1:])
            return jax.tree.leaves(along[1])

        def backward(*arrays: Array) -> list[Array]:
            leaves, outputs = eqx.combine(jax.tree.unflatten(layout, arrays[: len(known)]), rest)
            cotangents = arrays[len(known) :]
            if pull_back is None:
                pairs = zip(cotangents, jax.tree.leaves(with_jacobian(leaves)[0]), strict=True)
                return [sum(jnp.tensordot(weights, rows, weights.ndim) for weights, rows in pairs)]  # type: ignore[list-item]
            cotangents = jax.tree.unflatten(jax.tree.structure(reals), cotangents)
            pulled = pull_back(jax.tree.unflatten(structure, leaves), outputs, cotangents)
            flat = structure.flatten_up_to(pulled)  # type: ignore[attr-defined]
            return [ravel_pytree(eqx.filter(flat, moving))[0]]

        found = _linear.bind(*known, move, maps=_Maps(jax.jit(forward), jax.jit(backward), len(known)))
        return outputs, jax.tree.unflatten(jax.tree.structure(reals), found)

    return wrapped(leaves)


def reversible_loop(
    goes_on: Callable[[Any, Carry], Array],
    turn: Callable[[Any, Carry], tuple[Carry, Any]],
    given: Any,
    first: Carry,
) -> Carry:
    """A `while_loop` of two functions of `given` and the carry, which close over nothing that is traced.

    Beside the new carry, a turn says whether it counts. One that does not leaves all that is differentiated
    as it was, and reverse mode skips it, since a zero times its derivative may be NaN.
    """

    def run(inputs: tuple[Any, Carry]) -> tuple[Array, Carry]:
        return jax.lax.while_loop(
            lambda state: goes_on(inputs[0], state[1]),
            lambda state: (state[0] + 1, turn(inputs[0], state[1])[0]),
            (jnp.zeros((), jnp.int32), inputs[1]),
        )

    return in_either_mode(run, functools.partial(_unwind, turn), (given, first))[1]  # type: ignore[no-any-return]


def _unwind(turn: Callable[..., Any], inputs: Any, outputs: Any, cotangents: Any) -> Any:
    """From the last turn to the first. A stack of checkpoints, each halfway to the turn that is wanted next,
    gives their carries (Griewank 1992). So the memory is constant, and the work grows as n log n."""
    (given, first), count = inputs, outputs[0]

    def kept(stack: Any, top: Array) -> Any:
        return jax.tree.map(lambda rows: jax.lax.dynamic_index_in_dim(rows, top, keepdims=False), stack)

    def push(wanted: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        (stack, top), (place, carry) = state, kept(*state)
        stride = jnp.where(wanted - place < _CHECKPOINTS - top, 1, (wanted - place + 1) // 2)
        new = place + stride, jax.lax.fori_loop(0, stride, lambda _, carry: turn(given, carry)[0], carry)
        here = jnp.arange(_CHECKPOINTS) == top + 1
        return jax.tree.map(lambda rows, row: jnp.where(here, row[None].T, rows.T).T, stack, new), top + 1

    def back(done: Array, state: Any) -> Any:
        (stack, top), (total, cotangent), wanted = state[:2], state[2], count - 1 - done
        stack, top = jax.lax.while_loop(
            lambda state: kept(*state)[0] < wanted, functools.partial(push, wanted), (stack, top)
        )

        def reals(given: Any, carry: Any) -> Any:
            carry, counts = turn(given, carry)
            return eqx.filter(carry, eqx.is_inexact_array), counts

        _, pull, counts = eqx.filter_vjp(reals, given, kept(stack, top)[1], has_aux=True)
        added, earlier = pull(cotangent)
        new = jax.tree.map(jnp.add, total, added), earlier
        return stack, top - 1, jax.tree.map(functools.partial(jnp.where, counts), new, (total, cotangent))

    zero = jnp.zeros_like(count)
    stack = jax.tree.map(lambda row: jnp.broadcast_to(row, (_CHECKPOINTS, *row.shape)), (zero, first))
    total = jax.tree.map(jnp.zeros_like, eqx.filter(given, eqx.is_inexact_array))
    return jax.lax.fori_loop(zero, count, back, (stack, zero, (total, cotangents[1])))[2]


class _Maps(NamedTuple):
    """A linear map and its transpose. Each takes so many `known` arrays first. See `_sealed` too."""

    forward: Any
    backward: Any
    known: int


_linear = Primitive("lvjax_linear")
_linear.multiple_results = True
_linear.def_impl(lambda *arrays, maps: maps.forward(*arrays))


def _sealed(function: Callable[[Any], Any], inputs: Any) -> Any:
    """`function(inputs)` as one operation. JAX would drop a `custom_jvp` when it splits a scan around it."""
    known, rest = eqx.partition(inputs, eqx.is_array)
    known, layout = jax.tree.flatten(known)
    whole = jax.jit(lambda *arrays: function(eqx.combine(jax.tree.unflatten(layout, arrays), rest)))
    maps = _Maps(jax.jit(lambda *arrays: jax.tree.leaves(whole(*arrays))), None, len(known))
    return jax.tree.unflatten(jax.tree.structure(whole.eval_shape(*known)), _linear.bind(*known, maps=maps))


@_linear.def_abstract_eval
def _result_shapes(*arrays: Any, maps: _Maps) -> list[Any]:
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in maps.forward.eval_shape(*arrays)]


def _transposed(cotangents: Sequence[Any], *arrays: Any, maps: _Maps) -> list[Any]:
    known, reversed_maps = arrays[: maps.known], _Maps(maps.backward, maps.forward, maps.known)
    pulled = _linear.bind(*known, *map(ad.instantiate_zeros, cotangents), maps=reversed_maps)
    return [x if ad.is_undefined_primal(a) else None for x, a in zip([*known, *pulled], arrays, strict=True)]


def _higher_order(arrays: Sequence[Any], moves: Sequence[Any], *, maps: _Maps) -> tuple[Any, Any]:
    tangents = [None if isinstance(move, ad.Zero) else move for move in moves]
    function = functools.partial(in_either_mode, lambda arrays: maps.forward(*arrays), None)
    results, tangents = eqx.filter_jvp(function, ([*arrays],), (tangents,))
    if maps.backward:  # the results must stay linear, in a way that can be transposed
        results = _linear.bind(*arrays, maps=maps)
    pairs = zip(results, tangents, strict=True)
    return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) if move is None else move for x, move in pairs]


def _batched(arrays: Sequence[Any], axes: Sequence[int | None], *, maps: _Maps) -> Any:
    """What is known keeps its axes, so that directions share the values of the function."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    known, own = arrays[: maps.known], zip(arrays[maps.known :], axes[maps.known :], strict=True)
    linear = [batching.bdim_at_front(x, axis, size) for x, axis in own]

    def mapped(function: Flat) -> Any:
        return jax.jit(lambda *x: jax.vmap(function, [*axes[: maps.known], *[0] * (len(x) - maps.known)])(*x))

    both = _Maps(mapped(maps.forward), maps.backward and mapped(maps.backward), maps.known)
    results = _linear.bind(*known, *linear, maps=both)
    return results, [0] * len(results)


ad.primitive_transposes[_linear], ad.primitive_jvps[_linear] = _transposed, _higher_order
batching.primitive_batchers[_linear] = _batched
mlir.register_lowering(_linear, mlir.lower_fun(_linear.impl, True))
