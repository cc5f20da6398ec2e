"""Whole jobs, draws and summaries included, beside the same jobs in another checkout of lvjax.

    git worktree add ../before COMMIT
    taskset -c 0 python benchmarks/jobs.py ../before
    python benchmarks/jobs.py ../before million

A job is timed after it has compiled.
"""

import functools

import jax
import numpy as np
from checkouts import racing
from common import PAIRS, case

import lvjax as lv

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


@jax.jit
@jax.vmap
def traced_fits(number):
    process, times = case()
    data = lv.functional.simulate(process, times, jax.random.fold_in(jax.random.key(1), number))
    return lv.functional.fit(data, process).llf


def vmapped(replicates):
    with jax.enable_x64(True):
        return traced_fits(np.arange(replicates)).block_until_ready()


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
    "vmap": (vmapped, 4096, 3),
    "search-1": (functools.partial(batch, search=True), 1, 5),
    "search-100": (functools.partial(batch, search=True), 100, 2),
    **{f"batch-{count}": (batch, count, 9) for count in (1, 10, 100, 1000, 3000)},
}


def prepare(name):
    job, replicates, _ = JOBS[name]
    job(min(replicates, WARM_UP))

    def work():
        job(replicates)
        return []

    return work


def main():
    with racing("jobs", __doc__, list(JOBS)[1:]) as (names, race):
        print(
            f"{'job':14}{'replicates':>11}{'other, s':>10}{'this, s':>10}{'faster by':>11}{'in CPU time':>13}"
        )
        for name in names:
            _, replicates, rounds = JOBS[name]
            (before, now), _ = race(name, rounds)
            by_clock, by_cpu = before / now
            print(
                f"{name:14}{replicates:11,}{before[0]:10.3f}{now[0]:10.3f}{by_clock:11.2f}{by_cpu:13.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
