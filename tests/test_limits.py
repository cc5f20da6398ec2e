"""Counts that are too large, and work that is interrupted."""

import os
import pathlib
import signal
import subprocess
import sys
import threading

import click
import jax
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, strategies
from reference import standard_process

import lvjax as lv
from lvjax.cli import waiting
from lvjax.cli.main import cli
from lvjax.fitting.setup import maximum, pose
from lvjax.kernels.batching import map_chunks
from lvjax.runtime.errors import MOST, MOST_GAPS, check_count
from lvjax.runtime.progress import progress_bar

HUGE = 2_000_000_000


@given(strategies.sampled_from(sorted(MOST)), strategies.integers(1, 10**30))
def test_a_count_may_reach_its_limit_but_not_pass_it(name, excess):
    assert check_count(name, MOST[name]) == MOST[name]
    with pytest.raises(lv.InputError, match=f"{name} can be at most {MOST[name]:,}"):
        check_count(name, MOST[name] + excess)


def test_the_reference_states_every_limit():
    rows = (pathlib.Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8").splitlines()
    for name, most in MOST.items():
        assert any(row.startswith(f"| `{name}`") and row.endswith(f"| {most:,} |") for row in rows), name


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("replicates", lambda data: standard_process().simulate(range(9), seed=0, replicates=HUGE)),
        ("replicates", lambda data: lv.efficiency_test(data, null=1, replicates=HUGE)),
        ("replicates", lambda data: lv.common_structure_test([data.prey] * 2, lags=1, replicates=HUGE)),
        ("lags", lambda data: lv.common_structure_test([data.prey] * 2, lags=HUGE)),
        ("window", lambda data: lv.isocline_analysis(data, window=HUGE)),
        ("times", lambda data: lv.fit(lv.Series(*np.arange(1, MOST["times"] + 2) * np.ones((3, 1))))),
        ("values", lambda data: lv.profile(lv.fit(data), "death", values=np.linspace(0.5, 1, 10**6))),
        ("threads", lambda data: lv.computing(threads=HUGE).__enter__()),
        ("chunk", lambda data: lv.computing(chunk=HUGE).__enter__()),
    ],
)
def test_analyses_refuse_a_huge_count(name, call):
    with pytest.raises(lv.InputError, match=f"{name} can be at most"):
        call(lv.example("hare_lynx"))


def test_a_series_that_spans_too_many_gaps_is_refused_at_once():
    data = lv.example("hare_lynx")
    with pytest.raises(lv.InputError, match=f"limit is {MOST_GAPS:,}.*break is from 1909 to 1001910"):
        lv.fit(lv.Series(data.times + 1e6 * (data.times > 1909), data.prey, data.predator))


def test_a_search_reports_its_progress_in_parts():
    data, parts = lv.example("hare_lynx"), []
    with jax.enable_x64(True):
        maximum(pose(data)[0], data, None, parts.append)
    assert sum(parts) == 1
    assert max(parts) < 0.5


def test_a_long_command_shows_signs_of_life(monkeypatch):
    lines, heard = [], threading.Event()
    monkeypatch.setattr(waiting, "_FIRST_SILENCE", 0.001)
    monkeypatch.setattr(waiting, "tell", lambda line: (lines.append(line), heard.set()))
    with progress_bar(True, "Fitting", 1) as advance, click.Context(cli, obj=waiting.OwnProcess()):
        advance(0.25)
        waiting.show_signs_of_life()
        assert heard.wait(30)
    assert lines[0] == "Still working after 0 s; Fitting: 25% ..."


@pytest.mark.parametrize("command", ["analyze", "test", "forecast", "panel", "simulate"])
def test_commands_refuse_too_many_replicates_before_anything_else(command):
    result = CliRunner().invoke(cli, [command, "--replicates", str(HUGE)])
    assert result.exit_code == 2
    assert f"<={MOST['replicates']}" in result.stderr


@pytest.mark.skipif(os.name != "posix", reason="elsewhere the allocation fails by itself")
def test_results_larger_than_the_memory_are_refused_after_one_chunk():
    members = np.broadcast_to(0, 10**10)
    with pytest.raises(lv.InputError, match=r"80,000\.0 GB.*half of this machine's memory"):
        map_chunks(lambda chunk: np.zeros((len(chunk), 1000)), members, size=2)


def test_ctrl_c_leaves_a_batch_without_waiting_for_its_chunks():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    released, ended = threading.Event(), []

    def kernel(chunk):
        if chunk[0] == 0:
            signal.raise_signal(signal.SIGINT)
        released.wait(30)
        ended.append(chunk)
        return chunk

    try:
        with pytest.raises(KeyboardInterrupt), lv.computing(threads=2):
            map_chunks(kernel, np.arange(4), size=1)
        assert not ended
    finally:
        released.set()
        signal.signal(signal.SIGINT, before)


ENDLESS = """
import signal
import jax, numpy as np
from lvjax.cli import main

def command(**settings):
    endless = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 9, jax.numpy.sin, x))
    endless(10.0)
    print("running", flush=True)
    np.asarray(endless(1.0))

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
main.cli = command
main.main()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
def test_ctrl_c_stops_a_command_inside_a_kernel_that_never_ends():
    with subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "running\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.3)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) in (130, -signal.SIGINT)
        finally:
            process.kill()
