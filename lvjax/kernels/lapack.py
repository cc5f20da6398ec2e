"""Keeps batched LAPACK calls from deadlocking XLA's thread pool.

jaxlib spreads a large batched call over the pool, and blocks one of the pool's threads until it is done. When
every thread is blocked in this way, none is left to do the work. A lock would not prevent that, because one
program can make two such calls at once. So each large call becomes a loop over calls that are too small to be
spread. The matrices get the same arithmetic, and any number of threads may run the program.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# jaxlib spreads a call of this many operations (kMinWorkPerTask in its lapack_kernels.cc).
_SPREAD_FROM = 200_000
# For a real m x n matrix it counts at most these multiples of m n min(m, n), and more for a complex one.
_OPERATIONS = dict.fromkeys(["cholesky", "lu", "triangular_solve", "tridiagonal_solve"], 2)
_OPERATIONS |= dict.fromkeys(["qr", "geqrf", "geqp3", "householder_product", "ormqr"], 8)
_OPERATIONS |= dict.fromkeys(["eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"], 32)
_COMPLEX_FACTOR = 4


def with_small_lapack_calls(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """The same function, safe on any thread. It goes directly under `jit`, outside every `vmap`."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        inlined = jax.jit(lambda: function(*args, **kwargs), inline=True)
        program, shapes = jax.make_jaxpr(inlined, return_shape=True)()
        if (safe := _rewritten(program, {})) is program:
            return inlined()  # JAX remembers the trace, and XLA gets exactly the function's own program
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(safe)())

    return wrapped


def _rewritten(part: Any, seen: dict[Jaxpr, Jaxpr]) -> Any:
    """A program, or a parameter of an equation that may hold some. What has no large call is kept itself."""
    if isinstance(part, Jaxpr):
        if part not in seen:
            equations = [_rewritten_equation(equation, seen) for equation in part.eqns]
            seen[part] = part if _same(equations, part.eqns) else part.replace(eqns=equations)
        return seen[part]
    if isinstance(part, ClosedJaxpr):
        inner = _rewritten(part.jaxpr, seen)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, tuple):  # the branches of a cond, or the named programs of a linear solve
        items = [_rewritten(item, seen) for item in part]
        return part if _same(items, part) else getattr(part, "_make", type(part))(items)
    return part


def _rewritten_equation(equation: JaxprEqn, seen: dict[Jaxpr, Jaxpr]) -> JaxprEqn:
    if equation.primitive.name in _OPERATIONS:
        return _as_loop(equation)
    params = {name: _rewritten(value, seen) for name, value in equation.params.items()}
    return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)


def _same(new: Any, old: Any) -> bool:
    return all(one is other for one, other in zip(new, old, strict=True))


def _as_loop(call: JaxprEqn) -> JaxprEqn:
    arrays: list[Any] = [variable.aval for variable in (*call.invars, *call.outvars)]
    operands = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays[: len(call.invars)]]
    batch = max((operand.shape for operand in operands), key=len)[:-2]
    matrices = [array.shape[-2:] for array in arrays if array.ndim == len(batch) + 2]
    operations = _OPERATIONS[call.primitive.name] * max(math.prod(shape) * min(shape) for shape in matrices)
    if any(operand.dtype.kind == "c" for operand in operands):
        operations *= _COMPLEX_FACTOR
    count = math.prod(batch)
    if count <= 1 or count * operations < _SPREAD_FROM:
        return call

    def at_once(*values: Any) -> Any:
        return call.primitive.bind(*values, **call.params)

    def in_turn(*values: Any) -> Any:
        rows = [value.reshape(count, *value.shape[len(batch) :]) for value in values]
        size = max((_SPREAD_FROM - 1) // operations, 1)
        results = jax.lax.map(lambda row: at_once(*row), rows, batch_size=size)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    either = functools.partial(jax.lax.platform_dependent, cpu=in_turn, default=at_once)
    (loop,) = jax.make_jaxpr(jax.jit(either))(*operands).eqns
    return loop.replace(invars=call.invars, outvars=call.outvars)
