"""Functions of one member, mapped over a batch by whichever back end can run them."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching as batching_rules
from jax.interpreters import mlir

from ..runtime.tracing import is_traced
from . import batching
from .compiling import compiled, padded, room_for
from .native import Kernel

Kind = TypeVar("Kind", bound=type)

ROWS = "rows"  # XLA gets this axis padded with zeros to one of a few lengths, so such rows must do no harm
_XLA_LANES = 32  # to a chunk on a CPU
_STRAGGLERS = 8  # XLA does not wait for one member in so many, where later chunks can gather them

_axes: dict[type, str] = {}
_ran: contextvars.ContextVar[tuple[set[str], ...]] = contextvars.ContextVar("back ends", default=())
_tracing = threading.Lock()


def along(axis: str) -> Callable[[Kind], Kind]:
    """Marks a pytree class whose arrays all begin with this axis. A kernel takes its length at run time."""

    def mark(kind: Kind) -> Kind:
        _axes[kind] = axis
        return kind

    return mark


@contextlib.contextmanager
def noting_backends() -> Iterator[set[str]]:
    """The names of the back ends that `repeat_each` takes inside the `with` block."""
    token = _ran.set((*_ran.get(), names := set[str]()))
    try:
        yield names
    finally:
        _ran.reset(token)


def for_each(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` for each member of a batch.

    Every array has a first axis with an entry for each member, or with one entry that serves all. Arguments
    that are no pytrees must be hashable. Results in NumPy may keep the padding of `ROWS`.
    """
    return _call(function, False, arguments)


def repeat_each(step: Callable[..., Any], *arguments: Any) -> Any:
    """Like `for_each`, where `step` returns a new last argument and a whole number.

    At 0 the member has finished, and otherwise it takes another step. Members that run side by side wait for
    the dearest, so one whose cost is about to change gives minus that cost. It then goes on beside its like.
    """
    return _call(step, True, arguments)


@dataclasses.dataclass(frozen=True)
class _Program:
    function: Callable[..., Any]
    repeats: bool
    structure: Any
    leaves: tuple[Any, ...]  # of one member, each as (shape, dtype); or a leaf that is no array
    is_array: tuple[bool, ...]

    @property
    def arrays(self) -> list[tuple[tuple[Any, ...], np.dtype]]:
        return [leaf for leaf, is_array in zip(self.leaves, self.is_array, strict=True) if is_array]

    @property
    def in_64_bit(self) -> bool:
        return any(dtype == np.float64 for _, dtype in self.arrays)

    def lengths(self, arrays: Sequence[Any]) -> dict[str, int]:
        sizes = (
            zip(shape, x.shape[1:], strict=True) for (shape, _), x in zip(self.arrays, arrays, strict=True)
        )
        return {name: size for pairs in sizes for name, size in pairs if isinstance(name, str)}

    def __call__(self, *arrays: Any) -> tuple[Any, Any]:
        """For one member: its result, and whether to go on."""
        given = iter(arrays)
        leaves = (
            next(given) if is_array else x for x, is_array in zip(self.leaves, self.is_array, strict=True)
        )
        with jax.default_matmul_precision("highest"):  # an accelerator would otherwise round to 10 bits
            result = self.function(*jax.tree.unflatten(self.structure, leaves))
        return result if self.repeats else (result, 0)


