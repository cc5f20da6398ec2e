"""The text of one LLVM function, and the values in it. Each value is a vector with a lane for each member.

An operation on constants is done at once, one that was met before is used again, and one whose operands do
not change in a loop goes before it. Each is written only when its result is needed, which keeps few registers
busy. Nothing is simplified that would lose a NaN or an infinity.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

REAL, WHOLE, TRUTH = np.dtype(np.float64), np.dtype(np.int64), np.dtype(bool)
_MOST_INSTRUCTIONS = 80_000  # beyond them LLVM takes longer than XLA's matrices ever lose


class Unsupported(Exception):
    """The program is left to XLA."""


def _method(name: str, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    def method(self: "Value", other: Any) -> "Value":
        operands = self, self.like(other)
        return binary(name, *(operands[::-1] if reflected else operands))

    return method


class Value:
    """A register, or a constant. Python's operators write the instructions."""

    __slots__ = ("absent", "code", "constant", "depth", "dtype", "name", "type", "unwritten")

    def __init__(self, code: "Code", name: str, dtype: np.dtype, depth: int, constant: Any = None) -> None:
        self.code, self.name, self.dtype, self.type = code, name, dtype, code.vector(dtype)
        self.depth, self.constant = depth, constant  # the depth counts the loops around its instruction
        self.absent = False  # a zero of `derivatives.structural`
        self.unwritten: tuple[str, Sequence[Value]] | None = None  # its instruction and operands

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: Any) -> "Value":
        return other if isinstance(other, Value) else self.code.constant(other, self.dtype)

    def __neg__(self) -> "Value":
        if self.dtype.kind != "f":
            return 0 - self
        return self.code.pure("fneg {0}", self.dtype, self, fold=np.negative)

    def __invert__(self) -> "Value":
        return binary("xor", self, self.like(~self.dtype.type(0)))

    __add__, __sub__, __mul__, __truediv__ = map(_method, ("add", "sub", "mul", "div"))
    __radd__, __rsub__, __rtruediv__ = _method("add", True), _method("sub", True), _method("div", True)
    __lt__, __le__, __gt__, __ge__, equals, differs = map(_method, ("lt", "le", "gt", "ge", "eq", "ne"))
    __and__, __or__, __xor__ = map(_method, ("and", "or", "xor"))
    __lshift__, __rshift__ = _method("shl"), _method("shr")


# The constant's own operation, and the instructions for reals, for signed numbers and for all others.
_BINARY: dict[str, tuple[Any, ...]] = {
    "add": (operator.add, "fadd contract", "add", "add"),
    "sub": (operator.sub, "fsub contract", "sub", "sub"),
    "mul": (operator.mul, "fmul contract", "mul", "mul"),
    "div": (lambda x, y: x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y, "fdiv", "sdiv", "udiv"),
    "rem": (np.fmod, "frem", "srem", "urem"),
    "and": (operator.and_, None, "and", "and"),
    "or": (operator.or_, None, "or", "or"),
    "xor": (operator.xor, None, "xor", "xor"),
    "shl": (operator.lshift, None, "shl", "shl"),
    "shr": (operator.rshift, None, "ashr", "lshr"),
    "eq": (operator.eq, "fcmp oeq", "icmp eq", "icmp eq"),
    "ne": (operator.ne, "fcmp une", "icmp ne", "icmp ne"),
} | {
    name: (getattr(operator, name), f"fcmp o{name}", f"icmp s{name}", f"icmp u{name}")
    for name in ("lt", "le", "gt", "ge")
}
_NEUTRAL, _COMMUTING = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0}, ("add", "mul", "and", "or")


def binary(name: str, left: Value, right: Value) -> Value:
    if name in _COMMUTING and (left.constant is None, left.name) < (right.constant is None, right.name):
        left, right = right, left
    if (name == "mul" and right.absent) or (name in ("mul", "div") and left.absent):
        return left.code.absent(left.dtype)
    if left.constant is None and right.constant is not None and right.constant == _NEUTRAL.get(name):
        return left
    fold, *instructions = _BINARY[name]
    instruction = instructions[{"f": 0, "i": 1}.get(left.dtype.kind, 2)]
    dtype = TRUTH if "cmp" in instruction else left.dtype
    return left.code.pure(instruction + " {0}, {1.name}", dtype, left, right, fold=fold)


