"""A real Dask cluster, on loopback only."""

import contextlib
import os
import socket
import subprocess
import sys
import threading
import types

import pytest
from click.testing import CliRunner

import lvjax as lv
from lvjax.cli.main import cli

distributed = pytest.importorskip("distributed")
LOOPBACK = "127.0.0.1"

# Makes a worker die the moment it starts on a block.
DOOM = """
import os, signal
from distributed import WorkerPlugin
class Doom(WorkerPlugin):
    def transition(self, key, start, finish, **_):
        if finish == "executing":
            os.kill(os.getpid(), signal.SIGKILL)
async def dask_setup(worker):
    await worker.plugin_add(Doom(), name="doom")
"""


@pytest.fixture
def scheduler():
    quiet = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    with distributed.LocalCluster(
        n_workers=0,
        host=LOOPBACK,
        protocol="tcp",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs=quiet,
    ) as cluster:
        yield cluster


@contextlib.contextmanager
def worker(scheduler, environment, folder, *options):
    command = [
        sys.executable,
        "-m",
        "dask",
        "worker",
        scheduler.scheduler_address,
        "--host",
        LOOPBACK,
        "--nthreads",
        "2",
    ]
    command += [
        "--no-nanny",
        "--no-dashboard",
        "--dashboard-address",
        f"{LOOPBACK}:0",
        "--local-directory",
        folder,
    ]
    with subprocess.Popen([*command, *options], env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_cluster_gives_the_same_table_though_a_worker_is_killed(
    scheduler, study_file, tmp_path, same_results, child_environment, compile_alike
):
    (tmp_path / "doom.py").write_text(DOOM)
    (tmp_path / "alike.py").write_text(compile_alike)
    with (
        worker(scheduler, child_environment, tmp_path, "--preload", tmp_path / "alike.py"),
        worker(scheduler, child_environment, tmp_path, "--preload", tmp_path / "doom.py") as doomed,
        distributed.Client(scheduler, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=120)
        lv.study(study_file, out=tmp_path / "by_client", client=client)
        assert doomed.wait(60) == -9
        arguments = ["--out", str(tmp_path / "by_address"), "--scheduler", scheduler.scheduler_address]
        assert CliRunner().invoke(cli, ["study", str(study_file), *arguments]).exit_code == 0

        def own(data):
            return data.prey.mean()

        there, here = (lv.study(study_file, analysis=own, client=where) for where in (client, None))
        assert there.estimates.equals(here.estimates)
    same_results(tmp_path / "by_client")
    same_results(tmp_path / "by_address")


OWN_MODULE = """
import os
def mean(data):
    return data.prey.mean()
def reads_a_file(data):
    if "ON_WORKER" in os.environ:
        raise FileNotFoundError("weights.npy")
    return data.prey.max()
"""
THRESHOLD_TEST = {"name": "panel-test", "sites": 2, "model": "threshold", "lags": 3, "replicates": 19}


def test_a_worker_runs_what_the_scheduler_cannot_import_and_its_faults_are_named(
    scheduler, study_file, tmp_path, child_environment, monkeypatch
):
    def load(name, folder):
        (folder / f"{name}.py").write_text(OWN_MODULE)
        module = types.ModuleType(name)
        exec(OWN_MODULE, vars(module))
        monkeypatch.setitem(sys.modules, name, module)
        return module

    asked_by = set()  # the scheduler is a thread of this process, and must never look for the function

    class Watched(types.ModuleType):
        def __getattribute__(self, name):
            if name == "mean":
                asked_by.add(threading.current_thread())
            return super().__getattribute__(name)

    (tmp_path / "shared").mkdir()
    shared, private = load("on_workers", tmp_path / "shared"), load("only_here", tmp_path)
    shared.__class__ = Watched
    path = os.pathsep.join([str(tmp_path / "shared"), *sys.path])
    environment = child_environment | {"PYTHONPATH": path, "ON_WORKER": "1", "PJRT_NPROC": "2"}
    with (
        worker(scheduler, environment, tmp_path),
        distributed.Client(scheduler, set_as_default=False) as client,
    ):
        client.wait_for_workers(1, timeout=120)
        assert not lv.study(study_file, analysis=shared.mean, client=client).table["failed"].any()
        assert asked_by == {threading.current_thread()}
        with pytest.raises(lv.InputError, match=r"worker failed with FileNotFoundError: weights\.npy"):
            lv.study(study_file, analysis=shared.reads_a_file, client=client)
        with pytest.raises(lv.InputError, match=r"workers need .* No module named 'only_here'"):
            lv.study(study_file, analysis=private.mean, client=client)

        # Both threads make large LAPACK calls at once. A deadlock ends when the scheduler is closed.
        deadline = threading.Timer(240, scheduler.close)
        deadline.start()
        try:
            settings = {"vary": {"sigma": [0.2, 0.3]}, "replicates": 20, "client": client}
            assert not lv.study(study_file, range(400), THRESHOLD_TEST, **settings).table["failed"].any()
        finally:
            deadline.cancel()


def test_a_scheduler_that_goes_away(scheduler, study_file, tmp_path, monkeypatch):
    monkeypatch.setattr("lvjax.studies.cluster.CONNECT_SECONDS", 2)
    # With no workers the study warns and then waits, which is the moment to close the scheduler.
    monkeypatch.setattr("lvjax.studies.cluster.warn", lambda message: scheduler.close())
    with pytest.raises(lv.InputError, match="connection to the Dask scheduler was lost"):
        lv.study(study_file, out=tmp_path, client=scheduler.scheduler_address)


def test_an_unreachable_scheduler(study_file, tmp_path, monkeypatch):
    monkeypatch.setattr("lvjax.studies.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind((LOOPBACK, 0))  # bound but not listening, so nothing else can answer there
        address = f"tcp://{LOOPBACK}:{ours.getsockname()[1]}"
        result = CliRunner().invoke(
            cli, ["study", str(study_file), "--out", str(tmp_path / "out"), "--scheduler", address]
        )
    assert result.exit_code == 2
    assert f"No Dask scheduler answers at {address}" in result.stderr
    assert not (tmp_path / "out").exists()
