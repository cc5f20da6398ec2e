"""Recovery of the logistic model's rates from six cultures: four with both species, and a control of each.

    python scripts/replicate_cultures.py [--runs 400]

Fits start at the true model and at each culture's first counts. Each experiment draws one resample, and the
bootstrap test takes its critical value from those of all experiments.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import lvjax as lv

RATES = {"growth": 0.55, "capacity": 300, "attack": 0.028, "gain": 0.024, "death": 0.8}
MODEL, NOISE = lv.LogisticLotkaVolterra(**RATES), lv.OUNoise(sigma=0.2, phi=0.3, rho=0.2)
TIMES = np.arange(16.0)
STARTS = [(33, 6), (60, 20), (15, 25), (80, 8)]
FREEDOM = 4 * 10 + 5 + 4 - 18  # the separate fits' parameters, less the joint fit's


def cultures(runs):
    mixed = [lv.Process(MODEL, start, NOISE) for start in STARTS]
    flasks = {f"flask {k}": one.simulate(TIMES, seed=k, replicates=runs) for k, one in enumerate(mixed)}
    covariance = NOISE.sigma**2 * NOISE.phi ** np.abs(np.subtract.outer(TIMES, TIMES))
    errors = np.exp(np.random.default_rng(0).multivariate_normal(0 * TIMES, covariance, (2, runs)))
    prey = (
        errors[0] * RATES["capacity"] / (1 + (RATES["capacity"] / 5 - 1) * np.exp(-RATES["growth"] * TIMES))
    )
    predator = (errors[1] * 100 * np.exp(-RATES["death"] * TIMES))[:, :8]
    return flasks | {
        "prey alone": lv.Series(TIMES, prey, 0 * prey, zeros="keep"),
        "predator alone": lv.Series(TIMES[:8], 0 * predator, predator, zeros="keep"),
    }


def mean(values, scale=1, digits=4):
    return f"{scale * np.mean(values):.{digits}f} ({scale * stats.sem(values):.{digits}f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=400)
    warnings.simplefilter("ignore", lv.LvjaxWarning)  # the failures are counted below
    test = lv.joint_test(cultures(parser.parse_args().runs), share="all", start=MODEL, replicates=1)
    fit = test.fit
    estimates, ends = fit.params[fit.converged], fit.conf_int()[fit.converged]
    print("| Parameter | Bias of its log | Spread of its log | Coverage, % |\n|---|---|---|---|")
    for name, truth in (RATES | {"sigma": NOISE.sigma}).items():
        misses = np.log(estimates[name] / truth)
        covered = (ends[name]["lower"] <= truth) & (truth <= ends[name]["upper"])
        print(f"| {name} | {mean(misses)} | {misses.std():.3f} | {mean(1.0 * covered, 100, 1)} |")
    statistic, resampled = (values[np.isfinite(values)] for values in (test.statistic, test.resampled))
    print(f"Failed fits: {fit.failures}. Usable statistics: {len(statistic)}; resamples: {len(resampled)}.")
    for name, critical in (
        ("bootstrap", np.quantile(resampled, 0.95)),
        ("chi-square", stats.chi2.isf(0.05, FREEDOM)),
    ):
        print(f"The {name} test at 5% rejects {mean(1.0 * (statistic > critical), 100, 1)}%.")
