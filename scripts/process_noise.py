"""The measurements in docs/drift.md.

    python scripts/process_noise.py PART [--series N]

likelihood  the filter beside the regular likelihood and the linearised dense normal
particles   its gap to a particle filter, and that of a filter which takes the rates at the mean
bias        the bias and the coverage of the rates under strong drift, in series that NumPy simulates
spreads     the coverage of the intervals for tau and sigma
search      how often the search does as well as a start at the truth, on random systems
short       how well short series tell the two noises apart
check       how often `analyze` reports drift
real        maxima, and the check for drift, for the files that follow, of time, prey and predator
"""

import argparse
import dataclasses
import pathlib
import sys
import warnings

import jax
import numpy as np
import pandas as pd

import lvjax as lv
from lvjax.inference.drift import find_drift, is_suspect

sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "tests"))
from drift.drift_reference import (
    CROWDED,
    HOLLING,
    dense_log_likelihood,
    disturbed,
    gaussian_log_likelihood,
    particle_log_likelihood,
    wander,
)

TIMES = np.arange(64.0)


def regular(process):
    return dataclasses.replace(process, process_noise=None)


def mean_and_error(values):
    return f"{np.mean(values):.3f} ({np.std(values) / np.sqrt(len(values)):.3f})"


def likelihood(series=20):
    jax.config.update("jax_enable_x64", True)
    process = disturbed(0.0, 0.25, 0.5, 0.3)
    batch = regular(process).simulate(TIMES, seed=0, replicates=series)
    print("tau 0:", np.abs(process.log_likelihood(batch) - regular(process).log_likelihood(batch)).max())
    for size in (1e-2, 1e-3, 1e-4):
        process = disturbed(size, size, 0.5, 0.3)
        data = process.simulate(TIMES, seed=0)
        print(
            f"tau = sigma = {size}:", process.log_likelihood(data) - dense_log_likelihood(process, data, -1)
        )


def by_heun(process, times, series, rng):
    """A batch from a simulator that shares no code with lvjax's, for independent errors."""
    logs, path = np.log(process.initial)[:, None].repeat(series, axis=1), []
    for gap in np.diff(times, prepend=process.origin):
        path.append(logs := wander(process, logs, gap, rng, steps=50))
    return lv.Series(times, *np.exp(rng.normal(np.stack(path, axis=-1), process.noise.sigma)))


def particles(series=8):
    jax.config.update("jax_enable_x64", True)
    rng, times = np.random.default_rng(0), 1.25 * np.arange(40)
    print("model, tau: the mean size of the gap at the first order, and of lvjax's; the particles' own error")
    for model, initial in ((CROWDED, (50, 12)), (HOLLING, (150, 120))):
        for tau in (0.05, 0.1, 0.2, 0.3, 0.4):
            process = dataclasses.replace(disturbed(tau, 0.3, initial=initial, origin=-1.25), model=model)
            batch = by_heun(process, times, series, rng)
            runs = [[particle_log_likelihood(process, one, 20_000, rng) for _ in range(2)] for one in batch]
            first = [gaussian_log_likelihood(process, one, averaged=False) for one in batch]
            gaps = (
                np.abs(np.array(one) - np.mean(runs, axis=1))
                for one in (first, process.log_likelihood(batch))
            )
            own = np.sqrt(np.mean(np.diff(runs) ** 2)) / 2
            print(type(model).__name__, tau, *map(mean_and_error, gaps), f"{own:.2f}", flush=True)


def coverage(fit, truths):
    """A fit that failed does not cover."""
    ends = fit.conf_int()
    held = {name: (ends[name, "lower"] <= x) & (x <= ends[name, "upper"]) for name, x in truths.items()}
    return ", ".join(f"{name} {100 * hits.mean():.1f}" for name, hits in held.items())


def bias(series=1000):
    process = dataclasses.replace(disturbed(0.3, 0.45, initial=(50, 12)), model=CROWDED)
    fit = lv.fit(by_heun(process, 1.25 * np.arange(300), series, np.random.default_rng(0)), start=process)
    truths = {name: getattr(CROWDED, name) for name in ("growth", "capacity", "attack", "gain", "death")}
    print("median bias of the log:", np.log(fit.params[[*truths]] / truths).median().round(3).to_dict())
    print(
        "coverage:",
        coverage(fit, truths | {"sigma": 0.45, "tau_prey": 0.3, "tau_predator": 0.3}),
        fit.failures,
    )


