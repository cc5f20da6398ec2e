"""How often the panel regressions' 5% tests reject, and how often planted groups are found.

    python scripts/panel_sizes.py PART [--runs N] [--seed N]

thresholds: each treatment of the threshold, on pairs of sites like the paper's Group 2.
dynamics: the default tests on pairs of equal sites of other kinds, and their power on unequal ones.
kurtosis: the three p-values for variances, in three linear regressions with errors of several shapes.
groups: the grouping of 12 sites.

Sites have 25 years unless stated, and tests 199 resamples. A study file cannot simulate these models.
"""

import argparse
import functools
import warnings

import numpy as np
from panel_models import (
    PAPER_GROUP_2,
    PAPER_GROUP_3,
    PLANTED,
    V_SHAPED,
    as_panel,
    is_recovered,
    planted_panel,
    simulate_logs,
)
from scipy import stats

import lvjax as lv
from lvjax.panel.regressions.batch import common_structure_batch
from lvjax.panel.regressions.kurtosis_law import kurtosis_pvalue
from lvjax.panel.regressions.linear import linear_kernel
from lvjax.panel.regressions.regression import pad
from lvjax.panel.regressions.resampling import HYPOTHESES, run_kernel, select, summarise

RESAMPLES = 199
SHALLOW_V = (0.0, 0.2, -0.8), (0.0, 0.2, 0.8), 0.0, 0.09
SKEWED_V = (0.0, 0.2, -0.3), (0.0, 0.2, 0.9), 0.0, 0.09


def rate(pvalues):
    rejected = pvalues[np.isfinite(pvalues)] <= 0.05
    failed = len(pvalues) - len(rejected)
    error = rejected.std() / np.sqrt(len(rejected))
    return f"{100 * rejected.mean():.1f} ({100 * error:.1f})" + f", {failed} failed" * bool(failed)


def rejections(logs, model="threshold", **options):
    numbers = np.arange(len(logs))
    return rate(common_structure_batch(logs, 0, numbers, model=model, replicates=RESAMPLES, **options).pvalue)


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_thresholds(rng, runs):
    same = simulate_logs(rng, PAPER_GROUP_2, (runs, 2))
    print_row("Test", "Threshold", "Standardised", "Not standardised")
    for of in HYPOTHESES:
        for rule in ("search", "common", "frozen"):
            rates = [rejections(same, of=of, threshold=rule, standardize=flag) for flag in (True, False)]
            print_row(of, rule, *rates)


def print_dynamics(rng, runs):
    shape = (runs, 2, 25, 2)
    usual = simulate_logs(rng, PAPER_GROUP_2, shape[:2])
    broken = usual.copy()
    broken[:, 1, [0, 1, 12, 24]] = np.nan
    phases = rng.uniform(0, 2 * np.pi, (runs, 2, 1, 1)) + np.arange(25)[:, None] * np.pi / 5 - [0, 1.4]
    cases = {
        "Group 2, linear model": (usual, "linear"),
        "Group 2, four years missing at one site": (broken, "threshold"),
        "One cycling species": (usual[..., :1], "threshold"),
        "A predator that follows its prey closely": (
            simulate_logs(rng, PLANTED["west"], shape[:2]),
            "threshold",
        ),
        "Two regimes with opposite slopes": (simulate_logs(rng, V_SHAPED, shape[:2]), "threshold"),
        "Opposite slopes, 40 years": (simulate_logs(rng, SHALLOW_V, shape[:2], 40), "threshold"),
        "A perfectly regular cycle, counted with error": (
            np.sin(phases) + rng.normal(0, 0.25, shape),
            "threshold",
        ),
        "Pure noise": (rng.normal(size=shape), "threshold"),
        "Random walks": (rng.normal(size=shape).cumsum(axis=2), "threshold"),
    }
    print_row("Both sites", *HYPOTHESES)
    for name, (logs, model) in cases.items():
        print_row(name, *(rejections(logs, model, of=of) for of in HYPOTHESES))
    for name, kind in {"Group 3": PAPER_GROUP_3, "the close follower": PLANTED["west"]}.items():
        unlike = np.stack([usual[:, 0], simulate_logs(rng, kind, (runs,))], axis=1)
        print_row(f"Power: Group 2 against {name}", *(rejections(unlike, of=of) for of in HYPOTHESES))
    unlike = np.stack([simulate_logs(rng, kind, (runs,), 40) for kind in (SHALLOW_V, SKEWED_V)], axis=1)
    print_row("Power: opposite slopes, 40 years", *(rejections(unlike, of=of) for of in HYPOTHESES))


def print_kurtosis(rng, runs):
    laws = {"normal": stats.norm(), "uniform": stats.uniform(), "Laplace": stats.laplace()}
    kernel = linear_kernel(("variances",), "search")
    print_row("Errors", "Rows", "Chi-square", "Allowing for kurtosis", "Bootstrap")
    for name, law in laws.items():
        for rows in (24, 240):
            X = np.concatenate([np.ones((runs, 3, rows, 1)), rng.normal(size=(runs, 3, rows, 2))], axis=-1)
            panels = pad(X, X.sum(axis=-1) + law.rvs(X.shape[:-1], rng), None)
            outcome = run_kernel(kernel, functools.partial(select, panels), np.arange(runs), 0, RESAMPLES)
            statistics = outcome.statistic[:, 0]
            corrected = np.array(list(map(kurtosis_pvalue, statistics, panels.rows, outcome.kurtosis)))
            print_row(
                name,
                rows,
                *map(rate, (stats.chi2.sf(statistics, 2), corrected, summarise(outcome).pvalue[:, 0])),
            )


def print_groups(rng, panels):
    planted = [planted_panel(rng, 4) for _ in range(panels)]
    found, told = (
        sum(is_recovered(lv.group_sites(panel, groups=groups, replicates=RESAMPLES)) for panel in planted)
        for groups in (None, 3)
    )
    alike = (as_panel(simulate_logs(rng, PAPER_GROUP_2, (12,))) for _ in range(panels))
    whole = sum(len(lv.group_sites(panel, replicates=RESAMPLES).groups) == 1 for panel in alike)
    print(f"Three planted groups of 4 sites: recovered in {found} of {panels} panels; with groups=3, {told}.")
    print(f"12 sites of one kind: left as one group in {whole} of {panels} panels.")


PARTS = {  # with their runs and seeds
    "thresholds": (print_thresholds, 1000, 7),
    "dynamics": (print_dynamics, 1000, 7),
    "kurtosis": (print_kurtosis, 2000, 0),
    "groups": (print_groups, 50, 7),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seed", type=int, help="tune the tests on another seed than the default")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "With thresholds frozen|The sites are strongly", lv.LvjaxWarning)
    print_part, runs, seed = PARTS[options.part]
    print_part(np.random.default_rng(seed if options.seed is None else options.seed), options.runs or runs)
