"""Each elementwise primitive, on special values and on ordinary ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from kernels.both_ways import assert_alike, assert_as_vmap, by_vmap, fused, reals, special

from lvjax.kernels import scalars
from lvjax.kernels.derivatives import structural

REALS = pytest.mark.parametrize("dtype", [np.float64, np.float32])
COMPARISONS = ["eq", "ne", "lt", "le", "gt", "ge"]
WHOLES = [np.int32, np.int8, np.int64, np.uint64, np.uint8, np.uint32]
RENAMED = {"logistic": scipy.special.expit, "lgamma": scipy.special.gammaln, "erf": scipy.special.erf}
RENAMED |= {"erfc": scipy.special.erfc, "rsqrt": lambda x: 1 / np.sqrt(x)}
ELEMENTARY = [name for name in scalars._ELEMENTARY if name not in ("pow", "atan2")] + ["rsqrt"]


def pairs(dtype):
    every = np.array([*itertools.product(special(dtype), repeat=2)])
    return np.r_[every, reals(np.random.default_rng(0), dtype, 300, 2)].T


def called(names, *operands):
    return {name: (getattr(lax, name, None) or getattr(jnp, name))(*operands) for name in names}


def exactly_rounded(x, y):
    unary = called(["neg", "abs", "sign", "floor", "ceil", "round", "is_finite", "square", "sqrt"], x)
    others = {
        "to even": jnp.round(x),
        "clamp": lax.clamp(y, x, jnp.abs(y)),
        "relu": (jnp.maximum(x, 0), jnp.minimum(0, x)),
        "where": jnp.where(x > y, x, 1),
        "add_any": jax.grad(lambda z: jnp.where(z > 0, z, -z) + z)(x),
        "order": [jnp.searchsorted(y[None], x, side, method="compare_all") for side in ("left", "right")],
    }
    return unary | others | called(["add", "sub", "mul", "div", "rem", "max", "min", *COMPARISONS], x, y)


def whole(x, y, _):
    names = ["add", "sub", "mul", "div", "rem", "max", "min", "shift_right_logical", *COMPARISONS]
    bits = called(["bitwise_and", "bitwise_or", "bitwise_xor"], x, y)
    others = {"unary": (-x, ~x, jnp.abs(x), lax.sign(x), x**3), "floored": (x // y, x % y)}
    return (
        called(names, x, y) | bits | others | {"select": lax.select_n(lax.abs(jnp.int32(x % 3)), x, y, x + y)}
    )


def extremes(dtype):
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    return np.array(
        [k for k in (least, least + 1, -7, -1, 0, 1, 2, 7, 8, 64, most - 1, most) if k >= least], dtype
    )


@REALS
def test_arithmetic_is_exactly_that_of_xla(dtype):
    assert_as_vmap(exactly_rounded, *pairs(dtype), roundings=0.5)


@REALS
def test_zeros_keep_their_signs(dtype):
    def zeros(x):
        names = ["neg", "abs", "sign", "floor", "ceil", "round", "sqrt", "sin"]
        return called(names, x) | {"product": x * -2, "quotient": 1 / x, "cube": x**3, "power": x**3.0}

    x = np.array([0.0, -0.0], dtype)
    assert_alike(*(jax.tree.map(np.signbit, run(zeros, x)) for run in (fused, by_vmap)))


@REALS
def test_signs_are_read_from_the_bits(dtype):
    assert_as_vmap(lambda x, y: (jax.numpy.signbit(x), jax.numpy.copysign(x, y)), *pairs(dtype))


def test_whole_numbers_wrap_and_divide_as_in_xla():
    operands = [
        np.array([*itertools.product(np.resize(extremes(kind), 12), repeat=2)]).T for kind in WHOLES[::2]
    ]
    operands = [(*pair, np.zeros(1)) for pair in operands]  # a 64-bit real makes a 64-bit program
    assert_as_vmap(lambda kinds: [whole(*one) for one in kinds], operands)


def test_truths():
    def logic(p, q):
        return called(["bitwise_and", "bitwise_or", "bitwise_xor", "max", "min", *COMPARISONS], p, q), ~p

    assert_as_vmap(logic, *np.array([*itertools.product([False, True], repeat=2)]).T)


def test_every_cast():
    ends = [127, 128, -129, 255.5, 256, -0.9, 2**31, -(2**31), 2**32, 2**63, -(2**63), 2**64]
    sources = [np.r_[special(kind), kind(ends)] for kind in (np.float64, np.float32)]
    sources += [np.resize(x, len(sources[0])) for x in (*map(extremes, WHOLES), np.array([False, True]))]
    assert_as_vmap(lambda xs: [[x.astype(to.dtype) for to in sources] for x in xs], sources)


def test_constants_fold_to_what_would_have_been_computed():
    values = np.array([*itertools.product([np.nan, np.inf, -3.5, 0], [np.nan, 0, 1])]).T

    def operations(x, y):
        k = x.astype(jnp.int32)
        return (
            called(["add", "sub", "mul", "div", "max", "lt", "ne"], x, y),
            jnp.log(x),
            k // -2,
            k % 3,
        )

    def four_ways(x):
        table = jax.vmap(operations)
        return table(*x), table(x[0], values[1]), table(values[0], x[1]), table(*map(jnp.asarray, values))

    computed, *folded = fused(four_ways, values[None])
    for found in folded:
        assert_alike(found, computed, roundings=2)


@REALS
def test_a_product_with_zero_keeps_a_nan_unless_the_zero_is_structural(dtype):
    def products(x):
        return x * 0, 0 / x, x - x, jnp.zeros(2, dtype) @ jnp.stack([x, x]), x * structural(dtype(0))

    x = np.array([np.nan, np.inf, 0, 1], dtype)
    *kept, dropped = fused(products, x)
    assert np.isnan(kept).tolist() == [[1, 1, 0, 0], [1, 0, 1, 0], [1, 1, 0, 0], [1, 1, 0, 0]]
    assert (dropped == 0).all()


@REALS
def test_elementary_functions_are_those_of_numpy_even_for_subnormals(dtype):
    """XLA's own are less accurate, and flush these."""
    limits, (x, y) = np.finfo(dtype), pairs(dtype)
    edges = [limits.smallest_subnormal, limits.tiny / 3, limits.max, np.log(limits.tiny) - 9]
    x, y = np.r_[x, dtype(edges)], np.r_[y, dtype([0.5, -0.5, 0.5, 2])]
    found = fused(lambda x, y: called(ELEMENTARY, x) | called(["pow", "atan2", "mul"], x, y), x, y)
    with np.errstate(all="ignore"):
        a, b = x.astype(float), y.astype(float)
        expected = {name: (RENAMED.get(name) or getattr(np, name))(a) for name in ELEMENTARY}
        expected |= {"pow": np.float_power(a, b), "atan2": np.atan2(a, b), "mul": a * b}
        expected["lgamma"] = np.where(np.isinf(a), np.inf, expected["lgamma"])
        for name, values in expected.items():
            # A power is an exponential, whose argument has been rounded.
            roundings = 8 + (name in ("pow", "exp2")) * (dtype == np.float64) * -limits.minexp
            keep = (name != "lgamma") | ~((x > 0) & (x < limits.tiny))  # where SciPy's overflows
            error = roundings * limits.eps, 2 * limits.smallest_subnormal + (name == "lgamma") * limits.eps
            np.testing.assert_allclose(found[name][keep], values.astype(dtype)[keep], *error, err_msg=name)