def spreads(series=1000):
    designs = (
        (64, 0.15, 0.2),
        (64, 0.05, 0.2),
        (64, 0.1, 0.25, 0.5, 0.3),
        (64, 0, 0.2),
        (64, 0.15, 0),
        (21, 0.15, 0.2),
    )
    for count, tau, sigma, *correlations in designs:
        process = disturbed(tau, sigma, *correlations)
        fit = lv.fit(process.simulate(range(count), seed=7, replicates=series), start=process)
        truths = {"sigma": sigma, "tau_prey": tau, "tau_predator": tau}
        print(f"{count} pairs, tau {tau}, sigma {sigma}:", coverage(fit, truths), fit.failures, flush=True)


def search(series=100):
    rng, truths, counts = np.random.default_rng(0), [], []
    for seed in range(series):
        frequency, ratio = 2 * np.pi / rng.uniform(6, 20), 2 ** rng.uniform(-1, 1)
        growth, death, levels = frequency * ratio, frequency / ratio, 10 ** rng.uniform(0, 4, 2)
        rates = {"growth": growth, "attack": growth / levels[1], "gain": death / levels[0], "death": death}
        noise = rng.uniform([0.05, 0, -0.5], [0.4, 0.7, 0.5])
        initial = levels * np.exp(rng.uniform(-1, 1, 2))
        truths.append(disturbed(rng.uniform(0.02, 0.2, 2), *noise, initial=initial, rates=rates))
        counts.append(truths[-1].simulate(TIMES, seed=seed))
    batch = lv.Series(TIMES, [one.prey for one in counts], [one.predator for one in counts])
    found = lv.fit(batch, process_noise=True)
    leads = found.llf - [lv.fit(batch[[k]], start=truth).llf[0] for k, truth in enumerate(truths)]
    print(f"as high, to 0.01: {np.sum(leads > -0.01)} of {series}; higher: {np.sum(leads > 0.01)}")
    print("failures:", found.failures, "misses:", {k: lead for k, lead in enumerate(leads) if lead < -0.01})


def short(series=300):
    for count in (20, 30, 40, 64):
        fit = lv.fit(disturbed().simulate(range(count), seed=0, replicates=series), start=disturbed())
        zero = fit.params[["sigma", "tau_prey", "tau_predator"]][fit.converged] == 0
        print(f"{count} pairs: sigma or a tau is estimated as 0 in {mean_and_error(zero.any(axis=1))}")


def check(series=200):
    for count in (21, 64):
        process = regular(disturbed(0, 0.25, 0.5, 0.3))
        fits = lv.fit(process.simulate(range(count), seed=0, replicates=series), start=process)
        suspects = [fits[k] for k in range(series) if is_suspect(fits[k])]
        reported = sum(find_drift(fit) is not None for fit in suspects)
        print(f"regular, {count} pairs: {len(suspects)} of {series} fitted again, {reported} reported")
    for tau in (0.05, 0.1, 0.15):
        batch = disturbed(tau).simulate(TIMES, seed=0, replicates=series // 2)
        fits, better = lv.fit(batch), lv.fit(batch, start=disturbed(tau))
        clear = 2 * (better.llf - fits.llf) > 8.3
        passed = np.array([is_suspect(fits[k]) for k in range(series // 2)])
        print(f"tau {tau}: {clear.sum()} of {len(clear)} are clear; screen passes {np.sum(clear & passed)}")


def real(*files):
    for file in files:
        table = pd.read_csv(file).iloc[:, :3].astype(float)
        if len(table.dropna()) > len(table) / 2:  # unless the species were counted in turn
            table = table[(table.iloc[:, 1:] > 0).all(axis=1)]
        data = lv.Series(*table.to_numpy().T)
        fits = [
            lv.fit(data),
            *(lv.fit(data, model, process_noise=True) for model in ("lotka-volterra", "logistic")),
        ]
        print(
            pathlib.Path(file).name,
            [round(fit.llf, 2) for fit in fits],
            "drift:",
            find_drift(fits[0]) is not None,
        )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (likelihood, particles, bias, spreads, search, short, check, real)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--series", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore", lv.LvjaxWarning)  # failures are counted instead
    parts[given.part](*given.files, **({"series": given.series} if given.series else {}))
