"""A study's speed beside the bare refit rate, its peak memory, and what float32 loses.

    python benchmarks/study.py                   # in full; on an accelerator, this measures it
    python benchmarks/study.py --size 0.1 --only speed

Everything is the likelihood-ratio test of the efficiency at 64 pairs, which takes two fits a replicate.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import numpy as np

import lvjax as lv
from lvjax.kernels import batching

MODEL = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
PROCESS = lv.Process(MODEL, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5, rho=0.3))
TIMES = range(64)
TEST = {"name": "efficiency-test", "method": "likelihood-ratio", "null": 0.857, "alternative": "greater"}
EFFECTS = {"gain": np.linspace(0.024, 0.042, 10)}
PARTS = ("speed", "memory", "float32")


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def stored_study(replicates, **options):
    with tempfile.TemporaryDirectory() as folder:
        lv.study(PROCESS, TIMES, TEST, replicates=replicates, out=folder, **options)


def speed(replicates, rounds):
    batch = PROCESS.simulate(TIMES, seed=0, replicates=replicates)
    points = len(EFFECTS["gain"])

    def refits():
        for _ in range(points):
            lv.fit(batch, start=PROCESS)

    works = {
        "bare refits": (1, refits),
        "study": (2, lambda: lv.study(PROCESS, TIMES, TEST, vary=EFFECTS, replicates=replicates)),
        "study, written to a folder": (2, lambda: stored_study(replicates, vary=EFFECTS)),
    }
    print(f"first scenario, with compilation: {seconds(lambda: stored_study(replicates)):.1f} s")
    # In turns, so that a drift in the machine's speed touches all alike.
    spent = np.median([[seconds(work) for _, work in works.values()] for _ in range(rounds)], axis=0)
    rates = np.array([fits for fits, _ in works.values()]) * points * replicates / spent
    print(f"{points} effect sizes x {replicates:,} replicates, median of {rounds}:")
    for name, took, rate in zip(works, spent, rates, strict=True):
        print(f"  {name:28}{took:7.1f} s {rate:9,.0f} fits a second {rate / rates[0]:6.0%} of the bare rate")


def peak_memory(replicates):
    """In megabytes, of a process that runs one scenario."""
    command = [sys.executable, __file__, "--peak-of", str(replicates)]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def memory(few, many):
    low, high = peak_memory(few), peak_memory(many)
    print(
        f"peak host memory: {low:.0f} MB at {few:,} replicates, {high:.0f} MB at {many:,}: {high / low:.2f}x"
    )


def single_precision(replicates):
    def run(analysis, dtype):
        return lv.study(PROCESS, TIMES, analysis, vary={"gain": [0.03]}, replicates=replicates, dtype=dtype)

    tests, fits = ([run(analysis, dtype) for dtype in batching.DTYPES] for analysis in (TEST, "fit"))
    print(f"float32 against float64, on the same {replicates:,} series:")
    for dtype, test in zip(batching.DTYPES, tests, strict=True):
        rate, row = 2 * replicates / seconds(lambda dtype=dtype: run(TEST, dtype)), test.table.iloc[0]
        print(f"  {dtype}: {rate:,.0f} fits a second, power {row['power']:.4f}, {row['failed']:.0f} failed")
    double, single = (test.to_frame() for test in tests)
    flipped = np.sum((double["pvalue"] <= 0.05) != (single["pvalue"] <= 0.05))
    print(f"  decisions at 5% that differ: {flipped}")
    losses = {"test statistic": single["statistic"] - double["statistic"]}
    double, single = (fit.to_frame() for fit in fits)
    rates = ["growth", "attack", "gain", "death"]
    losses["log-likelihood"] = single["llf"] - double["llf"]
    losses["rates, in standard errors"] = (
        ((single[rates] - double[rates]) / double[rates].std()).abs().max(axis=1)
    )
    for name, loss in losses.items():
        median, most, worst = loss.abs().quantile([0.5, 0.99, 1])
        print(f"  difference in {name}: median {median:.1e}, 99% within {most:.1e}, largest {worst:.1e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=float, default=1, help="the share of the full numbers of replicates")
    parser.add_argument("--rounds", type=int, default=3, help="how often to time the speed")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--peak-of", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    if options.peak_of:
        stored_study(options.peak_of)
        print(
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
        )
        return
    some, few, many = (max(round(full * options.size), 2) for full in (10_000, 100_000, 1_000_000))
    # First, while this process is small and has not yet taken an accelerator's memory.
    if "memory" in options.only:
        memory(few, many)
    devices = jax.local_devices()
    print(f"JAX {jax.__version__}, {len(devices)} x {devices[0].device_kind}, {batching.cores()} cores")
    if "speed" in options.only:
        speed(some, options.rounds)
    if "float32" in options.only:
        single_precision(some)


if __name__ == "__main__":
    main()
