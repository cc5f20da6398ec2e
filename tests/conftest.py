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


@pytest.fixture(scope="session", autouse=True)
def _quick_compilation():
    from quick_compiling import compile_quickly

    compile_quickly()


@pytest.fixture
def unoptimised(monkeypatch):
    """For large programs that run only once: XLA compiles them several times sooner without optimising."""
    from quick_compiling import compile_with

    from lvjax.kernels import compiling

    quick = compiling._options() | {"xla_backend_optimization_level": 0}
    compile_with(quick, monkeypatch.setattr)
    return quick
