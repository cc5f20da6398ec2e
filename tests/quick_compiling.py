"""Tests mostly wait for XLA, so programs outside lvjax's own take its options too, which halve that time."""

from jax._src import compiler

from lvjax.kernels import compiling


def compile_with(options, set_attribute=setattr):
    """JAX has no public setting that reaches the calls outside a `jit`. Should the private one go, the tests
    only get slower. lvjax's own programs bring their options, and keep them."""
    usual = getattr(compiler, "get_compile_options", None)

    def chosen(*args, env_options_overrides=None, **named):
        return usual(*args, env_options_overrides=env_options_overrides or options, **named)

    if usual:
        set_attribute(compiler, "get_compile_options", chosen)


def compile_quickly():
    compile_with(compiling._options())
