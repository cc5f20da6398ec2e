"""JAX's elementwise primitives, each for one value.

The exponential and the logarithm are polynomials, right to a few units in the last place, since a solver does
little else; what is built on them may turn -0 into 0. Rarer functions call the C library lane by lane.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .code import REAL, WHOLE, Unsupported, Value, binary, clamp, convert, reinterpret, where

_LOG_TWO = math.log(2)
_LOG_TWO_HIGH = float(np.float32(_LOG_TWO))  # its product with an exponent is exact
_LOG_TWO_LOW = -1.904654299957768e-09  # the rest
_ROUNDER = 1.5 * 2**52  # a sum with this is rounded to a whole number, which then stands in its last bits
_FRACTION_BITS, _BIAS = 52, 1023


def _economised(series: Sequence[float], domain: Sequence[float], terms: int) -> list[float]:
    """A shorter polynomial that is as exact on the domain (Lanczos 1956, chapter 7)."""
    shorter = Polynomial(series).convert(domain, Chebyshev).truncate(terms)
    return list(map(float, shorter.convert(kind=Polynomial).coef))


# (exp(r/2) - 1 - r/2)/r^2, and (2 artanh(s) - 2 s)/s^3 as a function of s^2.
_EXP = _economised([0.5**k / math.factorial(k) for k in range(2, 20)], (-0.7, 0.7), 10)
_LOG = _economised([2 / (2 * k + 1) for k in range(1, 16)], (0, 0.0295), 7)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Estrin's scheme, whose chains of operations are short."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = itertools.zip_longest(terms[::2], terms[1::2])
        terms, x = [low if high is None else high * x + low for low, high in pairs], x * x
    return terms[0]


def _half_exponential(x: Value) -> tuple[Value, Value]:
    """exp(x/2) as scale (1 + excess). The half never leaves the range, so its square ends as it should."""
    x = clamp(x, -800, 800)
    shifted = x * (0.5 / _LOG_TWO) + (_ROUNDER + _BIAS)
    power = shifted - (_ROUNDER + _BIAS)
    rest = x - power * (2 * _LOG_TWO_HIGH) - power * (2 * _LOG_TWO_LOW)
    scale = reinterpret(reinterpret(shifted, WHOLE) << _FRACTION_BITS, REAL)
    return scale, rest * rest * _polynomial(rest, _EXP) + rest * 0.5


def _exp(x: Value) -> Value:
    scale, excess = _half_exponential(x)
    half = scale * excess + scale
    return half * half


def _expm1(x: Value) -> Value:
    scale, excess = _half_exponential(x)
    half = scale * excess + (scale - 1)
    return half * (half + 2)


def _log(x: Value) -> Value:
    subnormal = x < np.finfo(float).tiny
    bits = reinterpret(where(subnormal, x * 2.0**64, x), WHOLE)
    power = (bits - np.sqrt(0.5).view(WHOLE)) >> _FRACTION_BITS
    rest = reinterpret(bits - (power << _FRACTION_BITS), REAL)
    power = reinterpret(power + np.float64(_ROUNDER).view(WHOLE), REAL)
    power -= where(subnormal, x.like(_ROUNDER + 64), _ROUNDER)
    s = (rest - 1) / (rest + 1)
    usual = power * _LOG_TWO + s * (s * s * _polynomial(s * s, _LOG) + 2)
    return where(x > 0, where(x < math.inf, usual, x), where(x.equals(0), x.like(-math.inf), math.nan))


def _log1p(x: Value) -> Value:
    rounded = x + 1
    return _log(rounded) + where((rounded > 0) & (x < math.inf), (x - (rounded - 1)) / rounded, 0)


def _tanh(x: Value) -> Value:
    excess = _expm1(clamp(x * 2, -40, 40))
    return excess / (excess + 2)


def _pow(x: Value, y: Value) -> Value:
    size, whole = _abs(x), _floor(y).equals(y)
    odd = whole & _floor(y * 0.5).differs(y * 0.5)
    power = where(size.equals(1) & (y.equals(y) | (x > 0)), 1, _exp(y * _log(size)))
    power = where(odd & (reinterpret(x, WHOLE) < 0), -power, power)
    return where(y.equals(0), 1, where((x < 0) & (x > -math.inf) & ~whole, math.nan, power))


def _integer_pow(x: Value, y: int) -> Value:
    if y < 0:
        return 1 / _integer_pow(x, -y)
    return x.like(1) if not y else _integer_pow(x * x, y // 2) * (x if y % 2 else 1)


def _intrinsic(name: str, fold: Any) -> Callable[[Value], Value]:
    return lambda x: x.code.pure(f"call {{to}} @llvm.{name}({{0}})", x.dtype, x, fold=fold)


_sqrt, _floor = _intrinsic("sqrt", np.sqrt), _intrinsic("floor", np.floor)


def _abs(x: Value) -> Value:
    return _intrinsic("fabs", np.abs)(x) if x.dtype.kind == "f" else where(x < 0, -x, x)


def _round(x: Value, rounding_method: int) -> Value:
    return _intrinsic("roundeven" if rounding_method else "round", None)(x)


def _from_c(name: str, *operands: Value) -> Value:
    code, vector, count = operands[0].code, operands[0].type, len(operands)
    lines = [f"declare double @{name}({', '.join(['double'] * count)})"]
    lines += [f"define private {vector} @each.{name}({', '.join([vector] * count)}) memory(none) {{"]
    for lane in range(code.width):
        lines += [f"%x{lane}.{k} = extractelement {vector} %{k}, i64 {lane}" for k in range(count)]
        lines += [
            f"%y{lane} = call double @{name}({', '.join(f'double %x{lane}.{k}' for k in range(count))})"
        ]
        earlier = f"%z{lane - 1}" if lane else "poison"
        lines += [f"%z{lane} = insertelement {vector} {earlier}, double %y{lane}, i64 {lane}"]
    code.definitions[name] = "\n".join([*lines, f"ret {vector} %z{code.width - 1}", "}"])
    code.symbols.add(name)
    arguments = ", ".join(f"{{{k}}}" for k in range(count))
    return code.pure(f"call {{to}} @each.{name}({arguments}) nounwind willreturn", REAL, *operands)


def _in_64_bits(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *operands: convert(function(*(convert(x, REAL) for x in operands)), operands[0].dtype)


def _extreme(comparison: str, x: Value, y: Value) -> Value:
    """A NaN wins."""
    x, y = (y, x) if y.constant is not None else (x, y)
    return where(binary(comparison, x, y) | x.differs(x), x, y)


def _divided(name: str, x: Value, y: Value) -> Value:
    """With XLA's results where a division of whole numbers would end the process."""
    if x.dtype.kind == "f":
        return binary(name, x, y) if name == "div" else _in_64_bits(functools.partial(_from_c, "fmod"))(x, y)
    ones, by_zero = ~x.like(0), y.equals(0)
    negates = y.equals(ones) & (x.dtype.kind == "i")
    result = binary(name, x, where(by_zero | negates, 1, y))
    return where(by_zero, ones if name == "div" else x, where(negates, -result, result))


