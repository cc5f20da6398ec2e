"""Runs a function of one member as a kernel and under `jax.vmap`, which defines the result."""

import jax
import numpy as np

from lvjax.kernels import mapping, native


def special(dtype):
    """All but subnormal numbers, which XLA flushes to zero."""
    limits = np.finfo(dtype)
    sizes = np.array([0, 1, 0.5, 2, 2.5, 3, 1e-18, 1e18, limits.tiny * 64, limits.max / 64, np.inf], dtype)
    return np.r_[sizes, -sizes, dtype(np.nan)]


def reals(rng, dtype, *shape, share=0.0):
    """With this share of special values."""
    usual = (2 * rng.normal(size=shape)).astype(dtype)
    return np.where(rng.random(shape) < share, rng.choice(special(dtype), shape), usual)


def fused(function, *arguments, mapper=mapping.for_each):
    """Fails if XLA stands in for the kernel, and says why it would."""

    def refuse(program, *_):
        closed, _, lengths = mapping._traced(program)
        native.Kernel(closed, lengths, program.repeats)
        raise AssertionError("no kernel ran")

    usual, mapping._in_chunks = mapping._in_chunks, refuse
    try:
        return mapper(function, *arguments)
    finally:
        mapping._in_chunks = usual


def by_vmap(function, *arguments):
    leaves = jax.tree.leaves(arguments)
    count = max(map(len, leaves))
    arguments = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape[1:])), arguments)
    with jax.enable_x64(any(leaf.dtype == np.float64 for leaf in leaves)):
        quickly = {"xla_backend_optimization_level": 0}
        return jax.tree.map(np.asarray, jax.jit(jax.vmap(function), compiler_options=quickly)(*arguments))


def assert_alike(found, expected, roundings=0, floor=0):
    """To so many roundings of the result, or of `floor` if that is larger. NaN and infinities must match."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        name = jax.tree_util.keystr(path)
        if roundings and theirs.dtype.kind == "f":
            error, tiny = roundings * np.finfo(theirs.dtype).eps, np.finfo(theirs.dtype).tiny
            np.testing.assert_allclose(ours, theirs, error, error * floor + tiny, err_msg=name, strict=True)
        else:
            np.testing.assert_array_equal(ours, theirs, name, strict=True)


def assert_as_vmap(function, *arguments, **tolerance):
    assert_alike(fused(function, *arguments), by_vmap(function, *arguments), **tolerance)
