"""Whole jobs, draws and summaries included, beside the same jobs in another checkout of lvjax.

    git worktree add ../before COMMIT
    taskset -c 0 python benchmarks/jobs.py ../before
    python benchmarks/jobs.py ../before million

Each checkout runs in a process of its own, and the two take turns. A job is timed after it has compiled.
"""

import argparse
import functools
import os
import pathlib
import subprocess
import sys
import time
import warnings

import numpy as np
from common import PAIRS, case, machine

import lvjax as lv

HERE = pathlib.Path(__file__).resolve().parent
RESAMPLES = 30_000
WARM_UP = 5000  # replicates, enough to compile all that a longer job needs
TEST = {"name": "efficiency-test", "method": "likelihood-ratio", "null": 0.857, "alternative": "greater"}


def bootstrap(process, times, replicates, missing=0.0):
    data = process.simulate(times, seed=1)
    lost = np.random.default_rng(0).random((2, len(times))) < missing
    fit = lv.fit(lv.Series(times, *np.where(lost, np.nan, [data.prey, data.predator])), start=process)
    return lv.bootstrap(fit, replicates=replicates).conf_int(derived=True)


def uneven(replicates):
    gaps = np.random.default_rng(0).exponential(size=PAIRS - 1)
    return bootstrap(case()[0], np.r_[0, np.cumsum(gaps / gaps.mean())], replicates)


def power_curve(replicates):
    return lv.study(*case(), TEST, vary={"gain": np.linspace(0.024, 0.042, 10)}, replicates=replicates).table


def batch(replicates, search=False):
    process, times = case()
    data = process.simulate(times, seed=1, replicates=replicates if replicates > 1 else None)
    return lv.fit(data, start=None if search else process).params


# name: (the job as a function of its number of replicates, that number, how often to time it)
JOBS = {
    "million": (functools.partial(bootstrap, *case()), 1_000_000, 1),
    "power-curve": (power_curve, 10_000, 1),
    "21-pairs": (functools.partial(bootstrap, *case(pairs=21)), RESAMPLES, 2),
    "uneven": (uneven, RESAMPLES, 2),
    "missing": (functools.partial(bootstrap, *case(), missing=0.1), RESAMPLES, 2),
    # At sigma .25 the richer models' six parameters are barely determined.
    "holling": (functools.partial(bootstrap, *case("Holling", sigma=0.1)), RESAMPLES, 2),
    "hanski": (functools.partial(bootstrap, *case("Hanski", sigma=0.1)), RESAMPLES // 3, 2),
    "arditi": (functools.partial(bootstrap, *case("Arditi", sigma=0.1)), RESAMPLES // 10, 1),
    "search-1": (functools.partial(batch, search=True), 1, 5),
    "search-100": (functools.partial(batch, search=True), 100, 2),
    **{f"batch-{count}": (batch, count, 9) for count in (1, 10, 100, 1000, 3000)},
}


def serve():
    """Runs the jobs named on standard input, and answers with their seconds on the clock and on the CPU."""
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    compiled = set()
    for name in map(str.strip, sys.stdin):
        job, replicates, _ = JOBS[name]
        if name not in compiled:
            job(min(replicates, WARM_UP))
            compiled.add(name)
        began = np.array([time.perf_counter(), time.process_time()])
        job(replicates)
        print(*np.array([time.perf_counter(), time.process_time()]) - began, flush=True)


def start(checkout):
    if not (checkout / "lvjax" / "__init__.py").exists():
        sys.exit(f"{checkout} is no checkout of lvjax.")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return subprocess.Popen(
        [sys.executable, "-c", "import jobs; jobs.serve()"], cwd=HERE, env=environment, **pipes
    )


def seconds(server, name):
    print(name, file=server.stdin, flush=True)
    return [float(word) for word in server.stdout.readline().split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("other", type=pathlib.Path, help="the checkout to compare with")
    parser.add_argument("jobs", nargs="*", help=f"by default all but the first of: {', '.join(JOBS)}")
    options = parser.parse_args()
    print(machine())
    print(f"{'job':14}{'replicates':>11}{'other, s':>10}{'this, s':>10}{'faster by':>11}{'in CPU time':>13}")
    with start(options.other) as other, start(HERE.parent) as this:
        for name in options.jobs or list(JOBS)[1:]:
            _, replicates, rounds = JOBS[name]
            before, now = np.min(
                [[seconds(one, name) for one in (other, this)] for _ in range(rounds)], axis=0
            )
            by_clock, by_cpu = before / now
            print(
                f"{name:14}{replicates:11,}{before[0]:10.3f}{now[0]:10.3f}{by_clock:11.2f}{by_cpu:13.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