def _shift_right(x: Value, places: Value) -> Value:
    unsigned = np.dtype(f"u{x.dtype.itemsize}")
    bits, places = convert(x, unsigned), convert(places, unsigned)
    return convert(where(places < 8 * unsigned.itemsize, bits >> places, 0), x.dtype)


def _shift_signed(x: Value, places: Value) -> Value:
    signed, most = np.dtype(f"i{x.dtype.itemsize}"), 8 * x.dtype.itemsize - 1
    places = convert(places, signed)
    return convert(convert(x, signed) >> where((places < 0) | (places > most), most, places), x.dtype)


def _same_bits(x: Value, dtype: np.dtype) -> Value:
    if dtype.itemsize != x.dtype.itemsize:
        raise Unsupported("the bits of a number in another size")
    return reinterpret(x, dtype)


def _in_total_order(comparison: str, *operands: Value) -> Value:
    def rank(x: Value) -> Value:
        bits = reinterpret(convert(x, REAL), WHOLE)
        return where(bits < 0, bits ^ (2**63 - 1), bits)

    return binary(comparison, *(rank(x) if x.dtype.kind == "f" else x for x in operands))


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype.kind == "b":
        return where(which, cases[-1], cases[0])
    return functools.reduce(lambda old, k: where(which >= k, cases[k], old), range(1, len(cases)), cases[0])


_maximum, _minimum = functools.partial(_extreme, "gt"), functools.partial(_extreme, "lt")
_IN_C = "sin cos tan asin acos atan atan2 sinh cosh asinh acosh atanh erf erfc lgamma cbrt"
_ELEMENTARY: dict[str, Any] = {
    "exp": _exp,
    "exp2": lambda x: _exp(x * _LOG_TWO),
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "log2": lambda x: _log(x) / _LOG_TWO,
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "tanh": _tanh,
    "pow": _pow,
} | {name: functools.partial(_from_c, name) for name in _IN_C.split()}

_PLAIN = ("add", "sub", "mul", "and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge")
RULES: dict[str, Callable[..., Value]] = {
    **{name: functools.partial(binary, name) for name in _PLAIN},
    **{name: _in_64_bits(function) for name, function in _ELEMENTARY.items()},
    **{name: functools.partial(_divided, name) for name in ("div", "rem")},
    **{f"{name}_to": functools.partial(_in_total_order, name) for name in ("lt", "le")},
    "add_any": Value.__add__,
    "neg": Value.__neg__,
    "not": Value.__invert__,
    "abs": _abs,
    "sign": lambda x: where(x > 0, 1, where(x < 0, ~x.like(0) if x.dtype.kind == "u" else -1, x)),
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda least, x, most: _minimum(_maximum(x, least), most),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": lambda x, *terms: functools.reduce(
        lambda high, low: high * x + low, terms[::-1], x.like(0)
    ),
    "integer_pow": _integer_pow,
    "sqrt": _sqrt,
    "rsqrt": lambda x: 1 / _sqrt(x),
    "floor": _floor,
    "ceil": _intrinsic("ceil", np.ceil),
    "round": _round,
    "is_finite": lambda x: _abs(x) < math.inf,
    "shift_right_logical": _shift_right,
    "shift_right_arithmetic": _shift_signed,
    "bitcast_convert_type": _same_bits,
    "select_n": _select,
    "convert_element_type": convert,
}
# The one parameter of its equation that a rule takes after the operands.
PARAMETERS = {"integer_pow": "y", "round": "rounding_method"}
PARAMETERS |= dict.fromkeys(("convert_element_type", "bitcast_convert_type"), "new_dtype")
