"""Small arrays, tables and loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels.both_ways import assert_as_vmap, reals

KNOTS = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.05, 200)) - 3


def moves(a, v, k):
    return {
        "reshape": (a.reshape(2, 6), a.ravel(), a[None, :, None].squeeze(0), a.T, jnp.copy(a)),
        "slice": (a[1:, ::2], a[-1], a[::-1], a[2, 3], a[:0]),
        "join": (jnp.concatenate([a, v[None]]), jnp.stack([v, v], 1), jnp.tile(v, (2, 2))),
        "part": (jnp.split(a, [1, 3], 1), jnp.unstack(a, axis=1)),
        "pad": (jnp.pad(a, ((1, 0), (0, 2))), lax.pad(v, a[0, 0], [(-1, 2, 1)])),
        "matrix": (jnp.diag(v), jnp.diagonal(a), jnp.tril(a), jnp.roll(v, 1), jnp.arange(4) + k),
        "set": (a.at[1].set(v), a.at[:, 2].set(7), v.at[np.array([3, 0, 9])].set(a[:, 0]), v.at[-1].set(0)),
        "set where computed": v.at[jnp.int32(5) // 2].set(0),
        "update": lax.dynamic_update_slice(a, v[None, :2], (1, 9)),
        "pick": (v[np.array([2, 0, 2])], a[np.array([0, 2]), np.array([1, 3])], a[:, np.array([3, 1])]),
        "identities": (lax.stop_gradient(v), lax.optimization_barrier((a, v))),
    }


def lookups(a, v, k):
    """Some places are out of range."""
    several, knots = jnp.stack([k, 1 - k]), KNOTS.astype(v.dtype)
    return {
        "index": (v[k], a[k], a[:, k], a[k, 1 - k], v[several], a[several, several], (v > 0)[k]),
        "window": lax.dynamic_slice(a, (k, k), (2, 2)),
        "take": (jnp.take(a, several, 1), jnp.take(v, several, mode="clip"), v.at[k].get(mode="fill")),
        "along": jnp.take_along_axis(a, jnp.stack([k, k + 1, k - 1])[:, None], 1),
        "tables": [jnp.asarray(table)[9 * k] for table in (knots, knots > 0, np.arange(50, dtype=np.int32))],
        "search": jnp.searchsorted(knots, v),
    }


def reductions(a, v, k):
    names = ["sum", "prod", "max", "min", "mean", "any", "all"]
    return {
        "each": {name: [getattr(jnp, name)(a, axis) for axis in (None, 0, 1)] for name in names},
        "others": (a[:0].sum(0), a[:0].prod(), (k + jnp.arange(3)).max(), (a > 0).sum(), jnp.cumsum(a, 1)),
        "products": (a @ v, a @ a.T, v @ v, jnp.outer(v, v), jnp.einsum("ij,ij->i", a, a), jnp.trace(a)),
        "whole products": ((k + jnp.arange(3)) @ jnp.arange(3), (a > 0) @ (a > 0).T),
    }


def interpolations(a, v, k):
    def smooth(x):
        return jnp.interp(x, KNOTS.astype(x.dtype), np.sin(KNOTS))

    own = jnp.interp(v[0], jnp.arange(4.0), a[0], left=-1)
    return smooth(v), jax.grad(smooth)(v[0]), own, jnp.polyval(v, a[0, 0], unroll=1)


def loops(a, v, k):
    def step(carry, row):
        total, other = carry
        return (other + row * v, total), (total.sum(), row > 0)

    def nested(total, row):
        inner, kept = lax.scan(lambda x, y: (x / 2 + y, x), total, row, reverse=True)
        return lax.fori_loop(0, k, lambda i, x: x + kept[i], inner), kept

    def collatz(state):
        return jnp.where(state[0] % 2, 3 * state[0] + 1, state[0] // 2), state[1] + 1

    return {
        "scan": [lax.scan(step, (v, -v), a[:n], reverse=back) for n in (0, 1, 3) for back in (False, True)],
        "nested": lax.scan(nested, v[0], a),
        "while": lax.while_loop(lambda state: state[0] > 1, collatz, (5 * k, 0)),
        "cond": lax.cond(v[0] > 0, lambda: (jnp.sqrt(v[0]), a), lambda: (v[1], -a)),
        "switch": lax.switch(k, [jnp.abs, jnp.negative, jnp.square], v),
        "gradient": jax.grad(lambda v: lax.scan(jax.checkpoint(lambda x, y: (x * y, None)), v, a)[0].sum())(
            v
        ),
        "custom": (jax.value_and_grad(jax.nn.relu)(v[0]), jax.nn.softplus(v)),
    }


@pytest.mark.parametrize(
    ("function", "roundings", "dtype"),
    [
        (moves, 0, np.float64),
        (lookups, 0, np.float32),
        (reductions, 50, np.float64),
        (interpolations, 500, np.float64),
        (loops, 200, np.float64),
    ],
)
def test_as_vmap(function, roundings, dtype):
    rng = np.random.default_rng(2)
    a, v = reals(rng, dtype, 101, 3, 4), reals(rng, dtype, 101, 4)
    for array in (a, v):  # no huge numbers, whose sums depend on their order
        array.flat[rng.choice(array.size, 24)] = [np.nan, np.inf, -np.inf, 0] * 6
    assert_as_vmap(function, a, v, rng.integers(-6, 7, 101, np.int32), roundings=roundings, floor=1)
