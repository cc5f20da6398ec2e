"""Refits a second, beside SciPy, stock Diffrax + Optimistix and a compiled loop, on the same series.

    taskset -c 0 python benchmarks/refit.py [MODEL ...]

Every fit starts at the truth. The slower peers get the first few series only. The first call's extra time
is shown as compilation. Exits 1 if a peer finds a higher maximum than lvjax in more than 1% of its series.
"""

import functools
import sys

import jax
import numpy as np
import pandas as pd
import stock
from common import CASES, case, fastest, logs, machine, timed
from compiled_loop import compiled_refit

import lvjax as lv

REPLICATES = 4096


def contestants(name):
    # At sigma .25 the richer models' six parameters are barely determined, which is no fair race.
    process, times = case(name) if name == "LotkaVolterra" else case(name, sigma=0.1)
    batch = process.simulate(times, seed=1, replicates=REPLICATES)
    series, optimistix_refit = logs(batch), stock.optimistix_refit(process, times)
    works = {
        "lvjax": lambda: lv.fit(batch, start=process).llf,
        "Diffrax + Optimistix": lambda: np.asarray(optimistix_refit(series[:64])),
    }
    if name == "LotkaVolterra":
        works["compiled loop"] = functools.partial(compiled_refit, series, stock.start_of(process, times)[:6])
        works["SciPy"] = functools.partial(stock.scipy_refit, process, times, series[:8])
    return works


def race(name):
    works = contestants(name)
    first, maxima = zip(*map(timed, works.values()), strict=True)
    seconds = fastest(works.values(), rounds=3 if name == "LotkaVolterra" else 2)
    rates = np.array([len(values) for values in maxima]) / seconds
    gaps = [values - maxima[0][: len(values)] for values in maxima]
    columns = {
        "series": [len(values) for values in maxima],
        "fits/s": rates,
        "lvjax is faster by": rates[0] / rates,
        "same maximum": [np.mean(np.abs(gap) < 0.01) for gap in gaps],
        "higher": [
            np.mean(~(gap < 0.01) & np.isfinite(values)) for gap, values in zip(gaps, maxima, strict=True)
        ],
        "compile s": np.maximum(np.array(first) - seconds, 0),
    }
    return pd.DataFrame(columns, list(works))


def main():
    jax.config.update("jax_enable_x64", True)
    print(machine())
    beaten = False
    for name in sys.argv[1:] or CASES:
        table = race(name)
        print(f"\n{name}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)
        beaten |= (table["higher"] > 0.01).any()
    sys.exit(int(beaten))


if __name__ == "__main__":
    main()