def where(condition: Value, yes: Any, no: Any) -> Value:
    yes, no = (yes, yes.like(no)) if isinstance(yes, Value) else (no.like(yes), no)
    if condition.constant is not None or yes is no:
        return yes if condition.constant else no
    if yes.constant == 0 == no.constant and (yes.absent or no.absent):
        return yes.code.absent(yes.dtype)
    return condition.code.pure("select {0}, {1}, {2}", yes.dtype, condition, yes, no)


def clamp(x: Value, least: Any, most: Any) -> Value:
    """A NaN stays."""
    x = where(x < least, least, x)
    return where(x > most, most, x)


def reinterpret(x: Value, dtype: np.dtype) -> Value:
    return x.code.pure("bitcast {0} to {to}", dtype, x, fold=lambda constant: constant.view(dtype))


def convert(x: Value, dtype: np.dtype) -> Value:
    """As in XLA, a real that is out of a whole type's range goes to its end, and NaN to 0."""
    source, signs = x.dtype, {"i": "s", "u": "u", "b": "u"}
    if source == dtype:
        return x
    if dtype == TRUTH:
        return x.differs(0)
    if source.kind == dtype.kind == "f":
        cast = "fpext" if dtype == REAL else "fptrunc"
    elif dtype.kind == "f":
        cast = signs[source.kind] + "itofp"
    elif source.kind == "f":
        least, most, cast = np.iinfo(dtype).min, np.iinfo(dtype).max, f"fpto{signs[dtype.kind]}i"
        inside = where((x >= least) & (x < most + 1.0), x, 0)
        whole = x.code.pure(cast + " {0} to {to}", dtype, inside, fold=dtype.type)
        return where(x < least, least, where(x >= most + 1.0, most, whole))
    elif source == TRUTH or source.itemsize < dtype.itemsize:
        cast = "sext" if source.kind == "i" else "zext"
    else:
        cast = "trunc" if source.itemsize > dtype.itemsize else "bitcast"
    return x.code.pure(cast + " {0} to {to}", dtype, x, fold=lambda constant: constant.astype(dtype))


def word(dtype: np.dtype) -> np.dtype:
    """How a number is held in memory: always in 8 bytes."""
    return REAL if dtype.kind == "f" else WHOLE


