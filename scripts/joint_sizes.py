"""Size and power of the 5% test of shared Lotka-Volterra rates, on sites of 24 rows.

    python scripts/joint_sizes.py [--runs 2000] [--replicates 19] [--search] [CASE ...]

With 19 resamples the test rejects when the data beat them all, which is exactly 5% for a pivotal statistic.
Fits start at the true processes unless --search is given.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import lvjax as lv

TIMES = np.arange(24.0)


def site(initial, scales, noise, growth=0.55, death=0.8):
    model = lv.LotkaVolterra(growth=growth, attack=0.028 / scales[1], gain=0.024 / scales[0], death=death)
    return lv.Process(model, np.multiply(initial, scales), lv.OUNoise(*noise))


FIRST = site((33, 6), (1, 1), (0.25, 0.5, 0.3))
SECOND = (70, 25), (10, 0.2), (0.3, 0.3, 0.0)
OTHERS = [site((15, 30), (0.1, 3), (0.2, 0.6, 0.4)), site((12, 12), (50, 50), (0.25, 0.0, -0.2))]
CASES = {
    "same-2": [FIRST, site(*SECOND)],
    "same-4": [FIRST, site(*SECOND), *OTHERS],
    "faster": [FIRST, site(*SECOND, growth=0.55 * 1.25, death=0.8 * 1.25)],
    "swapped": [FIRST, site(*SECOND, growth=0.8, death=0.55)],
    # Cycles no larger than the noise.
    "weak-2": [site((33, 15), (1, 1), (0.25, 0.5, 0.3)), site((44, 20), (1, 1), (0.3, 0.3, 0.0))],
}


def rate(pvalues):
    rejected = pvalues[~np.isnan(pvalues)] <= 0.05
    return f"{rejected.mean():.3f} ({rejected.std() / np.sqrt(len(rejected)):.3f})"


def table_row(case, runs, replicates, search):
    processes = dict(enumerate(CASES[case]))
    sites = {k: process.simulate(TIMES, seed=k, replicates=runs) for k, process in processes.items()}
    test = lv.joint_test(sites, start=None if search else processes, replicates=replicates)
    chi_square = stats.chi2.sf(test.statistic, 2 * (len(sites) - 1))
    failed = f"{np.isnan(test.pvalue).sum()} | {test.failed_resamples.sum()}"
    return f"| {case} | {runs} | {rate(test.pvalue)} | {rate(chi_square)} | {failed} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--replicates", type=int, default=19)
    parser.add_argument("--search", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", lv.LvjaxWarning)  # the table counts the failures
    print(
        "| Case | Panels | Bootstrap | Chi-square | Failed panels | Failed resamples |\n" + "|---" * 6 + "|"
    )
    for name in options.cases or CASES:
        print(table_row(name, options.runs, options.replicates, options.search), flush=True)
