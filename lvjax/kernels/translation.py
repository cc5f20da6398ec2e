"""From the jaxpr of one member to an LLVM function for a vector of members.

Loops stay loops. An array stays in memory if a scan reads or writes it, or if its length is known only at run
time; all others are spread over registers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from . import arrays, scalars
from .arrays import Values, constants, each
from .code import REAL, TRUTH, Code, Unsupported, Value, where

Shape = tuple[int | str, ...]  # a name stands for a length that is given at run time

_CALLS = ("jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2")
_MOST_ENTRIES = 200_000  # of an array that is not in memory


class Translation(NamedTuple):
    """`@member(ptr %buffers, ptr %lengths, mask %live)` reads the first buffers and writes the next ones."""

    text: str
    buffers: list[Shape]  # the inputs, the outputs, and then its scratch
    symbols: set[str]


class _Stored(NamedTuple):
    pointer: str
    shape: Shape
    dtype: np.dtype


def translate(closed: Any, lengths: Sequence[str], width: int) -> Translation:
    translator = _Translator(Code(width), lengths)
    inputs, outputs = ([*map(translator.buffer, avals)] for avals in (closed.in_avals, closed.out_avals))
    with np.errstate(all="ignore"), jax.enable_x64(any(array.dtype == REAL for array in inputs)):
        for place, array in zip(outputs, translator.run(closed, inputs), strict=True):
            translator.store(place, array)
    code = translator.code
    # On a stack that is not aligned, many of the vectors that spill would straddle two lines of the cache.
    arguments = f"ptr %buffers, ptr %lengths, {translator.live}"
    header = f"define private void @member({arguments}) noinline alignstack(64) {{"
    text = "\n".join([*code.definitions.values(), header, *code.blocks[0], "ret void", "}"])
    return Translation(text, translator.buffers, code.symbols)


def _shape(sizes: Sequence[Any]) -> Shape:
    return tuple(size if isinstance(size, int) else str(size) for size in sizes)


def _is_long(shape: Shape) -> bool:
    return any(isinstance(size, str) for size in shape)


def _for_one_row(value: Any) -> Any:
    """A shape or a parameter, with 1 for a length that is not known."""
    if type(value) is tuple:
        return tuple(map(_for_one_row, value))
    return 1 if type(value).__name__ == "_DimExpr" else value


class _Translator:
    def __init__(self, code: Code, lengths: Sequence[str]) -> None:
        self.code, self.buffers, self.live = code, list[Shape](), code.here("%live", TRUTH)
        self.lengths = {name: self._argument("i64", "%lengths", k) for k, name in enumerate(lengths)}

    def _argument(self, kind: str, table: str, place: int) -> str:
        pointer = self.code.line(f"getelementptr i64, ptr {table}, i64 {place}", 0)
        return self.code.line(f"load {kind}, ptr {pointer}", 0)

    # Memory.

    def buffer(self, aval: Any) -> _Stored:
        self.code.vector(aval.dtype)  # refuses an unknown type
        self.buffers.append(_shape(aval.shape))
        return _Stored(self._argument("ptr", "%buffers", len(self.buffers) - 1), self.buffers[-1], aval.dtype)

    def _length(self, size: int | str) -> Any:
        if isinstance(size, str) and size not in self.lengths:
            raise Unsupported(f"an array of length {size}")
        return self.lengths[size] if isinstance(size, str) else size

    def _row(self, array: _Stored, index: str) -> _Stored:
        for size in array.shape[1:]:
            index = self.code.line(f"mul i64 {index}, {self._length(size)}")
        return _Stored(self.code.line(self.code.address(array.pointer, index)), array.shape[1:], array.dtype)

    def _rows(self, length: Any, first: Sequence[Value], body: Callable[..., Any]) -> list[Value]:
        count = self._length(_shape([length])[0])
        return self.code.loop(first, lambda turn, _: self.code.line(f"icmp slt i64 {turn}, {count}"), body)

    def load(self, array: Any) -> Values:
        if not isinstance(array, _Stored):
            return array  # type: ignore[no-any-return]
        if _is_long(array.shape):
            raise Unsupported("an operation on the whole of a long array")
        places = np.arange(math.prod(array.shape)).reshape(array.shape)  # type: ignore[arg-type]
        return each(lambda place: self.code.load(array.pointer, place, array.dtype), places)

    def store(self, place: _Stored, array: Any) -> _Stored:
        def copy(turn: str, _: Any) -> list[Value]:
            self.store(self._row(place, turn), self._row(array, turn))
            return []

        if _is_long(place.shape):
            self._rows(place.shape[0], [], copy)
        else:
            for offset, value in enumerate(self.load(array).flat):
                self.code.store(place.pointer, offset, value)
        return place

    # Equations.

    def run(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr, numbers = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, array in zip(jaxpr.constvars, numbers, strict=True):
            values[variable] = constants(self.code, array, variable.aval.dtype)

        def read(atom: Any) -> Any:
            dtype = atom.aval.dtype
            return constants(self.code, atom.val, dtype) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [*map(read, equation.invars)])
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _equation(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS and params.get("name") == "structural":  # see `derivatives.py`
            made = self.run(params["jaxpr"], operands)
            return [x if isinstance(x, _Stored) else each(self._marked, x) for x in made]
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name == "call_hi_primitive":  # newer versions of JAX put off tracing `einsum` and the like
            expand = functools.partial(equation.primitive.to_lojax, **params)
            return self.run(jax.make_jaxpr(expand)(*(atom.aval for atom in equation.invars)), operands)
        if name in arrays.IDENTITIES:
            return operands
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(equation, operands)  # type: ignore[no-any-return]
        if equation.effects or not equation.outvars:
            raise Unsupported(f"the operation {name}")
        if (
            name == "slice"
            and _is_long(operands[0].shape)
            and not _is_long(_shape(equation.outvars[0].aval.shape))
        ):
            operands = [operands[0]._replace(shape=(params["limit_indices"][0], *operands[0].shape[1:]))]
        elif any(_is_long(_shape(atom.aval.shape)) for atom in (*equation.invars, *equation.outvars)):
            return [self._by_rows(equation, operands)]
        if equation.outvars[0].aval.size > _MOST_ENTRIES:
            raise Unsupported("a large array")
        made = arrays.apply(
            self.code, equation, [*map(self.load, operands)], params, equation.outvars[0].aval.shape
        )
        return made if equation.primitive.multiple_results else [made]  # type: ignore[no-any-return]

    def _marked(self, value: Value) -> Value:
        return self.code.absent(value.dtype) if value.constant == 0 else value

    def _by_rows(self, equation: Any, operands: list[Any]) -> Any:
        """An operation that keeps a long first axis, or reduces it."""
        name, result = equation.primitive.name, equation.outvars[0].aval
        shapes = [_shape(atom.aval.shape) for atom in (*equation.invars, *equation.outvars)]
        lengths, kept = {shape[0] for shape in shapes if _is_long(shape)}, _is_long(shapes[-1])
        known = name in (arrays.ROWWISE if kept else arrays.REDUCTIONS)
        if not known or len(lengths) > 1 or any(_is_long(shape[1:]) for shape in shapes):
            raise Unsupported(f"the operation {name} on a long array")
        params = {key: _for_one_row(value) for key, value in equation.params.items()}
        place, reduction = self.buffer(result) if kept else None, arrays.REDUCTIONS.get(name, "")

        def body(turn: str, totals: list[Value]) -> Any:
            rows = [
                self.load(self._row(array, turn))[None] if _is_long(array.shape) else self.load(array)
                for array in operands
            ]
            made = arrays.apply(self.code, equation, rows, params, _for_one_row(result.shape))
            if place is None:
                return [*map(scalars.RULES[reduction], totals, made.flat)]
            self.store(self._row(place, turn), made)
            return []

        first = [] if kept else [self.code.constant(arrays.neutral(reduction, result.dtype), result.dtype)]
        totals = self._rows(lengths.pop(), first and first * result.size, body)
        return place or _shaped(totals, [result])[0]

    def _flat(self, parts: Sequence[Any]) -> list[Value]:
        return [value for array in parts for value in self.load(array).flat]

    def _scan(self, equation: Any, operands: list[Any]) -> list[Any]:
        params, body = equation.params, equation.params["jaxpr"]
        length, (fixed, carried) = params["length"], _scan_counts(params)
        shared, first, avals = operands[:fixed], operands[fixed : fixed + carried], body.out_avals[:carried]
        inputs = list(zip(operands, equation.invars, strict=True))[fixed + carried :]
        if isinstance(length, int) and length == 1 and not any(_is_long(x.shape) for x, _ in inputs):
            made = self.run(body, [*shared, *first, *(self.load(x)[0, ...] for x, _ in inputs)])
            return [*made[:carried], *(_with_axis(y) for y in made[carried:])]
        xs = [x if isinstance(x, _Stored) else self.store(self.buffer(atom.aval), x) for x, atom in inputs]
        ys = [self.buffer(variable.aval) for variable in equation.outvars[carried:]]

        def turn(index: str, carry: list[Value]) -> list[Value]:
            if params["reverse"]:
                last = self.code.line(f"sub i64 {self._length(_shape([length])[0])}, 1")
                index = self.code.line(f"sub i64 {last}, {index}")
            made = self.run(
                body, [*shared, *_shaped(carry, avals), *(self._held(self._row(x, index)) for x in xs)]
            )
            for y, array in zip(ys, made[carried:], strict=True):
                self.store(self._row(y, index), array)
            return self._flat(made[:carried])

        shared = [*map(self._held, shared)]
        return [*_shaped(self._rows(length, self._flat(first), turn), avals), *ys]

    def _held(self, array: Any) -> Any:
        """In registers if it can be, so that what depends on it alone leaves the loops that follow."""
        return array if _is_long(array.shape) else self.load(array)

    def _while(self, equation: Any, operands: list[Any]) -> list[Values]:
        """It turns while any live lane goes on. The others keep their values."""
        params, body = equation.params, equation.params["body_jaxpr"]
        asked, used = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        operands, active = [*map(self._held, operands)], list[Any]()

        def goes_on(_: str, carry: list[Value]) -> str:
            (condition,) = self.run(
                params["cond_jaxpr"], [*operands[:asked], *_shaped(carry, body.out_avals)]
            )
            active.append(self.load(condition)[()])
            return self.code.any_lane(active[0] & self.live)

        def turn(_: str, carry: list[Value]) -> list[Value]:
            made = self._flat(self.run(body, [*operands[asked:used], *_shaped(carry, body.out_avals)]))
            return [*map(functools.partial(where, active[0]), made, carry)]

        return _shaped(self.code.loop(self._flat(operands[used:]), goes_on, turn), body.out_avals)

    def _cond(self, equation: Any, operands: list[Any]) -> list[Values]:
        """As under `vmap`, every branch is taken."""
        if equation.params.get("branches_platforms"):
            raise Unsupported("a choice by platform")
        cases = zip(*(self.run(branch, operands[1:]) for branch in equation.params["branches"]), strict=True)
        return [each(scalars.RULES["select_n"], *map(self.load, (operands[0], *one))) for one in cases]


def _scan_counts(params: dict[str, Any]) -> list[int]:
    """Of its constants and of what it carries. Newer versions of JAX hold them as trees."""
    if "ft_in" in params:
        return [*map(len, params["ft_in"].unpack()[:2])]
    return [params["num_consts"], params["num_carry"]]


def _with_axis(array: Any) -> Any:
    return array._replace(shape=(1, *array.shape)) if isinstance(array, _Stored) else array[None]


def _shaped(values: Sequence[Value], avals: Sequence[Any]) -> list[Values]:
    flat = np.array(values, object)
    parts = np.split(flat, np.cumsum([aval.size for aval in avals], dtype=int))
    return [part.reshape(aval.shape) for part, aval in zip(parts, avals, strict=False)]
