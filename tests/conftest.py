import os
import pathlib
import shutil
import tempfile

import hypothesis
import pytest

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and subprocesses share compiled programs, in a folder that lasts for this run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="lvjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(scope="session", autouse=True)
def _removable_listeners():
    """The oldest supported JAX has this function only under a private name."""
    import jax
    from jax._src import monitoring

    if not hasattr(jax.monitoring, "unregister_event_duration_listener"):
        remove = monitoring._unregister_event_duration_listener_by_callback
        jax.monitoring.unregister_event_duration_listener = remove


@pytest.fixture(scope="session")
def real_data():
    """Series that may not be shipped; tests that need them skip when they are absent."""
    folder = pathlib.Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data are not beside this checkout")
    return folder


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


def _compile_with(patch, options):
    """JAX has no public setting that reaches the calls outside a `jit`. Should the private one go, the tests
    only get slower. lvjax's own kernels bring their options, and keep them."""
    from jax._src import compiler

    usual = getattr(compiler, "get_compile_options", None)

    def chosen(*args, env_options_overrides=None, **named):
        return usual(*args, env_options_overrides=env_options_overrides or options, **named)

    patch.setattr(compiler, "get_compile_options", chosen, raising=False)


@pytest.fixture(scope="session", autouse=True)
def _quick_compilation():
    """Tests mostly wait for the compiler, so they take the options of a short command, which halve its time.
    The tests that start another process run the usual ones."""
    from lvjax import compiling

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_WISHES", compiling._BRIEF_WISHES)
        _compile_with(patch, compiling._options(True))
        yield


@pytest.fixture
def unoptimised(monkeypatch):
    """For large programs that run only once: XLA compiles them several times sooner without optimising."""
    from lvjax import compiling

    quick = compiling._options(True) | {"xla_backend_optimization_level": 0}
    _compile_with(monkeypatch, quick)
    return quick
