import os
import pathlib

import pytest

import lvjax as lv

EXACT_STUDY = """\
replicates = 300
seed = 1
times = { start = 0, stop = 39, step = 1 }

[model]
name = "lotka-volterra"
growth = 0.55
attack = 0.028
gain = 0.024
death = 0.8
initial = [33, 6]

[noise]
sigma = 0.25
phi = 0.5
rho = 0.3

[analysis]
name = "efficiency-test"
method = "exact"
null = 0.857
alternative = "greater"

[vary]
gain = [0.024, 0.028, 0.032]
sigma = [0.2, 0.3]
"""


@pytest.fixture(scope="session")
def study_text():
    return EXACT_STUDY


@pytest.fixture(scope="session")
def study_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("file") / "exact.toml"
    path.write_text(EXACT_STUDY)
    return path


@pytest.fixture(scope="session")
def finished(study_file, tmp_path_factory):
    """The folder of an uninterrupted run. Tests copy it before they change it."""
    folder = tmp_path_factory.mktemp("finished")
    lv.study(study_file, out=folder)
    return folder


@pytest.fixture(scope="session")
def same_results(finished):
    def check(folder):
        for name in ("summary.csv", "estimates.csv", "failures.csv", "replicates.csv"):
            assert (folder / name).read_bytes() == (finished / name).read_bytes(), name

    return check


@pytest.fixture(scope="session")
def child_environment(tmp_path_factory):
    """Child processes share what they compile, and leave the user's cache alone."""
    cache = str(tmp_path_factory.mktemp("cache"))
    shared = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    return shared | dict(os.environ) | {"EQX_ON_ERROR": "off", "XDG_CACHE_HOME": cache}


@pytest.fixture(scope="session")
def compile_alike():
    """Code that makes another process compile as this one does."""
    module = pathlib.Path(__file__).parents[1] / "quick_compiling.py"
    return f"import runpy; runpy.run_path({str(module)!r})['compile_quickly']()\n"
