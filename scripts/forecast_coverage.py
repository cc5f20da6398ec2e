"""How often 95% forecast intervals hold the count, one step, one cycle and three cycles ahead.

    python scripts/forecast_coverage.py [--pairs 64] [--runs 1000] [--replicates 128] [--phi 0.5]

Likelihood fits start at the truth. Standard errors treat each series, with its two species, as one draw.
"""

import argparse
import collections
import warnings

import numpy as np

import lvjax as lv

AHEAD = np.array([1, 10, 30])


def main(pairs, runs, replicates, phi, method):
    model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=phi, rho=0.3))
    times = pairs - 1 + AHEAD
    whole = process.simulate(np.r_[np.arange(pairs), times], seed=1, replicates=runs)
    past = lv.Series(whole.times[:pairs], whole.prey[:, :pairs], whole.predator[:, :pairs])
    future = np.stack([whole.prey[:, pairs:], whole.predator[:, pairs:]], axis=-1)
    fits = lv.fit(past, method=method, start=process if method == "maximum-likelihood" else None)
    covered, lost = collections.defaultdict(list), 0
    for run in np.flatnonzero(fits.converged):
        for name, count in (("bootstrap", replicates), ("estimates as exact", 0)):
            result = lv.forecast(fits[run], times, replicates=count, seed=int(run))
            covered[name].append(np.mean((result.lower < future[run]) & (future[run] < result.upper), axis=1))
            lost += sum(result.failures.values())
    print("| Intervals | " + " | ".join(f"{steps} ahead" for steps in AHEAD) + " |\n" + "|---" * 4 + "|")
    for name, shares in covered.items():
        errors = np.std(shares, axis=0) / np.sqrt(len(shares))
        cells = (
            f"{share:.3f} ({error:.3f})" for share, error in zip(np.mean(shares, axis=0), errors, strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} |")
    print(f"\nFailed: {fits.failures or 0} of {runs} fits, {lost} of {len(shares) * replicates} replicates.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, default=64)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=128)
    parser.add_argument("--phi", type=float, default=0.5)
    parser.add_argument("--method", default="maximum-likelihood")
    warnings.simplefilter("ignore", lv.LvjaxWarning)  # failures are counted instead
    main(**vars(parser.parse_args()))
