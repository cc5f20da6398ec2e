"""How the cost of a refit grows with uneven times, missing values and length, and shrinks with cores.

    python benchmarks/scaling.py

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

REPLICATES = 4096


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
    for replicates in (10_000, 100_000):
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


def pinned(part, count):
    allowed = sorted(os.sched_getaffinity(0))[:count]
    options = {"preexec_fn": lambda: os.sched_setaffinity(0, allowed), "check": True, "text": True}
    return subprocess.run([sys.executable, __file__, part], stdout=subprocess.PIPE, **options).stdout


def seconds_for_a_batch():
    work = refits(*case(), 4 * REPLICATES)
    work()
    print(fastest([work])[0])


def main():
    print(machine())
    print(pinned("designs", 1), end="")
    one, two = np.min(
        [[float(pinned("seconds_for_a_batch", count)) for count in (1, 2)] for _ in range(2)], axis=0
    )
    print(f"one core {4 * REPLICATES / one:.0f} fits/s, two {4 * REPLICATES / two:.0f}: {one / two:.2f}x")
    print(pinned("memory", 2), pinned("million", 2), sep="", end="")


if __name__ == "__main__":
    globals()[sys.argv[1] if sys.argv[1:] else "main"]()
