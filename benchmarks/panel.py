"""Both tests for all pairs of sites, thresholds searched again in every resample, beside a NumPy version.

    python benchmarks/panel.py [--sites 81] [--replicates 400]

Each side runs in a process of its own and uses every core it is given. Both get the same draws, so their
p-values must agree. lvjax's time covers the whole of `group_sites`; NumPy's covers the tests alone.
The comparison is on unstandardised counts, since the NumPy version keeps the regressors fixed in both tests.
"""

import argparse
import functools
import itertools
import multiprocessing
import os
import pathlib
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "scripts"))


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes():
    usage = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return max(usage) / (2**20 if sys.platform == "darwin" else 2**10)


def cpu_seconds():
    return sum(os.times()[:4])


def run_lvjax(sites, replicates):
    from panel_models import is_recovered, planted_panel

    import lvjax as lv
    from lvjax.panel.regressions.autoregression import site_regressions
    from lvjax.panel.regressions.resampling import block_count, uniform_draws

    panel = planted_panel(np.random.default_rng(0), sites // 3)
    times = []
    for standardize in (False, True, False):
        wall, cpu = time.perf_counter(), cpu_seconds()
        result = lv.group_sites(panel, standardize=standardize, replicates=replicates, seed=0)
        times.append((time.perf_counter() - wall, cpu_seconds() - cpu))
    columns = [f"{of}_{what}" for of in ("coefficients", "variances") for what in ("statistic", "pvalue")]
    regressions = site_regressions(panel, threshold=True, lags=1, standardize=False).regressions
    draws = [uniform_draws(0, 0, block, 2, 24) for block in range(block_count(replicates))]
    inputs = [tuple(one) for one in regressions.values()], np.concatenate(draws, axis=2)[..., :replicates]
    return times, peak_megabytes(), result.pairs[columns].to_numpy(), is_recovered(result), inputs


def run_numpy(regressions, uniforms):
    from panel_numpy import Site, test_pairs

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wall, cpu = time.perf_counter(), cpu_seconds()
    pairs = list(itertools.combinations([Site(*regression) for regression in regressions], 2))
    table = np.empty((len(pairs), 4))
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        shares = [pairs[core::cores] for core in range(cores)]
        for core, rows in enumerate(pool.map(functools.partial(test_pairs, uniforms=uniforms), shares)):
            table[core::cores] = rows
    return (time.perf_counter() - wall, cpu_seconds() - cpu), peak_megabytes(), table


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sites", type=int, default=81, help="a multiple of 3")
    parser.add_argument("--replicates", type=int, default=400)
    options = parser.parse_args()

    (first, default, again), memory, ours, recovered, inputs = in_own_process(
        run_lvjax, options.sites, options.replicates
    )
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # NumPy gets one process per core instead
    # Keeps glibc from returning every large temporary to the system, which would slow NumPy down.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = os.environ["MALLOC_TRIM_THRESHOLD_"] = str(2**25)
    peer, peer_memory, theirs = in_own_process(run_numpy, *inputs)

    print(f"{len(inputs[0])} sites, {len(ours)} pairs, {options.replicates} resamples, both tests")
    print(f"{'':24}{'wall s':>8}{'CPU s':>8}{'CPU ms a pair':>15}{'speed-up':>10}{'peak MB':>9}")
    for name, (wall, cpu), megabytes in [
        ("NumPy", peer, peer_memory),
        ("lvjax, with compilation", first, memory),
        ("lvjax, compiled", again, memory),
        ("lvjax, standardised", default, memory),
    ]:
        per_pair, speed_up = 1e3 * cpu / len(ours), peer[0] / wall
        print(f"{name:24}{wall:8.1f}{cpu:8.1f}{per_pair:15.2f}{speed_up:10.1f}{megabytes:9.0f}")
    gaps = np.abs(ours - theirs).max(axis=0)
    print(f"Largest differences: statistics {gaps[::2].max():.1e}, p-values {gaps[1::2].max():.1e}")
    print(f"Planted groups recovered: {recovered}")
    # A resample within the tolerance of the statistic may fall on either side of it.
    if not (gaps[::2].max() < 1e-6 and gaps[1::2].max() < 1.5 / options.replicates):
        sys.exit("The two versions disagree.")


if __name__ == "__main__":
    main()
