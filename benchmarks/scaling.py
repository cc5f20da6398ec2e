"""How the cost of a refit grows with uneven times, missing values and length, and shrinks with cores.

    python benchmarks/scaling.py [designs | cores | memory | million]

Cores are compared in child processes pinned to one and to two (Linux). Memory is the peak of NumPy's
allocations during the fit, beside the arrays that the result keeps.
"""

import functools
import os
import subprocess
import sys
import tracemalloc

import numpy as np
from common import PAIRS, case, fastest, machine, timed

import lvjax as lv

REPLICATES, MANY = 4096, 131_072


def refits(process, times, replicates=REPLICATES, missing=0.0):
    batch = process.simulate(times, seed=1, replicates=replicates)
    lost = np.random.default_rng(0).random((2, *batch.prey.shape)) < missing
    batch = lv.Series(times, *np.where(lost, np.nan, [batch.prey, batch.predator]))
    return functools.partial(lv.fit, batch, start=process)


def designs():
    process, times = case()
    gaps = np.random.default_rng(0).exponential(size=PAIRS - 1)
    works = {
        "even, complete": refits(process, times),
        "uneven (exponential gaps)": refits(process, np.r_[0, np.cumsum(gaps / gaps.mean())]),
        "10% missing": refits(process, times, missing=0.1),
        "ten times the length": refits(*case(pairs=10 * PAIRS)),
    }
    failed = [sum(work().failures.values()) for work in works.values()]
    seconds = fastest(works.values())
    for name, took, lost in zip(works, seconds, failed, strict=True):
        print(f"{name:28}{took / REPLICATES * 1e6:7.0f} us a fit {took / seconds[0]:6.2f}x, {lost} failed")


def memory():
    used = []
    for replicates in (100_000, 400_000):
        work = refits(*case(), replicates)
        refits(*case())()
        tracemalloc.start()
        result = work()
        kept, peak = (size / 1e6 for size in tracemalloc.get_traced_memory())
        tracemalloc.stop()
        used.append(peak - kept)
        print(
            f"{len(result.llf):,} replicates: results {kept:.0f} MB, and at the peak {used[-1]:.0f} MB more"
        )


def million():
    process, times = case()
    fit = lv.fit(process.simulate(times, seed=1), start=process)
    lv.bootstrap(fit)
    seconds, result = timed(lambda: lv.bootstrap(fit, replicates=1_000_000))
    print(
        f"a million bootstrap refits, draws included: {seconds:.0f} s, {sum(result.failures.values())} failed"
    )


def start(part, cores):
    """Run one of this file's functions in a process that is pinned to the cores with these places."""
    allowed = ",".join(str(sorted(os.sched_getaffinity(0))[place]) for place in cores)
    command = ["taskset", "-c", allowed, sys.executable, __file__, part]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def output(process):
    printed = process.communicate()[0]
    if process.returncode:
        sys.exit(process.returncode)
    return printed


def rate():
    work = refits(*case(), MANY)
    work()
    print(MANY / np.median([timed(work)[0] for _ in range(3)]))


def cores():
    one, two = (float(output(start("rate", places))) for places in ([0], [0, 1]))
    apart = sum(float(output(process)) for process in [start("rate", [0]), start("rate", [1])])
    print(f"one core {one:.0f} fits/s, two {two:.0f}: {two / one:.2f}x")
    print(f"two separate processes, which shows what the machine allows: {apart / one:.2f}x")


def main():
    print(machine())
    print(output(start("designs", [0])), end="")
    cores()
    for part in ("memory", "million"):
        print(output(start(part, [0, 1])), end="")


if __name__ == "__main__":
    globals()[sys.argv[1] if sys.argv[1:] else "main"]()
