"""The filter's log-likelihood for counts as they are taken, less an independent one. For docs/counts.md.

python scripts/count_likelihoods.py
"""

import pathlib
import sys

import jax
import numpy as np

import lvjax as lv

sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "tests"))
from counts.counts_reference import counted, normal_log_likelihood, poisson_log_likelihood

TIMES, SERIES, LIMIT = np.arange(64.0), 20, lv.DetectionLimit(10)
RELATIVE = np.random.default_rng(0).uniform(0.05, 0.4, (64, 2))


def show(name, process, reference, times=TIMES, prepare=lambda data: data):
    series = [prepare(process.simulate(times, seed=seed)) for seed in range(SERIES)]
    misses = np.abs([process.log_likelihood(data) - reference(process, data) for data in series])
    zeros = np.mean([data.predator == 0 for data in series])
    print(f"{name}: mean {misses.mean():.1e}, largest {misses.max():.1e}; the predator is 0 in {zeros:.0%}")


def censored(process, data):
    return normal_log_likelihood(process, data, 10)


def with_errors(data):
    return lv.Series(
        TIMES, data.prey, data.predator, errors=(data.prey * RELATIVE[:, 0], data.predator * RELATIVE[:, 1])
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    show("censored, independent", counted(LIMIT, phi=0, rho=0), censored)
    show("censored, correlated", counted(LIMIT), censored)
    show("Poisson", counted(lv.Poisson(), 0.1), lambda *both: poisson_log_likelihood(*both)[0])
    show(
        "known errors",
        counted(),
        lambda *both: normal_log_likelihood(*both, variances=np.log1p(RELATIVE**2)),
        prepare=with_errors,
    )
    show("three counts at each time", counted(omega=0.15), normal_log_likelihood, TIMES.repeat(3))
