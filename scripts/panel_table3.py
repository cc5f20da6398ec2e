"""Rerun Table 3 of Yao, Tong, Finkenstädt and Stenseth (2000): both tests on four linear models.

    python scripts/panel_table3.py [--runs 4000]

As in the paper: 24 rows a group, 200 resamples, and p = #{T* >= T} / 200. Each cell is ours (its standard
error) / the reference / the paper. The reference is a separate NumPy computation of 4,000 runs; the paper
made 200. The script fails if a cell is further from the reference than chance allows among so many.
"""

import argparse
import sys

import numpy as np
from scipy import stats

from lvjax.panel.regressions.linear import linear_kernel
from lvjax.panel.regressions.regression import pad
from lvjax.panel.regressions.resampling import HYPOTHESES, Status, run_tests, select

ROWS, RESAMPLES, LEVELS, REFERENCE_RUNS = 24, 200, (0.01, 0.05, 0.10), 4000
# For the coefficients, then the variances: the mean p-value and the rate of rejection at each level.
# The reference ends with the rate of the chi-square test at 0.05.
REFERENCE = {
    "1-2-3": ((0.490, 0.015, 0.057, 0.107, 0.085), (0.014, 0.791, 0.933, 0.970, 0.941)),
    "1-2-4": ((0.046, 0.562, 0.781, 0.875, 0.853), (0.493, 0.019, 0.063, 0.121, 0.053)),
    "1-2": ((0.492, 0.018, 0.060, 0.112, 0.087), (0.493, 0.016, 0.057, 0.112, 0.036)),
    "1-3": ((0.498, 0.013, 0.055, 0.112, 0.079), (0.027, 0.721, 0.874, 0.931, 0.902)),
    "1-4": ((0.062, 0.507, 0.734, 0.830, 0.789), (0.489, 0.022, 0.069, 0.121, 0.074)),
}
PAPER = {
    "1-2-3": ((0.510, 0.01, 0.04, 0.09), (0.011, 0.84, 0.95, 0.98)),
    "1-2-4": ((0.063, 0.47, 0.70, 0.79), (0.493, 0.01, 0.05, 0.10)),
    "1-2": ((0.569, 0.01, 0.03, 0.06), (0.515, 0.02, 0.04, 0.14)),
    "1-3": ((0.482, 0.02, 0.06, 0.11), (0.029, 0.70, 0.82, 0.92)),
    "1-4": ((0.058, 0.54, 0.72, 0.84), (0.470, 0.05, 0.11, 0.16)),
}


def simulate(rng, model, runs):
    """The paper's N(0, v) gives the variance."""

    def normal(variance):
        return rng.normal(0, np.sqrt(variance), (runs, ROWS))

    def uniform(low, high):
        return rng.uniform(low, high, (runs, ROWS))

    intercept, x, z, error = {
        "1": lambda: (1, normal(1), normal(0.25), normal(1)),
        "2": lambda: (1, uniform(0, 1), uniform(-1, 1), uniform(-np.sqrt(3), np.sqrt(3))),
        "3": lambda: (1, normal(1), normal(4), normal(0.25)),
        "4": lambda: (0, uniform(0, 1), normal(1), normal(1)),
    }[model]()
    return np.stack([np.ones_like(x), x, z], axis=-1), intercept + 2.5 * x + 1.8 * z + error


def run(rng, models, runs):
    X, y = (np.stack(part, axis=1) for part in zip(*(simulate(rng, m, runs) for m in models), strict=True))
    panels, seed = pad(X, y, None), int(rng.integers(2**32))
    kernel = linear_kernel(HYPOTHESES, "search")
    return run_tests(kernel, lambda run: select(panels, run), np.arange(runs), seed, RESAMPLES)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=4000)
    runs = parser.parse_args().runs
    rng, gaps, failed = np.random.default_rng(0), [], 0
    print("| Models | Test | mean p | 0.01 | 0.05 | 0.10 | chi-square at 0.05 |\n" + "|---" * 7 + "|")
    for name in REFERENCE:
        models = name.split("-")
        tests = run(rng, models, runs)
        failed += (tests.status != Status.OK).sum() + tests.failed.sum()
        for k, (hypothesis, df) in enumerate(zip(HYPOTHESES, (3, 1), strict=True)):
            p = (np.rint(tests.pvalue[:, k] * (RESAMPLES + 1)) - 1) / RESAMPLES
            asymptotic = stats.chi2.sf(tests.statistic[:, k], df * (len(models) - 1))
            columns = np.array([p, *(p <= level for level in LEVELS), asymptotic <= 0.05])
            means, spreads = columns.mean(axis=1), columns.std(axis=1)
            gaps += list(
                np.abs(means - REFERENCE[name][k]) / (spreads * np.sqrt(1 / runs + 1 / REFERENCE_RUNS))
            )
            cells = zip(
                means, spreads / np.sqrt(runs), REFERENCE[name][k], (*PAPER[name][k], "-"), strict=True
            )
            text = " | ".join("{:.3f} ({:.3f}) / {:.3f} / {}".format(*cell) for cell in cells)
            print(f"| {name} | {hypothesis} | {text} |")
    limit = stats.norm.isf(0.025 / len(gaps))
    close = np.sum(np.array(gaps) <= 1.96)
    print(f"\n{close} of {len(gaps)} cells lie within 1.96 combined standard errors of the reference.")
    print(f"The largest gap is {max(gaps):.1f} (limit {limit:.1f}). Failed tests and resamples: {failed}.")
    sys.exit(int(max(gaps) > limit or failed > 0))


if __name__ == "__main__":
    main()
