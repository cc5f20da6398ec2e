"""JAX's primitives on small arrays. Each is a NumPy array of values, so moving entries costs nothing."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from . import scalars
from .code import WHOLE, Code, Unsupported, Value, clamp, convert, literal, where, word

Values = np.ndarray

REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}
IDENTITIES = ("copy", "stage", "stop_gradient", "name", "optimization_barrier")
_RESHAPES = ("reshape", "squeeze", "expand_dims")
# These treat each entry of a first axis that they keep like any other, and by itself.
ROWWISE = {*scalars.RULES, *REDUCTIONS, *_RESHAPES}
ROWWISE |= {"broadcast_in_dim", "transpose", "slice", "concatenate", "stack", "dot_general"}
# These only move entries. Each has so many operands that hold them; the rest are indices.
_MOVES = {"rev": 1, "tile": 1, "pad": 2, "dynamic_update_slice": 2}
_MOST_CHOICES = 64  # entries among which a lane chooses, unless they are constants


def each(function: Callable[..., Any], *arrays: Any) -> Values:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def constants(code: Code, numbers: Any, dtype: np.dtype) -> Values:
    code.vector(dtype)  # refuses an unknown type
    return each(lambda number: code.constant(number, dtype), np.asarray(numbers, dtype))


def neutral(name: str, dtype: np.dtype) -> Any:
    """What a reduction starts from."""
    if name not in ("max", "min") or dtype.kind == "b":
        return {"mul": 1, "and": ~np.zeros((), dtype if dtype.kind != "f" else bool), "min": 1}.get(name, 0)
    least, most = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return least if name == "max" else most


def apply(code: Code, equation: Any, x: list[Values], params: dict[str, Any], shape: tuple[int, ...]) -> Any:
    """The equation's result, which has this shape; or a list of its results."""
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if name in scalars.RULES:
        more = [params[scalars.PARAMETERS[name]]] if name in scalars.PARAMETERS else []
        if params.get("out_dtype") is not None:
            x = [each(lambda value: convert(value, dtype), array) for array in x]
        return each(lambda *values: scalars.RULES[name](*values, *more), *x)
    if name in REDUCTIONS:
        return _reduced(code, REDUCTIONS[name], x[0], params["axes"], dtype)
    if name in _RESHAPES and params.get("dimensions" if name == "reshape" else "") is None:
        return x[0].reshape(shape)
    if name in _MOVES:
        return _moved(equation, x[: _MOVES[name]], x[_MOVES[name] :])
    match name:
        case "iota":
            return constants(code, np.indices(shape)[params["dimension"]], dtype)
        case "broadcast_in_dim":
            added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
            return np.broadcast_to(np.expand_dims(x[0], added), shape)
        case "transpose":
            return x[0].transpose(params["permutation"])
        case "slice":
            ends = params["start_indices"], params["limit_indices"], params["strides"] or itertools.repeat(1)
            return _window(x[0], *ends)
        case "concatenate":
            return np.concatenate(x, params["dimension"])
        case "stack":
            return np.stack(x, params["axis"])
        case "unstack":
            return [part.reshape(shape) for part in np.split(x[0], len(equation.outvars), params["axis"])]
        case "split":
            return np.split(x[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        case "cumsum" if not params["reverse"]:
            return np.cumsum(x[0], params["axis"])
        case "dot_general":
            left, right = (each(lambda value: convert(value, dtype), array) for array in x)
            return _product(code, left, right, dtype, *params["dimension_numbers"])
        case "dynamic_slice":
            places = _window(np.arange(x[0].size).reshape(x[0].shape), shape)
            return _taken(x[0], places, shape, dict(enumerate(x[1:])))
        case "gather":
            return _gathered(code, equation, *x)
        case "scatter":
            return _moved(equation, [x[0], x[2]], [x[1]], order=(0, 2, 1))
    raise Unsupported(f"the operation {name}")


def _window(array: Any, *ends: Any) -> Any:
    return array[(*map(slice, *ends), ...)]


def _reduced(code: Code, name: str, array: Values, axes: Sequence[int], dtype: np.dtype) -> Values:
    kept = [size for axis, size in enumerate(array.shape) if axis not in axes]
    count = math.prod(array.shape[axis] for axis in axes)
    if not count:
        return constants(code, np.full(kept, neutral(name, dtype)), dtype)
    terms = np.moveaxis(array, axes, range(len(axes))).reshape(count, *kept)
    return functools.reduce(
        functools.partial(each, scalars.RULES[name]), (terms[k, ...] for k in range(count))
    )


def _product(code: Code, left: Values, right: Values, dtype: np.dtype, summed: Any, shared: Any) -> Values:
    lead = len(summed[0]) + len(shared[0])
    left, right = (
        np.moveaxis(array, [*summed[k], *shared[k]], range(lead)) for k, array in enumerate((left, right))
    )
    right = right.reshape(right.shape[:lead] + (1,) * (left.ndim - lead) + right.shape[lead:])
    left = left.reshape(left.shape + (1,) * (right.ndim - left.ndim))
    total = "or" if dtype.kind == "b" else "add"
    return _reduced(code, total, each(Value.__mul__, left, right), range(len(summed[0])), dtype)


def _numbers(array: Values, dtype: Any) -> np.ndarray:
    if any(value.constant is None for value in array.flat):
        raise Unsupported("writing at a place that is not constant")
    return np.array([value.constant for value in array.flat], dtype).reshape(array.shape)


def _moved(equation: Any, arrays: list[Values], indices: list[Values], order: Any = None) -> Values:
    """JAX itself says where the entries go, by moving their numbers."""
    firsts = np.cumsum([0, *(array.size for array in arrays)])
    operands = [
        (first + np.arange(array.size, dtype=np.int32)).astype(np.int32).reshape(array.shape)
        for first, array in zip(firsts, arrays, strict=False)
    ] + [_numbers(array, np.int32) for array in indices]
    with jax.ensure_compile_time_eval():
        moved = equation.primitive.bind(
            *(operands[k] for k in order or range(len(operands))), **equation.params
        )
    return np.asarray(np.concatenate([array.ravel() for array in arrays])[np.asarray(moved)], object)


def _gathered(code: Code, equation: Any, array: Values, indices: Values) -> Values:
    params, modes = equation.params, jax.lax.GatherScatterMode
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    with jax.ensure_compile_time_eval():
        operands = (
            np.arange(array.size, dtype=np.int32).reshape(array.shape),
            np.zeros(indices.shape, np.int32),
        )
        places = np.asarray(jax.lax.gather(*operands, numbers, sizes, mode=modes.CLIP))
    starts = {
        axis: np.expand_dims(indices[..., k], numbers.offset_dims)
        for k, axis in enumerate(numbers.start_index_map)
    }
    taken = _taken(array, places, sizes, starts)
    for axis, start in starts.items() if params["mode"] == modes.FILL_OR_DROP else ():
        last, fill = array.shape[axis] - sizes[axis], params["fill_value"]
        taken = each(lambda k, x, last=last, fill=fill: where((k < 0) | (k > last), fill, x), start, taken)
    return taken


def _taken(array: Values, places: np.ndarray, sizes: Sequence[int], starts: dict[int, Values]) -> Values:
    """The entries at these flat places, once a window of these sizes has moved to its starts."""
    code, flat = array.flat[0].code, array.ravel()
    moved = constants(code, places, WHOLE)
    for axis, start in starts.items():
        last, stride = array.shape[axis] - sizes[axis], math.prod(array.shape[axis + 1 :])
        moved = each(
            lambda a, k, last=last, by=stride: a + clamp(convert(k, WHOLE), 0, last) * by, moved, start
        )
    return each(functools.partial(_entry, flat), moved)


def _entry(flat: Values, place: Value) -> Value:
    code, dtype = place.code, flat[0].dtype
    if place.constant is not None:
        return flat[place.constant]  # type: ignore[no-any-return]
    if any(value.constant is None for value in flat):
        if len(flat) > _MOST_CHOICES:
            raise Unsupported("looking up a large array that is not constant")
        return scalars.RULES["select_n"](place, *flat)
    entries = ", ".join(literal(value.constant.astype(word(dtype))) for value in flat)
    name = f"@table{[*code.definitions, entries].index(entries)}"
    code.definitions[entries] = f"{name} = private constant [{len(flat)} x {entries.split()[0]}] [{entries}]"
    pointers = code.pure(f"getelementptr double, ptr {name}, {{0}}", WHOLE, place)
    arguments = (
        f"<{code.width} x ptr> {{0.name}}, i32 8, {code.constant(True, np.dtype(bool))}, {{to}} poison"
    )
    suffix = f"v{code.width}{word(dtype).kind}64.v{code.width}p0"
    return convert(
        code.pure(f"call {{to}} @llvm.masked.gather.{suffix}({arguments})", word(dtype), pointers), dtype
    )
