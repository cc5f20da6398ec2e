"""Loops of unknown length in reverse mode, against a scan, which JAX can differentiate itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lvjax.kernels.reverse import reversible_loop


def turn(given, carry):
    """Every third turn overflows, and does not count."""
    (weights, _), (index, state) = given, carry
    counts = index % 3 != 2
    moved = state + 0.01 * jnp.sin(weights @ jnp.resize(state, len(weights.T))) * jnp.exp(1e4 * ~counts)
    return (index + 1, jnp.where(counts, moved, state)), counts


def looped(weights, turns):
    first = jnp.zeros_like(turns), weights[:, 0] ** 2
    return reversible_loop(lambda given, old: old[0] < given[1], turn, (weights, turns), first)[1].prod()


def scanned(weights, turns):
    def step(state, _):
        return turn((weights, None), (jnp.array(0), state))[0][1], None

    return jax.lax.scan(step, weights[:, 0] ** 2, length=turns - turns // 3)[0].prod()


@pytest.fixture(params=[2, 9], ids=["few inputs", "many inputs"])
def weights(request, x64):
    return jnp.asarray(np.random.default_rng(0).normal(size=(2, request.param)))


def test_gradients_hold_for_any_number_of_turns_side_by_side(weights):
    turns = [0, 1, 7, 400]
    found = jax.vmap(jax.grad(looped), (None, 0))(weights, jnp.array(turns))
    np.testing.assert_allclose(found, [jax.grad(scanned)(weights, count) for count in turns], 1e-9, 1e-12)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_hold_in_any_order_of_modes_within_a_scan(weights, outer, inner):
    def twice(once):
        return lambda weights: jax.lax.scan(lambda x, _: (x * once(x), None), weights, length=2)[0].sum()

    found = outer(inner(twice(lambda x: looped(x, jnp.array(5)))))(weights)
    np.testing.assert_allclose(found, jax.hessian(twice(lambda x: scanned(x, 5)))(weights), 1e-8, 1e-10)


def test_the_gradient_builds_no_jacobian(x64):
    weights = jnp.ones((2, 500))
    text = jax.jit(jax.grad(looped)).lower(weights, jnp.array(5)).as_text()
    assert "2x500x" in text
    assert "1000x2x" not in text
    assert "1002x" not in text.replace("tensor<1002xf64>", "")
