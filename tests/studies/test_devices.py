import json
import os
import pathlib
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from reference import standard_process

import lvjax as lv
from lvjax.kernels import batching
from lvjax.studies import running

HERE = pathlib.Path(__file__).parent


@pytest.fixture(scope="module")
def on_devices(tmp_path_factory, child_environment):
    path = tmp_path_factory.mktemp("devices") / "counts.npy"
    data = standard_process().simulate(range(40), seed=0, replicates=16)
    np.save(path, [data.prey, data.predator])
    # With Equinox's checks left on, as they are for anyone who imports the library.
    environment = child_environment | {"PYTHONPATH": os.pathsep.join(sys.path), "EQX_ON_ERROR": "raise"}
    command = [sys.executable, HERE / "on_devices.py", path]
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


@pytest.mark.parametrize("name", ["simulate", "fit", "test", "resample"])
def test_kernels_run_sharded_and_lower_for_cuda_without_callbacks(on_devices, name):
    found = on_devices["kernels"][name]
    assert found["shards"] == 2
    assert not [call for call in found["calls"] if "callback" in call]
    if name == "fit":
        process = standard_process()
        fits = lv.fit(process.simulate(range(40), seed=0, replicates=16), start=process)
        np.testing.assert_allclose(found["llf"], fits.llf, atol=2e-3)
    else:
        assert found["error"] < 1e-9


def test_chunks_go_to_every_device(on_devices):
    assert on_devices["devices_used"] == [0, 1]


def test_blocks_run_side_by_side_and_give_the_same_table(study_file, tmp_path, same_results, monkeypatch):
    both, run_block = threading.Barrier(2, timeout=60), running.run_block

    def in_pairs(*arguments, **compute):
        both.wait()
        assert len(compute["devices"]) == 1
        return run_block(*arguments, **compute)

    monkeypatch.setattr(running, "run_block", in_pairs)
    with batching.computing(devices=jax.devices()[:1] * 2):
        lv.study(study_file, out=tmp_path)
    same_results(tmp_path)


def test_single_precision_reaches_the_engine(monkeypatch):
    class Reached(Exception):
        pass

    def repeat_each(step, likelihood, cultures, rules, fitting):
        raise Reached(cultures.grid.rows.counts.logs.dtype, fitting.ascent.at.trial.dtype)

    monkeypatch.setattr("lvjax.engine.batched.repeat_each", repeat_each)
    with pytest.raises(Reached, match=r"float32.*float32"):
        lv.study(standard_process(), range(40), "fit", replicates=2, dtype="float32")


@pytest.mark.parametrize("setting", [{"dtype": "half"}, {"threads": 0}, {"chunk": 1.5}, {"devices": "gpu"}])
def test_impossible_settings_are_refused(setting):
    with pytest.raises(lv.InputError, match=next(iter(setting))), batching.computing(**setting):
        pass
