"""Runs a benchmark's jobs in this checkout of lvjax and in another. Their two processes take turns."""

import argparse
import contextlib
import json
import os
import pathlib
import subprocess
import sys
import time
import warnings

import numpy as np
from common import machine

import lvjax as lv

HERE = pathlib.Path(__file__).resolve().parent


def serve(prepare):
    """For each name on standard input, times the work `prepare(name)`, whose result is a list of numbers."""
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    works = {}
    for name in map(str.strip, sys.stdin):
        if name not in works:
            works = {name: prepare(name)}
        began = np.array([time.perf_counter(), time.process_time()])
        result = works[name]()
        seconds = np.array([time.perf_counter(), time.process_time()]) - began
        print(json.dumps([[*seconds], [*map(float, result)]]), flush=True)


def _start(checkout, module):
    if not (checkout / "lvjax" / "__init__.py").exists():
        sys.exit(f"{checkout} is no checkout of lvjax.")
    command = [sys.executable, "-c", f"import checkouts, {module}; checkouts.serve({module}.prepare)"]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return subprocess.Popen(
        command, cwd=HERE, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def _ask(server, name):
    print(name, file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


@contextlib.contextmanager
def racing(module, description, names):
    """Reads the command line. Yields the names to run, and a function of a name and a number of rounds.

    That gives the least seconds (other or this, clock or CPU), and the two results.
    """
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("other", type=pathlib.Path, help="the checkout to compare with")
    parser.add_argument("jobs", nargs="*", help=f"by default: {', '.join(names)}")
    options = parser.parse_args()
    print(machine())
    with _start(options.other, module) as other, _start(HERE.parent, module) as this:

        def race(name, rounds):
            answers = [[_ask(server, name) for server in (other, this)] for _ in range(rounds)]
            seconds = np.min([[answer[0] for answer in pair] for pair in answers], axis=0)
            return seconds, [np.array(answer[1]) for answer in answers[-1]]

        yield options.jobs or names, race
