"""Simulations and fits a second inside a user's `jit(vmap(...))`, beside `lv.fit` on the solved path.

    taskset -c 0 python benchmarks/functional.py

Both simulate the same series and fit each from the truth. Times are the processor's, so they hold on a busy
machine too. Exits 1 if the maxima differ in more than one series of a thousand.
"""

import sys
import time

import jax
import numpy as np
from common import case, machine

import lvjax as lv
from lvjax import functional as F

REPLICATES, SEED, ROUNDS = 4096, 1, 5
SAME = 1e-3  # in log-likelihood
PROCESS, TIMES = case()


@jax.jit
@jax.vmap
def functional(number):
    key = jax.random.fold_in(jax.random.key(SEED), number)
    return F.fit(F.simulate(PROCESS, TIMES, key), PROCESS)


def solved():
    with lv.computing(path="solved", threads=1):
        return lv.fit(PROCESS.simulate(TIMES, seed=SEED, replicates=REPLICATES), start=PROCESS)


def cpu_seconds(work):
    began = time.process_time()
    maxima = np.asarray(work().llf)
    return time.process_time() - began, maxima


def main():
    jax.config.update("jax_enable_x64", True)
    works = {"F.fit": lambda: functional(np.arange(REPLICATES)), "lv.fit": solved}
    first, maxima = zip(*map(cpu_seconds, works.values()), strict=True)
    seconds = np.min([[cpu_seconds(work)[0] for work in works.values()] for _ in range(ROUNDS)], axis=0)
    print(machine())
    for name, cold, warm in zip(works, first, seconds, strict=True):
        print(f"{name:7} {REPLICATES / warm:6.0f} fits/s, compiling {cold - warm:.1f} s")
    differences = np.abs(maxima[0] - maxima[1])
    print(
        f"F.fit has {seconds[1] / seconds[0]:.2f} of the rate. {np.sum(differences < SAME)} of {REPLICATES} "
        f"maxima agree to {SAME}; the largest difference is {differences.max():.1e}."
    )
    sys.exit(int(np.mean(differences < SAME) < 0.999))


if __name__ == "__main__":
    main()
