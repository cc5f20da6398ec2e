"""Seeded random programs, on every kind of processor.

The kernel runs a whole program, with all its folding, sharing and hoisting. XLA then repeats each step from
the kernel's own operands, so that no rounding is magnified.
"""

import functools
import platform
import random

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from jax import lax
from kernels.both_ways import assert_alike, by_vmap, fused, reals, special

from lvjax.kernels import native
from lvjax.kernels.translation import translate

INPUTS, STEPS, MEMBERS = 4, 40, 203
KNOTS = np.linspace(-3, 3, 70)
EXACT = [
    lambda x, y, z: x + y,
    lambda x, y, z: z - x,
    lambda x, y, z: jnp.maximum(x, -y),
    lambda x, y, z: jnp.clip(x, y, jnp.abs(z)),
    lambda x, y, z: jnp.where((x < y) | ~jnp.isfinite(z), jnp.floor(z), x),
    lambda x, y, z: (x.astype(jnp.int32) % 7 - y.astype(jnp.int32) // 3).astype(x.dtype),
    lambda x, y, z: jnp.stack([x, y, z]).at[1].set(z)[y.astype(jnp.int32)],
    lambda x, y, z: jnp.roll(jnp.stack([x, y, z]), 1)[:2].min(),
]
ROUNDED = [
    lambda x, y, z: x * y,
    lambda x, y, z: x / y,
    lambda x, y, z: x ** jnp.clip(y, -2, 2),
    lambda x, y, z: x**3,
    lambda x, y, z: jnp.exp(x),
    lambda x, y, z: jnp.log(x),
    lambda x, y, z: jnp.tanh(x),
    lambda x, y, z: jnp.sqrt(x),
    lambda x, y, z: jnp.sin(x),
    lambda x, y, z: jnp.interp(x, KNOTS.astype(x.dtype), 3 + np.sin(KNOTS)),
    lambda x, y, z: (jnp.abs(jnp.array([[x, y], [z, x]])) @ jnp.abs(jnp.stack([y, z])))[1],
]


def random_loop(rng, depth=2):
    """Its body uses values from outside, which a kernel hoists."""
    one, other = rng.choice(EXACT), random_loop(rng, depth - 1) if depth > 1 else rng.choice(EXACT)

    reverse = rng.random() < 0.5

    def scan(x, y, z):
        last, each = lax.scan(
            lambda old, row: (other(old, row, one(y, z, x)), old), x, jnp.stack([z, y]), None, reverse
        )
        return one(last, *each)

    def loop(x, y, z):
        turns = jnp.clip(y.astype(jnp.int32), 0, 4)
        return lax.fori_loop(0, turns, lambda k, old: one(other(z, x, y), old, k.astype(x.dtype)), x)

    return rng.choice([scan, loop, lambda x, y, z: lax.cond(x > z, one, other, x, y, z)])


def random_program(seed, dtype):
    """Its constants, and its steps with the places of their operands among the values so far."""
    rng = random.Random(seed)
    constants = [dtype(0), dtype(1), rng.choice(special(dtype))]
    operations = EXACT + ROUNDED + [random_loop(rng) for _ in range(4)]
    operations += rng.choices(EXACT[:5] + ROUNDED[:2], k=STEPS - len(operations))
    rng.shuffle(operations)
    first = INPUTS + len(constants)
    return constants, [(one, rng.choices(range(first + k), k=3)) for k, one in enumerate(operations)]


def run(constants, steps, inputs):
    values = [*inputs, *map(jnp.asarray, constants)]
    for operation, places in steps:
        values.append(operation(*(values[k] for k in places)))
    return values


@functools.cache
def case(seed, dtype):
    constants, steps = random_program(seed, dtype)
    inputs = reals(np.random.default_rng(seed), dtype, MEMBERS, INPUTS, share=0.2)
    return functools.partial(run, constants, steps), inputs, steps


@pytest.mark.parametrize(("seed", "dtype"), [(0, np.float64), (1, np.float32)])
def test_each_step_is_that_of_vmap(seed, dtype):
    program, inputs, steps = case(seed, dtype)
    values = fused(program, inputs)
    expected = by_vmap(lambda values: [one(*(values[k] for k in places)) for one, places in steps], values)
    normal = ~((np.abs(values) < np.finfo(dtype).tiny) & (np.array(values) != 0)).any(axis=0)
    assert normal.mean() > 0.5
    assert np.isfinite(values).mean() > 0.5
    assert_alike(*([x[normal] for x in both] for both in (values[-STEPS:], expected)), roundings=2000)


@pytest.mark.parametrize(
    ("name", "width"), [(None, 2), (None, 4), (None, 8), ("x86-64", 2), ("sandybridge", 4)]
)
def test_other_widths_and_older_processors(name, width, monkeypatch, forget_kernels):
    if name and (platform.machine() != "x86_64" or native.lane_count() < width):
        pytest.skip("this processor cannot run that one's instructions")
    program, inputs, _ = case(0, np.float64)
    usual, own = fused(program, inputs), native.processor()
    forget_kernels()
    monkeypatch.setattr(native, "processor", lambda: (name, "") if name else own)
    monkeypatch.setattr(native, "lane_count", lambda: width)
    assert_alike(fused(program, inputs), usual, roundings=2000 * bool(name), floor=1)


@pytest.mark.parametrize(
    ("triple", "name", "width", "register"),
    [("x86_64-linux-gnu", "skylake-avx512", 8, "%zmm"), ("aarch64-linux-gnu", "neoverse-n1", 2, ".2d")],
)
def test_it_compiles_for_processors_that_cannot_be_run(triple, name, width, register):
    program, inputs, _ = case(0, np.float64)
    with jax.enable_x64(True):
        text = translate(jax.make_jaxpr(program)(inputs[0]), [], width).text
    module = llvm.parse_assembly(text + native._FEEDER.replace("WIDTH", str(width)))
    module.verify()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    assert register in llvm.Target.from_triple(triple).create_target_machine(name, opt=1).emit_assembly(
        module
    )
