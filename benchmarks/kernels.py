"""What an accelerator would be asked to do for a block of 16,384 likelihood-ratio tests. None is needed.

    python benchmarks/kernels.py [solved | drift]

The first word turns the expanded path off. The second adds process noise, and counts a block of 1,024.

A second CPU device stands in for the accelerator, and gets its chunks. JAX's profiler records every
operation that runs there. A wait is a test of a loop whose trip count the compiler does not know, or a
program whose results go to the host. The programs are compiled for a CPU, so a GPU's would fuse differently.
"""

import collections
import contextlib
import dataclasses
import pathlib
import re
import sys
import tempfile
from unittest import mock

import jax
import pandas as pd
from common import case, machine
from jobs import TEST

import lvjax as lv
from lvjax.kernels import batching

TESTS = batching.ACCELERATOR_CHUNK
CONTROL = ("while", "conditional", "call")  # they launch others, which are counted themselves


@contextlib.contextmanager
def recorded_programs(device):
    """Yields a list of (program, arguments) for every call of one of lvjax's kernels on the device."""
    calls, jit = [], jax.jit

    def recording_jit(function, **options):
        program = jit(function, **options)
        if "compiler_options" not in options:
            return program

        def call(*arguments):
            result = program(*arguments)
            if jax.tree.leaves(result)[0].devices() == {device}:
                calls.append((function.func.__name__, program, arguments, result))
            return result

        return call

    with mock.patch.object(jax, "jit", recording_jit):
        yield calls


def operations(program, arguments):
    """How often each operation runs in one call, by its name in the compiled program."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(*arguments))
        (file,) = pathlib.Path(folder).rglob("*.xplane.pb")
        planes = jax.profiler.ProfileData.from_file(str(file)).planes
        events = (event for plane in planes for line in plane.lines for event in line.events)
        return collections.Counter(event.name for event in events if "hlo_op" in dict(event.stats))


def traced_tests(program, arguments):
    """The names of the operations that decide whether a loop of unknown length goes on."""
    text = program.lower(*arguments).compile().as_text()
    loops = [line for line in text.splitlines() if " while(" in line and "known_trip_count" not in line]
    conditions = [re.search(r"condition=(%[\w.-]+)", line)[1] for line in loops]
    return [re.search(rf"^{re.escape(name)} .*?ROOT %([\w.-]+)", text, re.M | re.S)[1] for name in conditions]


def count(name, program, arguments, result):
    ran = operations(program, arguments)
    if not ran:
        sys.exit("This version of JAX's profiler records no operations.")
    trips = sum(ran[test] for test in traced_tests(program, arguments))
    return {
        "program": name,
        "lanes": len(jax.tree.leaves(result)[0]),
        "calls": 1,
        "kernels": sum(times for operation, times in ran.items() if operation.split(".")[0] not in CONTROL),
        "waits": trips + 1,
    }


def main(variant="auto"):
    jax.config.update("jax_num_cpu_devices", 2)
    print(machine())
    device = jax.devices("cpu")[1]
    batching.on_accelerator = lambda: batching.devices()[0] == device
    (process, times), tests, path = case(), TESTS, variant
    if variant == "drift":
        process = dataclasses.replace(process, process_noise=lv.ProcessNoise(0.15))
        tests, path = TESTS // 16, "auto"
    with recorded_programs(device) as calls, lv.computing(devices=[device], path=path):
        study = lv.study(process, times, TEST, vary={"gain": [0.03]}, replicates=tests)
    with jax.enable_x64(True), jax.default_device(device):
        table = pd.DataFrame([count(*call) for call in calls]).groupby(["program", "lanes"], sort=False).sum()
    print(table.to_string(), study.path_counts, sep="\n")
    kernels, waits = table.xs(tests, level="lanes")[["kernels", "waits"]].sum()
    print(
        f"In whole chunks: {kernels:,} kernels and {waits:,} waits. The others hold samples and stragglers."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
