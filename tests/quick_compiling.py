"""Tests mostly wait for the compiler, so they take the options of a short command, which halve its time.

Other processes keep the usual options, unless their results must equal this one's to the last bit.
"""

from jax._src import compiler

from lvjax import compiling


def compile_with(options, set_attribute=setattr):
    """JAX has no public setting that reaches the calls outside a `jit`. Should the private one go, the tests
    only get slower. lvjax's own kernels bring their options, and keep them."""
    usual = getattr(compiler, "get_compile_options", None)

    def chosen(*args, env_options_overrides=None, **named):
        return usual(*args, env_options_overrides=env_options_overrides or options, **named)

    if usual:
        set_attribute(compiler, "get_compile_options", chosen)


def compile_quickly():
    compiling._WISHES = compiling._BRIEF_WISHES
    compile_with(compiling._options(True))
