"""Batched LAPACK calls on every core. What could deadlock runs in a child process, under a time limit."""

import math
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg

from lvjax.kernels.lapack import with_small_lapack_calls

# JAX starts before lvjax does, with a pool of two threads on any machine.
EVERY_CORE = """
import jax, jax.numpy as jnp, numpy as np
jax.devices()
import lvjax as lv

def covariance(prey, xp):
    return xp.cov(xp.stack([xp.log(prey[lag : lag + 90]) for lag in range(10)]))

def largest(data):
    return jnp.linalg.eigvalsh(covariance(data.prey, jnp))[-1]

model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
with lv.computing(threads=3):
    found = lv.study(process, range(100), largest, replicates=32768).to_frame()["value"]
series = process.simulate(range(100), seed=0, replicates=300).prey
np.testing.assert_allclose(found[:300], [np.linalg.eigvalsh(covariance(one, np))[-1] for one in series])
"""


def test_a_study_of_eigenvalues_ends():
    pool = {"PJRT_NPROC": "2", "EQX_ON_ERROR": "off"}
    subprocess.run([sys.executable, "-c", EVERY_CORE], env=os.environ | pool, check=True, timeout=180)


def nested_calls(matrix):
    """Calls inside a derivative rule, a linear solve, a branch and a loop."""
    square = matrix.T @ matrix
    slope = jax.grad(lambda value: jnp.linalg.slogdet(value)[1])(square)
    solved = jnp.linalg.solve(square, matrix[0])
    root = jax.lax.cond(square.ndim == 2, jnp.linalg.cholesky, lambda value: value, square)
    _, (inverse,) = jax.lax.scan(lambda *_: (0, linalg.solve_triangular(root.T, jnp.eye(12))), 0, length=1)
    return slope, solved, inverse, *jnp.linalg.qr(matrix), jnp.linalg.svdvals(matrix)


def largest_call(function, matrices):
    """The most matrices that one LAPACK call takes."""
    text = jax.jit(function).trace(matrices).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<((?:\d+x)+)", text)
    return max(math.prod(map(int, shape.split("x")[:-3])) for shape in shapes)


def test_every_call_is_small_and_gives_the_same_numbers(x64):
    matrices = np.random.default_rng(0).normal(size=(7, 31, 20, 12))
    batched = jax.vmap(jax.vmap(nested_calls))
    guarded = with_small_lapack_calls(batched)
    assert largest_call(batched, matrices) == 7 * 31
    assert largest_call(guarded, matrices) * 12**3 < 200_000

    slope, solved, inverse, q, r, singular = jax.jit(guarded)(matrices)
    exact = np.linalg.inv(matrices.mT @ matrices)
    np.testing.assert_allclose(slope, exact, atol=1e-10)
    np.testing.assert_allclose(solved, (exact @ matrices[..., 0, :, None])[..., 0], atol=1e-10)
    np.testing.assert_allclose(inverse @ inverse.mT, exact, atol=1e-10)
    np.testing.assert_allclose(q @ r, matrices, atol=1e-10)
    np.testing.assert_allclose(singular, np.linalg.svdvals(matrices))


def test_a_kernel_without_large_calls_is_traced_once_and_left_as_it_is():
    traces = []

    def kernel(matrix):
        traces.append(matrix)
        return matrix, jax.lax.fori_loop(0, 3, lambda _, value: jnp.linalg.inv(value), matrix)

    guarded = jax.jit(with_small_lapack_calls(kernel)).lower(np.eye(3)).as_text()
    assert len(traces) == 1
    assert guarded == jax.jit(kernel).lower(np.eye(3)).as_text()