class Code:
    def __init__(self, width: int) -> None:
        self.width = width
        self.blocks: list[list[str]] = [[]]  # the function's lines, and those of each loop that is open
        self.definitions: dict[str, str] = {}  # of the tables and the functions that it uses
        self.symbols: set[str] = set()  # that it needs from the C library
        self._known: list[dict[Any, Value]] = [{}]
        self._numbers = itertools.count()

    def vector(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {element(dtype)}>"

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        number = dtype.type(number)
        if (key := (dtype, number.tobytes())) not in self._known[0]:
            self._known[0][key] = Value(self, f"splat ({literal(number)})", dtype, 0, number)
        return self._known[0][key]

    def absent(self, dtype: np.dtype) -> Value:
        if (zero := self._known[0].get(dtype)) is None:
            zero = self._known[0][dtype] = Value(self, "zeroinitializer", dtype, 0, dtype.type(0))
            zero.absent = True
        return zero

    def _name(self) -> str:
        if (number := next(self._numbers)) > _MOST_INSTRUCTIONS:
            raise Unsupported("the program is too large")
        return f"%v{number}"

    def line(self, instruction: str, depth: int = -1) -> str:
        """Write an instruction, and return the name of its result."""
        self.blocks[depth].append(f"{(name := self._name())} = {instruction}")
        return name

    def need(self, *values: Value) -> None:
        """Write their instructions, each just after those of its operands."""
        waiting = [*reversed(values)]
        while waiting:
            if (value := waiting[-1]).unwritten is None:
                waiting.pop()
            elif operands := [one for one in reversed(value.unwritten[1]) if one.unwritten]:
                waiting += operands
            else:
                self.blocks[value.depth].append(value.unwritten[0])
                value.unwritten = None

    def here(self, name: str, dtype: np.dtype) -> Value:
        """A register that is not known before this point."""
        return Value(self, name, dtype, len(self.blocks) - 1)

    def pure(self, template: str, dtype: np.dtype, *operands: Value, fold: Any = None) -> Value:
        """An instruction that has no effect and cannot fail."""
        if fold and all(one.constant is not None for one in operands):
            number = self.constant(fold(*(one.constant for one in operands)), dtype)
            return self.absent(dtype) if number.constant == 0 and any(x.absent for x in operands) else number
        text, depth = template.format(*operands, to=self.vector(dtype)), max(one.depth for one in operands)
        if (value := self._known[depth].get(text)) is None:
            value = self._known[depth][text] = Value(self, self._name(), dtype, depth)
            value.unwritten = f"{value.name} = {text}", operands
        return value

    def address(self, pointer: str, offset: Any) -> str:
        return f"getelementptr {self.vector(REAL)}, ptr {pointer}, i64 {offset}"

    def load(self, pointer: str, offset: int, dtype: np.dtype) -> Value:
        x = self.here(self._name(), word(dtype))
        x.unwritten = (
            f"{x.name}.at = {self.address(pointer, offset)}\n{x.name} = load {x.type}, ptr {x.name}.at",
            (),
        )
        return convert(x, dtype)

    def store(self, pointer: str, offset: int, value: Value) -> None:
        self.need(value := convert(value, word(value.dtype)))
        self.blocks[-1].append(f"store {value}, ptr {self.line(self.address(pointer, offset))}")

    def any_lane(self, mask: Value) -> str:
        self.need(mask)
        return self.line(f"icmp ne i{self.width} {self.line(f'bitcast {mask} to i{self.width}')}, 0")

    def loop(
        self,
        first: Sequence[Value],
        goes_on: Callable[[str, list[Value]], str],
        body: Callable[[str, list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """Both functions take the count of turns so far, and the values that are carried round."""
        self.need(*first)
        label = f"l{next(self._numbers)}"
        self.blocks.append([])
        self._known.append({})
        turn, carry = f"%{label}.turn", [self.here(f"%{label}.{k}", x.dtype) for k, x in enumerate(first)]
        condition = goes_on(turn, carry)
        self.blocks[-1] += [f"br i1 {condition}, label %{label}.body, label %{label}.end", f"{label}.body:"]
        self.need(*(carried := body(turn, carry)))
        turns = [("i64", turn, 0, f"%{label}.next")] + [
            (now.type, now.name, old.name, new.name)
            for now, old, new in zip(carry, first, carried, strict=True)
        ]
        lines, _ = self.blocks.pop(), self._known.pop()
        self.blocks[-1] += [
            f"br label %{label}.in\n{label}.in: br label %{label}\n{label}:",
            *(f"{x} = phi {kind} [{old}, %{label}.in], [{new}, %{label}.on]" for kind, x, old, new in turns),
            *lines,
            f"br label %{label}.on\n{label}.on: %{label}.next = add i64 {turn}, 1",
            f"br label %{label}\n{label}.end:",
        ]
        return [self.here(value.name, value.dtype) for value in carry]


def element(dtype: np.dtype) -> str:
    if isinstance(dtype, np.dtype) and dtype.kind in "iub":
        return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"
    if dtype not in (REAL, np.float32):
        raise Unsupported(f"numbers of type {dtype}")
    return "double" if dtype == REAL else "float"


def literal(number: Any) -> str:
    digits = f"0x{np.float64(number).view(np.uint64):016X}" if number.dtype.kind == "f" else int(number)
    return f"{element(number.dtype)} {digits}"