def _call(function: Callable[..., Any], repeats: bool, arguments: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    is_array = tuple(isinstance(leaf, np.ndarray | jax.Array) for leaf in leaves)
    arrays = [leaf for leaf, kept in zip(leaves, is_array, strict=True) if kept]
    described = (
        (_named(leaf.shape[1:], names), leaf.dtype) if kept else leaf
        for leaf, names, kept in zip(leaves, _leading_axes(structure), is_array, strict=True)
    )
    program = _Program(function, repeats, structure, tuple(described), is_array)
    results = jax.tree.structure(arguments[-1] if repeats else _traced(program)[1][0])
    if is_traced(arrays):
        return jax.tree.unflatten(results, _mapped.bind(*arrays, program=program))
    arrays, kernel = [*map(np.asarray, arrays)], None if batching.uses_xla() else _kernel(program)
    for names in _ran.get() if repeats else ():
        names.add("fused" if kernel else "xla")
    found = kernel(arrays, program.lengths(arrays)) if kernel else _in_chunks(program, arrays, results)
    return jax.tree.unflatten(results, found)


def _named(shape: tuple[int, ...], names: tuple[str, ...]) -> tuple[Any, ...]:
    """A length of 1 is compiled in, which removes its loops."""
    return (
        *(1 if size == 1 else name for size, name in zip(shape, names, strict=False)),
        *shape[len(names) :],
    )


@functools.cache
def _leading_axes(structure: Any) -> list[tuple[str, ...]]:
    kind, children = (structure.node_data() or [None])[0], structure.children()
    own = (_axes[kind],) if kind in _axes else ()
    return [()] if kind is None else [own + names for child in children for names in _leading_axes(child)]


@functools.cache
def _traced(program: _Program) -> tuple[Any, Any, list[str]]:
    """Its jaxpr, the shapes of its results, and the names of the lengths that those leave open."""
    names = sorted({size for shape, _ in program.arrays for size in shape if isinstance(size, str)})
    symbols = dict(zip(names, jax.export.symbolic_shape(",".join(names)), strict=True))
    shapes = (
        jax.ShapeDtypeStruct([symbols.get(n, n) for n in shape], dtype) for shape, dtype in program.arrays
    )
    with jax.enable_x64(program.in_64_bit):
        return *jax.make_jaxpr(lambda *arrays: program(*arrays), return_shape=True)(*shapes), names


@functools.cache
def _compiled(program: _Program) -> Kernel | None:
    try:
        closed, _, names = _traced(program)
        return Kernel(closed, names, program.repeats)
    except Exception:  # not only `Unsupported`, as JAX and LLVM change. XLA then raises any real fault.
        return None


def _kernel(program: _Program) -> Kernel | None:
    with _tracing:  # threads that want the same one wait for it
        return _compiled(program)


def _by_vmap(program: _Program, stragglers: Any, *arrays: Any) -> tuple[list[Any], Any]:
    """What every back end must compute, and which members have not finished."""
    count = max(map(len, arrays))

    def once(*arrays: Any) -> tuple[list[Any], Any]:
        axes = [0 if len(array) == count else None for array in arrays]
        own = (array[0] if axis is None else array for array, axis in zip(arrays, axes, strict=True))
        result, again = jax.vmap(lambda *arrays: program(*arrays), axes)(*own)
        return jax.tree.leaves(result), again != 0

    if not program.repeats:
        return once(*arrays)
    fixed = len(arrays) - program.structure.children()[-1].num_leaves

    def step(carry: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
        return jax.vmap(jax.lax.cond, (0, None, None, 0))(
            carry[1], lambda both: both[0], lambda both: both[1], (once(*arrays[:fixed], *carry[0]), carry)
        )

    first = [jnp.broadcast_to(array, (count, *array.shape[1:])) for array in arrays[fixed:]]
    return jax.lax.while_loop(lambda carry: carry[1].sum() > stragglers, step, (first, jnp.ones(count, bool)))


def _in_chunks(program: _Program, arrays: list[np.ndarray], results: Any) -> list[np.ndarray]:
    rows = np.arange(max(map(len, arrays)))
    for k, (shape, _) in enumerate(program.arrays):
        if ROWS in shape:
            axis = 1 + shape.index(ROWS)
            arrays[k] = padded(arrays[k], 0, axis, room_for(arrays[k].shape[axis], len(rows)))
    own = slice(len(arrays) - (results.num_leaves if program.repeats else 1), None)
    arrays[own] = [np.repeat(array, len(rows) // len(array), axis=0) for array in arrays[own]]
    chunked = [k for k, array in enumerate(arrays) if len(array) > 1 or k >= own.start]

    def run(stragglers: int, members: np.ndarray) -> Any:
        with jax.enable_x64(program.in_64_bit):
            chunk = (array[members] if k in chunked else array for k, array in enumerate(arrays))
            return compiled(_by_vmap, program)(stragglers, *chunk)

    while len(rows):
        size = batching.chunk_size(len(rows), _XLA_LANES)
        gathered = len(rows) > 2 * size or batching.chunk_size(len(rows) // _STRAGGLERS, _XLA_LANES) < size
        found, again = batching.map_chunks(
            functools.partial(run, gathered * size // _STRAGGLERS), rows, size=size
        )
        if not program.repeats:
            return found  # type: ignore[no-any-return]
        for whole, part in zip(arrays[own], found, strict=True):
            whole[rows] = part
        rows = rows[again]
    return arrays[own]


# Inside users' own programs a batch is one operation, so that the choice of a back end can wait until the
# platform is known, and further maps can join its batch.
_mapped = Primitive("lvjax_batch")
_mapped.multiple_results = True
_mapped.def_impl(lambda *arrays, program: jax.jit(functools.partial(_mapped.bind, program=program))(*arrays))


@_mapped.def_abstract_eval
def _result_shapes(*arrays: Any, program: _Program) -> list[Any]:
    count, lengths = max(array.shape[0] for array in arrays), program.lengths(arrays)
    if program.repeats:
        results = arrays[-program.structure.children()[-1].num_leaves :]
        return [jax.core.ShapedArray((count, *x.shape[1:]), x.dtype) for x in results]
    results = jax.tree.leaves(_traced(program)[1][0])  # type: ignore[assignment]
    return [
        jax.core.ShapedArray((count, *(lengths.get(str(n), n) for n in x.shape)), x.dtype) for x in results
    ]


def _join_batches(arrays: Sequence[Any], axes: Sequence[int | None], *, program: _Program) -> Any:
    both = [
        x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, axes, strict=True)
    ]
    sizes = np.broadcast_shapes(*(array.shape[:2] for array in both))

    def joined(array: Any) -> Any:
        spread = array if array.shape[:2] == (1, 1) else jnp.broadcast_to(array, sizes + array.shape[2:])
        return jax.lax.collapse(spread, 0, 2)

    results = _mapped.bind(*map(joined, both), program=program)
    return [result.reshape(*sizes, *result.shape[1:]) for result in results], [0] * len(results)


def _lowered(on_cpu: bool, context: Any, *operands: Any, program: _Program) -> Any:
    # A call back to this process cannot be exported.
    exporting = context.module_context.lowering_parameters.for_export
    kernel = _kernel(program) if on_cpu and not exporting and batching.current().backend != "xla" else None
    if kernel is None:
        return mlir.lower_fun(lambda *arrays: _by_vmap(program, 0, *arrays)[0], True)(context, *operands)

    def call(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        found = kernel(arrays, program.lengths(arrays))
        return tuple(array[..., None].view(np.uint32) if array.itemsize == 8 else array for array in found)

    def joined(*arrays: Any) -> list[Any]:
        pairs = zip(arrays, context.avals_out, strict=True)
        return [
            x if x.dtype == aval.dtype else jax.lax.bitcast_convert_type(x, aval.dtype) for x, aval in pairs
        ]

    # XLA's threads know nothing of `jax.enable_x64`, and would round the results. So they go in halves.
    halves = [
        jax.core.ShapedArray((*aval.shape, 2), np.dtype(np.uint32)) if aval.dtype.itemsize == 8 else aval
        for aval in context.avals_out
    ]
    parts = mlir.emit_python_callback(
        context.replace(avals_out=halves),
        call,
        None,
        [*operands],
        context.avals_in,
        halves,
        has_side_effect=False,
    )[0]
    return mlir.lower_fun(joined, True)(context.replace(avals_in=halves), *parts)


batching_rules.primitive_batchers[_mapped] = _join_batches
mlir.register_lowering(_mapped, functools.partial(_lowered, False))
mlir.register_lowering(_mapped, functools.partial(_lowered, True), platform="cpu")