def test_their_derivatives_need_nothing_more():
    names = [name for name in ELEMENTARY if name != "lgamma"]
    x = np.random.default_rng(0).uniform(0.1, 1.9, 50)
    assert_as_vmap(jax.jacfwd(lambda x: called(names, x) | {"pow": x**x}), x, roundings=200)


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 60, reason="the reference needs wider numbers")
def test_accuracy_in_units_of_the_last_place():
    rng = np.random.default_rng(1)
    x = (
        rng.choice([-1, 1], 200_000)
        * np.r_[np.exp(rng.uniform(-40, 6.5, 100_000)), rng.uniform(0, 3, 100_000)]
    )

    def functions(xp, x):
        size = xp.abs(x)
        direct = {name: getattr(xp, name)(x) for name in ("exp", "expm1", "tanh")}
        return direct | {"log": xp.log(size), "log1p": xp.log1p(xp.maximum(x, -0.999)), "pow": size**0.75}

    found, exact = fused(lambda x: functions(jnp, x), x), functions(np, x.astype(np.longdouble))
    errors = {name: abs(found[name] - exact[name]) / np.spacing(abs(found[name])) for name in exact}
    errors["pow"] /= 1 + abs(np.log(found["pow"]))
    print({k: float(v.max()) for k, v in errors.items()})
    assert {name: error.max() for name, error in errors.items() if not error.max() < 6} == {}
